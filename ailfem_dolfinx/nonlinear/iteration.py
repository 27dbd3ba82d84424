"""The damped iteration on one mesh."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real

from ..discrete.discretisation import Discretisation
from ..discrete.estimator import Estimate
from ..errors import ConvergenceError, ProblemError
from ..linear.solver import LinearSolver
from ..parallel import shared_errors
from .methods import Inheritance, Method, Strategy
from .update import Line, Trial, Update

# The iteration has stalled if this many steps do not shrink the update.
_PATIENCE = 60
_MOST_STEPS = 5000


@dataclass(frozen=True, eq=False)
class Iterate:
    """An accepted step.

    Attributes:
        noise: The size of rounding errors in `|||.|||`.
        remainder: A bound on the next undamped update, once the iteration has stopped.
    """

    delta: float
    estimate: Estimate
    rejected: int
    linear_iterations: int
    noise: float
    remainder: float
    is_last: bool


def linearize(level: Discretisation, method: Method, inherited: Inheritance) -> Iterator[Iterate]:
    """Step `level.u` until the method's criterion holds."""
    with LinearSolver(level.comm, method.petsc_options) as solver, blaming_input(level):
        strategy = method.strategy(level, inherited)
        watch = _StallWatch(strategy.remedy)
        trial, residual, estimator, done = None, level.residual(), inherited.estimator, False
        while not done:
            if operator := strategy.linearization(trial):
                solver.assemble(level, operator)
            solver.iterations = 0
            direction = solver.solve(residual, *_linear_tolerances(strategy, estimator))
            line = Line(level, solver, residual, direction)
            settled = abs(line.slope) <= line.noise**2 and solver.norm(direction) <= line.noise
            update = Update(line, strategy.remedy)
            trial = update.at(inherited.delta if settled else _damping(level, strategy, update))
            watch.check(trial)
            with shared_errors(level.comm):
                done = settled or bool(strategy.stopping(trial))
            line.move_to(trial.delta)
            estimator = trial.estimator
            yield Iterate(
                trial.delta,
                trial.estimate,
                rejected=len(update.trials) - 1,
                linear_iterations=solver.iterations,
                noise=solver.noise(level.values(level.u)),
                remainder=_remainder(trial) if done else math.inf,
                is_last=done,
            )
            if not done:
                residual = trial.residual


@contextmanager
def blaming_input(level: Discretisation) -> Iterator[None]:
    """Report a failure as a `ProblemError` if the data are its cause."""
    try:
        yield
    except ConvergenceError:
        level.blame_input()
        raise


def _linear_tolerances(strategy: Strategy, estimator: float) -> tuple[float, float]:
    if math.isinf(estimator) or math.isinf(strategy.linear_share):
        return min(strategy.linear_rtol, 1e-3), math.inf
    return strategy.linear_rtol, strategy.linear_share * estimator


def _damping(level: Discretisation, strategy: Strategy, update: Update) -> float:
    with shared_errors(level.comm):
        delta = strategy.damping(update)
        if not isinstance(delta, Real) or not 0 < float(delta) < math.inf:
            raise ProblemError(f"The damping strategy returned {delta!r}, not a positive number.")
    return level.comm.bcast(float(delta))


def _remainder(trial: Trial) -> float:
    """The undamped update, if that is below the estimator already; else the next one."""
    update = math.sqrt(abs(trial.slope))
    return update if update <= trial.estimator else trial.residual_norm


class _StallWatch:
    """Ends an iteration that overflows, cycles or creeps."""

    def __init__(self, remedy: str) -> None:
        self._remedy = remedy
        self._steps = self._last_progress = 0
        self._least_slope = math.inf

    def check(self, trial: Trial) -> None:
        self._steps += 1
        if not trial.estimate.is_finite:
            raise ConvergenceError(f"The iteration overflows or is undefined. {self._remedy}.")
        if abs(trial.slope) < 0.9 * self._least_slope:
            self._least_slope, self._last_progress = abs(trial.slope), self._steps
        if self._steps - self._last_progress >= _PATIENCE or self._steps >= _MOST_STEPS:
            raise ConvergenceError(
                f"The iteration cycles or stalls: after {self._steps} steps on one mesh, with "
                f"delta = {trial.delta:.3g}, its updates no longer shrink. {self._remedy}."
            )
