"""Lower bounds on the reaction's secant slope, which the guaranteed bound may add to the mass.

If `(b(v) - b(u)) (v - u) >= m (v - u)^2` for the computed `u` and for any `v`, the operator is
strongly monotone in the norm with the mass `c + m`. A secant is the mean of `b'` between its ends.
So `b'` is enclosed on a ladder of intervals that lead away from `u`, up to the largest numbers.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .. import tuning
from ..base.parallel import Array
from ..fem.discretisation import Discretisation
from ..forms.layers import least_slope
from ..forms.shapes import components
from ..interval.enclosure import Enclosure
from ..interval.evaluation import Enclosures
from ..interval.pieces import Pieces
from ..interval.program import Node

# The ends of the ladder's intervals, in units of a step that suits the cell.
_RUNGS = np.array([0, 1, 2, 4, 6, 9, 13, 20, 30, 45, 70, 128, 512])
# The last interval reaches this far, and squares of it are still finite.
_FARTHEST = 1e100


@dataclass(frozen=True)
class _Ranges:
    """Cells, in each of which the unknown's placeholders range from `low` to `high`."""

    cells: Pieces
    unknown: list[object]
    low: Array
    high: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of vertices and of cells."""
        return self.cells.shape

    def enclose(self, leaf: Node) -> Enclosure:
        """The enclosure of the unknown or of a datum."""
        if not self._is_unknown(leaf):
            return self.cells.enclose(leaf)
        middle = self.sample(leaf, np.eye(self.shape[0]))
        return Enclosure.smooth(self.low, self.high, middle, (self.high - self.low) / 2)

    def sample(self, leaf: Node, points: Array) -> Array:
        """A datum at barycentric points, or the middle of the unknown's range."""
        if not self._is_unknown(leaf):
            return self.cells.sample(leaf, points)
        return np.tile((self.low + self.high) / 2, (len(points), 1))

    def _is_unknown(self, leaf: Node) -> bool:
        return leaf.kind == "field" and any(leaf.data.coefficient is u for u in self.unknown)


@np.errstate(all="ignore")
def secant_slopes(discrete: Discretisation, component: int, off: Array, least: Array) -> Array:
    """For each cell an `m`, or zero.

    Args:
        discrete: The level.
        component: The component of the unknown.
        off: By cell, how far the function whose error is bounded may be from `u`.
        least: By cell, the slope from which an `m` is worth finding.
    """
    equation = discrete.setup.equation
    forms = discrete.forms.layers
    slopes = np.zeros(discrete.grid.cell_count)
    if not forms.has_slope or equation.range is not None:
        return slopes
    varying_data = discrete.setup.varying_data
    slope = least_slope(equation.reaction.terms, equation.unknown, component)
    (node,) = varying_data.translate(equation.pull_back.density(slope))

    def enclosed(cells: Pieces, low: Array, high: Array) -> Enclosure:
        places = _Ranges(cells, equation.unknown, low, high)
        return Enclosures(varying_data.program, [node], places)[node]

    def lowest(cells: Pieces, low: Array, high: Array) -> Array:
        return np.nan_to_num(np.fmax(enclosed(cells, low, high).low, 0), posinf=_FARTHEST)

    (lows,), (highs,) = discrete.ranges(components(discrete.forms.u)[component])
    for first in range(0, len(slopes), tuning.PIECES_PER_CHUNK):
        chunk = np.arange(first, min(first + tuning.PIECES_PER_CHUNK, len(slopes)))
        cells = discrete.assembler.pieces(chunk)
        low = lows[chunk] - off[chunk]
        high = highs[chunk] + off[chunk]
        farthest = np.full(len(chunk), _FARTHEST)
        if forms.is_affine or equation.components > 1:
            slopes[chunk] = lowest(cells, -farthest, farthest)
            continue
        is_stiff = enclosed(cells, low, high).low > least[chunk]
        if not is_stiff.any():
            continue
        cells = cells[is_stiff]
        low = low[is_stiff]
        high = high[is_stiff]
        farthest = farthest[is_stiff]
        step = (high - low) / 8 + np.abs(high + low) / 32
        means = [lowest(cells, low + step * _RUNGS[-1], farthest)]
        means.append(lowest(cells, -farthest, high - step * _RUNGS[-1]))
        for sign in (1, -1):
            integral = 0.0
            for near, far in pairwise(_RUNGS):
                shifts = sorted([sign * near, sign * far])
                integral += (far - near) * lowest(
                    cells, low + step * shifts[0], high + step * shifts[1]
                )
                means.append(integral / far)
        slopes[chunk[is_stiff]] = np.min(means, axis=0)
    return np.where(slopes > least, slopes, 0)
