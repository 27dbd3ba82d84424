"""Narrow peaks and windows of the laws in `u`, such as a range of temperatures that cures a resin.

A step that carries a whole cell across one would see nothing of it, and neither would its estimate.
"""

import math

import numpy as np
import ufl.classes as uc

from ..base.parallel import Array, largest
from ..base.ufl_internals import Expr
from ..forms.calculus import contains, degree_in, depends_on
from .model import Model
from .scanning import Scan

# A peak is narrow below this share of the range that is scanned. Wider ones show in some stage.
_NARROW = 0.1
# A step may change `u` by this many widths while it crosses a peak.
_WIDTHS_PER_STEP = 1.0
# A peak counts from this share of all that its law does,
_LEAST_HEIGHT = 1e-4
# and from this share of its change across a piece, which an enclosure may overstate.
_BESIDE_SLOPE = 0.1
_ROUNDING = 1e-10
_MOST_CLOSE_UPS = 40


class Thresholds:
    """The peaks of a run's laws, over a range of `u` that grows with the solution's."""

    def __init__(self, model: Model) -> None:
        self._comm = model.comm
        equation = model.equation
        stated = equation.stated
        laws = [*stated.diffusion, *stated.reaction, *stated.coupled_reaction, *stated.coupled_flux]
        laws += [*stated.convection, *model.contents.factors]
        laws += [term for part in equation.parts for term in part.robin]
        self._axes = {
            i: _Axis(u, curved)
            for i, u in enumerate(equation.unknown)
            if (
                curved := [
                    law for law in laws if math.isinf(degree_in(law, [u])) or _is_cut(law, u)
                ]
            )
        }

    @np.errstate(all="ignore")
    def lengthening(self, before: Array, after: Array) -> float:
        """By what factor a step between two `cell_values` could be longer, for the peaks' sake."""
        steepest = 0.0
        for i, axis in self._axes.items():
            both = np.hstack([before[..., i], after[..., i]])
            low, high = both.min(axis=1), both.max(axis=1)
            changes = np.abs((after[..., i] - before[..., i]).mean(axis=1))
            # Where `u` varies as much within a cell, some quadrature point lies near the peak.
            changes *= changes > np.ptp(after[..., i], axis=1)
            for place, width in axis.peaks(-largest(self._comm, -low), largest(self._comm, high)):
                crossing = changes[(low < place) & (place < high)]
                steepest = max(steepest, crossing.max(initial=0) / (_WIDTHS_PER_STEP * width))
        return 1 / (largest(self._comm, steepest) + 1e-300) if self._axes else math.inf


def _is_cut(law: Expr, u: Expr) -> bool:
    """Whether a law tests the value of `u`."""
    return contains(law, lambda node: isinstance(node, uc.Condition) and depends_on(node, [u]))


class _Axis:
    """The parts of some laws that depend on one component alone."""

    def __init__(self, unknown: Expr, laws: list[Expr]) -> None:
        self._scan = scan = Scan(unknown, laws, "A law changes with u")
        program = scan.program
        needed = program.needed(scan.outputs)
        parts = {j for i in needed if not scan.is_pure(i) for j in program.nodes[i].operands}
        self._nodes = [i for i in sorted({*parts, *scan.outputs}) if scan.is_pure(i)]
        tests = [
            (1.0, i) for i in needed if scan.is_pure(i) and program.nodes[i].kind == "negative"
        ]
        if len(tests) > 1:  # this changes its sign at each, so a window between two is its peak
            self._nodes.append(program.function("cos", program.sum([(np.pi, program.sum(tests))])))
        self._ends = math.inf, -math.inf
        self._peaks: list[tuple[float, float]] = []

    def peaks(self, low: float, high: float) -> list[tuple[float, float]]:
        """The place and the width of each narrow peak or dip, at least within a range."""
        is_known = self._ends[0] <= low and high <= self._ends[1]
        if not is_known and 0 < high - low < math.inf:
            low, high = min(low, self._ends[0]), max(high, self._ends[1])
            self._ends = low - (high - low) / 4, high + (high - low) / 4
            self._peaks = [peak for node in self._nodes for peak in self._peaks_of(node)]
        return self._peaks

    def _peaks_of(self, node: int) -> list[tuple[float, float]]:
        scan = self._scan
        edges = np.linspace(*self._ends, 17)
        seen = [np.inf, -np.inf]

        def hides(low: Array, high: Array) -> Array:
            values = scan.values(node, np.array([low, (low + high) / 2, high]))
            finite = values[np.isfinite(values)]
            seen[:] = finite.min(initial=seen[0]), finite.max(initial=seen[1])
            found = scan.enclosures([node], low, high)[node]
            beyond = np.maximum(found.high - values.max(axis=0), values.min(axis=0) - found.low)
            allowed = _BESIDE_SLOPE * np.ptp(values, axis=0) + _LEAST_HEIGHT * (seen[1] - seen[0])
            return beyond > allowed + _ROUNDING * np.abs(values).max(axis=0)

        pieces = scan.bisected(edges[:-1], edges[1:], hides, np.ptp(edges))[0]
        places = np.unique([*pieces, pieces.mean(axis=0)])
        # Between sparse samples a peak looks too wide, so its flanks get more and more of them.
        for _ in range(_MOST_CLOSE_UPS):
            tops, flanks = _tops_and_flanks(places, scan.values(node, places))
            gaps = np.diff(places)[np.minimum(places.searchsorted(flanks), len(places) - 1) - 1]
            widths = flanks[1] - flanks[0]
            if (gaps <= widths / 4).all():
                break
            places = np.union1d(places, [flanks - gaps / 4, flanks, flanks + gaps / 4])
        pairs = zip(tops.tolist(), widths.tolist(), strict=True)
        return [(place, width) for place, width in pairs if 0 < width < _NARROW * np.ptp(edges)]


def _tops_and_flanks(places: Array, values: Array) -> tuple[Array, Array]:
    """Where sampled peaks and dips lie; and, as two rows, where they have half their height."""
    places = places[np.isfinite(values)]
    values = values[np.isfinite(values)]
    slopes = np.diff(values)
    if (slopes >= 0).all() or (slopes <= 0).all():
        return np.zeros(0), np.zeros((2, 0))
    from scipy.signal import find_peaks  # it takes long to load

    least = _LEAST_HEIGHT * np.ptp(values)
    found = [find_peaks(sign * values, prominence=least, width=0) for sign in (1, -1)]
    flanks = np.hstack([[facts["left_ips"], facts["right_ips"]] for _, facts in found])
    tops = np.concatenate([tops for tops, _ in found])
    return places[tops], np.interp(flanks, np.arange(len(places)), places)
