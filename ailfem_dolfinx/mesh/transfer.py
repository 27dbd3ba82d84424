"""Exact prolongation from a grid to a refinement of it."""

import numpy as np
from dolfinx import fem

from .. import tuning
from ..base import simplex
from ..base.parallel import Array
from ..base.timing import phase
from .grid import cell_values, degree_of
from .hierarchy import Prolongation, extended
from .parent_map import ParentMap
from .state import State


@phase("transfer")
def prolongate(state: State, descent: ParentMap, fixed_codes: list[int], degree: int) -> State:
    """Carry a state to a finer grid.

    Args:
        state: On the coarse grid.
        descent: How the fine grid lies in that.
        fixed_codes: The facets with Dirichlet values, which multigrid has to know.
        degree: That of the new functions; no lower than the state's.
    """
    coarse = state.grid
    fine = descent.fine
    linears = fine.nodes(1)
    coarse_linears = coarse.nodes(1)
    cells, vertices = linears.holders()
    holders = descent.ancestors[cells]
    weights = descent.of_vertices(cells, vertices)
    linear = Prolongation.from_weights(
        np.ascontiguousarray(weights.T),
        coarse_linears.by_cell.take(holders, 0),
        coarse_linears,
        linears.touching(fine.sides(fixed_codes))[: len(holders)],
        coarse_linears.touching(coarse.sides(fixed_codes)),
    )
    if degree > 1:
        holders, weights = _locate(descent, degree)
    functions = tuple(
        evaluated(cell_values(f), degree_of(f), fine.space(degree, f.ufl_shape), holders, weights)
        for f in state.functions
    )
    unresolved = None if state.unresolved is None else state.unresolved[descent.ancestors]
    hierarchy = extended(fine.comm, state.hierarchy, linear)
    return State(fine, functions, hierarchy, unresolved, state.regularisation_width)


def _locate(descent: ParentMap, degree: int) -> tuple[Array, Array]:
    """For each owned fine node a coarse cell that holds it; and, a column each, its barycentric
    coordinates there."""
    fine = descent.fine
    dofmap = fine.space(degree).dofmap
    nodes = simplex.nodes(fine.dimension, degree)
    count = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
    holders = np.empty(count, np.int32)
    weights = np.empty((fine.dimension + 1, count))
    length = max(tuning.TRANSFER_VALUES_PER_CHUNK // len(nodes), 256)
    for first in range(0, fine.cell_count, length):
        chunk = slice(first, first + length)
        numbers = np.ascontiguousarray(dofmap.list[chunk].T, np.intp)
        holders[numbers] = descent.ancestors[chunk]
        for target, at_vertices in zip(weights, descent.of_cells(chunk), strict=True):
            target[numbers] = nodes @ at_vertices
    return holders[: dofmap.index_map.size_local], weights[:, : dofmap.index_map.size_local]


def evaluated(
    values: Array, degree: int, space: fem.FunctionSpace, holders: Array, weights: Array
) -> fem.Function:
    """A function in a space, from polynomials of a degree with these `cell_values`.

    Each owned node has a holder among their cells, and a column of barycentric coordinates there.
    """
    result = fem.Function(space)
    convert = simplex.to_bernstein(len(weights) - 1, degree)
    length = max(tuning.TRANSFER_VALUES_PER_CHUNK // len(convert), 1024)
    targets = result.x.array.reshape(-1, values.shape[2])[: len(holders)].T
    for nodal, target in zip(values.T, targets, strict=True):
        # Without the offset, the change of basis would round small differences away.
        offsets = nodal[0].copy()
        coefficients = convert @ (nodal - nodal[0])
        for first in range(0, len(holders), length):
            chunk = slice(first, first + length)
            basis = simplex.bernstein(degree, weights[:, chunk].T).T
            cells = holders[chunk]
            changes = np.einsum("bn,bn->n", basis, coefficients.take(cells, 1))
            target[chunk] = offsets.take(cells) + changes
    result.x.scatter_forward()
    return result
