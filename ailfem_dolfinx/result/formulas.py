"""The expressions of a problem's data as text, for the report."""

import math
from collections import Counter
from collections.abc import Mapping
from itertools import product
from typing import Any

import ufl.classes as uc

from ..base.ufl_internals import Expr
from ..forms.equation import Equation
from ..forms.symbols import Number
from ..jit.table_lookup import TableLookup

# An expression with more operations or characters than these is only called a formula.
_MOST_NODES = 2000
_MOST_CHARACTERS = 240
_FUNCTIONS = {uc.Abs: "abs", uc.MinValue: "min", uc.MaxValue: "max", uc.Atan2: "atan2"}
_FUNCTIONS |= {kind: kind.__name__.lower() for kind in uc.MathFunction.__subclasses__()}
_RELATIONS = {uc.LT: "<", uc.LE: "<=", uc.GT: ">", uc.GE: ">=", uc.EQ: "==", uc.NE: "!="}
_RELATIONS |= {uc.AndCondition: "and", uc.OrCondition: "or"}
_COORDINATES = {"cartesian": "xyz", "cylindrical": "rz", "spherical": "r"}
# A term is a number times some factors, and a sum is a list of terms. The empty sum is zero.
_Term = tuple[float, tuple[str, ...]]
_Sum = list[_Term]


class _Unwritable(Exception):
    """An expression is too long, or holds an operation that has no short text."""


def formula(equation: Equation, expression: Expr, region: int | None = None) -> str:
    """An expression as text. Data by region take their value in the region with a label."""
    try:
        text = _Writer(equation, region).tensor(expression, ())
    except (_Unwritable, RecursionError):
        return "a formula"
    return text if len(text) <= _MOST_CHARACTERS else "a formula"


class _Writer:
    """Writes one expression. It folds numbers, since the forms keep each as a constant."""

    def __init__(self, equation: Equation, region: int | None) -> None:
        self._equation = equation
        self._region = region
        self._visits = 0
        unknown = equation.unknown
        self._names = {u: f"u[{i}]" if len(unknown) > 1 else "u" for i, u in enumerate(unknown)}
        self._names[equation.t] = "t"
        if equation.symbols.time is not None:
            self._names[equation.symbols.time] = "time"
        axes = _COORDINATES[equation.traits.coordinates][: equation.dimension]
        slopes = zip(equation.arguments[len(unknown) :], product(unknown, axes), strict=True)
        self._names |= {s: self._names[u].replace("u", f"u_{axis}") for s, (u, axis) in slopes}

    def tensor(self, node: Expr, entry: tuple[int, ...]) -> str:
        """The part of a tensor whose indices begin with `entry`, as nested lists."""
        if len(entry) == len(node.ufl_shape):
            return _text(self._sum(node, entry, {}))
        rows = (self.tensor(node, (*entry, i)) for i in range(node.ufl_shape[len(entry)]))
        return f"[{', '.join(rows)}]"

    def _sum(self, node: Expr, entry: tuple[int, ...], bound: Mapping[Any, int]) -> _Sum:
        """One entry of an expression. `bound` has the values of its free indices."""
        self._visits += 1
        if self._visits > _MOST_NODES:
            raise _Unwritable
        operands = node.ufl_operands
        if not operands:
            return self._leaf(node, entry)
        if isinstance(node, uc.Indexed):
            indices = (bound[i] if isinstance(i, uc.Index) else int(i) for i in operands[1])
            return self._sum(operands[0], tuple(indices), bound)
        if isinstance(node, uc.ListTensor):
            return self._sum(operands[entry[0]], entry[1:], bound)
        if isinstance(node, uc.ComponentTensor):
            more = dict(zip(operands[1], entry, strict=True))
            return self._sum(operands[0], (), {**bound, **more})
        if isinstance(node, uc.IndexSum):
            choices = ({**bound, node.index(): i} for i in range(node.dimension()))
            return [term for choice in choices for term in self._sum(operands[0], entry, choice)]
        if isinstance(node, uc.Conditional):
            return self._choice(node, entry, bound)
        if isinstance(node, TableLookup):
            return _factor(f"table({_text(self._sum(operands[1], (), bound))})")
        return _operation(node, [self._sum(operand, entry, bound) for operand in operands])

    def _choice(self, node: Expr, entry: tuple[int, ...], bound: Mapping[Any, int]) -> _Sum:
        """A conditional. One that selects the region is decided."""
        test, *branches = node.ufl_operands
        if isinstance(test, uc.EQ) and test.ufl_operands[0] in self._equation.symbols.tables:
            left, right = (self._sum(side, (), bound) for side in test.ufl_operands)
            return self._sum(branches[left != right], entry, bound)
        condition = _text(self._sum(test, (), bound))
        then, otherwise = (_text(self._sum(branch, entry, bound)) for branch in branches)
        return _factor(f"({then} if {condition} else {otherwise})")

    def _leaf(self, node: Expr, entry: tuple[int, ...]) -> _Sum:
        """One entry of a number, a coordinate, the unknown or a datum."""
        equation = self._equation
        if isinstance(node, uc.Zero) or node is equation.pull_back.offset:
            return []  # with the curved map's offset, `x` is the position in the body
        if isinstance(node, Number):
            return _number(node.value[entry])
        if isinstance(node, uc.RealValue):
            return _number(float(node))
        if isinstance(node, uc.Identity):
            return _number(entry[0] == entry[1])
        if isinstance(node, uc.SpatialCoordinate):
            return _factor(_COORDINATES[equation.traits.coordinates][entry[0]])
        if node in self._names:
            return _factor(self._names[node])
        if node in equation.symbols.tables and self._region is not None:
            return _number(equation.symbols.tables[node][self._region])
        if node in equation.symbols.functions:
            return _factor("fem.Function" + "".join(f"[{i}]" for i in entry))
        raise _Unwritable


def _operation(node: Expr, operands: list[_Sum]) -> _Sum:
    """The result of a scalar operation."""
    kind = type(node)
    if kind is uc.Sum:
        return sorted(operands[0] + operands[1], key=lambda term: (not term[1], term[0] < 0))
    if kind is uc.Product:
        (a, first), (b, second) = map(_as_term, operands)
        return [(a * b, first + second)] if a * b else []
    if kind is uc.Division:
        (a, above), (b, below) = map(_as_term, operands)
        if b and not below:
            return [(a / b, above)] if a else []
        return _factor(f"({_text([(a, above)])} / {_closed(operands[1])})")
    if kind is uc.Power:
        return _factor(f"{_closed(operands[0])}^{_closed(operands[1])}")
    if kind in _RELATIONS:
        left, right = map(_text, operands)
        text = f"{left} {_RELATIONS[kind]} {right}"
        return _factor(f"({text})" if kind is uc.OrCondition else text)
    if kind in _FUNCTIONS:
        return _factor(f"{_FUNCTIONS[kind]}({', '.join(map(_text, operands))})")
    raise _Unwritable


def _number(value: float) -> _Sum:
    return [(float(value), ())] if value else []


def _factor(text: str) -> _Sum:
    return [(1.0, (text,))]


def _as_term(terms: _Sum) -> _Term:
    """A sum as one term, in brackets if need be."""
    if not any(factors for _, factors in terms):
        return math.fsum(number for number, _ in terms), ()
    return terms[0] if len(terms) == 1 else (1.0, (f"({_text(terms)})",))


def _closed(terms: _Sum) -> str:
    """A sum as text that can stand beside `^` or `/`."""
    number, factors = _as_term(terms)
    text = _text([(number, factors)])
    is_single = (number == 1 and len(factors) == 1 and "^" not in text) or (
        number >= 0 and not factors
    )
    return text if is_single else f"({text})"


def _text(terms: _Sum) -> str:
    """A sum as text, with equal factors as powers."""
    text = ""
    for number, factors in terms:
        parts = [] if abs(number) == 1 and factors else [f"{abs(number):.8g}"]
        for factor, count in Counter(factors).items():
            base = f"({factor})" if "^" in factor else factor
            parts.append(factor if count == 1 else f"{base}^{count}")
        signs = (" + ", " - ") if text else ("", "-")
        text += signs[number < 0] + " * ".join(parts)
        if len(text) > _MOST_CHARACTERS:
            raise _Unwritable
    return text or "0"
