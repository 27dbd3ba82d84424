"""When a run stops, and how far away that is."""

import math
from dataclasses import dataclass, replace

from ..errors import ConvergenceError
from .records import Level

CONVERGED = ("tol", "rtol", "bound_tol", "exact")
# An estimator within this factor of the solution's rounding error says nothing more.
_NOISE_MARGIN = 10
# The certificate is tried once the estimator is at most this many times `bound_tol`.
_FIRST_RATIO = 10.0


@dataclass
class Limits:
    """The user's limits; see `solve`.

    Attributes:
        ratio: The estimator over the guaranteed bound, as last seen.
    """

    tol: float | None = None
    rtol: float | None = None
    bound_tol: float | None = None
    max_dofs: float | None = None
    ratio: float = _FIRST_RATIO

    @property
    def has_tolerance(self) -> bool:
        """Whether any accuracy is asked for."""
        return (self.tol, self.rtol, self.bound_tol) != (None, None, None)

    def judge(self, level: Level) -> Level:
        """The level with its stop reason, and with its bound where that may be the reason."""
        solution = level.solution
        assert solution is not None
        if solution._may_miss_data():
            return replace(level, stop_reason=self._over_budget(level))
        if self.bound_tol is not None and solution._primal.value <= self.ratio * self.bound_tol:
            bound = solution._guaranteed_bound()
            self.ratio = 1.05 * solution._primal.value / bound if bound > 0 else self.ratio
            level = replace(level, bound=bound)
        reason = self._met_tolerance(level)
        settled = _NOISE_MARGIN * solution._noise
        if reason in ("tol", "rtol") and solution._remainder > max(solution._primal.value, settled):
            raise ConvergenceError(
                "The estimator meets the tolerance, but the iteration stopped too early to trust "
                "it. Use a smaller lam, or the default method and stopping criterion."
            )
        if reason is None and solution._primal.value <= settled:
            reason = "rounding" if self.has_tolerance else "exact"
        return replace(level, stop_reason=reason or self._over_budget(level))

    def remaining_growth(self, level: Level, rate: float) -> float:
        """The factor on the unknowns up to the first limit, if `eta` falls like `dofs^-rate`."""
        assert level.solution is not None
        gains = [
            estimator / target
            for estimator, target in [
                (level.estimator, self.tol),
                (level.estimator, (self.rtol or 0) * level.norm),
                (level.solution._primal.value, (self.bound_tol or 0) * self.ratio / 1.05),
            ]
            if target
        ]
        to_tolerance = (
            min(gains, default=math.inf) ** (1 / rate)
            if min(gains, default=math.inf) < 1e30
            else math.inf
        )
        return min(to_tolerance, (self.max_dofs or math.inf) / level.dofs)

    def _met_tolerance(self, level: Level) -> str | None:
        if self.tol is not None and level.estimator <= self.tol:
            return "tol"
        if self.rtol is not None and level.estimator <= self.rtol * level.norm:
            return "rtol"
        if self.bound_tol is not None and level.bound is not None and level.bound <= self.bound_tol:
            return "bound_tol"
        return None

    def _over_budget(self, level: Level) -> str | None:
        return "max_dofs" if level.dofs >= (self.max_dofs or math.inf) else None
