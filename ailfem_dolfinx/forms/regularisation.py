"""`u_range`: nonlinear terms that are given only on an interval, continued to all values.

A term is reflected through its value at an end, so it goes on rising. Within `regularisation_width`
of an end it is replaced by its *chord*: the straight line through its values at the end and at that
distance. The reason is that kinetics often have an infinite slope or a jump at an end. A solution
with a dead core then lies in the middle of a steep straight line, where Newton's method does well.

The *rise* is the change of a term along its chord, and the *depth* is the distance of `u` from an
end, counted positive inside the range.
"""

import math
from dataclasses import dataclass

import ufl
import ufl.classes as uc

from ..base.ufl_internals import Expr
from .calculus import HUGE, degree_in, depends_on, is_zero, substitute
from .symbols import Symbols

# Each chord in a further component multiplies a term's size by four, so only this many get one.
_MOST_CROSS_CHORDS = 2
# An error like width^q is 1 / q times its derivative by log(width). The least q that occurs is
# 1/4, for the size of a dead core with a reaction of order one half.
_INVERSE_POWER = 4


@dataclass(frozen=True)
class _End:
    """A finite end of the range. `inwards` is 1 at the low end, and -1 at the high end."""

    value: Expr
    inwards: int
    is_zero: bool


class Range:
    """The interval `u_range`, which holds for every component, and the regularisation at its ends.

    Attributes:
        low, high: Its ends; infinite where there is none.
        regularisation_width: The coefficient that each level sets to the width of its chords.
    """

    def __init__(self, ends: tuple[float, float], symbols: Symbols, unknown: list[Expr]) -> None:
        self.low, self.high = ends
        self._unknown = unknown
        self._constant = symbols.constant
        self.regularisation_width = symbols.parameter()
        self._ends = [
            _End(symbols.constant(end), inwards, end == 0)
            for end, inwards in zip(ends, (1, -1), strict=True)
            if math.isfinite(end)
        ]

    def clamped(self, expression: Expr) -> Expr:
        """An expression at the unknown clipped to `[low + width, high - width]`."""
        inside = [self._inside(u, self.regularisation_width) for u in self._unknown]
        return substitute(expression, self._unknown, inside)

    def where_stated(self, density: Expr, values: list[Expr]) -> Expr:
        """A density, set to zero wherever a value lies on a chord or outside the range."""
        for value in values:
            for end in self._ends:
                is_inside = end.inwards * (value - end.value) > self.regularisation_width
                density = ufl.conditional(is_inside, density, 0.0)
        return density

    def projected(self, values: list[Expr]) -> list[Expr]:
        """The nearest values in the range."""
        return [self._inside(value, 0.0) for value in values]

    def continued(self, terms: list[Expr]) -> list[Expr]:
        """The terms with their chords and reflections, each in its own component."""
        return [self._continued(term, i, stops=True) for i, term in enumerate(terms)]

    def continued_goal(self, density: Expr) -> Expr:
        """A goal's integrand, continued like a reaction, so that a reaction can serve as a goal."""
        steep = self._steep_components(density)
        return self._continued(density, steep[0], stops=False) if steep else density

    def rises(self, terms: list[Expr], i: int) -> list[Expr]:
        """For each end, by how much one of the terms changes along its own component's chord."""
        return self._rises(terms[i], i, stops=True)

    def misfit(self, terms: list[Expr], i: int) -> Expr:
        """A density whose integral bounds the squared error that one component's chords cause.

        Where an iterate lies on a chord, the term spoils monotonicity by at most its rise times
        the iterate's distance from the end.
        """
        found = ufl.zero()
        for rise, end in zip(self.rises(terms, i), self._ends, strict=True):
            depth = end.inwards * (self._unknown[i] - end.value)
            found += rise * ufl.max_value(
                ufl.min_value(depth, 2 * self.regularisation_width - depth), 0
            )
        return found

    def change(self, term: Expr, own: int | None = None) -> Expr:
        """A density for how much the chords alter a term, as a goal sees it at first order.

        On a chord, the term's derivative by `log(width)` is at most `rise |depth| / width`.
        `own` is the component whose reaction the term is.
        """
        found = ufl.zero()
        for j in sorted({*self._steep_components(term), *([] if own is None else [own])}):
            for rise, end in zip(self._rises(term, j, j == own), self._ends, strict=True):
                share = abs(self._unknown[j] - end.value) / self.regularisation_width
                found += ufl.conditional(share < 1, _INVERSE_POWER * rise * share, 0.0)
        return found

    def may_stop(self, term: Expr, i: int) -> bool:
        """Whether a component's reaction has a part of order zero, which stops at an end."""
        return not all(map(is_zero, self._stopping_parts(term, i, stops=True)))

    def _steep_components(self, term: Expr) -> list[int]:
        """The components in which a term is no polynomial, and so may be steep at an end."""
        return [j for j, u in enumerate(self._unknown) if math.isinf(degree_in(term, [u]))]

    def _rises(self, term: Expr, i: int, stops: bool) -> list[Expr]:
        """For each end, the absolute change of a term along the chord of component `i`."""
        if is_zero(term):
            return [ufl.zero()] * len(self._ends)
        u = self._unknown[i]
        whole = self._across(term, i)
        return [
            abs(self._at_chord_start(whole, u, end) - self._at_end(whole, u, end, constant))
            for end, constant in zip(self._ends, self._stopping_parts(term, i, stops), strict=True)
        ]

    def _continued(self, term: Expr, i: int, stops: bool) -> Expr:
        """A term continued in all components. If it `stops`, see `_at_end`."""
        return self._along(self._across(term, i), i, self._stopping_parts(term, i, stops))

    def _across(self, term: Expr, i: int) -> Expr:
        """A term continued in all components but one.

        Where it is steep it is continued like a reaction, so that a product's rate stays the same
        multiple of its source's. Elsewhere it stays constant beyond the ends.
        """
        steep = [j for j in self._steep_components(term) if j != i]
        for j, u in enumerate(self._unknown):
            if j in steep[:_MOST_CROSS_CHORDS]:
                term = self._along(term, j, [ufl.zero()] * len(self._ends))
            elif j != i:
                margin = self.regularisation_width if j in steep else 0.0
                term = substitute(term, [u], [self._inside(u, margin)])
        return term

    def _stopping_parts(self, term: Expr, i: int, stops: bool) -> list[Expr]:
        """For each end, the part of a term that is of order zero in a component."""
        if not stops:
            return [ufl.zero()] * len(self._ends)
        parts = [_order_zero(term, self._unknown[i], end.is_zero) for end in self._ends]
        return [self._across(part, i) for part in parts]

    def _along(self, term: Expr, i: int, stopping: list[Expr]) -> Expr:
        """A term with its chords and reflections in one component."""
        if is_zero(term):
            return term
        u = self._unknown[i]
        pieces = []
        for end, constant in zip(self._ends, stopping, strict=True):
            depth = end.inwards * (u - end.value)
            reach = ufl.max_value(abs(depth), self.regularisation_width)
            place = end.value + end.inwards * reach
            if len(self._ends) > 1:
                place = self._inside(place, self.regularisation_width)
            value = substitute(term, [u], [place])
            at_end = self._at_end(term, u, end, constant)
            chord = at_end + (value - at_end) * (depth / reach)
            pieces.append(ufl.conditional(depth > self.regularisation_width, value, chord))
        if len(pieces) == 1:
            return pieces[0]
        return ufl.conditional(2 * u < self._ends[0].value + self._ends[1].value, *pieces)

    def _at_chord_start(self, term: Expr, u: Expr, end: _End) -> Expr:
        return substitute(term, [u], [end.value + end.inwards * self.regularisation_width])

    def _at_end(self, term: Expr, u: Expr, end: _End, constant: Expr) -> Expr:
        """The value just beyond the end, so that a jump counts however its test is written.

        The term's `constant` part, of order zero, no longer pushes the solution outwards there.
        """
        value = self._at_chord_start(term, u, end)
        if depends_on(term, [u]):
            beyond = end.value - end.inwards * (1e-15 * abs(end.value) + self._constant(1e-300))
            for place in (end.value, beyond):
                candidate = substitute(term, [u], [place])
                value = ufl.conditional(abs(candidate) < HUGE, candidate, value)
        if is_zero(constant):
            return value
        outwards = ufl.min_value(end.inwards * value, end.inwards * constant)
        return value - end.inwards * ufl.max_value(outwards, 0.0)

    def _inside(self, u: Expr, margin: Expr) -> Expr:
        """A value clipped to `[low + margin, high - margin]`."""
        for end in self._ends:
            edge = end.value + end.inwards * margin
            u = ufl.conditional(end.inwards * (u - edge) > 0, u, edge)
        return u


def _order_zero(term: Expr, u: Expr, splits_sums: bool) -> Expr:
    """The part of a term that ignores `u`: in a region, or as a summand.

    Only at an end of zero does a constant summand mean an order zero. Elsewhere it may as well be
    the ambient value of `k (u - ambient)`.
    """
    if not depends_on(term, [u]):
        return term
    operands = term.ufl_operands
    varying = [depends_on(operand, [u]) for operand in operands]

    def part(operand: Expr) -> Expr:
        return _order_zero(operand, u, splits_sums)

    if isinstance(term, uc.Sum) and splits_sums:
        return part(operands[0]) + part(operands[1])
    if isinstance(term, uc.Product) and not all(varying):
        return part(operands[0]) * part(operands[1])
    if isinstance(term, uc.Division) and not varying[1]:
        return part(operands[0]) / operands[1]
    if isinstance(term, uc.Conditional) and not varying[0]:
        branches = [*map(part, operands[1:])]
        return (
            branches[0] if all(map(is_zero, branches)) else ufl.conditional(operands[0], *branches)
        )
    if isinstance(term, uc.Indexed) and all(isinstance(i, uc.FixedIndex) for i in operands[1]):
        entry = _entry(operands[0], int(operands[1][0]))
        return ufl.zero() if entry is None else part(entry)
    return ufl.zero()


def _entry(vector: Expr, index: int) -> Expr | None:
    """An entry of a vector that is listed, or chosen by region among such; else None."""
    if len(vector.ufl_shape) != 1:
        return None
    if isinstance(vector, uc.ListTensor | uc.Zero):
        return vector[index]
    if isinstance(vector, uc.Conditional):
        test, first, second = vector.ufl_operands
        return ufl.conditional(test, first[index], second[index])
    return None
