"""The tolerances and the budget of a run."""

import math
from dataclasses import dataclass

from .. import tuning
from ..result.records import Level


@dataclass(frozen=True)
class Limits:
    """The tolerances and the budget; see `solve`."""

    tol: float | None = None
    rtol: float | None = None
    bound_tol: float | None = None
    bound_rtol: float | None = None
    max_dofs: float | None = None
    has_quantities: bool = False

    @property
    def has_tolerance(self) -> bool:
        """Whether the estimator or the bound has a tolerance. Quantities carry their own."""
        return (self.tol, self.rtol, self.bound_tol, self.bound_rtol) != (None,) * 4

    @property
    def relative(self) -> float:
        """The relative estimator that the tolerances ask for; zero if none is relative."""
        return max(self.rtol or 0, tuning.ESTIMATOR_OVER_BOUND * (self.bound_rtol or 0))

    def on_estimator(self, norm: float) -> dict[str, float]:
        """The values that the estimator may fall to, by the name of their tolerance."""
        return _targets({"tol": (self.tol, 1.0), "rtol": (self.rtol, norm)})

    def on_bound(self, norm: float) -> dict[str, float]:
        """The values that the guaranteed bound may fall to, by the name of their tolerance."""
        return _targets({"bound_tol": (self.bound_tol, 1.0), "bound_rtol": (self.bound_rtol, norm)})

    def excess(self, level: Level) -> float | None:
        """The factor by which a level's errors exceed their tolerances; None without any.

        The guaranteed bound is seldom computed, so the estimator over its usual ratio stands in.
        """
        bound = (
            level.estimator / tuning.ESTIMATOR_OVER_BOUND if level.bound is None else level.bound
        )
        pairs = [(level.estimator, target) for target in self.on_estimator(level.norm).values()]
        pairs += [(bound, target) for target in self.on_bound(level.norm).values()]
        factors = [found.excess for found in level.quantities.values()]
        if pairs:
            factors.append(min(error / target if target else math.inf for error, target in pairs))
        return max(factors, default=None)


def _targets(given: dict[str, tuple[float | None, float]]) -> dict[str, float]:
    return {name: value * unit for name, (value, unit) in given.items() if value is not None}
