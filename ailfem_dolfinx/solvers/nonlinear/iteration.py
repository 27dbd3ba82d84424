"""The damped iteration on one mesh."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real

from ...base.errors import ConvergenceError, ProblemError
from ...base.parallel import shared_errors
from ...estimate.residual import Estimate
from ...estimate.scales import PeakWatch
from ...estimate.snapshot import AlgebraicError
from ...fem.discretisation import Discretisation
from ...forms.weak import Operator
from ..linear.solver import LinearSolver
from .linearization import contracts_fast
from .methods import Method, PreviousLevel, Strategy
from .pointwise import PointwiseCheck
from .update import Line, Trial, Update

# The iteration has stalled if this many steps make no progress. A judgement.
_STALLED_STEPS = 60
# Progress means that the update falls below this share of the least one so far. A judgement.
_PROGRESS = 0.9
# This many steps on one mesh end an iteration that still progresses, but creeps. A judgement.
_MOST_STEPS = 5000
# The same with terms in the gradient, whose start is near any solution that there is.
_MOST_COUPLED_STEPS = 50
# The linear solver's rtol while only the pointwise check fails. The solver measures in the energy
# norm, so it needs more digits to reach the places with little energy.
_POINTWISE_RTOL = 1e-4
# The linear solver's loosest rtol where no estimator limits its error. A judgement.
_RTOL_WITHOUT_ESTIMATOR = 1e-3
# The pointwise error after an unreliable linear solve: no tolerance accepts it.
_UNRELIABLE = 1e30


@dataclass(frozen=True, eq=False)
class Iterate:
    """An accepted step.

    Attributes:
        delta: The damping.
        estimate: The estimator at the new iterate.
        rejected: How many other dampings were tried.
        linear_iterations: The linear solver's iterations in this step.
        algebraic_error: The error that is left; before the last step, only its rounding part.
        is_last: Whether the step ends the iteration.
    """

    delta: float
    estimate: Estimate
    rejected: int
    linear_iterations: int
    algebraic_error: AlgebraicError
    is_last: bool


def iterate(
    discrete: Discretisation,
    solver: LinearSolver,
    method: Method,
    previous: PreviousLevel,
    on_step: Callable[[Discretisation, Iterate], None] = lambda *_: None,
) -> Iterate:
    """Step `u += delta d` until the method's criterion holds, and return the last step.

    The direction solves `<<d, v>> = residual(u)(v)` for all `v`, in the linearization's product.
    """
    with blaming_input(discrete):
        iteration = _Iteration(discrete, solver, method.strategy(discrete, previous), previous)
        while True:
            step = iteration.step()
            on_step(discrete, step)
            if step.is_last:
                return step


class _Iteration:
    """The steps on one mesh, and what each hands to the next."""

    def __init__(
        self,
        discrete: Discretisation,
        solver: LinearSolver,
        strategy: Strategy,
        previous: PreviousLevel,
    ) -> None:
        self._discrete = discrete
        self._solver = solver
        self._strategy = strategy
        self._estimator = previous.estimator
        self._delta_at_rounding = previous.delta
        self._pointwise: PointwiseCheck | None = None
        if strategy.pointwise is not None:
            self._pointwise = PointwiseCheck(discrete, strategy.pointwise)
            self._delta_at_rounding = 1.0
        self._watch = _StallWatch(strategy.remedy, discrete.setup.equation.stated.has_coupling)
        # The trial that is the present iterate; None at first, and after a constant has moved.
        self._accepted: Trial | None = None
        self._has_kept_factors = False
        discrete.check_range()
        self._peaks = PeakWatch(discrete)
        self._peaks.update(None)

    def step(self) -> Iterate:
        """Find a direction, damp it, move the iterate, and decide whether to stop."""
        line = self._direction()
        update = Update(line, self._strategy.remedy)
        is_rounding = line.is_rounding_error()
        trial = update.at(self._delta_at_rounding if is_rounding else self._damping(update))
        self._watch.check(trial, self._failing_pointwise_error())
        is_last = is_rounding or self._meets_criterion(trial)

        line.move_to(trial.delta)
        self._discrete.check_range(trial.estimate.gradients)
        self._peaks.update(trial.estimate.unit_norms)
        self._estimator = trial.estimator
        self._accepted = trial
        if self._pointwise is not None:
            if self._pointwise.balance_constants(trial, is_last):
                self._accepted = None
                is_last = False
            is_last = self._pointwise.passes(trial, is_last)

        algebraic_error = self._algebraic_error(trial, is_last)
        return Iterate(
            delta=trial.delta,
            estimate=trial.estimate,
            rejected=len(update.trials) - 1,
            linear_iterations=self._solver.iterations,
            algebraic_error=algebraic_error,
            is_last=is_last,
        )

    def _direction(self) -> Line:
        """Solve for the undamped update, with a new matrix if the linearization asks for one."""
        discrete = self._discrete
        solver = self._solver
        residual = discrete.residual() if self._accepted is None else self._accepted.residual
        operator: Operator | None
        if self._pointwise is not None and self._pointwise.fails_alone:
            # Places with little energy converge only with a fresh matrix and a tight solve.
            operator = None if self._keeps_factors() else Operator.JACOBIAN
            tolerances = (_POINTWISE_RTOL, math.inf)
        else:
            operator = self._strategy.linearization(self._accepted)
            tolerances = _linear_tolerances(self._strategy, self._estimator)
        if operator is not None:
            solver.assemble(discrete, operator)
        solver.iterations = 0
        direction = solver.solve(residual, *tolerances)
        if discrete.mean is not None:
            direction = discrete.mean.centred(direction)
        return Line(discrete, solver, residual, direction)

    def _keeps_factors(self) -> bool:
        """Whether factors, which are dear to renew, get one try at the pointwise error."""
        accepted = self._accepted
        is_untried = not self._has_kept_factors and self._solver.is_direct
        self._has_kept_factors = True
        return is_untried and accepted is not None and contracts_fast(accepted)

    def _damping(self, update: Update) -> float:
        """The strategy's `delta`. A user's function may fail, or differ, on a single rank."""
        if not self._strategy.calls_user:
            return _checked_damping(self._strategy.damping(update))
        comm = self._discrete.comm
        with shared_errors(comm):
            delta = _checked_damping(self._strategy.damping(update))
        return comm.bcast(delta)

    def _meets_criterion(self, trial: Trial) -> bool:
        """Whether the stopping criterion holds. A user's function may fail or differ on a rank."""
        if not self._strategy.calls_user:
            return bool(self._strategy.stopping(trial))
        comm = self._discrete.comm
        with shared_errors(comm):
            is_met = bool(self._strategy.stopping(trial))
        return comm.bcast(is_met)

    def _failing_pointwise_error(self) -> float:
        """The pointwise error while it alone keeps the iteration going, and otherwise infinity."""
        if self._pointwise is not None and self._pointwise.fails_alone:
            return self._pointwise.error
        return math.inf

    def _algebraic_error(self, trial: Trial, is_last: bool) -> AlgebraicError:
        """The error that a step leaves. Only for the last one is more than rounding measured."""
        noise = self._solver.noise(self._discrete.values(self._discrete.u))
        if not is_last:
            return AlgebraicError(noise)
        pointwise = None if self._pointwise is None else self._pointwise.error
        if not self._solver.is_reliable:
            pointwise = _UNRELIABLE
        return AlgebraicError(noise, norm=_next_update_bound(trial), pointwise_error=pointwise)


@contextmanager
def blaming_input(discrete: Discretisation) -> Iterator[None]:
    """Report a failure as a `ProblemError` if the data are its cause."""
    try:
        yield
    except ConvergenceError:
        discrete.blame_input()
        raise


def _linear_tolerances(strategy: Strategy, estimator: float) -> tuple[float, float]:
    """The relative and the absolute tolerance of a step's linear solve."""
    if math.isinf(estimator) or math.isinf(strategy.linear_share):
        return min(strategy.linear_rtol, _RTOL_WITHOUT_ESTIMATOR), math.inf
    return strategy.linear_rtol, strategy.linear_share * estimator


def _checked_damping(delta: object) -> float:
    """A damping strategy's answer, which has to be a positive number."""
    if not isinstance(delta, Real) or not 0 < float(delta) < math.inf:
        raise ProblemError(f"The damping strategy returned {delta!r}, not a positive number.")
    return float(delta)


def _next_update_bound(trial: Trial) -> float:
    """A bound on the next undamped update: this step's if it is below `eta`, else a new solve."""
    update = math.sqrt(abs(trial.slope))
    return update if update <= trial.estimator else trial.residual_norm


class _StallWatch:
    """Ends an iteration that overflows, cycles or creeps."""

    def __init__(self, remedy: str, has_coupling: bool) -> None:
        self._remedy = remedy
        self._most_steps = _MOST_COUPLED_STEPS if has_coupling else _MOST_STEPS
        self._steps = 0
        self._last_progress = 0
        self._least_slope = math.inf
        self._least_pointwise_error = math.inf

    def check(self, trial: Trial, pointwise_error: float) -> None:
        """Count a step, and raise a `ConvergenceError` if the iteration has failed."""
        self._steps += 1
        if not trial.estimate.is_finite:
            raise ConvergenceError(f"The iteration overflows or is undefined. {self._remedy}.")
        if abs(trial.slope) < _PROGRESS * self._least_slope:
            self._least_slope = abs(trial.slope)
            self._last_progress = self._steps
        if pointwise_error < _PROGRESS * self._least_pointwise_error:
            self._least_pointwise_error = pointwise_error
            self._last_progress = self._steps
        if self._steps - self._last_progress >= _STALLED_STEPS or self._steps >= self._most_steps:
            raise ConvergenceError(
                f"The iteration cycles or stalls: after {self._steps} steps on one mesh, with "
                f"delta = {trial.delta:.3g}, its updates no longer shrink. {self._remedy}."
            )
