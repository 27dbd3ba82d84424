"""The estimator of the dual solution `z`, and the errors that enter the goal at first order."""

import ufl
import ufl.classes as uc

from .calculus import degree_in
from .equation import size
from .estimator import CellIntegrals, EstimatorForms
from .galerkin import Galerkin
from .measures import pairing
from .terms.term import Point, Term
from .wall_flux import WallFlux


def dual_estimator(galerkin: Galerkin, size_factor: float) -> EstimatorForms:
    """The compiled estimator of `z`. `size_factor` is the factor on the cells' sizes.

    Its integrals also hold `"flux"`, which is `|dual flux|^2 / a`, and where they apply
    `"goal error"`, `("regularisation", 0)`, `"goal remainder"` and `"goal curvature"`.
    """
    equation = galerkin.equation
    assert equation.goal is not None
    flux_weights = uc.ExprList(*equation.goal.derivatives(equation.point(galerkin.u))[1])
    is_rough = (
        galerkin.rough_flux
        or equation.stated.has_convection
        or equation.stated.has_coupling
        or equation.symbols.varies(flux_weights)
        or degree_in(flux_weights, [galerkin.solution]) > 0
    )
    forms = EstimatorForms(galerkin, galerkin.dual, galerkin.z, is_rough, size_factor)
    for flux, a in zip(galerkin.dual.flux, equation.secant(galerkin.u), strict=True):
        forms.integrals.add("flux", ufl.dot(flux, flux) / size(a), galerkin.quadrature_degree)
    _add_dirichlet_error(galerkin, forms.integrals)
    if equation.range is not None:
        _add_regularisation_error(galerkin, forms.integrals)
        _add_undershoot(galerkin, forms.integrals)
    if galerkin.wall_flux is not None:
        _add_wall_terms(galerkin, forms.integrals, galerkin.wall_flux)
    return forms.compile()


def _add_dirichlet_error(galerkin: Galerkin, integrals: CellIntegrals) -> None:
    """Count `-(dual flux . n, g - u)`: the goal's error from interpolating Dirichlet values `g`."""
    equation = galerkin.equation
    measures = galerkin.measures
    wall = galerkin.wall_flux
    assert equation.goal is not None
    for index, part in enumerate(equation.parts):
        if not part.has_boundary_values or equation.dimension == 1:
            continue
        misfits = part.misfits(galerkin.u)
        outflows = [ufl.dot(measures.trace(flux), measures.normal) for flux in galerkin.dual.flux]
        error = -pairing(outflows, misfits)
        if part.in_goal:
            weights = equation.goal.derivatives(equation.point(galerkin.u))[0]
            error += equation.pull_back.on_facet(pairing(weights, misfits))
        if part.in_goal and wall is not None:
            slopes = [measures.trace(slope) for slope in equation.point(misfits).gradients]
            error += equation.pull_back.on_facet(pairing(wall.tangential, slopes))
            error += pairing(wall.weights(index), misfits)
        integrals.add("goal error", error, galerkin.boundary_degree, index)


def _add_regularisation_error(galerkin: Galerkin, integrals: CellIntegrals) -> None:
    """Count how regularising `u_range` changes the goal: through terms times `|z|`, and itself."""
    equation = galerkin.equation
    pull_back = equation.pull_back
    u_range = equation.range
    goal = equation.goal
    degree = galerkin.quadrature_degree
    assert u_range is not None and goal is not None
    for where, measure, terms in equation.continued_terms():
        changes = [equation.at(u_range.change(term, i), galerkin.u) for i, term in enumerate(terms)]
        density = pairing(changes, [abs(z) for z in galerkin.z])
        integrals.add(("regularisation", 0), measure(density), degree, where)
    own = goal.evaluated(u_range.change(goal.stated), equation.point(galerkin.u))
    if not goal.boundary_codes:
        integrals.add(("regularisation", 0), pull_back.density(own), degree)
    for i, part in enumerate(equation.parts):
        if part.in_goal:
            integrals.add(
                ("regularisation", 0), pull_back.on_facet(own), galerkin.boundary_degree, i
            )


def _add_undershoot(galerkin: Galerkin, integrals: CellIntegrals) -> None:
    """Count the change of the Lagrangian `G(u) + residual(u)(z)` beyond an end of `u_range`.

    Where `u` passes an end, neither the linearization nor the quadrature holds. So all of the
    change counts.
    """
    equation = galerkin.equation
    pull_back = equation.pull_back
    assert equation.range is not None and equation.goal is not None
    point = equation.point(galerkin.u)
    clamped = Point(equation.range.projected(galerkin.u), point.gradients)
    goal_change = equation.goal.at(point) - equation.goal.at(clamped)
    term: Term | None
    for where in [None, *range(len(equation.parts))]:
        if where is None:
            term = equation.reaction
            in_goal = not equation.goal.boundary_codes
        else:
            term = equation.robin.get(where)
            in_goal = equation.parts[where].in_goal
        change = goal_change if in_goal else ufl.zero()
        if term is not None:
            at_u = pairing(term.at(point).load or [], galerkin.z)
            at_end = pairing(term.at(clamped).load or [], galerkin.z)
            change += at_u - at_end
        measure = pull_back.density if where is None else pull_back.on_facet
        degree = galerkin.quadrature_degree + 2
        integrals.add("goal remainder", measure(abs(change)), degree, where)


def _add_wall_terms(galerkin: Galerkin, integrals: CellIntegrals, wall: WallFlux) -> None:
    """Count a wall flux's terms of second order, and the misfit of `z` on Dirichlet parts.

    The misfit is `a p^2 / h (z + m)^2` on the goal's wall, where `z` should be `-m`, and
    `a p^2 / h z^2` on the others.
    """
    equation = galerkin.equation
    measures = galerkin.measures
    assert equation.goal is not None
    sizes = [measures.trace(size(a)) for a in equation.secant(galerkin.u)]
    curvature = equation.pull_back.on_facet(equation.goal.curvature(equation.point(galerkin.u)))
    for index, part in enumerate(equation.parts):
        if part.in_goal:
            density = curvature / measures.volume * sum(1 / a for a in sizes)
            integrals.add("goal curvature", density, galerkin.boundary_degree, index)
        if part.in_goal and part.dirichlet is None and equation.stated.mu is not None:
            remainder = wall.remainder(galerkin.primal, index)
            integrals.add("goal remainder", remainder, galerkin.boundary_degree, index)
        if part.dirichlet is not None:
            for a, m, z in zip(sizes, wall.factors, galerkin.z, strict=True):
                misfit = z + m if part.in_goal else z
                density = a * galerkin.degree**2 / measures.h * misfit**2
                integrals.add(("other", 0), density, galerkin.boundary_degree, index)
