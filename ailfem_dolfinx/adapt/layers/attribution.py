"""Tells which of a slice's directions its error is due to.

Along each edge, the decay of the Legendre coefficients of `u` shows how well that direction is
resolved. The error is shared out in that proportion among the stages, and the base grid.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...base import simplex
from ...base.parallel import Array
from ...estimate.residual import Estimate
from ...estimate.snapshot import Snapshot
from ...mesh.grid import Grid, cell_values
from ...mesh.layers.records import UNCUT, Layering, Slices

# A cell that reaches this many times as far as its stage's last cut belongs to the bulk.
_FAR = 12
# An edge that crosses the cuts aslant may show this many times what its rise explains.
_MARGIN = 1.5


@dataclass(frozen=True)
class Attribution:
    """The squared errors of a layered mesh's cells, by what would lower them.

    Attributes:
        in_slabs: By cell and stage, the part that thinner slabs would.
        in_base: The part that a finer base grid would.
        across: The part of that which is due to jumps along the wall, as a ridge causes them.
    """

    in_slabs: Array
    in_base: Array
    across: Array


def edge_modes(values: Array, dimension: int) -> Array:
    """The sizes of the last two Legendre coefficients of some nodal values, by cell and edge."""
    table = _mode_table(dimension, simplex.degree_with(dimension, values.shape[1]))
    return np.abs((values - values[:, :1]) @ table)


@cache
def _mode_table(dimension: int, degree: int) -> Array:
    points, weights = simplex.quadrature(1, 2 * degree)
    tests = weights * simplex.orthonormal_basis(degree, points)[:, -2:].T
    edges = simplex.barycentric(points) @ np.eye(dimension + 1)[simplex.edge_vertices(dimension)]
    return np.stack([tests @ simplex.basis_values(degree, e[:, 1:]) for e in edges], axis=2)


def _next_modes(grid: Grid, values: Array) -> Array:
    """By cell and edge, about the size of the first Legendre coefficient that `values` lack."""
    if values.shape[1] > grid.dimension + 1:
        before, last = edge_modes(values, grid.dimension)
        return last * np.divide(last, before, np.ones_like(last), where=last < before)
    # Linear functions show their curvature only in the gradients' means around the vertices.
    corners = grid.corners()
    vertices = grid.vertices.by_cell
    volumes = simplex.volumes(corners)
    gradients = np.einsum(
        "vdc,cv->dc", simplex.barycentric_gradients(corners), values - values[:, :1]
    )
    sums = grid.vertices.sum_at(vertices, volumes[:, None], *(volumes * gradients)[..., None])
    means = (sums[:, 1:] / sums[:, :1])[vertices]
    first, second = simplex.edge_vertices(grid.dimension).T
    changes = (means[:, first] - means[:, second]) * (corners[:, first] - corners[:, second])
    return np.abs(changes.sum(axis=2))


def attributed(snapshot: Snapshot, errors: Array) -> Attribution:
    """Share out each cell's squared error."""
    dimension = snapshot.state.grid.dimension
    layering = snapshot.state.layering
    if layering is None:
        return Attribution(np.zeros((len(errors), dimension)), errors, np.zeros(len(errors)))
    slabs = layering.slices.slabs
    estimates = [e for e in (snapshot.primal, snapshot.dual) if e is not None]
    dirichlet, across, jumps = errors * _shares_of_parts(estimates)
    is_far = _is_far(layering)
    shares = _shares_of_directions(snapshot, estimates, layering.slices)
    in_slabs = (errors - dirichlet - across)[:, None] * shares * ~is_far
    # What is left of a layer beyond the last cut shows as a jump there.
    in_slabs[:, 0] += is_far[:, 0] * np.minimum(jumps, errors - in_slabs.sum(axis=1))
    for stage in range(1, dimension):
        is_cut = slabs[:, stage] != UNCUT
        if stage + 1 < dimension:
            is_cut &= (slabs[:, stage + 1] == UNCUT) | (shares[:, stage] >= shares[:, stage + 1])
        in_slabs[:, stage] += across * is_cut
        across = across * ~is_cut
    return Attribution(in_slabs, np.maximum(errors - in_slabs.sum(axis=1), 0), across)


def _shares_of_parts(estimates: list[Estimate]) -> Array:
    """The shares of the Dirichlet misfit, of the jumps across slices, and of the other jumps."""
    sums = np.zeros((4, len(estimates[0].squares)))
    for estimate in estimates:
        parts = estimate.on_slices
        assert parts is not None
        rows = [parts.dirichlet, parts.across, parts.jumps, estimate.squares]
        sums += np.array(rows) / (estimate.value**2 or 1.0)
    *parts_of_all, whole = sums
    return np.array(parts_of_all) / np.where(whole > 0, whole, 1)


def _is_far(layering: Layering) -> Array:
    """By cell and stage, whether the cell reaches far beyond the last cut."""
    counts = [len(cuts) for cuts in layering.profiles]
    lasts = np.array([cuts.max(initial=0) for cuts in layering.profiles])
    return (layering.slices.slabs == counts) & (layering.slices.heights.max(axis=1) > _FAR * lasts)


@np.errstate(all="ignore")
def _shares_of_directions(snapshot: Snapshot, estimates: list[Estimate], slices: Slices) -> Array:
    """By cell and stage, the share of the direction across that stage's cuts.

    A stage answers for its steepest edge, and for as much of the others as their rise explains.
    """
    grid = snapshot.state.grid
    squares = np.zeros((grid.cell_count, len(simplex.edge_vertices(grid.dimension))))
    for function, estimate in zip(snapshot.state.functions, estimates, strict=True):
        for values, a in zip(cell_values(function).T, estimate.diffusion, strict=True):
            squares += a[:, None] * (_next_modes(grid, values.T) / (estimate.norm or 1.0)) ** 2
    modes = np.sqrt(squares)
    first, second = simplex.edge_vertices(grid.dimension).T
    corners = grid.corners()
    lengths = np.linalg.norm(corners[:, first] - corners[:, second], axis=2)
    rises = np.abs(slices.heights[:, first] - slices.heights[:, second])
    can_be_cut = (
        ~(slices.beyond[:, first] & slices.beyond[:, second]) & (slices.slabs != UNCUT)[:, None]
    )
    rises = np.where(can_be_cut, rises, 0)
    steepest = (rises / lengths[..., None]).argmax(axis=1)
    full_rises = np.take_along_axis(rises, steepest[:, None], axis=1)
    across = np.take_along_axis(modes, steepest, axis=1) * (full_rises[:, 0] > 0)
    explained = across[:, None] * (rises / full_rises) ** (snapshot.setup.forms.degree + 1)
    rest = np.maximum(modes - _MARGIN * np.nansum(explained, axis=2), 0)

    # An error's energy goes with its slope, which is less if it varies only along a long edge.
    assert snapshot.primal.on_slices is not None
    reach = snapshot.primal.on_slices.reach[:, None]
    spans = np.minimum(lengths / lengths.min(axis=1, keepdims=True), reach)
    across[:, 1:] /= np.take_along_axis(spans, steepest[:, 1:], axis=1)
    whole = np.square(across).sum(axis=1) + (rest / spans).max(axis=1) ** 2
    return np.nan_to_num(across**2 / whole[:, None])
