"""Integrals that tell what is wrong with the input, and whether its loads balance."""

import ufl

from ..jit.kernel import Kernel
from . import requirements
from .estimator import CellIntegrals
from .galerkin import Galerkin
from .terms.term import Operator

# Densities by message, and the boundary part that they live on; None stands for the cells.
Check = tuple[requirements.Violations, int | None]


def sign_checks(galerkin: Galerkin) -> list[Check]:
    """Where a coefficient or a slope has the wrong sign at `u`, in the cells and on the parts."""
    equation = galerkin.equation
    on_parts = [
        (requirements.robin_violations(equation, galerkin.u, i), i) for i in equation.natural_parts
    ]
    return [(requirements.sign_violations(equation, galerkin.u), None), *on_parts]


def fault_integrals(galerkin: Galerkin) -> CellIntegrals:
    """Integrals that are positive where the input is at fault, each named by its message."""
    integrals = CellIntegrals(galerkin.equation, galerkin.measures)
    for violations, part in _finiteness_checks(galerkin) + sign_checks(galerkin):
        for message, density in violations.items():
            integrals.add(message, density, galerkin.quadrature_degree, part)
    return integrals


def _finiteness_checks(galerkin: Galerkin) -> list[Check]:
    """Where data are infinite or undefined. Nonlinear terms are taken at the starting constant."""
    equation = galerkin.equation
    origin = [equation.zero] * equation.components
    if equation.start_values is not None:
        origin = equation.first_values()
    given = equation.stated
    data = {
        "diffusion": [] if given.has_diffusion_of_u else given.diffusion,
        "mass": given.mass,
        "source": given.source,
        "flux_source": given.flux_source,
        "convection": equation.velocities(origin),
        "The reaction at u = 0": [equation.at(term, origin) for term in equation.reaction.terms],
        "exact": given.exact or [],
        "The goal": [equation.goal_at(galerkin.u)] if equation.goal else [],
    }
    checks: list[Check] = [(requirements.non_finite(data), None)]
    for index, part in enumerate(equation.parts):
        terms = equation.robin[index].terms if index in equation.robin else []
        robin = [equation.at(term, origin) for term in terms]
        data = {"dirichlet": part.dirichlet or [], "neumann": part.neumann, "robin": robin}
        checks.append((requirements.non_finite(data), index))
    return checks


def net_loads(galerkin: Galerkin, chosen_degree: int | None) -> tuple[Kernel, dict[object, int]]:
    """The kernel for the residual tested with one in each cell, and its columns by name.

    The names are `("load", i)` for the integral of component `i`'s load, `("size", i)` for that of
    its absolute value, `("slope", i, j)` for minus its derivative by a constant added to component
    `j`, and `"volume"`.
    """
    equation = galerkin.equation
    each = range(equation.components)
    integrals = CellIntegrals(equation, galerkin.measures)
    units = [equation.uniform([ufl.as_ufl(float(i == j)) for i in each]) for j in each]
    changes = [equation.linearized(Operator.JACOBIAN, galerkin.u, unit) for unit in units]
    for part in [None, *equation.natural_parts]:
        usual_degree = galerkin.quadrature_degree if part is None else galerkin.boundary_degree
        degree = chosen_degree or usual_degree
        loads, *slopes = (
            residual.load if part is None else residual.boundary_load[part]
            for residual in (galerkin.primal, *changes)
        )
        for i in each:
            integrals.add(("load", i), loads[i], degree, part)
            integrals.add(("size", i), abs(loads[i]), degree, part)
            for j in each:
                integrals.add(("slope", i, j), -slopes[j][i], degree, part)
    integrals.add("volume", equation.pull_back.density(ufl.as_ufl(1.0)), galerkin.quadrature_degree)
    return integrals.compile(), integrals.columns
