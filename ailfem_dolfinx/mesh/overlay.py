"""Carries functions between any two grids that descend from one start mesh."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from dolfinx.geometry import bb_tree, compute_collisions_points

from .. import tuning
from ..base import simplex
from ..base.parallel import Array, RowAccess, reduced, sent
from .grid import Grid

# Boxes are widened by this share of the largest coordinate, against rounding.
_PADDING = 1e-14
# A vertex lies in a cell if no barycentric coordinate is below minus this: a margin for rounding.
_INSIDE = 1e-9
# Every cell takes part in a correction as if its samples were off by this share of their size.
_LEAST_MISFIT = 1e-13


class Locator:
    """Finds the cells of a grid that hold points. Cells are numbered through the ranks in order."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._corners = grid.corners()
        flat = self._corners.reshape(-1, grid.dimension)
        padding = _PADDING * np.abs(flat).max(initial=0)
        box = flat.min(axis=0, initial=np.inf), flat.max(axis=0, initial=-np.inf)
        self._boxes = grid.comm.allgather((box[0] - padding, box[1] + padding))
        self._first = grid.comm.exscan(grid.cell_count) or 0
        self._tree = bb_tree(grid.mesh, grid.dimension, padding=padding)

    def holders(self, points: Array) -> Array:
        """For each of this rank's own points in the mesh, the cell in which it lies deepest."""
        comm = self.grid.comm
        numbers = np.arange(len(points))
        if comm.size == 1:
            return _deepest(numbers, *self._candidates(points))
        inside = [((points >= low) & (points <= high)).all(axis=1) for low, high in self._boxes]
        ranks, asked = np.nonzero(inside)
        points, asked, askers = sent(
            comm, ranks, points[asked], asked, np.full_like(asked, comm.rank)
        )
        rows, cells, depths = self._candidates(points)
        return _deepest(numbers, *sent(comm, askers[rows], asked[rows], cells, depths))

    def fetched(self, cells: Array, *arrays: Array) -> tuple[Array, list[Array]]:
        """Rows of the corners and of some arrays over the grid, and each cell's place in them."""
        if self.grid.comm.size == 1:
            return cells, [self._corners, *arrays]
        distinct, places = np.unique(cells, return_inverse=True)
        access = RowAccess(self.grid.comm, self.grid.cell_count, distinct)
        return places.reshape(cells.shape), [access.get(a) for a in (self._corners, *arrays)]

    def least(self, points: Array, values: Array) -> Array:
        """For each of this rank's cells, the least value at any rank's points in it."""
        comm = self.grid.comm
        cells = self.holders(points)
        ends = np.cumsum(comm.allgather(self.grid.cell_count))
        cells, values = sent(comm, np.searchsorted(ends, cells, side="right"), cells, values)
        found = np.full(self.grid.cell_count, np.inf)
        np.minimum.at(found, cells - self._first, values)
        return found

    def _candidates(self, points: Array) -> tuple[Array, Array, Array]:
        """The pairs of a point and a cell whose box holds it, with the point's depth there."""
        if len(points) == 0 or self.grid.cell_count == 0:
            return np.zeros(0, np.intp), np.zeros(0, np.int64), np.zeros(0)
        in_space = np.pad(points, [(0, 0), (0, 3 - self.grid.dimension)])
        hits = compute_collisions_points(self._tree, in_space)
        rows = np.repeat(np.arange(len(points)), np.diff(hits.offsets))
        cells = hits.array.astype(np.int64)
        places = simplex.pull_back(self._corners[cells], points[rows])
        return rows, cells + self._first, simplex.barycentric(places).min(axis=1)


def _deepest(numbers: Array, rows: Array, cells: Array, depths: Array) -> Array:
    """For each number, the cell with the greatest depth among its rows."""
    order = np.lexsort((-depths, rows))
    return cells[order[np.searchsorted(rows[order], numbers)]]


def samples(old: Locator, values: Array, grid: Grid, points: Array) -> Array:
    """Polynomials with some `cell_values` on an old grid, at reference points of a new one."""
    dimension = grid.dimension
    degree = simplex.degree_with(dimension, values.shape[1])
    corners = grid.corners()
    positions = simplex.barycentric(points) @ corners
    holders = old.holders(corners.mean(axis=1))
    rows, (old_corners,) = old.fetched(holders)
    vertices = _places(old_corners, rows[:, None], corners)
    straddles = np.flatnonzero(vertices.min(axis=(1, 2)) < -_INSIDE)
    holders = holders[:, None].repeat(len(points), axis=1)
    holders[straddles] = old.holders(positions[straddles].reshape(-1, dimension)).reshape(
        -1, len(points)
    )
    rows, (old_corners, values) = old.fetched(holders, values)
    # Without the offset, the change of basis would round small differences away.
    offsets = values[:, :1]
    coefficients = simplex.applied(simplex.to_bernstein(dimension, degree), values - offsets)
    found = np.empty((*holders.shape, values.shape[2]))
    for chunk in _chunks(grid.cell_count, len(points) * values.shape[1]):
        basis = simplex.bernstein(degree, simplex.barycentric(points) @ vertices[chunk])
        found[chunk] = basis @ coefficients[rows[chunk, 0]]
    for chunk in _chunks(len(straddles), len(points) * values.shape[1]):
        cells = straddles[chunk]
        basis = simplex.bernstein(degree, _places(old_corners, rows[cells], positions[cells]))
        found[cells] = (basis[:, :, None] @ coefficients[rows[cells]])[:, :, 0]
    return found + offsets[rows, 0]


def carried(old: Locator, values: Array, grid: Grid) -> Array:
    """The L2 projection of such polynomials onto a new grid. Each component keeps its integral.

    It is exact in cells that lie within an old one. What quadrature loses in the others goes back
    to them, in proportion to how badly a polynomial fits there.
    """
    dimension = grid.dimension
    degree = simplex.degree_with(dimension, values.shape[1])
    points, weights = simplex.quadrature(dimension, 2 * degree + 1)
    basis, project = projection(dimension, degree, 2 * degree + 1)
    sampled = samples(old, values, grid, points)
    new = sampled[:, :1] + simplex.applied(project, sampled - sampled[:, :1])
    misses = np.abs(sampled - simplex.applied(basis, new))
    misfits = weights @ (misses + _LEAST_MISFIT * np.abs(sampled))
    volumes = simplex.volumes(grid.corners())
    means = cell_means(dimension, degree)
    lost = simplex.volumes(old.grid.corners()) @ (means @ values) - volumes @ (means @ new)
    lost, room = reduced(grid.comm, [lost, volumes @ misfits])
    return new + (misfits * np.divide(lost, room, np.zeros_like(lost), where=room > 0))[:, None]


@cache
def projection(dimension: int, degree: int, rule: int) -> tuple[Array, Array]:
    """The Lagrange basis at a rule's points, and the map from samples there to their projection."""
    points, weights = simplex.quadrature(dimension, rule)
    basis = simplex.basis_values(degree, points)
    weighted = basis.T * weights
    return basis, np.linalg.solve(weighted @ basis, weighted)


@cache
def cell_means(dimension: int, degree: int) -> Array:
    """The mean of each Lagrange basis function over its cell."""
    return (
        simplex.quadrature(dimension, 2 * degree)[1] @ projection(dimension, degree, 2 * degree)[0]
    )


@cache
def inverse_mass(dimension: int, degree: int) -> Array:
    """The map from a polynomial's means with the Lagrange basis to its nodal values."""
    basis = projection(dimension, degree, 2 * degree)[0]
    return np.linalg.inv(basis.T * simplex.quadrature(dimension, 2 * degree)[1] @ basis)


def _places(corners: Array, rows: Array, positions: Array) -> Array:
    """The barycentric coordinates of positions, by cell and point, in some rows of `corners`."""
    rows = np.broadcast_to(rows, positions.shape[:2])
    flat = simplex.pull_back(corners[rows.ravel()], positions.reshape(-1, positions.shape[2]))
    return simplex.barycentric(flat).reshape(*rows.shape, corners.shape[1])


def _chunks(count: int, values_per_cell: int) -> Iterator[slice]:
    length = max(16, tuning.SAMPLES_PER_CHUNK // values_per_cell)
    return (slice(first, first + length) for first in range(0, count, length))
