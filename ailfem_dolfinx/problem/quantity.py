"""A number that the user asks for, and its value with an error bar."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from ..base.errors import ProblemError
from .problem import Goal

DEFAULT_RTOL = 1e-2
# The kinds whose `rtol` is relative to the span of `u`.
_VALUES_OF_U = ("value", "maximum", "minimum", "mean")


@dataclass(frozen=True)
class Quantity:
    """What one of the functions in `ailfem.quantities` returns. `kind` is that function's name."""

    kind: str
    point: tuple[float, ...] | None = None
    region: Any = None
    boundary: Any = None
    component: int | None = None
    goal: Goal | None = None
    tol: float | None = None
    rtol: float | None = None

    def __post_init__(self) -> None:
        for name in ("tol", "rtol"):
            given = getattr(self, name)
            is_number = isinstance(given, Real) and not isinstance(given, bool)
            if given is not None and not (is_number and 0 < given < math.inf):
                raise ProblemError(f"{name} must be a positive finite number, not {given!r}.")
        if self.region is not None and self.boundary is not None and self.kind != "flux":
            raise ProblemError(
                f"A {self.kind} is taken over a region or over a boundary. Give only one of them."
            )
        component = self.component
        is_index = isinstance(component, Integral) and not isinstance(component, bool)
        if component is not None and not (is_index and component >= 0):
            raise ProblemError(f"component must be a whole number from 0, not {component!r}.")

    @property
    def is_relative(self) -> bool:
        """Whether an `rtol` applies, given or by default."""
        return self.rtol is not None or self.tol is None

    def scale(self, value: float, span: float) -> float:
        """What `rtol` is relative to, given the number's value and the span of `u`."""
        return float(span if self.kind in _VALUES_OF_U else abs(value))

    def tolerance(self, value: float, span: float) -> float:
        """The error bar that is asked for."""
        rtol = (self.rtol or DEFAULT_RTOL) if self.is_relative else 0.0
        return float(max(self.tol or 0.0, rtol * self.scale(value, span)))


@dataclass(frozen=True)
class Measurement:
    """A quantity's value on one mesh. It prints with the digits that its error bar supports.

    Attributes:
        value: The number.
        error: An estimate of its distance from the exact one; infinite if none can be given.
        place: For a maximum or a minimum, the point where the discrete solution has it.
        tolerance: The error bar that was asked for, in the number's own units.
        kind: The name of the function in `ailfem.quantities` that has asked for it.
        note: What else to know, such as why there is no error bar; usually empty.
    """

    value: float
    error: float
    place: tuple[float, ...] | None = None
    tolerance: float = math.inf
    kind: str = "value"
    note: str = ""

    @property
    def is_accurate(self) -> bool:
        """Whether the error bar meets the tolerance."""
        return self.error <= self.tolerance and math.isfinite(self.error + self.value)

    @property
    def excess(self) -> float:
        """The error bar over the tolerance."""
        if self.tolerance > 0 and math.isfinite(self.error):
            return self.error / self.tolerance
        return 0.0 if self.error == 0 else math.inf

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        text = rounded(self.value, self.error)
        if self.kind == "flux" and abs(self.value) > self.error:
            text += ", a gain for the body" if self.value > 0 else ", a loss for the body"
        if self.place is not None:
            size = max(map(abs, self.place))
            coordinates = (x if abs(x) > 1e-6 * size else 0 for x in self.place)
            text += f" at ({', '.join(f'{x:.4g}' for x in coordinates)})"
        return text


def rounded(value: float, error: float) -> str:
    """`value +- error`, down to the bar's second digit. The bar is rounded up."""
    if not math.isfinite(value + error):
        return f"{value:.4g} (no error bar)"
    if error == 0:
        return f"{value:.15g} +- 0"
    last = math.floor(math.log10(error)) - 1
    unit = 10.0**last
    bar = math.ceil(error / unit * (1 - 1e-12)) * unit
    first = math.floor(math.log10(max(abs(value), bar)))
    exponent = 0 if -4 <= first <= 5 and last <= 0 else first
    decimals = exponent - last
    # Adding zero turns a negative zero into a plain one.
    numbers = [round(number / 10.0**exponent, decimals) + 0.0 for number in (value, bar)]
    text = " +- ".join(f"{number:.{decimals}f}" for number in numbers)
    return f"({text})e{exponent:+03d}" if exponent else text


def require_named_quantities(given: object) -> None:
    """Refuse anything but a dict from names to quantities."""
    example = 'quantities={"hot": ailfem.quantities.maximum()}'
    if not isinstance(given, Mapping):
        raise ProblemError(f"quantities must be a dict of names and quantities, as in {example}.")
    for name, quantity in given.items():
        is_text = isinstance(name, str) and name.encode(errors="replace").decode() == name
        if not is_text or not name.strip():
            raise ProblemError(f"A quantity's name must be text, not {name!r}.")
        require_quantity(f"quantities[{name!r}]", quantity)


def require_quantity(name: str, given: object) -> None:
    """Refuse anything but a quantity."""
    if isinstance(given, Goal):
        raise ProblemError(f"{name} is a Goal. Wrap it: ailfem.quantities.integral(goal).")
    if not isinstance(given, Quantity):
        raise ProblemError(
            f"{name} is a {type(given).__name__}. Call a function of ailfem.quantities, as in "
            "ailfem.quantities.maximum()."
        )
