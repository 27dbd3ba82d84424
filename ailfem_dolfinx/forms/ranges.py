"""`u_range`: nonlinear terms that are given only on an interval, continued to all values.

A term is reflected through its value at an end, so it goes on rising. Within `smoothing` of an end
it is replaced by its chord, since kinetics often have an infinite slope or a jump there. A solution
with a dead core then lies in the middle of a steep straight line, where Newton's method does well.
"""

import math
from dataclasses import dataclass

import ufl

from .calculus import HUGE, Expr, depends_on, is_zero, substitute
from .symbols import Symbols


@dataclass(frozen=True)
class _End:
    value: Expr
    inwards: int


class Range:
    """The interval, which holds for every component.

    Attributes:
        low, high: Its ends; infinite where there is none.
        smoothing: The coefficient that each level sets to its width of the chord.
    """

    def __init__(self, ends: tuple[float, float], symbols: Symbols, unknown: list[Expr]) -> None:
        self.low, self.high = ends
        self._unknown, self._constant = unknown, symbols.constant
        self.smoothing = symbols.parameter()
        self._ends = [
            _End(symbols.constant(end), inwards)
            for end, inwards in zip(ends, (1, -1), strict=True)
            if math.isfinite(end)
        ]

    def clamped(self, expression: Expr) -> Expr:
        """An expression that stays constant beyond the ends."""
        return substitute(expression, self._unknown, [self._inside(u) for u in self._unknown])

    def continued(self, terms: list[Expr]) -> list[Expr]:
        """Terms that go on rising, each in its own component."""
        return [self._continued(term, i) for i, term in enumerate(terms)]

    def rises(self, terms: list[Expr], i: int) -> list[Expr]:
        """For each end, by how much one of the terms changes along the chord."""
        term = terms[i]
        if is_zero(term):
            return [ufl.zero()] * len(self._ends)
        inner = [self._at(term, i, end.value + end.inwards * self.smoothing) for end in self._ends]
        return [
            abs(b - self._at_end(term, i, end)) for b, end in zip(inner, self._ends, strict=True)
        ]

    def misfit(self, terms: list[Expr]) -> Expr:
        """A density whose integral bounds the squared error that the chords cause.

        Where an iterate lies on a chord, the term spoils monotonicity by at most its rise times
        the iterate's distance from the end.
        """
        found = ufl.zero()
        for i, u in enumerate(self._unknown):
            for rise, end in zip(self.rises(terms, i), self._ends, strict=True):
                depth = end.inwards * (u - end.value)
                found += rise * ufl.max_value(ufl.min_value(depth, 2 * self.smoothing - depth), 0)
        return found

    def _continued(self, term: Expr, i: int) -> Expr:
        if is_zero(term):
            return term
        u, pieces = self._unknown[i], []
        for end in self._ends:
            depth = end.inwards * (u - end.value)
            reach = ufl.max_value(abs(depth), self.smoothing)
            place = end.value + end.inwards * reach
            value = self._at(term, i, self._inside(place) if len(self._ends) > 1 else place)
            at_end = self._at_end(term, i, end)
            chord = at_end + (value - at_end) * (depth / reach)
            pieces.append(ufl.conditional(depth > self.smoothing, value, chord))
        if len(pieces) == 1:
            return pieces[0]
        return ufl.conditional(2 * u < self._ends[0].value + self._ends[1].value, *pieces)

    def _at_end(self, term: Expr, i: int, end: _End) -> Expr:
        """The value just beyond the end, so that a jump counts however its test is written."""
        if not depends_on(term, self._unknown):  # zero order: it stops where nothing is left
            return (ufl.min_value if end.inwards > 0 else ufl.max_value)(term, 0.0)
        beyond = end.value - end.inwards * (1e-15 * abs(end.value) + self._constant(1e-300))
        value = self._at(term, i, end.value + end.inwards * self.smoothing)
        for place in (end.value, beyond):
            candidate = self._at(term, i, place)
            value = ufl.conditional(abs(candidate) < HUGE, candidate, value)
        return value

    def _at(self, term: Expr, i: int, value: Expr) -> Expr:
        values = [value if j == i else self._inside(u) for j, u in enumerate(self._unknown)]
        return substitute(term, self._unknown, values)

    def _inside(self, u: Expr) -> Expr:
        for end in self._ends:
            edge = end.value + end.inwards * self.smoothing
            u = ufl.conditional(end.inwards * (u - edge) > 0, u, edge)
        return u
