"""Carries functions from one slicing to the next, whose cuts lie elsewhere.

Each new node walks to its old cell through the facets, within the base cell that holds both. The
result is only a first iterate, so a walk that fails to arrive costs no accuracy.
"""

import numpy as np
from dolfinx import fem

from ...base import simplex
from ...base.parallel import Array
from ..grid import Grid, cell_values, degree_of, geometry_arrays
from ..state import State
from ..transfer import evaluated
from .base_grid import BaseGrid
from .local_mesh import key_of

# A point has arrived if no barycentric coordinate is below minus this. Slices have few digits.
_TOLERANCE = 1e-4
# Every so-manieth point walks first, and those after it start where it has arrived.
_STRIDES = (512, 16, 1)


def carried_over(
    before: State, under: BaseGrid, grid: Grid, homes: Array, order: Array, degree: int
) -> tuple[fem.Function, ...]:
    """A state's functions, interpolated on another grid.

    Args:
        before, under: The state, and its base grid.
        grid: The new grid.
        homes: For each of its cells, the cell of that base grid which holds it.
        order: Its cells' places in a sequence in which neighbours are mostly close.
        degree: That of the new functions.
    """
    old = before.grid
    vertices = geometry_arrays(old.mesh, old.dimension)[1]
    values = map(cell_values, before.functions)
    parents, corners, vertices, *nodal = under.gathered(old.corners(), vertices, *values)
    cells, places = grid.nodes(degree).holders()
    points = np.einsum(
        "nv,nvd->nd", simplex.nodes(grid.dimension, degree)[places], grid.corners(cells)
    )
    holders, weights = _Maze(parents, corners, vertices).locate(points, homes[cells], order[cells])
    return tuple(
        evaluated(at_nodes, degree_of(f), grid.space(degree, f.ufl_shape), holders, weights)
        for f, at_nodes in zip(before.functions, nodal, strict=True)
    )


class _Maze:
    """The old cells, each with its neighbours in the same base cell."""

    def __init__(self, parents: Array, corners: Array, vertices: Array) -> None:
        self._parents = parents
        self._origins = np.ascontiguousarray(corners[:, 0].T)
        self._inverses = simplex.inverse_jacobians(corners)
        self._entrances = np.zeros(parents.max(initial=-1) + 1, np.intp)
        self._entrances[parents] = np.arange(len(parents))
        self._most_steps = 2 * int(np.bincount(parents).max(initial=0))

        # The facet opposite each vertex is named by the other vertices and the base cell.
        keys = key_of(vertices.ravel()).reshape(vertices.shape)
        names = (keys.sum(axis=1) + key_of(parents, parents))[:, None] - keys
        order = np.argsort(names, axis=None)
        pairs = np.flatnonzero(np.diff(names.ravel()[order]) == 0)
        neighbours = np.full(names.size, -1)
        neighbours[order[pairs]] = order[pairs + 1] // names.shape[1]
        neighbours[order[pairs + 1]] = order[pairs] // names.shape[1]
        self._neighbours = neighbours.reshape(names.shape).T

    def locate(self, points: Array, homes: Array, turns: Array) -> tuple[Array, Array]:
        """For each point an old cell; and, a column each, its barycentric coordinates there."""
        sequence = np.argsort(turns, kind="stable")
        points = np.ascontiguousarray(points.T)
        cells = self._entrances[homes]
        for stride in _STRIDES:
            leaders = sequence[::stride]
            cells[leaders] = self._walk(points[:, leaders], cells[leaders])
            ahead = cells[leaders].repeat(stride)[: len(sequence)]
            is_at_home = self._parents[ahead] == homes[sequence]
            cells[sequence[is_at_home]] = ahead[is_at_home]
        weights = np.maximum(self._weights(points, cells), 0)
        return cells, weights / weights.sum(axis=0)

    def _walk(self, points: Array, cells: Array) -> Array:
        walking = np.arange(len(cells))
        chance = np.random.default_rng(0)
        for _ in range(self._most_steps):
            exits = self._neighbours[:, cells[walking]]
            weights = self._weights(points[:, walking], cells[walking])
            is_open = (weights < -_TOLERANCE) & (exits >= 0)
            moves = np.flatnonzero(is_open.any(axis=0))
            if len(moves) == 0:
                break
            # A random choice among the facets keeps a walk from going round in a circle.
            choice = (is_open[:, moves] * (1 + chance.random((len(exits), 1)))).argmax(axis=0)
            walking = walking[moves]
            cells[walking] = exits[choice, moves]
        return cells

    def _weights(self, points: Array, cells: Array) -> Array:
        offsets = points - self._origins.take(cells, 1)
        others = np.einsum("ijc,jc->ic", self._inverses.take(cells, 2), offsets)
        return np.vstack([1 - others.sum(axis=0), others])
