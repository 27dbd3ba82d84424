"""Layers that are far thinner than the cells. No degree shows their height, but the residual does.

In a cell that may hide one, the values' error counts as `eta(T) / sqrt(a h^(d - 2))`. That is the
residual's bound for a point, and far too cautious for other cells.
"""

import numpy as np

from ..base.parallel import Array
from ..forms.calculus import is_zero
from ..forms.equation import Equation
from .enrichment import Enriched
from .modes import Modes

# A cell may hide a layer if the next degree changes this share of its gradient. At a corner's
# singularity the share is smaller. A judgement.
_UNRESOLVED_CHANGE = 0.35
# So may a cell on a wall with a given flux, if the indicator is this many times that change around
# it. The usual factor is 3 to 10. A judgement.
_INDICATOR_OVER_CHANGE = 30


def in_values(enriched: Enriched, component: int, at_walls_only: bool = False) -> Array:
    """By cell, how far hidden layers may move the values of a component."""
    grid = enriched.grid
    estimate = enriched.estimate
    equation = enriched.low.setup.equation
    if not _allows_layers(equation):
        return np.zeros(grid.cell_count)
    change = (enriched.u - enriched.raised)[enriched.spaces.high.by_cell, component]
    norms = Modes(grid, change, estimate.diffusion[component]).norms
    corners = grid.vertices.by_cell
    sums, counts = grid.vertices.sum_at(corners, norms[:, None] ** 2, 1).T
    nearby = (sums / counts)[corners].max(axis=1)
    walls = grid.sides(equation.codes_where(lambda part: part.has_given_flux(component)))[:, 0]
    squares = estimate.by_component[component]
    may_hide = np.zeros(grid.cell_count, bool)
    may_hide[walls] = squares[walls] > _INDICATOR_OVER_CHANGE**2 * nearby[walls]
    if not at_walls_only:
        may_hide |= norms > _UNRESOLVED_CHANGE * enriched.modes[component].norms
    return may_hide * np.sqrt(squares / enriched.conductances[component])


def on_walls(enriched: Enriched, load: Array) -> Array:
    """By cell, their effect on a sum of nodal values on facets, with the weights `load`."""
    nodes = enriched.spaces.high
    weights = np.abs(enriched.spaces.nodal(nodes, enriched.high.without_boundary(load.copy())))
    by_cell = (weights / nodes.sum_at(nodes.by_cell, 1))[nodes.by_cell].sum(axis=1)
    errors = [in_values(enriched, i, at_walls_only=True) for i in range(by_cell.shape[1])]
    return (by_cell.T * errors).sum(axis=0)


def beyond_slices(enriched: Enriched, dual: list[Modes]) -> Array | float:
    """By cell, the effect on a functional of the tails that a layered mesh cuts off."""
    parts = enriched.estimate.on_slices
    if parts is None:
        return 0.0
    return sum(tail * z.steepest() for tail, z in zip(parts.tails, dual, strict=True))


def _allows_layers(equation: Equation) -> bool:
    """Whether the equation has a length of its own. Plain conduction has only those of the mesh."""
    stated = equation.stated
    return (
        not all(map(is_zero, [*stated.mass, *stated.reaction]))
        or stated.has_convection
        or stated.has_coupling
        or stated.has_diffusion_of_u
        or stated.mu is not None
        or equation.traits.coordinates != "cartesian"
        or any(a.ufl_shape or equation.symbols.varies(a) for a in stated.diffusion)
    )
