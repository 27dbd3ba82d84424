"""One run of a problem file with a `[time]` table."""

import time
from typing import Any

from .. import quantities
from ..base.errors import ConvergenceError, ProblemError, printable
from ..problem.quantity import Quantity
from ..transient.api import evolve
from ..transient.evolution import Evolution
from ..transient.record import EXPLANATIONS
from . import line_files
from .domain_table import key_of
from .one_run import Run
from .problem_file import Task


def finish_in_time(run: Run) -> None:
    """Mesh, evolve, save, and print the quantities at the last time.

    Raises:
        ConvergenceError: If the run missed its aim. What it has reached is saved.
    """
    arguments = run.arguments
    if arguments.certify:
        raise ProblemError("There is no guaranteed bound in time. Leave --certify out.")
    deadline = time.monotonic() + run.time_limit
    task = run.checked_task()
    options: dict[str, Any] = task.options | {"time_limit": run.seconds_left(deadline)}
    options["quantities"] = _reported(task) | options.get("quantities", {})
    animation = options.pop("animation")
    flags = {"resume": arguments.resume, "overwrite": arguments.overwrite}
    try:
        result = evolve(task.problem, out=run.out, progress=not arguments.quiet, **flags, **options)
    except ConvergenceError as error:
        if error.result is None:
            raise
        _save(run, task, error.result, animation)
        raise ConvergenceError(f"{error} The run up to then is saved in '{run.out}'.") from None
    _save(run, task, result, animation)
    if run.comm.rank == 0 and not arguments.quiet:
        print(f"The results are in '{run.out}'.", flush=True)
    if not result.converged:
        can_go_on = result.stop_reason in ("time_limit", "interrupted")
        raise ConvergenceError(
            f"The run stopped short of its aim: {EXPLANATIONS[result.stop_reason]}. It is saved in "
            f"'{run.out}' up to time {result.last.time:.6g}"
            + (", and --resume goes on from there." if can_go_on else ".")
        )


def _reported(task: Task) -> dict[str, Quantity]:
    """The fluxes and points of `[report]`, as quantities to record."""
    problem = task.problem
    found = {}
    for i in range(problem.components):
        field = "u" if problem.components == 1 else f"u[{i}]"
        for title, parts in task.report.fluxes.items():
            name = f"flux{'' if field == 'u' else f' of {field}'} through {printable(title)}"
            found[name] = quantities.flux(key_of(parts, problem.domain.facet_names), component=i)
        for point in task.report.points:
            found[f"{field} at {point.title}"] = quantities.value(point.coordinates, component=i)
    return found


def _save(run: Run, task: Task, result: Evolution, animation: bool) -> None:
    """Add the report, the pictures and the lines to what the run has written."""
    if constants := run.problem_file.changed_constants:
        result._summary_extras["constants"] = constants
    has_time = result.stop_reason != "interrupted"  # else the user waits
    options: dict[str, Any] = {"pictures": run.arguments.pictures and has_time, **task.report.names}
    try:
        line_files.write_lines(run.comm, run.out, result.last, task.report.lines)
    finally:
        result.save(run.out, animation=animation and has_time, **options)
