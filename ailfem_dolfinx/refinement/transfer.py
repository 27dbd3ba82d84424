"""Exact prolongation from a grid to a refinement of it."""

import numpy as np
from dolfinx import fem

from .. import simplex
from ..discrete.grid import Grid, degree_of
from ..discrete.hierarchy import Prolongation, extended, node_places
from ..discrete.state import State
from ..parallel import Array
from ..timing import phase

_CHUNK = 2**14


@phase("transfer")
def prolongate(
    state: State, fine: Grid, parents: Array, passes: int, fixed_codes: list[int], degree: int
) -> State:
    """Carry a state to a grid that `passes` refinements have made from its own.

    Args:
        state: On the coarse grid.
        fine: The fine grid.
        parents: For each fine cell, the coarse cell that holds it.
        passes: The most halvings that any edge has had.
        fixed_codes: The facets with Dirichlet values, which multigrid has to know.
        degree: That of the new functions; no lower than the state's.
    """
    coarse = state.grid
    holders, places = _locate(coarse, fine, parents, 1)
    # Vertices are dyadic points of their coarse cell, so rounding makes their places exact.
    places = np.rint(places * 2**passes) / 2**passes
    linear = Prolongation.from_weights(
        simplex.barycentric(places),
        coarse.vertices.list.take(holders, 0),
        coarse.vertices.index_map,
        fine.nodes_on(fine.vertices, fixed_codes)[: len(holders)],
        coarse.nodes_on(coarse.vertices, fixed_codes),
    )
    if degree > 1:
        holders, places = _locate(coarse, fine, parents, degree)
    functions = tuple(
        _evaluated(function, fine.space(degree, function.ufl_shape), holders, places)
        for function in state.functions
    )
    suspects = None if state.suspects is None else state.suspects[parents]
    hierarchy = extended(fine.comm, state.hierarchy, linear)
    return State(fine, functions, hierarchy, suspects, state.smoothing)


def _locate(coarse: Grid, fine: Grid, parents: Array, degree: int) -> tuple[Array, Array]:
    """For each owned fine node a coarse cell that holds it, and its reference coordinates there."""
    cells, nodes = node_places(fine.space(degree).dofmap)
    weights = simplex.barycentric(simplex.lagrange(fine.dimension, degree).basix_element.points)
    holders, places = parents[cells], np.empty((len(cells), fine.dimension))
    for first in range(0, len(cells), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        points = np.einsum("nv,nvd->nd", weights.take(nodes[chunk], 0), fine.corners(cells[chunk]))
        places[chunk] = simplex.pull_back(coarse.corners(holders[chunk]), points)
    return holders, places


def _evaluated(
    function: fem.Function, space: fem.FunctionSpace, holders: Array, places: Array
) -> fem.Function:
    dofmap, degree = function.function_space.dofmap, degree_of(function)
    result = fem.Function(space)
    source = function.x.array.reshape(-1, dofmap.bs)
    target = result.x.array.reshape(-1, dofmap.bs)[: len(holders)]
    for first in range(0, len(holders), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        basis = simplex.basis_values(degree, places[chunk])
        target[chunk] = np.einsum(
            "nb,nbc->nc", basis, source.take(dofmap.list.take(holders[chunk], 0), 0)
        )
    result.x.scatter_forward()
    return result
