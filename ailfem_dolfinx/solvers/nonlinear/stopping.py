"""Criteria that end the iteration on a mesh. Each is called with a `Trial`."""

import math
from collections.abc import Callable

import numpy as np

from ...base.parallel import Array
from ...forms.weak import Operator
from ..linear.solver import LinearSolver
from .update import Line, Trial

Stopping = Callable[[Trial], bool]

# The estimator is several times the error, so the default asks for a share of `lam eta`.
RESIDUAL_SHARE = 0.25
# A step has overshot if `delta slope` is this many times the accepted change of the energy. On a
# parabola's way down that ratio is at most 2; the rest is a margin.
_OVERSHOOT = 10
# `InEnergyProduct` needs only the size of a norm, so it solves to this rtol.
_ROUGH_RTOL = 0.1
# `InEnergyProduct` counts `eta` as at least this share of `|||u|||`: a margin above rounding.
_LEAST_ESTIMATOR = 1e-7


class SmallEnergyChange:
    """`|E(u_{k-1}) - E(u_k)| <= lam^2 eta^2`, the paper's (i.b')."""

    def __init__(self, lam: float) -> None:
        self._lam = lam

    def __call__(self, trial: Trial) -> bool:
        bound = (self._lam * trial.estimator) ** 2
        # A step across the valley to an equal energy would pass for convergence.
        overshot = trial.delta * trial.slope > _OVERSHOOT * bound
        return abs(trial.energy_change) <= bound < math.inf and not overshot


class SmallUpdate:
    """`|||u_k - u_{k-1}||| <= lam eta`, the first half of the paper's (i.b'')."""

    def __init__(self, lam: float) -> None:
        self._lam = lam

    def __call__(self, trial: Trial) -> bool:
        return trial.update_norm <= self._lam * trial.estimator < math.inf


class SmallResidual:
    """`|||d||| <= lam min(eta, |||u|||) / 4` for this undamped update `d`, or for the next.

    Unlike the paper's criteria, this one cannot be met by a small `delta`.
    """

    def __init__(self, lam: float) -> None:
        self._lam = lam

    def __call__(self, trial: Trial) -> bool:
        # Far up a stiff reaction, the estimator is huge only because the iterate is poor.
        bound = RESIDUAL_SHARE * self._lam * min(trial.estimator, trial.estimate.norm)
        # A step that needed damping has shown that its scalar product misjudges the new iterate.
        # A longer one has to be small as a whole: it may have leapt to where anything looks small.
        is_small = max(trial.delta, 1) ** 2 * abs(trial.slope) <= bound**2
        return is_small or (trial.delta == 1 and trial.residual_norm <= bound)


class Bounded:
    """Adds the paper's `|||u_k||| <= 2M` to a criterion, with `M` taken on the current mesh.

    Args:
        criterion: The criterion that has to hold too.
        origin: The iterate that the paper calls zero.
        origin_energy: The energy of `origin`, if there is one.
    """

    def __init__(self, criterion: Stopping, origin: Array, origin_energy: float | None) -> None:
        self._criterion = criterion
        self._origin = origin
        self._origin_energy = origin_energy
        self._bound: float | None = None

    def __call__(self, trial: Trial) -> bool:
        if not self._criterion(trial):
            return False
        energy = trial.estimate.energy
        line = trial.line
        if energy is not None and self._origin_energy is not None and energy <= self._origin_energy:
            return True  # the bound follows from strong monotonicity
        if self._bound is None:
            self._bound = 2 * self._residual_norm_at_origin(line)
        from_origin = line.start + trial.delta * line.direction - self._origin
        return line.solver.norm(from_origin) <= self._bound

    def _residual_norm_at_origin(self, line: Line) -> float:
        """The paper's `M`, the dual norm of `residual(0)`."""
        discrete = line.discrete
        discrete.assign(discrete.u, self._origin)
        residual = discrete.residual()
        discrete.assign(discrete.u, line.start + line.position * line.direction)
        return math.sqrt(abs(line.solver.dot(residual, line.solver.solve(residual))))


class InEnergyProduct:
    """Adds `|||residual|||_* <= lam eta`, in the dual of the energy norm, to a criterion.

    Where `u_range` is regularised, the tangent is so stiff that any residual is small in its norm.
    """

    def __init__(self, criterion: Stopping, lam: float) -> None:
        self._criterion = criterion
        self._lam = lam

    def __call__(self, trial: Trial) -> bool:
        if not self._criterion(trial):
            return False
        discrete = trial.line.discrete
        residual = trial.residual * np.resize(np.sqrt(trial.estimate.weights), len(trial.residual))
        with LinearSolver(discrete.comm) as solver:
            solver.assemble(discrete, Operator.ENERGY)
            square = solver.dot(residual, solver.solve(residual, _ROUGH_RTOL))
        estimator = max(trial.estimator, _LEAST_ESTIMATOR * trial.estimate.norm)
        return square <= (self._lam * estimator) ** 2
