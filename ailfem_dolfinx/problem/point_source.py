"""Sources at points."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..base.errors import ProblemError
from .context import reader


@dataclass(frozen=True)
class SourceFunction:
    """A function of `x` that can be added to numbers and to other such functions, and scaled."""

    _function: Callable[[Any], Any]

    def __call__(self, x: Any) -> Any:
        return self._function(x)

    def __add__(self, other: Any) -> "SourceFunction":
        is_function = callable(other) and not isinstance(other, ufl.classes.Expr)
        if not is_function and not isinstance(other, Real | ufl.classes.Expr):
            return NotImplemented
        return SourceFunction(lambda x: self(x) + (other(x) if is_function else other))

    def __mul__(self, factor: Any) -> "SourceFunction":
        if not isinstance(factor, Real | ufl.classes.Expr):
            return NotImplemented
        return SourceFunction(lambda x: factor * self(x))

    def __neg__(self) -> "SourceFunction":
        return self * -1

    def __sub__(self, other: Any) -> "SourceFunction":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "SourceFunction":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


def point_source(
    point: ArrayLike, strength: ArrayLike = 1.0, radius: float | None = None
) -> SourceFunction:
    """A `source` that is a smooth bump around a point, with the integral `strength`.

    Add it to others, to a number or to a function of `x`; within a function of `x`, call it.

    Args:
        point: In the domain or on its boundary. Only the bump's part inside the domain counts.
        strength: A number, or one for each component; or a formula in `ailfem.time`.
        radius: By default a thousandth of the domain's diameter.
    """
    if isinstance(strength, ufl.classes.Expr):
        return point_source(point, 1.0, radius) * strength
    place = _finite("point", point)
    amount = _finite("strength", strength)
    if radius is not None and not (isinstance(radius, Real) and 0 < radius < math.inf):
        raise ProblemError(f"A point source's radius must be a positive number, not {radius!r}.")

    def source(x: Any) -> Any:
        current = reader.get()
        if current is None:
            raise ProblemError(
                "A point source has a value only within a Problem. Give it as source=."
            )
        bump = current.bump(tuple(place), radius, x)
        return bump * (ufl.as_vector(amount) if len(amount) > 1 else amount[0])

    return SourceFunction(source)


def _finite(name: str, given: ArrayLike) -> list[float]:
    """A number or a list of numbers as a list, after checking that all are finite."""
    try:
        values = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise ProblemError(f"A point source's {name} must be finite numbers, not {given!r}.")
    return values.tolist()
