"""Measures the floating conductors, and checks that each can take a value of its own."""

import ufl

from ..base import simplex
from ..base.errors import ProblemError
from ..base.parallel import anywhere, total
from ..fem.start_mesh import StartMesh
from ..forms.equation import Equation
from ..forms.galerkin import Galerkin

# The area of curved facets is no polynomial. With this degree it is right to about rounding.
_AREA_DEGREE = 20


def prepare_conductors(equation: Equation, start: StartMesh) -> None:
    """Give each conductor its area. Call it before any form with a load is compiled.

    Raises:
        ProblemError: If one touches Dirichlet values or another conductor.
    """
    if not equation.conductors:
        return
    grid = start.grid
    nodes = grid.nodes(1)
    kernel = Galerkin(equation, 1).on_sides(
        [equation.pull_back.on_facet(ufl.as_ufl(1.0))], _AREA_DEGREE
    )
    weights = simplex.quadrature(grid.dimension - 1, _AREA_DEGREE)[1]
    taken = [{"a dirichlet value": nodes.touching(grid.sides(c))} for c in equation.fixed_codes_of]
    for conductor, component, codes in equation.conductors.values():
        sides = grid.sides(codes)
        areas = start.assembler.sample_sides(kernel, sides)[..., 0] @ weights
        conductor.area.value[...] = total(grid.comm, areas)
        own = nodes.touching(sides)
        for name, others in taken[component].items():
            if anywhere(grid.comm, own & others):
                raise ProblemError(
                    f"{conductor.name} touches {name}, so it cannot float. "
                    + _remedy(equation, name)
                )
        taken[component][conductor.name] = own


def _remedy(equation: Equation, other: str) -> str:
    if other.startswith("floating"):
        return 'For one conductor of several surfaces, name them in one key: ("a", "b").'
    if equation.traits.has_plain_dirichlet:
        return "Without a dict, dirichlet holds on all other sides. Name its parts in a dict."
    return "Leave a gap between the two, or give the conductor that value in dirichlet."
