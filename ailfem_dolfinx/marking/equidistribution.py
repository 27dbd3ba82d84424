"""The default marking: grow the mesh by a large factor, towards equal indicators.

Halving a cell's edges divides each child's `eta^2` by about `2^(2p + d)`. So one threshold says
how often each cell needs it, and the mesh comes out as if Doerfler marking had run for several
levels. At a singular vertex the indicator falls far more slowly, so there it refines further.
"""

import math
from bisect import bisect_left

import numpy as np

from ..discrete.grid import Grid
from ..parallel import Array, add_shared, largest, local_count, reduced, total
from .plan import Plan

_BINS_PER_OCTAVE, _OCTAVES = 16, 64
_MOST_PASSES = 8
# Another pass over the whole mesh pays only for cells that would keep this share of eta^2.
_SHARE_WORTH_A_PASS = 0.05
# What one halving gains in eta^2 at a reentrant corner.
_SINGULAR_GAIN = 2.5


class Equidistribution:
    """Plans a level's refinement, and learns how many cells the closure adds to a plan."""

    def __init__(self, degree: int, dimension: int) -> None:
        self._degree, self._dimension = degree, dimension
        self._octaves_per_pass = 2 * degree + dimension
        self._closure = 1.0
        self._last: tuple[int, float] | None = None

    def plan(self, grid: Grid, squares: Array, growth: float) -> Plan:
        """A plan for about `growth` times the cells, or fewer if they gain as much."""
        comm, cells = grid.comm, grid.global_cell_count
        if self._last is not None:
            cells_before, planned = self._last
            self._closure = min(max(math.log(cells / cells_before) / math.log(planned), 1), 3)
        top = largest(comm, squares)
        squares = squares / top
        octaves = -np.log2(np.maximum(squares, 2.0**-_OCTAVES))
        bins = (octaves * _BINS_PER_OCTAVE).astype(np.intp)
        size = _BINS_PER_OCTAVE * _OCTAVES + 1
        counts, sums = reduced(
            comm, [np.bincount(bins, None, size), np.bincount(bins, squares, size)]
        )

        wanted = sums.sum() * growth ** (-2 * self._degree / self._dimension)
        threshold, passes, planned = self._threshold(counts, sums, growth, wanted)
        self._last = (cells, planned)
        depth = (threshold / _BINS_PER_OCTAVE - octaves) / self._octaves_per_pass
        focus_depth, focus = _singular_vertices(grid, squares, sums.sum() / cells, wanted)
        return Plan(np.minimum(depth, passes).astype(np.float32), focus_depth, focus)

    def _threshold(
        self, counts: Array, sums: Array, growth: float, wanted: float
    ) -> tuple[int, int, float]:
        """The first bin to leave alone, the number of passes, and the growth that they plan."""
        bins, gain = np.arange(len(counts)), 4.0**-self._degree

        def outcome(threshold: int) -> tuple[int, float, float]:
            depth = np.ceil(
                np.maximum(threshold - bins, 0) / _BINS_PER_OCTAVE / self._octaves_per_pass
            )
            passes = next(
                (
                    k
                    for k in range(1, _MOST_PASSES)
                    if sums[depth > k].sum() * gain**k <= _SHARE_WORTH_A_PASS * wanted
                ),
                _MOST_PASSES,
            )
            depth = np.minimum(depth, passes)
            return (
                passes,
                counts @ 2.0 ** (self._dimension * depth) / counts.sum(),
                sums @ gain**depth,
            )

        def suffices(threshold: int) -> bool:
            _, planned, remaining = outcome(threshold)
            return planned**self._closure >= growth or remaining <= wanted / 2

        threshold = 1 + bisect_left(range(1, len(counts) - 1), True, key=suffices)
        passes, planned, _ = outcome(threshold)
        return threshold, passes, planned


def _singular_vertices(
    grid: Grid, squares: Array, mean: float, wanted: float
) -> tuple[Array, Array]:
    """For each cell the depth to go to at its worst vertex, if that looks singular, and which."""
    depth, focus = np.zeros((2, len(squares)), np.int8)
    tolerated = _SHARE_WORTH_A_PASS * wanted
    suspects = np.flatnonzero(squares > max(3 * mean, tolerated / 30))
    if total(grid.comm, len(suspects)) == 0:
        return depth, focus
    index_map, vertices = grid.vertices.index_map, grid.vertices.list[suspects]

    def over_patches(values: Array) -> Array:
        sums = np.bincount(
            vertices.ravel(),
            np.broadcast_to(values, vertices.shape).ravel(),
            local_count(index_map),
        )
        return add_shared(index_map, sums.astype(float))[vertices]

    # A singular vertex has the worst patch in every suspect cell around it.
    patch = over_patches(squares[suspects, None])
    outdone = over_patches(patch < (1 - 1e-9) * patch.max(axis=1, keepdims=True)) > 0
    peak = np.where(outdone, 0, patch)
    needed = np.log(np.maximum(peak.max(axis=1) / tolerated, 1)) / math.log(_SINGULAR_GAIN)
    depth[suspects], focus[suspects] = (
        np.minimum(np.ceil(needed), _MOST_PASSES),
        peak.argmax(axis=1),
    )
    return depth, focus
