"""Values at points."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry
from numpy.typing import ArrayLike

from .. import simplex
from ..discrete.grid import Grid, degree_of
from ..errors import ProblemError
from ..parallel import Array, anywhere, checksum, reduced, shared_errors

_SLACK = 1e-9


def evaluate(
    grid: Grid, function: fem.Function, given: ArrayLike, diameter: float
) -> Array | float:
    """A function's values at points that every rank passes alike."""
    comm = grid.comm
    with shared_errors(comm):
        points, shape = _as_rows(given, grid.dimension)
    if len(set(comm.allgather(checksum(MPI.COMM_SELF, points)))) > 1:
        raise ProblemError("The ranks passed different points. Pass the same on every rank.")
    asked, cells = _candidates(grid, points, _SLACK * diameter)
    places = simplex.pull_back(grid.corners(cells), points[asked])
    depth = simplex.barycentric(places).min(axis=1)
    deepest = np.full(len(points), -np.inf)
    np.maximum.at(deepest, asked, depth)
    deepest = reduced(comm, deepest, MPI.MAX)
    if anywhere(comm, outside := deepest < -1e-6):
        raise ProblemError(
            f"The point {points[outside][0].tolist()} lies outside the mesh. On a curved boundary, "
            "move it inwards a little."
        )
    best = depth == deepest[asked]
    dofmap = function.function_space.dofmap
    nodal = function.x.array.reshape(-1, dofmap.bs)[dofmap.list[cells[best]]]
    values = np.einsum("pn,pnc->pc", simplex.basis_values(degree_of(function), places[best]), nodal)
    sums = np.zeros((len(points), dofmap.bs + 1))
    np.add.at(sums, asked[best], np.column_stack([values, np.ones(len(values))]))
    sums = reduced(comm, sums)
    result = (sums[:, :-1] / sums[:, -1:]).reshape((*shape, *function.ufl_shape))
    return result if result.ndim else float(result)


def _as_rows(given: ArrayLike, dimension: int) -> tuple[Array, tuple[int, ...]]:
    try:
        points = np.array(given, np.float64)
    except (TypeError, ValueError):
        points = np.array(np.nan)
    if dimension == 1 and points.ndim < 2:
        points = points[..., None]
    if points.ndim and points.shape[-1] == 3 and not points[..., dimension:].any():
        points = points[..., :dimension]
    if points.shape[-1:] != (dimension,) or not np.isfinite(points).all():
        raise ProblemError(f"Give a point of {dimension} finite coordinates, or an array of such.")
    return points.reshape(-1, dimension), points.shape[:-1]


def _candidates(grid: Grid, points: Array, padding: float) -> tuple[Array, Array]:
    """Pairs of a point and a local cell whose bounding box holds it."""
    tree = geometry.bb_tree(grid.mesh, grid.dimension, padding=padding)
    if grid.cell_count == 0:
        return np.zeros(0, np.intp), np.zeros(0, np.intp)
    hits = geometry.compute_collisions_points(
        tree, np.pad(points, [(0, 0), (0, 3 - grid.dimension)])
    )
    return np.repeat(np.arange(len(points)), np.diff(hits.offsets)), hits.array
