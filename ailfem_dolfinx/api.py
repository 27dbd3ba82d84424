"""`solve`, the generator that it is built on, and `load`."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .adapt.callbacks import Watched
from .adapt.checkpoint import Checkpoint, was_straightened
from .adapt.degrees import first_degree
from .adapt.first_state import first_state
from .adapt.history import History
from .adapt.interruption import Interruption
from .adapt.layers.planner import LayerPlanner
from .adapt.loop import Algorithm
from .adapt.marking.strategies import Marking
from .adapt.planner import Planner
from .adapt.settings import Settings
from .adapt.stored_mesh import on_stored_mesh
from .adapt.supervision import Run
from .adapt.time_guard import TimeGuard
from .adapt.verdict import Judge
from .base import notices
from .base.communicators import lasting
from .base.errors import ConvergenceError, ProblemError
from .base.parallel import Comm, shared_errors, single_threaded, warn
from .checks.geometry import warn_of_geometric_error, warn_of_low_order, warn_of_polygons
from .checks.order_zero import warn_of_unstopped_rates
from .checks.preparation import prepare
from .checks.probing import warn_of_default_zero
from .estimate.assessment import ErrorEstimator
from .measure.measurer import Measurer
from .mesh.grid import degree_of
from .mesh.state import State
from .problem.problem import Coefficient, Goal, Problem
from .problem.quantity import Quantity
from .result.conditions import describe_conditions
from .result.fields import Fields, holder_of, prepare_for_user
from .result.keeping import make_room
from .result.loading import SavedResult, read_saved
from .result.progress import EXPLANATIONS, STABILITY, Progress
from .result.records import Level
from .result.result import Result
from .solvers.nonlinear.damping import Damping
from .solvers.nonlinear.stopping import Stopping

_DEFAULT_RTOL = 1e-2
_LONG_RUN = 200_000  # unknowns
_LONG_WAIT = 20  # seconds
_ASK_FOR_QUANTITIES = (
    "If you need only some numbers, such as a maximum or a flux, asking for them as quantities is "
    "usually much faster."
)


def solve(
    problem: Problem,
    *,
    degree: int | str = 2,
    tol: float | None = None,
    rtol: float | None = None,
    bound_tol: float | None = None,
    bound_rtol: float | None = None,
    max_dofs: float | None = None,
    time_limit: float | None = None,
    max_memory: float | None = None,
    method: str = "auto",
    theta: float | None = None,
    lam: float = 0.1,
    delta: float | None = None,
    marking: str | Marking | None = None,
    C_mark: float | None = None,
    stopping: str | Stopping | None = None,
    damping: Damping | None = None,
    linearization: str = "zarantonello",
    goal: Goal | None = None,
    quantities: Mapping[str, Quantity] | None = None,
    initial: Fields | Coefficient = None,
    descend: bool = True,
    layers: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    callback: Callable[[Level], object] | None = None,
    progress: bool | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    **misspelt: Any,
) -> Result:
    """Refine and iterate until the first limit is reached; without any, until `rtol=1e-2`.

    Args:
        problem: The equation.
        degree: That of the Lagrange elements, from 1 to 8; or `"auto"`, which is usually faster.
        tol: Stop when `estimator <= tol`.
        rtol: Stop when `estimator <= rtol |||u|||`.
        bound_tol: Stop when the guaranteed bound is at most this.
        bound_rtol: Stop when it is at most this share of `|||u|||`.
        max_dofs: Stop when `dofs >= max_dofs`.
        time_limit: Stop within about this many seconds, before a level that would take longer.
        max_memory: Stop before a level that would need more bytes than this on a rank.
        method: `"auto"`, or the paper's `"practical"` or `"idealized"`.
        theta: Doerfler's parameter, by default 0.5. Giving it turns off the faster growth of
            the mesh that `"auto"` uses.
        lam: The iteration on a mesh stops at about `lam` times the estimator.
        delta: The damping of `"idealized"`.
        marking: `"doerfler"`, `"maximum"`, `"uniform"`, or a function of `(indicators, comm)`.
        C_mark: Doerfler's set may be this many times larger than the smallest.
        stopping: When the iteration on a mesh ends: a name, or a function of the trial.
        damping: A function of the update that returns the step's length.
        linearization: `"zarantonello"`, `"kacanov"` or `"newton"`.
        goal: A quantity to refine for. Then `estimator` is the product estimator.
        quantities: By name, numbers from `ailfem.quantities` to refine for. The run stops when
            each meets its own tolerance, and the estimator or the bound any that is given.
        initial: What to start from: an earlier result on the same domain, a number, or a function
            of `x`.
        descend: With `monotone=False`, whether to seek a stable solution. False takes Newton's
            method from `initial` to whichever solution is near.
        layers: Whether to cut the cells in thin layers into slices. By default that is done with
            `degree="auto"`.
        checkpoint: A file to write after each level.
        resume: Whether to go on from the checkpoint, if it exists.
        overwrite: Whether to replace an existing checkpoint.
        callback: Runs on all ranks after each level.
        progress: Whether rank 0 prints a table of the levels; by default it does.
        petsc_options: Options for the linear solver, without a prefix.
        **misspelt: Any other keyword is refused, with the nearest name.

    Raises:
        ProblemError: For bad input.
        ConvergenceError: If the iteration fails. Its `result` holds the last good level.
    """
    keywords = dict(locals())
    for name in ("problem", "callback", "progress", "misspelt"):
        del keywords[name]
    if callback is not None and not callable(callback):
        raise ProblemError(f"callback must be a function of the level, not {callback!r}.")
    limits = (tol, rtol, bound_tol, bound_rtol, max_dofs)
    if not quantities and all(limit is None for limit in limits):
        keywords["rtol"] = _DEFAULT_RTOL
    settings = Settings.from_keywords(keywords | misspelt)
    is_shown = progress is not False and MPI.COMM_WORLD.rank == 0
    with notices.shown(is_shown):
        run, sequence = _prepare(problem, settings)
    equation = run.algorithm.setup.equation
    comm = equation.comm
    watched = None if callback is None else Watched(comm, callback)
    wants_hint = method == "auto" and not quantities and settings.limits().has_tolerance
    with ExitStack() as stack:
        stack.enter_context(notices.shown(is_shown))
        table = stack.enter_context(
            Progress(progress is not False and comm.rank == 0, degree == "auto")
        )
        table.introduce(describe_conditions(equation))
        if settings.checkpoint is not None:
            stack.enter_context(run.interruption.catching_signals())
        for level in sequence if callback is None else _handed_out(sequence):
            with shared_errors(comm):
                table.add(level, settings.limits().excess(level))
                if wants_hint and level.seconds > _LONG_WAIT and level.stop_reason is None:
                    table.introduce([_ASK_FOR_QUANTITIES])
                    wants_hint = False
            if watched is not None:
                watched(level)
        result = run.history.result()
        table.conclude(result.levels[-1])
        if (
            degree == 2
            and method == "auto"
            and result.dofs > _LONG_RUN
            and settings.limits().has_tolerance
        ):
            table.introduce(['degree="auto" would probably reach this accuracy much faster.'])
        if result.others_may_exist:
            table.introduce([STABILITY[result.stable]])
    primal = run.history.snapshot.primal
    warn_of_low_order(run.algorithm.setup, primal.value, primal.norm)
    if not quantities:  # their error bars hold the geometry's
        warn_of_geometric_error(run.algorithm.setup, result.estimator, run.history.snapshot.norm)
    for name, found in result.quantities.items():
        if found.note and not found.is_accurate:
            warn(comm, f"Quantity {name!r} misses its tolerance. {found.note}", everywhere=True)
    warn_of_unstopped_rates(run.history.snapshot.setup, run.history.snapshot.state)
    if result.stable is False and descend:
        warn(comm, STABILITY[False], everywhere=True)
    if result.stop_reason in ("memory", "resolution", "rounding"):
        warn(comm, f"The run ended early: {EXPLANATIONS[result.stop_reason]}.")
    return result


def iterate(problem: Problem, **options: Any) -> Iterator[Level]:
    """Yield the levels one by one, each with its `solution`.

    It takes the keywords of `solve`, except `callback` and `progress`. Without a limit it goes on
    until the caller stops, which all ranks must do at the same level.
    """
    return _handed_out(_prepare(problem, Settings.from_keywords(options))[1])


def load(path: str | os.PathLike[str], *, comm: Comm = MPI.COMM_WORLD) -> Any:
    """Open what `save` or the command has written, or a checkpoint, on any number of ranks.

    A run in time comes back as an `Evolution`.

    Raises:
        ProblemError: If there is no result, or it is damaged.
    """
    comm = lasting(comm)
    file, header, arrays = read_saved(comm, Path(path))
    if "levels" in header:
        return prepare_for_user(SavedResult(comm, header, arrays))
    from .transient.evolution import loaded  # a stationary run needs none of that folder

    return loaded(comm, file, header, arrays)


def _handed_out(levels: Iterator[Level]) -> Iterator[Level]:
    for level in levels:
        if level.solution is not None:
            prepare_for_user(level.solution)
        yield level


def _prepare(problem: Problem, settings: Settings) -> tuple[Run, Iterator[Level]]:
    if not isinstance(problem, Problem):
        raise ProblemError(f"The first argument must be a Problem, not a {type(problem).__name__}.")
    problem = on_stored_mesh(problem, settings)
    comm = lasting(problem.domain.mesh.comm)
    make_room(comm)
    interruption = Interruption(comm, settings.time_limit)
    with single_threaded():
        straighten = settings.resume and was_straightened(problem, settings.checkpoint)
        earlier = settings.initial if isinstance(settings.initial, Fields) else None
        formula = settings.initial if earlier is None else None
        is_auto = settings.degree == "auto"
        degree = 2 if is_auto else int(settings.degree)
        setup = prepare(
            problem,
            settings.goal,
            degree,
            formula,
            straighten,
            is_auto,
            settings.descend,
            has_own_scales=settings.method == "auto",
            weighs_errors=settings.tol is None and settings.bound_tol is None,
        )
        if is_auto:
            setup = setup.with_degree(
                first_degree(setup, settings.limits())
                if earlier is None
                else degree_of(holder_of(earlier).state.u)
            )
        warn_of_polygons(setup)
        warn_of_default_zero(setup.equation, setup.start)
        method = settings.iteration(setup.equation)
        judge = Judge(settings.limits())
        history = History()
        time_guard = TimeGuard(interruption, history)
        planner = Planner(setup, settings.strategy(), judge, settings.max_memory, time_guard)
        is_judged = settings.limits().has_tolerance or not settings.quantities
        estimator = ErrorEstimator(setup, method.name != "auto", is_judged)
        measurer = None
        if settings.quantities:
            measurer = Measurer(setup, settings.quantities, settings.petsc_options)
        layer_planner = LayerPlanner(setup, settings.uses_layers())
        algorithm = Algorithm(setup, method, estimator, judge, planner, layer_planner, measurer)
        checkpoint = None if settings.checkpoint is None else Checkpoint(settings.checkpoint, setup)
        start: State | None
        if checkpoint is not None and checkpoint.is_to_resume(settings.resume, settings.overwrite):
            start = checkpoint.restore(history, algorithm)
        else:
            sliced = partial(layer_planner.first, setup, settings.limits(), settings.max_memory)
            start = first_state(setup, earlier, sliced)
    run = Run(algorithm, interruption, history, from_result=earlier is not None)
    return run, _saved(run.levels(start), history, checkpoint)


def _saved(
    levels: Iterator[Level], history: History, checkpoint: Checkpoint | None
) -> Iterator[Level]:
    """The levels, each saved before it is handed on. A failure carries the last good one."""
    try:
        for level in levels:
            if checkpoint is not None:
                checkpoint.write(history)
            yield level
    except ConvergenceError as error:
        if history.latest is not None:
            error.result = history.result()
        raise
