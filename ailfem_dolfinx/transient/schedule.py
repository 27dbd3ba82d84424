"""The moments that steps have to land on, so that none passes over a change in the data.

A *signal* is a part of a formula that depends on the time alone. Interval arithmetic finds its
switches and kinks to rounding, and cuts the rest into pieces on which it is smooth. What depends on
the time and the position together, such as a moving spot, is enclosed over boxes in space.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..base.parallel import Array, largest, warn
from ..fem.setup import Setup
from ..interval.evaluation import Enclosures
from ..interval.program import Node
from ..problem.table import Table
from .scanning import LEAST_WIDTH, Scan, Stretches, may_hide

# A signal may hide this share of `rtol` times its span. It is small, as a pulse may be short.
_NEGLIGIBLE = 1e-4
# A table may differ from what a step sees of it by this share of `rtol` times its mean deviation.
_TABLE_MISFIT = 0.1
# A step sees a table as a polynomial of this degree.
_SEEN_DEGREE = 4
# By dimension, the boxes along each axis.
_BOXES = {1: 16, 2: 6, 3: 4}
# In a box, something passes unseen if it leaves the range at a piece's ends by this share of that
# range, and by this share of all that the formula does. Both are judgements.
_BEYOND_ENDS = 1.0
_BESIDE_ALL = 0.02
# At a pole, a piece's integral may be this many times what its middle shows.
_BEYOND_SAMPLE = 5
# The kinds of nodes that can make a narrow feature of a wide one.
_SHARPENING = ("function", "negative", "max", "abs", "power", "atan2")


@dataclass(frozen=True, eq=False)
class Schedule:
    """The pieces of a run. Between two of them there may be a gap of the size of rounding.

    Attributes:
        starts, ends: Their times.
        is_fresh: Whether each begins with the run, or with a switch.
        due: For each requested time, the number of pieces up to it.
    """

    starts: Array
    ends: Array
    is_fresh: Array
    due: Array

    def whole(self) -> "Schedule":
        """The run as one piece, for data that do not depend on the time."""
        return Schedule(self.starts[:1], self.ends[-1:], self.is_fresh[:1], np.ones(1, int))

    def stretch(self, piece: int) -> tuple[float, float]:
        """The last fresh start before a piece, and the first switch or requested time after it."""
        fresh = np.flatnonzero(self.is_fresh)
        which = np.searchsorted(fresh, piece, "right")
        first = fresh[which - 1]
        stop = min(*fresh[which : which + 1], *self.due[self.due > first][:1], len(self.ends))
        return float(self.starts[first]), float(self.ends[stop - 1])


def find_schedule(setup: Setup, times: Array, rtol: float, initial: Array) -> Schedule:
    """The pieces of a run up to the last of some rising times. All ranks find the same.

    `initial` has about the least and the greatest initial value of each component.
    """
    equation = setup.equation
    data = [*equation.stated.together.ufl_operands, *equation.boundary_data.ufl_operands]
    scan = Scan(equation.symbols.time, data, "The data change in time")
    edges = np.union1d(0.0, times)
    least = 1e-3 * edges[1]
    gaps, is_switch = _switches(scan, edges[-1], least)
    signals, tables = _signals(scan)
    knots = [_table_stops(scan, node, edges[-1], rtol) for node in tables]
    edges = np.unique(np.concatenate([edges, gaps.ravel(), *knots]))
    middles = (edges[:-1] + edges[1:]) / 2
    is_kept = np.searchsorted(gaps.T.ravel(), middles) % 2 == 0
    is_kept &= np.diff(edges) > LEAST_WIDTH * edges[1:]
    roughness = _Roughness(scan, signals, rtol)
    pieces, has_failed = scan.bisected(edges[:-1][is_kept], edges[1:][is_kept], roughness, least)
    starts, ends = pieces
    _warn_of_poles(setup, scan, signals, pieces, has_failed, rtol)
    if passing := _passing_nodes(scan):
        passes_unseen = _Passing(setup, scan, passing, initial)
        starts, ends = scan.bisected(starts, ends, passes_unseen, least)[0]
    is_fresh = np.zeros(len(starts) + 1, bool)
    is_fresh[[0, *np.searchsorted(starts, gaps[0, is_switch])]] = True
    due = np.searchsorted((starts + ends) / 2, times)
    return Schedule(starts, ends, is_fresh[:-1], due)


def _switches(scan: Scan, end: float, least: float) -> tuple[Array, Array]:
    """Tiny gaps around the signals' switches and kinks, as two rows; and which are switches."""
    nodes = scan.program.nodes
    pure = [i for i in scan.program.needed(scan.outputs) if scan.is_pure(i)]
    tests = [i for i in pure if nodes[i].kind == "negative"]
    kinks = [nodes[i].operands[-1] for i in pure if nodes[i].kind in ("abs", "max")]
    angles = [i for i in pure if nodes[i].kind == "atan2"]

    def switches(low: Array, high: Array) -> Array:
        # On two pieces that meet at a switch, an enclosure takes its test for decided.
        margins = (high - low) / 16
        found = scan.enclosures(tests + angles, np.maximum(low - margins, 0), high + margins)
        flags = [found[i].low < found[i].high for i in tests]
        flags += [found[i].high - found[i].low > np.pi for i in angles]
        return np.any([np.zeros(len(low), bool), *flags], axis=0)

    def is_undecided(low: Array, high: Array) -> Array:
        found = scan.enclosures(kinks, low, high)
        flags = [
            (e.low <= 0) & (e.high >= 0) & (e.low < e.high) for e in map(found.get, kinks) if e
        ]
        return np.any([switches(low, high), *flags], axis=0)

    pieces, is_gap = scan.bisected(np.zeros(1), np.array([end]), is_undecided, least)
    low, high = pieces[:, is_gap]
    margins = 2 * LEAST_WIDTH * np.maximum(high, least)
    low = np.maximum(low - margins, 0)
    high = np.minimum(high + margins, end)
    is_apart = low[1:] > high[:-1]
    gaps = np.array(
        [low[np.append(True, is_apart)[: len(low)]], high[np.append(is_apart, True)[: len(low)]]]
    )
    with np.errstate(all="ignore"):
        return gaps, switches(*gaps)


def _signals(scan: Scan) -> tuple[list[int], list[int]]:
    """The largest signals that hold no plain table of the time, and those tables."""
    nodes = scan.program.nodes

    def is_plain_table(node: Node) -> bool:
        if node.kind != "function" or not isinstance(node.data[0], Table):
            return False
        argument = nodes[node.operands[0]]
        is_scaled = argument.kind == "sum" and argument.operands == (scan.leaf,)
        return is_scaled or node.operands[0] == scan.leaf

    needed = scan.program.needed(scan.outputs)
    tables = [i for i in needed if is_plain_table(nodes[i])]
    is_signal: dict[int, bool] = {}
    for i in needed:
        others = (is_signal[j] or not scan.leaves[j] for j in nodes[i].operands)
        is_signal[i] = scan.is_pure(i) and i not in tables and all(others)
    largest_ones = {j for i in needed if not is_signal[i] for j in nodes[i].operands}
    return [i for i in sorted({*largest_ones, *scan.outputs}) if is_signal[i]], tables


def _table_stops(scan: Scan, node: int, end: float, rtol: float) -> Array:
    """The knots of a table at which steps have to stop: those that a polynomial would miss."""
    entry = scan.program.nodes[node]
    first, last = scan.values(entry.operands[0], np.array([0, end]))
    knots = np.sort((entry.data[0].knots - first) / (last - first) * end)
    knots = np.concatenate([[0], knots[(knots > 0) & (knots < end)], [end]])
    times = np.interp(np.arange(2 * len(knots) - 1) / 2, np.arange(len(knots)), knots)
    values = scan.values(node, times)
    deviation = np.trapezoid(np.abs(values - np.trapezoid(values, times) / end), times) / end
    allowed = _TABLE_MISFIT * rtol * deviation + LEAST_WIDTH * np.abs(values).max()
    seen = np.linspace(0, 1, _SEEN_DEGREE + 1)
    to_powers = np.linalg.inv(np.vander(seen))
    stops = []
    pending = [(0, len(times) - 1)]
    while pending:
        low, high = pending.pop()
        width = times[high] - times[low]
        fit = to_powers @ scan.values(node, times[low] + width * seen)
        misfits = np.polyval(fit, (times[low:high] - times[low]) / width) - values[low:high]
        if high - low > 2 and np.abs(misfits).max() > allowed:
            # The sharpest bend is where a ramp begins or ends.
            slopes = np.diff(values[low : high + 1 : 2]) / np.diff(times[low : high + 1 : 2])
            inner = times[low + 2 : high : 2]
            arms = np.sqrt((inner - times[low]) * (times[high] - inner))
            cut = low + 2 + 2 * int(np.argmax(np.abs(np.diff(slopes)) * arms))
            stops.append(times[cut])
            pending += [(low, cut), (cut, high)]
    return np.array(stops)


class _Roughness:
    """Tells on which pieces a signal may hide something, beside its span as seen so far."""

    def __init__(self, scan: Scan, signals: list[int], rtol: float) -> None:
        self._scan = scan
        self._share = _NEGLIGIBLE * rtol
        self._seen = {node: (np.inf, -np.inf) for node in signals}

    def __call__(self, low: Array, high: Array) -> Array:
        found = self._scan.enclosures([*self._seen], low, high)
        fails = np.zeros(len(low), bool)
        for node, (least, most) in self._seen.items():
            values = self._scan.values(node, np.array([low, (low + high) / 2, high]))
            finite = values[np.isfinite(values)]
            least, most = self._seen[node] = finite.min(initial=least), finite.max(initial=most)
            is_used = ~np.isnan(values).all(axis=0)  # or else a conditional drops it
            hides = may_hide(found[node], self._share * max(most - least, 0))
            fails |= is_used & (hides | np.isinf(found[node].size))
        return fails


@np.errstate(all="ignore")
def _warn_of_poles(
    setup: Setup, scan: Scan, signals: list[int], pieces: Array, has_failed: Array, rtol: float
) -> None:
    """Warn if much of a signal's integral lies in pieces that are too short to be cut."""
    middles = pieces.mean(axis=0)
    for node in signals if has_failed.any() else []:
        shares = np.nan_to_num(np.abs(scan.values(node, middles)) * np.ptp(pieces, axis=0))
        if _BEYOND_SAMPLE * shares[has_failed].sum() > rtol * shares.sum():
            warn(
                setup.equation.comm,
                f"The data have a pole at time {middles[np.argmax(shares * has_failed)]:.4f}, "
                "which no step can follow. So the error may exceed rtol. Cut the pole off.",
                everywhere=True,
            )


def _passing_nodes(scan: Scan) -> list[int]:
    """The nodes that sharpen a mixture of the time with the position, with `u` or with data."""
    nodes = scan.program.nodes
    return [
        i
        for i in scan.program.needed(scan.outputs)
        if nodes[i].kind in _SHARPENING
        and (nodes[i].kind, nodes[i].data) != ("power", 2)
        and scan.leaf in scan.leaves[i]
        and not scan.is_pure(i)
    ]


class _Passing:
    """Tells on which pieces something may pass through a box without showing at either end."""

    def __init__(self, setup: Setup, scan: Scan, nodes: list[int], initial: Array) -> None:
        self._scan = scan
        self._nodes = nodes
        comm = setup.equation.comm
        dimension = setup.equation.dimension
        count = _BOXES[dimension]
        boxes = np.array([*product(range(count), repeat=dimension)]).T
        self._count = boxes.shape[1]
        self._ranges = {}
        functions = setup.start.assembler.functions
        unknown = setup.equation.unknown
        for index in sorted(set().union(*(scan.leaves[i] for i in nodes)) - {scan.leaf}):
            leaf = scan.program.nodes[index]
            symbol = leaf.data.coefficient if leaf.kind == "field" else None
            shares = np.array([[0], [1]]).repeat(self._count, axis=1)
            values = np.array([-1.0, 1.0]) * (leaf.kind == "normal")  # a gradient counts as zero
            if leaf.kind == "x":
                values = setup.start.grid.corners()[..., leaf.data]
                shares = (boxes[leaf.data] + np.array([[0], [1]])) / count
            elif symbol in unknown:  # each box tries one of the initial values
                values = initial[:, unknown.index(symbol)]
                shares = np.tile(np.linspace(0, 1, self._count), (2, 1))
            elif symbol in functions and not leaf.data.axes:
                values = functions[symbol].x.array
            least = -largest(comm, -values)
            self._ranges[leaf] = least + shares * (largest(comm, values) - least)
        self._spans = np.zeros(len(nodes))

    def __call__(self, low: Array, high: Array) -> Array:
        if len(low) > 500:
            halves = np.array_split(np.arange(len(low)), 2)
            return np.concatenate([self(low[half], high[half]) for half in halves])
        whole = self._enclosed(low, high)
        ends = np.array([self._enclosed(low, low), self._enclosed(high, high)])
        least = ends[:, 0].min(axis=0)
        most = ends[:, 1].max(axis=0)
        widths = np.nan_to_num(most - least, posinf=0)
        self._spans = np.maximum(self._spans, widths.max(axis=(1, 2)))
        beyond = np.maximum(whole[1] - most, least - whole[0])
        allowed = _BEYOND_ENDS * widths + _BESIDE_ALL * self._spans[:, None, None]
        allowed += LEAST_WIDTH * np.abs(most)
        return (beyond > allowed).any(axis=(0, 2))

    def _enclosed(self, low: Array, high: Array) -> Array:
        """The least and the greatest value, by node, piece and box."""
        others = {leaf: np.tile(ends, len(low)) for leaf, ends in self._ranges.items()}
        places = Stretches(
            self._scan.variable, low.repeat(self._count), high.repeat(self._count), others
        )
        found = Enclosures(self._scan.program, self._nodes, places)
        ranges = [[found[i].low for i in self._nodes], [found[i].high for i in self._nodes]]
        return np.reshape(ranges, (2, len(self._nodes), len(low), self._count))
