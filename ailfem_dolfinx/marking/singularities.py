"""Finds the vertices at which the indicators fall slowly, and says how deep to refine there."""

import numpy as np

from .. import simplex
from ..discrete.grid import Grid
from ..parallel import Array, add_shared, local_count, total

# The octaves of eta^2 that one halving gains: at worst, and at a reentrant corner.
_LEAST_GAIN, _CORNER_GAIN = 0.5, 4 / 3


class Singularities:
    """Follows the peaks of the indicators from level to level, to measure their gain.

    All ranks know all peaks. Each holds a fixed share of `eta^2`, so their number is bounded.
    """

    def __init__(self, degree: int, dimension: int) -> None:
        self._smooth_gain = 2 * degree
        self._peaks = np.zeros((0, dimension + 2))  # place, then log2 of eta^2 and of h

    def depths(
        self, grid: Grid, squares: Array, mean: float, tolerated: float
    ) -> tuple[Array, Array]:
        """For each cell the halvings at its peak, and that vertex, to leave `tolerated` in all."""
        depth, focus = np.zeros(len(squares)), np.zeros(len(squares), np.int8)
        suspects = np.flatnonzero(squares > max(3 * mean, tolerated / 100))
        if total(grid.comm, len(suspects)) == 0:
            return depth, focus
        patch, size = _peak_patches(grid, suspects, squares[suspects])
        rows = np.flatnonzero(patch.any(axis=1))
        cells, vertex = suspects[rows], patch[rows].argmax(axis=1)
        places = grid.corners(cells)[np.arange(len(cells)), vertex]
        here = np.column_stack([places, np.log2(patch[rows, vertex]), size[rows, vertex]])
        peaks = np.unique(np.concatenate(grid.comm.allgather(np.unique(here, axis=0))), axis=0)
        singular = 2 ** peaks[self._gains(peaks) < 0.8 * self._smooth_gain, -2]
        depth[cells] = np.ceil(
            (here[:, -2] - np.log2(_cap(singular, tolerated))) / self._gains(here)
        )
        focus[cells], self._peaks = vertex, peaks
        return depth, focus

    def _gains(self, peaks: Array) -> Array:
        """As measured since the level before. A new peak counts as smooth."""
        both = np.concatenate([self._peaks, peaks])
        _, first, place = np.unique(both[:, :-2], axis=0, return_index=True, return_inverse=True)
        earlier = first[place.ravel()[len(self._peaks) :]]
        fall, halvings = (both[earlier, -2:] - peaks[:, -2:]).T
        gains = np.where(halvings > 0.9, fall / np.maximum(halvings, 0.9), _CORNER_GAIN)
        return np.where(earlier < len(self._peaks), np.maximum(gains, _LEAST_GAIN), np.inf)


def _cap(values: Array, budget: float) -> float:
    """The level to cut the values down to, so that their sum meets the budget."""
    ascending = np.sort(values)
    smaller = np.cumsum(ascending) - ascending
    caps = (budget - smaller) / np.arange(len(values), 0, -1)
    return float(caps.max()) if len(values) else budget


def _peak_patches(grid: Grid, cells: Array, squares: Array) -> tuple[Array, Array]:
    """By cell and vertex: the patch's `eta^2` if it is a peak, else zero; and its `log2 h`."""
    index_map, vertices = grid.vertices.index_map, grid.vertices.list[cells]

    def over_patches(values: Array) -> Array:
        weights = np.broadcast_to(values, vertices.shape).ravel()
        sums = np.bincount(vertices.ravel(), weights, local_count(index_map))
        return add_shared(index_map, sums.astype(float))[vertices]

    patch = over_patches(squares[:, None])
    sizes = np.log2(simplex.volumes(grid.corners(cells))) / grid.dimension
    # A peak has the worst patch in every suspect cell around it.
    outdone = over_patches(patch < (1 - 1e-9) * patch.max(axis=1, keepdims=True)) > 0
    return np.where(outdone, 0, patch), over_patches((squares * sizes)[:, None]) / patch
