"""Numbers to ask for: pass them to `solve(quantities=...)`, or to a result's `measure`.

All take these keywords, as far as they make sense.

- `tol`: The error bar to reach, in the number's own units.
- `rtol`: The same as a share: of the span of `u` for a value, an extreme or a mean, and otherwise
  of the number itself. Without either it is 1e-2; with both, meeting one is enough.
- `region`, `boundary`: A name, a number, or a tuple of these; by default the whole body.
- `component`: For a system, the index of the unknown, from 0.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .base.errors import ProblemError
from .problem.problem import Goal
from .problem.quantity import Measurement, Quantity

__all__ = ["Measurement", "Quantity", "flux", "integral", "maximum", "mean", "minimum", "value"]


def value(
    point: ArrayLike,
    *,
    component: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
) -> Quantity:
    """The value of `u` at a point."""
    try:
        coordinates = np.atleast_1d(np.array(point, np.float64))
    except (TypeError, ValueError):
        coordinates = np.array([np.nan])
    if (
        coordinates.ndim != 1
        or not 1 <= len(coordinates) <= 3
        or not np.isfinite(coordinates).all()
    ):
        raise ProblemError(f"value needs one point of 1 to 3 finite coordinates, not {point!r}.")
    return Quantity("value", tuple(coordinates.tolist()), component=component, tol=tol, rtol=rtol)


def maximum(
    *,
    region: Any = None,
    boundary: Any = None,
    component: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
) -> Quantity:
    """The greatest value of `u`, with its place."""
    return Quantity("maximum", None, region, boundary, component, tol=tol, rtol=rtol)


def minimum(
    *,
    region: Any = None,
    boundary: Any = None,
    component: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
) -> Quantity:
    """The least value of `u`, with its place."""
    return Quantity("minimum", None, region, boundary, component, tol=tol, rtol=rtol)


def mean(
    *,
    region: Any = None,
    boundary: Any = None,
    component: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
) -> Quantity:
    """The mean of `u` by volume, or on a boundary by area."""
    return Quantity("mean", None, region, boundary, component, tol=tol, rtol=rtol)


def flux(
    boundary: Any,
    *,
    region: Any = None,
    component: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
) -> Quantity:
    """What the body or a region gains through a surface, as in `Solution.flux`."""
    if boundary is None:
        raise ProblemError("flux needs the name or the number of a boundary.")
    return Quantity("flux", None, region, boundary, component, tol=tol, rtol=rtol)


def integral(goal: Goal, *, tol: float | None = None, rtol: float | None = None) -> Quantity:
    """The value of a `Goal`, which has its own `region` or `boundary`."""
    if not isinstance(goal, Goal):
        raise ProblemError(
            f"integral needs a Goal, not a {type(goal).__name__}. For a function of u, write "
            "integral(ailfem.Goal(density=lambda u, grad_u, x: ...))."
        )
    return Quantity("integral", goal=goal, tol=tol, rtol=rtol)
