"""Tells which of a slice's directions its error is due to.

Along each edge, the part of the highest degree in `u` shows how well that direction is resolved.
The error is shared out in that proportion among the stages, and the base grid.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...base import simplex
from ...base.parallel import Array
from ...estimate.residual import Estimate
from ...estimate.snapshot import Snapshot
from ...mesh.grid import cell_values
from ...mesh.layers.records import UNCUT, Layering

# A cell that reaches this many times as far as its stage's last cut belongs to the bulk.
_FAR = 12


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


def top_modes(values: Array, dimension: int) -> Array:
    """By cell and edge, the size of the last Legendre coefficient of some nodal values."""
    table = _mode_table(dimension, simplex.degree_with(dimension, values.shape[1]))
    return np.abs((values - values[:, :1]) @ table)


@cache
def _mode_table(dimension: int, degree: int) -> Array:
    points, weights = simplex.quadrature(1, 2 * degree)
    last = weights * simplex.orthonormal_basis(degree, points)[:, -1]
    edges = simplex.barycentric(points) @ np.eye(dimension + 1)[simplex.edge_vertices(dimension)]
    return np.column_stack([last @ simplex.basis_values(degree, edge[:, 1:]) for edge in edges])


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
    shares = _shares_of_directions(snapshot, estimates, layering.slices.crossings)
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
    sums = 0.0
    for estimate in estimates:
        parts = estimate.on_slices
        assert parts is not None
        rows = [parts.dirichlet, parts.across, parts.jumps, estimate.squares]
        sums += np.array(rows) / (estimate.value**2 or 1.0)
    *parts_of_all, whole = np.asarray(sums)
    return np.array(parts_of_all) / np.where(whole > 0, whole, 1)


def _is_far(layering: Layering) -> Array:
    """By cell and stage, whether the cell reaches far beyond the last cut."""
    counts = [len(cuts) for cuts in layering.profiles]
    lasts = np.array([cuts.max(initial=0) for cuts in layering.profiles])
    return (layering.slices.slabs == counts) & (layering.slices.tops > _FAR * lasts)


def _shares_of_directions(snapshot: Snapshot, estimates: list[Estimate], crossings: Array) -> Array:
    """By cell and stage, the share of the direction across that stage's cuts."""
    dimension = snapshot.state.grid.dimension
    squares = np.zeros(crossings.shape)
    for function, estimate in zip(snapshot.state.functions, estimates, strict=True):
        for values, a in zip(
            cell_values(function).transpose(2, 0, 1), estimate.diffusion, strict=True
        ):
            squares += a[:, None] * (top_modes(values, dimension) / (estimate.norm or 1.0)) ** 2
    # An edge that crosses the cuts aslant also holds what varies along them.
    across = [np.where(crossings == s, squares, np.inf).min(axis=1) for s in range(dimension)]
    sizes = np.nan_to_num(np.column_stack(across), posinf=0)
    whole = sizes.sum(axis=1) + (squares * (crossings == dimension)).max(axis=1)
    return sizes / np.where(whole > 0, whole, 1)[:, None]
