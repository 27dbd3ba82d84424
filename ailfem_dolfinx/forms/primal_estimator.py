"""The estimator of `u`, with all else that the same pass over the cells computes."""

import ufl

from .calculus import is_zero
from .diagnosis import sign_checks
from .estimator import CellIntegrals, EstimatorForms
from .galerkin import Galerkin


def primal_estimator(galerkin: Galerkin, size_factor: float) -> EstimatorForms:
    """The compiled estimator of `u`. `size_factor` is the factor on the cells' sizes.

    Where they apply, its integrals also hold `"energy"`, `("c u", i)` for each mass term,
    `("regularisation", i)`, `"t"` for the mean of `|grad u|^2`, and `"violations"` of the signs.
    """
    equation = galerkin.equation
    u = galerkin.u
    degree = galerkin.quadrature_degree
    forms = EstimatorForms(galerkin, galerkin.primal, u, galerkin.rough_flux, size_factor)
    integrals = forms.integrals
    forms.add_boundary_values(u)
    if equation.has_energy:
        gradient_terms, value_terms, on_parts = equation.energy_change(None, u)
        integrals.add("energy", gradient_terms + value_terms, degree)
        for part, density in on_parts.items():
            integrals.add("energy", density, galerkin.boundary_degree, part)
    for i, c in enumerate(equation.mass):
        if not is_zero(c):
            integrals.add(("c u", i), c * u[i], degree)
    if equation.range is not None:
        _add_regularisation_error(galerkin, integrals)
    if equation.stated.mu is not None:
        gradient = equation.point(u).gradients[0]
        mean_square = ufl.dot(gradient, gradient) / galerkin.measures.volume
        integrals.add("t", mean_square, 2 * galerkin.degree)
    for violations, where in sign_checks(galerkin):
        integrals.add("violations", sum(violations.values()), degree, where)
    return forms.compile()


def _add_regularisation_error(galerkin: Galerkin, integrals: CellIntegrals) -> None:
    """Count the squared error from making the nonlinear terms linear near the ends of `u_range`."""
    equation = galerkin.equation
    assert equation.range is not None
    for part, measure, terms in equation.continued_terms():
        for i in range(equation.components):
            misfit = measure(equation.at(equation.range.misfit(terms, i), galerkin.u))
            for name in ("other", "regularisation"):
                integrals.add((name, i), misfit, galerkin.quadrature_degree, part)
