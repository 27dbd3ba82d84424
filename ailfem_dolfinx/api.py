"""`solve`, and the generator that it is built on."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from .adaptive.first_state import first_state
from .adaptive.history import History
from .adaptive.interruption import Interruption
from .adaptive.loop import Run, levels
from .adaptive.memory import MemoryGuard
from .adaptive.planner import Planner
from .adaptive.records import Level
from .adaptive.settings import Settings
from .discrete.model import Model
from .errors import ConvergenceError, ProblemError
from .model.problem import Goal, Problem
from .output.checkpoint import Checkpoint
from .output.progress import EXPLANATIONS, Progress
from .parallel import shared_errors, single_threaded, warn
from .result import Result

_DEFAULT_RTOL = 1e-2


def solve(
    problem: Problem,
    *,
    degree: int = 2,
    tol: float | None = None,
    rtol: float | None = None,
    max_dofs: float | None = None,
    method: str = "auto",
    theta: float | None = None,
    lam: float = 0.1,
    delta: float | None = None,
    goal: Goal | None = None,
    callback: Callable[[Level], object] | None = None,
    progress: bool | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Refine and iterate until the first limit is reached; without any, until `rtol=1e-2`.

    Args:
        problem: The equation.
        degree: That of the Lagrange elements, from 1 to 8.
        tol: Stop when `estimator <= tol`.
        rtol: Stop when `estimator <= rtol |||u|||`.
        max_dofs: Stop when `dofs >= max_dofs`.
        method: `"auto"`, or the paper's `"practical"` or `"idealized"`.
        theta: Doerfler's parameter, by default 0.5. Giving it turns off the faster growth of
            the mesh that `"auto"` uses.
        lam: The iteration on a mesh stops at about `lam` times the estimator.
        delta: The damping of `"idealized"`.
        goal: A quantity to refine for. Then `estimator` is the product estimator.
        callback: Runs on all ranks after each level.
        progress: Whether rank 0 prints a table of the levels; by default it does.
        petsc_options: Options for the linear solver, without a prefix.
        **options: `bound_tol`, `time_limit`, `max_memory`, `initial`, `checkpoint`, `resume`,
            `overwrite`, `marking`, `C_mark`, `stopping`, `damping` and `linearization`; see the
            manual's page on the interface.

    Raises:
        ProblemError: For bad input.
        ConvergenceError: If the iteration fails. Its `result` holds the last good level.
    """
    if callback is not None and not callable(callback):
        raise ProblemError(f"callback must be a function of the level, not {callback!r}.")
    if all(limit is None for limit in (tol, rtol, max_dofs, options.get("bound_tol"))):
        rtol = _DEFAULT_RTOL
    options |= {"degree": degree, "tol": tol, "rtol": rtol, "max_dofs": max_dofs, "goal": goal}
    options |= {"method": method, "theta": theta, "lam": lam, "delta": delta}
    settings = Settings.from_keywords(options | {"petsc_options": petsc_options})
    run, sequence = _prepare(problem, settings)
    comm = run.model.equation.comm
    with ExitStack() as stack:
        table = stack.enter_context(Progress(progress is not False and comm.rank == 0))
        if settings.checkpoint is not None:
            stack.enter_context(run.interruption.catching_signals())
        for level in sequence:
            with shared_errors(comm):
                table.add(level)
                if callback is not None:
                    callback(level)
        result = Result(run.history)
        table.conclude(result.levels[-1])
    if result.stop_reason in ("memory", "resolution", "rounding"):
        warn(comm, f"The run ended early: {EXPLANATIONS[result.stop_reason]}.")
    return result


def iterate(problem: Problem, **options: Any) -> Iterator[Level]:
    """Yield the levels one by one, each with its `solution`.

    It takes the keywords of `solve`, except `callback` and `progress`. Without a limit it goes on
    until the caller stops, which all ranks must do at the same level.
    """
    return _prepare(problem, Settings.from_keywords(options))[1]


def _prepare(problem: Problem, settings: Settings) -> tuple[Run, Iterator[Level]]:
    if not isinstance(problem, Problem):
        raise ProblemError(f"The first argument must be a Problem, not a {type(problem).__name__}.")
    interruption = Interruption(problem.domain.mesh.comm, settings.time_limit)
    history, limits = History(), settings.limits()
    with single_threaded():
        model = Model.build(problem, settings.goal, int(settings.degree))
        method = settings.iteration(model.equation)
        checkpoint = None if settings.checkpoint is None else Checkpoint(settings.checkpoint, model)
        stored = checkpoint.open(settings, limits) if checkpoint else None
        history, start = stored or (history, first_state(model, settings.initial))
    planner = Planner(model, settings.strategy(), limits, MemoryGuard(model, settings.max_memory))
    run = Run(model, method, planner, limits, interruption, history)
    return run, _supervised(run, levels(run, start), checkpoint)


def _supervised(
    run: Run, sequence: Iterator[Level], checkpoint: Checkpoint | None
) -> Iterator[Level]:
    """The loop's levels, each saved before it is handed on."""
    try:
        while True:
            with single_threaded():
                level = next(sequence, None)
            if level is None:
                return
            if checkpoint is not None:
                checkpoint.write(run.history)
            yield level
    except ConvergenceError as error:
        if run.history.latest is not None:
            run.history.end("failed")
            error.result = Result(run.history)
        raise
