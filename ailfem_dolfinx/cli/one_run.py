"""One run of a problem file: from its mesh to its saved results."""

import math
import time
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..adapt.settings import TOLERANCES
from ..api import solve
from ..base.errors import AilfemError, ConvergenceError, ProblemError, printable
from ..base.notices import waiting
from ..base.parallel import Comm, largest, on_root, warn
from ..io.cad.mesh_geometry import meshed_domain
from ..result.outcome import CHECKPOINT
from ..result.progress import EXPLANATIONS
from ..result.records import Level
from ..result.result import Result
from . import line_files
from .bar_levels import BarLevels
from .problem_file import ProblemFile, Task
from .report import Report, certificate_lines
from .report_check import check_request

_KEPT_MESH = "start_mesh"  # the folder, within that of the results, for the mesh of a geometry
NO_TIME = 1e-3  # seconds; `solve` needs a positive limit, and finishes its first level anyway
# The report's error bars are expected to take this many times their level's time; a judgement.
_COST_OF_BARS = 3
_INSIST = "write error_bars = true under [report], and add --resume."
# The stop reasons after which a run could get further.
_RESUMABLE = ("max_dofs", "time_limit", "interrupted", "memory")


@dataclass(frozen=True)
class Finished:
    """A saved run.

    Attributes:
        report: What `[report]` lists; None after an interruption.
        shortfall: The message on why the run has missed its aim, if it has.
    """

    result: Result
    report: Report | None
    shortfall: str | None


@dataclass(frozen=True)
class Run:
    """A problem file with the command's flags.

    Attributes:
        out: The folder for the results, which has been checked.
        may_replace: Whether files in it may be replaced.
        time_limit: The seconds for all that the run does; infinite for no limit.
    """

    comm: Comm
    problem_file: ProblemFile
    arguments: Namespace
    out: Path
    may_replace: bool
    time_limit: float

    def finish(self) -> Finished:
        """Mesh, solve, save, and print the report.

        Raises:
            ConvergenceError: If the iteration fails. Its last good level is saved.
        """
        deadline = time.monotonic() + self.time_limit
        task = self.checked_task()
        options = task.options | {"time_limit": self.seconds_left(deadline)}
        levels = _bar_levels(task)
        try:
            result = self._solved(task, options | {"callback": levels})
        except ConvergenceError as error:
            if error.result is None:
                raise
            self._save(error.result, task, self.arguments.pictures)
            raise ConvergenceError(
                f"{error} The last good level is saved in '{self.out}'."
            ) from None
        if result.stop_reason == "interrupted":  # the user waits, so only what is at hand is saved
            report = None
            self._save(result, task, pictures=False)
        else:
            report = self._report_and_save(result, task, levels, deadline)
        if self.comm.rank == 0 and not self.arguments.quiet:
            lines = [] if report is None else report.lines()
            lines += certificate_lines(result._summary_extras)
            print(*lines, f"The results are in '{self.out}'.", sep="\n", flush=True)
        return Finished(result, report, self._shortfall(result, options))

    def checked_task(self) -> Task:
        """The file's task, with a report that its solution will be able to answer."""
        mesher = partial(
            meshed_domain,
            time_limit=self.time_limit if math.isfinite(self.time_limit) else None,
            progress=not self.arguments.quiet,
            store=self.arguments.out / _KEPT_MESH,  # the runs of a sweep share it
            resumes=self.arguments.resume and on_root(self.comm, (self.out / CHECKPOINT).exists),
        )
        task = self.problem_file.task(mesher)
        check_request(task.report, task.problem, self.arguments.certify, self.problem_file.evolves)
        if not self.may_replace:
            line_files.require_free(self.comm, self.out, task.report.lines)
        return task

    def seconds_left(self, deadline: float) -> float | None:
        """The time limit for the solver, if there is one."""
        return max(self._seconds_until(deadline), NO_TIME) if math.isfinite(deadline) else None

    def _seconds_until(self, deadline: float) -> float:
        """The time that is left, the same on all ranks."""
        return -largest(self.comm, time.monotonic() - deadline)

    def _solved(self, task: Task, options: dict[str, Any]) -> Result:
        """The result of `solve`, which keeps a checkpoint in the folder."""
        return solve(
            task.problem,
            checkpoint=self.out / CHECKPOINT,
            resume=self.arguments.resume,
            overwrite=self.arguments.overwrite,
            progress=not self.arguments.quiet,
            **options,
        )

    def _report_and_save(
        self, result: Result, task: Task, levels: BarLevels | None, deadline: float
    ) -> Report:
        """Save the result with what the file asks for, or without it if that fails."""
        request = task.report
        try:
            with waiting("Computing the report"):
                report = Report(result, task.problem, request)
                result._summary_extras |= report.summary()  # these stay if the bars are interrupted
                if request.error_bars is not False and (request.fluxes or request.points):
                    self._add_bars(report, result, levels, deadline)
                    result._summary_extras |= report.summary()
            if self.arguments.certify:
                with waiting("Computing the guaranteed bound"):
                    result.certify(monotonicity=request.monotonicity)
        finally:
            self._save(result, task, self.arguments.pictures)
        return report

    def _add_bars(
        self, report: Report, result: Result, levels: BarLevels | None, deadline: float
    ) -> None:
        """Give the report error bars, or say why it has none. That never fails a run."""
        last = replace(result.levels[-1], solution=result)
        level = last if levels is None else levels.finest_cheap()
        if level is None or level.solution is None:
            report.remark = f"Error bars would take longer than the run. For them, {_INSIST}"
            return
        if self._seconds_until(deadline) < _seconds_for_bars(result.levels, level.index):
            warn(
                self.comm,
                "The report has no error bars, as the time limit leaves no room for them.",
            )
            return
        try:
            report.add_bars(level.solution)
        except AilfemError as error:
            warn(self.comm, f"The report has no error bars. {error}")
            return
        if level.index < last.index:
            report.remark = (
                f"To save time, these error bars rest on level {level.index}. For narrower ones, "
                f"{_INSIST}"
            )

    def _save(self, result: Result, task: Task, pictures: bool) -> None:
        """Save the result, and the values along the report's lines."""
        if constants := self.problem_file.changed_constants:
            result._summary_extras["constants"] = constants
        try:
            line_files.write_lines(self.comm, self.out, result, task.report.lines)
        finally:
            result.save(self.out, overwrite=True, pictures=pictures, **task.report.names)

    def _shortfall(self, result: Result, options: dict[str, Any]) -> str | None:
        """The message, unless the run has met a tolerance, or `max_dofs` as its only limit."""
        has_tolerance = any(name in options for name in (*TOLERANCES, "quantities"))
        if result.converged or (result.stop_reason == "max_dofs" and not has_tolerance):
            return None
        hint = ", and --resume goes on from it" if result.stop_reason in _RESUMABLE else ""
        return (
            f"The run stopped short of its aim: {EXPLANATIONS[str(result.stop_reason)]}."
            f"{_missed_tolerances(result)} The last level is saved in '{self.out}'{hint}."
        )


def _bar_levels(task: Task) -> BarLevels | None:
    """What chooses the level for the report's error bars, unless it is known beforehand."""
    request = task.report
    count = (len(request.fluxes) + len(request.points)) * task.problem.components
    # A run for quantities has solved in the next degree on each level, so once more is cheap.
    if not count or request.error_bars is not None or "quantities" in task.options:
        return None
    return BarLevels(task.problem.domain.mesh.topology.dim, count)


def _seconds_for_bars(levels: Sequence[Level], index: int) -> float:
    """The time to allow for error bars on a level. Like the first level, they may compile forms."""
    own = levels[index].seconds - (levels[index - 1].seconds if index else 0)
    return max(_COST_OF_BARS * own, levels[0].seconds)


def _missed_tolerances(result: Result) -> str:
    """A sentence for each quantity that is not accurate enough, each after a space."""
    sentences = ""
    for name, found in result.quantities.items():
        if math.isinf(found.error):
            sentences += f" '{printable(name)}' has no error bar."
        elif not found.is_accurate:
            sentences += (
                f" The error bar of '{printable(name)}' is {found.error:.3g}, and its tolerance "
                f"{found.tolerance:.3g}."
            )
    return sentences


def checked_limit(limit: float | None) -> float:
    """A time limit in seconds, which is infinite if there is none."""
    if limit is not None and not limit > 0:
        raise ProblemError(f"time_limit must be a positive number, not {limit!r}.")
    return math.inf if limit is None else limit
