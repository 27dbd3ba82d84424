"""The adaptive algorithm: solve and estimate, mark, refine."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..analysis.solution import Solution
from ..discrete.discretisation import Discretisation
from ..discrete.model import Model
from ..discrete.state import State
from ..nonlinear.dual import solve_dual
from ..nonlinear.iteration import linearize
from ..nonlinear.methods import Method
from ..refinement.refine import refine
from .history import History
from .interruption import Interruption
from .limits import Limits
from .planner import Planner
from .records import Level


@dataclass
class Run:
    """The parts of one run."""

    model: Model
    method: Method
    planner: Planner
    limits: Limits
    interruption: Interruption
    history: History


def levels(run: Run, start: State | None) -> Iterator[Level]:
    """Yield level after level, from `start` or, without one, from the history's last level."""
    state = start or _refined(run)
    while state is not None and (level := _solved(run, state)) is not None:
        with run.history.paused():
            yield level
        state = _refined(run)


def _solved(run: Run, state: State) -> Level | None:
    model, method, history = run.model, run.method, run.history
    level = Discretisation(model, state)
    level.impose_boundary_values(warn_of_jumps=not history.levels)
    inherited = history.inheritance(state.grid.global_cell_count, run.planner.rate)
    for iterate in linearize(level, method, inherited):
        history.add_step(level, iterate)
        if history.levels and not iterate.is_last and (reason := run.interruption.reason()):
            history.end(reason)
            return None
    dual = solve_dual(level, method) if model.equation.goal else None
    solution = Solution(model, state, iterate.estimate, dual, iterate.noise, iterate.remainder)
    return history.add_level(run.limits.judge(history.summarise(level, solution)))


def _refined(run: Run) -> State | None:
    level = run.history.latest
    assert level is not None and level.solution is not None
    plan = level.stop_reason or run.interruption.reason() or run.planner.plan(level)
    if isinstance(plan, str):
        run.history.end(plan)
        return None
    state = refine(level.solution._state, plan, run.model.equation.fixed_codes)
    if state is None:
        run.history.end("resolution")
    return state
