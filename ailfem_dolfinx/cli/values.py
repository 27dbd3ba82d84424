"""Turns the values of a problem file into the coefficients of a `Problem`."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..base.errors import ProblemError
from ..base.parallel import Array
from ..forms.shapes import require_small
from ..forms.sites import CONDITIONS
from ..problem import vocabulary
from ..problem.clock import time
from ..problem.table import Table
from .formula import FUNCTION_NAMES, POSITION, UnknownVariable, evaluate, holds

_AXES = "xyz"
_LEFT_OUT = "none"  # in a condition's list, for a component that it does not hold for
_LONGEST_QUOTE = 60  # characters of a formula in a message
# The names that formulas reserve.
_VARIABLE = re.compile(r"[xyzut]|u_[xyz]|pi|and|or")
# What users call the unknown.
_UNKNOWN = re.compile(r"u(\[\d+\])?|[UTV]|[Tt]emp(erature)?|conc(entration)?|phi")
# What a key's formulas may use beside position.
_ARGUMENTS = {
    "diffusion": "u",
    "reaction": "u grad_u",
    "flux_source": "u grad_u",
    "convection": "u",
    "capacity": "u",
    "potential": "u",
    "robin": "u",
    "mu": "t",
    "density": "u grad_u",
}


class Values:
    """Reads values with a file's constants and tables."""

    def __init__(
        self, constants: Mapping[str, Any], tables: Mapping[str, Table] | None = None
    ) -> None:
        self._constants: dict[str, Any] = {"pi": math.pi, "e": math.e}
        for name, table in (tables or {}).items():
            if not _is_free(name) or name in constants or name in FUNCTION_NAMES:
                raise ProblemError(f"A table cannot be called '{name}'. Rename it.")
            self._constants[name] = table
        for name, value in constants.items():
            if not _is_free(name):
                raise ProblemError(f"A constant cannot be called '{name}'. Rename it.")
            self._constants[name] = self.number(f"constants.{name}", value)

    def constant(self, name: str) -> float:
        """The value of one of the file's constants."""
        return self._constants[name]

    def point(self, where: str, value: Any) -> tuple[float, ...]:
        """A point's coordinates, each a number or a formula. In 1D it needs no brackets."""
        entries = value if isinstance(value, list) else [value]
        if not 1 <= len(entries) <= len(_AXES):
            raise ProblemError(f"{where} must be a point of 1 to 3 coordinates, such as [0, 0.5].")
        return tuple(self.number(where, entry) for entry in entries)

    def numbers(self, where: str, value: Any) -> float | list[float | None]:
        """One number or a list of them, in which `inf` stands for none."""
        require_small(where, value)
        if not isinstance(value, list):
            return self.number(where, value)
        return [None if _is_infinite(v) else self.number(where, v) for v in value]

    def number(self, where: str, value: Any) -> float:
        """A number, or a formula in the constants."""
        if isinstance(value, list | dict):
            raise ProblemError(f"{where} must be one number or formula.")
        return self._evaluated(where, value, self._constants)

    def coefficient(self, where: str, key: str, value: Any) -> Any:
        """A number, formula or array of them, or a table of these by the name of a part."""
        if isinstance(value, dict):
            return {tag: self.piece(f"{where}.{tag}", key, v) for tag, v in value.items()}
        return self.piece(where, key, value)

    def piece(self, where: str, key: str, value: Any) -> float | Callable[..., Any]:
        """A number, formula or array of them."""
        require_small(where, value)
        if isinstance(value, dict) and key in ("robin", "convection"):
            raise ProblemError(f"{where} must be one formula. {vocabulary.FILM.for_file()}")
        if not isinstance(value, str | list):
            return self.number(where, value)

        def function(*arguments: Any) -> Any:
            *unknowns, x = arguments
            names = {"time": time} | self._constants  # older files may have a constant of that name
            names |= {axis: x[i] for i, axis in enumerate(_AXES[: len(x)])}
            names[POSITION] = x
            for kind, symbol in zip(_ARGUMENTS.get(key, "").split(), unknowns, strict=True):
                names |= _entries(kind, symbol)
            return self._evaluated(where, value, names, key)

        # A function that would take fewer arguments gets only those.
        if _ARGUMENTS.get(key) == "u grad_u":
            return lambda u, grad_u, x: function(u, grad_u, x)
        return (lambda u, x: function(u, x)) if _ARGUMENTS.get(key) == "u" else function

    def test_on_position(self, where: str, text: str, dimension: int) -> Callable[[Array], Array]:
        """A comparison in `x`, `y` and `z`, as a function of points of shape (axes, points)."""

        def test(x: Array) -> Array:
            coordinates = {axis: x[i] for i, axis in enumerate(_AXES[:dimension])}
            with _quoted(where, text):
                return holds(text, self._constants | coordinates, shape=x.shape[1:])

        return test

    def _evaluated(self, where: str, value: Any, names: Mapping[str, Any], key: str = "") -> Any:
        """The value of a number or formula, or a list of values for a list, under a key."""
        if isinstance(value, list):
            may_leave_out = key in CONDITIONS and _LEFT_OUT not in names
            return [
                None
                if may_leave_out and entry == _LEFT_OUT
                else self._evaluated(where, entry, names, key)
                for entry in value
            ]
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise ProblemError(f"{where} must be a number, or a formula in quotes, not {value!r}.")
        text = str(value)
        if not isinstance(value, str) and text.lstrip("-") in ("inf", "nan"):
            raise ProblemError(f"{where} is {text}. Give a finite number.")
        with _quoted(where, text):
            try:
                return evaluate(text, names)
            except UnknownVariable as error:
                raise ProblemError(f"{error}{_remedy(error.name, key)}") from None


def _remedy(name: str, key: str) -> str:
    """A further sentence on a name that a key's formula cannot use, if its meaning is likely."""
    takes_unknown = "u" in _ARGUMENTS.get(key, "").split()
    if _UNKNOWN.fullmatch(name) and takes_unknown:
        return "" if name.startswith("u") else " The unknown is called u."
    if _UNKNOWN.fullmatch(name) and (home := vocabulary.term_in_u(key, in_file=True)):
        return f" {home}"
    if name == "t" and key:
        return " The time is called time."
    if name == "r" and key:
        return " The radius is x in cylindrical or spherical coordinates, and else sqrt(x^2 + y^2)."
    if name == "sigma":
        return " For Stefan and Boltzmann's constant, write sigma = 5.670374e-8 under [constants]."
    return ""


@contextmanager
def _quoted(where: str, text: str) -> Iterator[None]:
    """Add a formula and its key to an error in it."""
    try:
        yield
    except ProblemError as error:
        shown = text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."
        raise ProblemError(f"In {where} = {shown!r}: {error}") from None


def _is_free(name: str) -> bool:
    """Whether a constant or a table may have a name."""
    return name.isidentifier() and not _VARIABLE.fullmatch(name)


def _is_infinite(value: Any) -> bool:
    """Whether a value is `inf` or `-inf`, with or without quotes."""
    return str(value).lstrip("+-") == "inf"


def _entries(kind: str, symbol: Any) -> dict[str, Any]:
    """The entries of an argument by their names: `u` or `u[0]`, and `u_x` or `u_x[0]`."""
    if kind != "grad_u":
        return _by_component(kind, symbol)
    entries: dict[str, Any] = {}
    is_system = len(symbol.ufl_shape) == 2
    for j, axis in enumerate(_AXES[: symbol.ufl_shape[-1]]):
        if is_system:
            entries |= {f"u_{axis}[{i}]": symbol[i, j] for i in range(symbol.ufl_shape[0])}
        else:
            entries[f"u_{axis}"] = symbol[j]
    return entries


def _by_component(name: str, symbol: Any) -> dict[str, Any]:
    """A scalar by its name, or the components of a vector by `name[i]`."""
    if not symbol.ufl_shape:
        return {name: symbol}
    return {f"{name}[{i}]": symbol[i] for i in range(symbol.ufl_shape[0])}
