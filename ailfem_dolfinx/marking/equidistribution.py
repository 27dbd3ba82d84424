"""The default marking: grow the mesh by a large factor, towards equal indicators.

Halving a cell's edges divides each child's `eta^2` by about `2^(2p + d)`. So one threshold says
how often each cell needs it, with a fraction for a bisection of its longer edges only. The mesh
comes out as if Doerfler marking had run for several levels. At a singular vertex the indicator
falls far more slowly, so there it refines further.
"""

import math
from bisect import bisect_left

import numpy as np

from ..discrete.grid import Grid
from ..parallel import Array, largest, reduced
from .plan import Plan
from .singularities import Singularities

_BINS_PER_OCTAVE, _OCTAVES = 16, 64
_MOST_PASSES = 12
# Another pass over the whole mesh pays only for cells that would keep this share of eta^2.
_SHARE_WORTH_A_PASS = 0.05


class Equidistribution:
    """Plans a level's refinement, and learns how many cells the closure adds to a plan."""

    def __init__(self, degree: int, dimension: int) -> None:
        self._degree, self._dimension = degree, dimension
        self._octaves_per_pass = 2 * degree + dimension
        self._closure = 1.0
        self._singularities = Singularities(degree, dimension)
        self._last: tuple[int, float] | None = None

    def plan(self, grid: Grid, squares: Array, growth: float, is_last: bool) -> Plan:
        """A plan for about `growth` times the cells, or fewer if they gain as much.

        Falling short of a limit costs a whole level, so the last plan errs on the large side.
        """
        comm, cells = grid.comm, grid.global_cell_count
        if self._last is not None:
            cells_before, planned = self._last
            self._closure = min(max(math.log(cells / cells_before) / math.log(planned), 1), 3)
        if is_last:  # the closure's share shrinks as the mesh grows, but slowly in 3D
            self._closure = 1 + (self._closure - 1) * (0.6 if self._dimension == 3 else 0.3)
        top = largest(comm, squares)
        octaves = -np.log2(np.maximum(squares / top, 2.0**-_OCTAVES))
        bins = (octaves * _BINS_PER_OCTAVE).astype(np.intp)
        size = _BINS_PER_OCTAVE * _OCTAVES + 1
        counts, sums = reduced(
            comm, [np.bincount(bins, None, size), np.bincount(bins, squares, size)]
        )

        wanted = sums.sum() * growth ** (-2 * self._degree / self._dimension)
        threshold, passes, planned = self._threshold(counts, sums, growth, wanted, is_last)
        self._last = (cells, planned)
        depth = (threshold / _BINS_PER_OCTAVE - octaves) / self._octaves_per_pass
        focus_depth, focus = self._singularities.depths(
            grid, squares, sums.sum() / cells, _SHARE_WORTH_A_PASS * wanted
        )
        focus_depth = np.clip(focus_depth, 0, _MOST_PASSES).astype(np.int8)
        return Plan(np.minimum(depth, passes).astype(np.float32), focus_depth, focus)

    def _threshold(
        self, counts: Array, sums: Array, growth: float, wanted: float, is_last: bool
    ) -> tuple[int, int, float]:
        """The first bin to leave alone, the number of passes, and the growth that they plan."""
        bins, gain = np.arange(len(counts)), 4.0**-self._degree

        def outcome(threshold: int) -> tuple[int, float, float]:
            depth = np.maximum(threshold - bins, 0) / _BINS_PER_OCTAVE / self._octaves_per_pass
            depth = np.ceil(depth * self._dimension) / self._dimension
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
                float(counts @ 2.0 ** (self._dimension * depth) / counts.sum()),
                float(sums @ gain**depth),
            )

        def suffices(threshold: int) -> bool:
            _, planned, remaining = outcome(threshold)
            return planned**self._closure >= growth or (remaining <= wanted / 2 and not is_last)

        threshold = 1 + bisect_left(range(1, len(counts) - 1), True, key=suffices)
        passes, planned, _ = outcome(threshold)
        return threshold, passes, planned
