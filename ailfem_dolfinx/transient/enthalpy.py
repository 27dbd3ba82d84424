"""The content that a capacity stores: its integral over `u`, such as the enthalpy.

Steps advance the content and not `u`. So they conserve heat, and pass over no peak of latent heat.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import ufl
import ufl.classes as uc

from ..base import simplex
from ..base.errors import ProblemError
from ..base.parallel import Array
from ..base.ufl_internals import Expr, is_terminal, with_operands
from ..forms.calculus import contains, degree_in, depends_on, mean_value
from ..forms.symbols import Number, Symbols
from ..problem.table import Table
from .scanning import Scan, may_hide

_ONE = ufl.as_ufl(1)
_MOST_KNOTS = 50_000
# The relative accuracy of a table's slope. It is far below any tolerance of a run.
_ACCURACY = 1e-7
# Below this share of its mean, the law counts as that large.
_BESIDE_MEAN = 1e-3
_POINTS = simplex.quadrature(1, 5)[0].ravel()
_WEIGHTS = simplex.quadrature(1, 5)[1]
# A blur below this share of the values would be all rounding.
_LEAST_BLUR = 1e-9
_TEST_POINTS = np.array([0.01, 0.3, 0.7, 0.99])
_TO_POWERS = np.linalg.inv(np.vander(_POINTS))


class _Cubics(Table):
    """The integral of a law that is a parabola on each piece.

    Args:
        knots: The ends of the pieces.
        law: The law at any values.
        anchor: One of the knots, and the integral there.
    """

    def __init__(
        self, knots: Array, law: Callable[[Array], Array], anchor: Sequence[float]
    ) -> None:
        widths = np.diff(knots)[:, None]
        slopes = _parabolas(law, knots[:-1], knots[1:])
        gains = widths[:, 0] * (slopes @ [1 / 3, 1 / 2, 1])
        first = np.searchsorted(knots, anchor[0])
        below = -np.cumsum(gains[:first][::-1])[::-1]
        values = anchor[1] + np.concatenate([below, [0], np.cumsum(gains[first:])])
        inner = np.column_stack([slopes / [3, 2, 1] / widths ** [2, 1, 0], values[:-1]])
        ends = np.column_stack(
            [np.zeros((2, 2)), [slopes[0, 2], slopes[-1].sum()], values[[0, -1]]]
        )
        self.knots = knots
        self.cubics = np.vstack([ends[0], inner, ends[1]])

    def averaged(self, width: float, origin: float) -> "_Cubics":
        """Its mean over a distance to either side."""
        near = np.unique(np.clip([*self.knots, -np.inf, np.inf], origin - width, origin + width))
        values = self(near[:-1, None] + np.outer(np.diff(near), _POINTS))
        mean = np.diff(near) @ values @ _WEIGHTS / (near[-1] - near[0])
        knots = np.unique([*(self.knots - width), *(self.knots + width), origin])
        return _Cubics(
            knots, lambda u: (self(u + width) - self(u - width)) / (2 * width), (origin, mean)
        )


class Antiderivative(Table):
    """The integral of a law in `u` alone, as a table that changes in place with the range of `u`.

    Attributes:
        ends: The range that it holds.
        width: The distance to either side over which it is averaged.
        moved: About how far that moves `u`, at most.
    """

    def __init__(self, law: Expr, unknown: Expr) -> None:
        self._scan = Scan(unknown, [law], "capacity changes with u")
        self.packed = np.zeros(10 * _MOST_KNOTS + 20)
        self.ends: list[float] = []
        self.width = self.moved = 0.0

    def cover(self, low: float, high: float, origin: float) -> None:
        """Make the table anew for a range, which holds the origin. There it is zero."""
        edges = np.unique([low, origin, high])
        self.ends = [low, high]
        self._origin = origin
        self._size = 0.0
        pieces = self._scan.bisected(edges[:-1], edges[1:], self._is_coarse, 1e-3 * (high - low))[0]
        if pieces.shape[1] >= _MOST_KNOTS:
            raise ProblemError(
                f"capacity has too many wiggles to tabulate for u from {low:.6g} to {high:.6g}. "
                "Smooth it, or give a table with fewer rows."
            )
        self._exact = _Cubics(np.unique(pieces), self._law, (origin, 0.0))
        self._publish()

    def blur(self, width: float) -> None:
        """Average it over about a distance to either side. That moves `u` by no more."""
        if not self.width <= width <= 3 * self.width:
            self.width = width / 1.5
            self._publish()

    def _publish(self) -> None:
        """Put the table where the kernels read it."""
        table = exact = self._exact
        self.moved = 0.0
        if self.width > _LEAST_BLUR * np.abs(self.ends).max():
            table = table.averaged(self.width, self._origin)
            slopes = table.derivative(exact.knots, 1) + 1e-300
            shifts = np.abs(table(exact.knots) - exact(exact.knots)) / slopes
            self.moved = min(2 * float(shifts.max()), self.width)  # it may peak between knots
        self.knots = table.knots
        self.cubics = table.cubics
        packed = np.concatenate([[len(self.knots)], self.knots, self.cubics.ravel()])
        self.packed[: len(packed)] = packed

    def _law(self, values: Array) -> Array:
        """The law; zero where it is undefined, which only an iterate may reach."""
        found = self._scan.values(self._scan.outputs[0], values)
        return np.clip(np.nan_to_num(found), -1e100, 1e100)

    def _is_coarse(self, low: Array, high: Array) -> Array:
        (node,) = self._scan.outputs
        values = self._law(low[:, None] + np.outer(high - low, _TEST_POINTS))
        misfits = np.abs(
            _parabolas(self._law, low, high) @ np.vander(_TEST_POINTS, 3).T - values
        ).max(axis=1)
        sizes = np.abs(values).max(axis=1)
        self._size = max(
            self._size, _BESIDE_MEAN * np.max(sizes * (high - low)) / np.ptp(self.ends)
        )
        allowed = _ACCURACY * (sizes + self._size)
        hides = may_hide(self._scan.enclosures([node], low, high)[node], allowed)
        is_undefined = np.isnan(self._scan.values(node, np.array([low, high]))).all(axis=0)
        return ((misfits > allowed) | hides) & ~is_undefined & (sizes < 1e100)


def _parabolas(law: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """On each piece, a parabola through a law, in the share of the piece."""
    return law(low[:, None] + np.outer(high - low, _POINTS)) @ _TO_POWERS.T


class Contents:
    """Each component's content and factor, as `Storage` takes them.

    Attributes:
        tables: Each `Antiderivative` in the contents, with its component.
        unconserved: The components whose capacity has no content, and may have a peak in `u`.
        is_conserved: Whether each component's capacity has one.
        origins: By component, where the tables are zero: in the middle of the first range.
    """

    def __init__(self, capacities: list[Expr], unknown: list[Expr], symbols: Symbols) -> None:
        self._symbols = symbols
        self.tables: list[tuple[int, Antiderivative]] = []
        self.contents = []
        self.factors = []
        self.unconserved = []
        for i, (capacity, own) in enumerate(zip(capacities, unknown, strict=True)):
            others = [symbols.time, *unknown[:i], *unknown[i + 1 :]]
            known = len(self.tables)
            content = None if depends_on(capacity, others) else self._integral(capacity, own, i)
            if content is None:
                del self.tables[known:]
                self.unconserved += [i] * math.isinf(degree_in(capacity, [own]))
            self.contents.append(own if content is None else content)
            self.factors.append(capacity if content is None else _ONE)
        self.is_conserved = np.array([f is _ONE for f in self.factors])
        self.origins: Array | None = None

    def cover(self, low: Array, high: Array) -> bool:
        """Let the tables hold each component's range. Say whether any had to grow."""
        if self.origins is None:
            self.origins = (low + high) / 2
        has_grown = False
        for i, table in self.tables:
            origin = self.origins[i]
            # Beyond its ends a table is a line, which the blur must not reach.
            needed = [low[i] - 2 * table.width, high[i] + 2 * table.width]
            if not (table.ends and table.ends[0] < needed[0] and needed[1] < table.ends[1]):
                ends = [*needed, origin, *table.ends]
                margin = np.ptp(ends) or abs(origin) / 10 or 1.0
                table.cover(min(ends) - margin, max(ends) + margin, origin)
                has_grown = True
        return has_grown

    def blur(self, widths: Array | float) -> None:
        """Widen narrow peaks by each component's width, so that Newton's method finds them."""
        for i, table in self.tables:
            table.blur(float(np.broadcast_to(widths, len(self.contents))[i]))

    def blurred_by(self) -> Array:
        """By component, how far that may move `u`."""
        moved = np.zeros(len(self.contents))
        for i, table in self.tables:
            moved[i] = max(moved[i], table.moved)
        return moved

    def _integral(self, law: Expr, u: Expr, component: int) -> Expr | None:
        """The integral of a sum of products of laws in `u` and data in `x`; None for any other."""
        if not depends_on(law, [u]):
            return law * u
        if degree_in(law, [u]) < 8 and not contains(law, lambda n: isinstance(n, uc.Condition)):
            return mean_value(law, [u], [ufl.zero()], [u], nodes=0) * u
        if not contains(law, lambda node: _is_datum(node) and node is not u):
            table = Antiderivative(law, u)
            self.tables.append((component, table))
            return self._symbols.fork().look_up(table, u)
        operands = law.ufl_operands
        holds = [depends_on(operand, [u]) for operand in operands]
        if isinstance(law, uc.Sum) or (isinstance(law, uc.Conditional) and not holds[0]):
            holds = [not isinstance(operand, uc.Condition) for operand in operands]
        elif not (isinstance(law, uc.Product) and not all(holds)) and not (
            isinstance(law, uc.Division) and not holds[1]
        ):
            return None
        pairs = zip(operands, holds, strict=True)
        parts = [self._integral(part, u, component) if has else part for part, has in pairs]
        return None if any(part is None for part in parts) else with_operands(law, *parts)


def _is_datum(node: Expr) -> bool:
    """Whether a node is a leaf that differs from place to place."""
    return is_terminal(node) and not isinstance(node, Number | uc.ConstantValue | uc.MultiIndex)
