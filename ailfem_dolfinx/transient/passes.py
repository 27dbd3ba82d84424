"""A run in time: a pass, and tighter ones while its estimated error misses the tolerance."""

import math
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from .. import tuning
from ..adapt.checkpoint import is_to_resume
from ..adapt.interruption import Interruption
from ..base.communicators import lasting
from ..base.errors import ConvergenceError, ProblemError
from ..base.parallel import on_root, shared_errors, warn
from ..checks.geometry import warn_of_polygons
from ..checks.preparation import prepare
from ..checks.probing import warn_of_default_zero
from ..fem.memory import affordable_cells
from ..io.writers import folder
from ..io.writers.files import write_summary
from ..problem.problem import Problem
from ..result.fields import Fields
from ..result.keeping import make_room
from .checkpoint import Checkpoint, stored_degree
from .course import Control, Course, Halted, Stuck
from .evolution import Evolution
from .gauges import Gauges
from .hidden import HiddenData
from .indicators import JUMP_RADIUS
from .instant import Instant
from .march import March, expected_spans
from .model import Model
from .output import Output
from .progress import Progress
from .record import EXPLANATIONS, Record
from .schedule import find_schedule
from .settings import LEAST_DEGREE, Settings
from .start import Start
from .thresholds import Thresholds

_MOST_PASSES = 6
# A pass is tighter than the one before by at most this factor, and than rtol by at most that.
_MOST_TIGHTENING = 100
_TIGHTEST = 1e-5
# A resumed run starts anew if its mesh was kept small, and may now be this many times larger.
_MORE_ROOM = 1.2
# The time of a blow-up is uncertain by up to this many times the tolerance, as a share of it.
_UNCERTAIN = 30
# A run holds two solutions, their stages, and factors: this many times a stationary level's memory.
_MEMORY_FACTOR = 4


class Run:
    """Creating it checks the problem and the paths, and reads any checkpoint."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._settings = settings
        self._comm = comm = lasting(problem.domain.mesh.comm)
        self._began = time.monotonic()
        self.interruption = Interruption(comm, settings.time_limit)
        make_room(comm)
        self._has_result = False
        self.course = self._course_of(problem)
        self._gauges = Gauges(self.course.model, settings.quantities, settings.rtol)
        self._out = None if settings.out is None else Path(settings.out)
        self._frames = self._out
        self.checkpoint = None
        self._resumes = False
        if (path := settings.checkpoint_path) is not None:
            self._frames = frames = self._out or path.with_name(f"{path.name}.solutions")
            self._resumes = is_to_resume(comm, path, settings.resume, settings.overwrite)
            # A run that was killed before its first checkpoint may have left files too.
            folder.check(comm, frames, settings.overwrite or self._resumes or self._was_begun())
            self.checkpoint = Checkpoint(path, frames, self.course, self._gauges)
            self._path = path

    def finish(self, progress: Progress) -> Evolution:
        """Take the passes."""
        settings = self._settings
        record = self._new_record(1)
        moments = last = None
        if self.checkpoint is not None and self._resumes:
            record, control, moments, last = self.checkpoint.restore(record)
            self._began -= record.seconds
            self._has_result = True
            if control.cap == "size" and self.course.most_cells > _MORE_ROOM * control.capped_at:
                control = Control(control.rtol, control.start_up, control.floor)
                record = self._new_record(record.passes + 1)
                moments = last = None
                self._has_result = False
        else:
            start_up = tuning.START_UP_WITH_QUANTITIES if settings.quantities else tuning.START_UP
            control = Control(settings.rtol, start_up, expected_spans(self.course))
        while True:
            self._make_way(is_anew=moments is None)
            output = Output(self.course.model, record, self._frames, self._out is not None)
            with closing(March(self.course, control, self._gauges, record, moments)) as march:
                last = self._marched(march, output, progress, last)
            if record.stop_reason is not None:
                return self._concluded(march, output, last, progress)
            if len(record.readings) < len(record.times):
                progress.say("The solution blows up near a requested time, so the run starts anew.")
                control = Control(control.rtol / _UNCERTAIN, control.start_up, control.floor)
            else:
                excess = record.excess(settings.quantities)
                progress.say(
                    f"The error is {excess:.2g} times its tolerance, so the run starts anew."
                )
                control = self._tightened(march, excess)
            record = self._new_record(record.passes + 1)
            moments = last = None
            self._has_result = False

    def _course_of(self, problem: Problem) -> Course:
        settings = self._settings
        if problem.capacity is None:
            raise ProblemError(
                "A run in time needs the factor of du/dt. Give the problem a capacity, such as "
                "the density times the specific heat, or 1."
            )
        if problem.mean is not None:
            raise ProblemError(
                "mean fixes the constant of a steady state; in time, initial does. Remove mean, "
                "and write dirichlet={} for an insulated body."
            )
        degree = settings.chosen_degree(problem)
        if settings.degree == "auto" and settings.resume:
            degree = stored_degree(self._comm, settings.checkpoint_path) or degree
        if settings.degree not in ("auto", degree):
            warn(self._comm, f"A run in time needs at least degree {LEAST_DEGREE}, and takes that.")
        earlier = settings.initial if isinstance(settings.initial, Fields) else None
        formula = settings.initial if earlier is None else None
        if isinstance(formula, Evolution):
            raise ProblemError(
                "initial is a whole run. Give one of its solutions, such as its last."
            )
        setup = prepare(problem, None, degree, formula, descend=False, evolves=True)
        warn_of_polygons(setup)
        warn_of_default_zero(setup.equation, setup.start)
        model = Model(setup)
        start = Start(model, earlier, next(time for time in settings.times if time > 0))
        schedule = find_schedule(
            setup, np.array(settings.times), settings.rtol, start.rough_range()
        )
        dimension = setup.equation.dimension
        per_cell = setup.equation.components * degree**dimension / math.factorial(dimension)
        most_cells = affordable_cells(setup.equation)(degree) / _MEMORY_FACTOR
        self._limit = "memory"
        if settings.max_dofs is not None and settings.max_dofs / per_cell < most_cells:
            most_cells = settings.max_dofs / per_cell
            self._limit = "max_dofs"
        return Course(
            model, start, schedule, HiddenData(model), Thresholds(model), most_cells, self._poll
        )

    def _was_begun(self) -> bool:
        """Whether the run is to resume, and its folder holds no finished result."""
        summary = Path(self._frames or "", "summary.json")
        return self._settings.resume and not on_root(self._comm, summary.exists)

    def _make_way(self, is_anew: bool) -> None:
        """Remove the files that a pass outdates: first the checkpoint, which names the rest."""
        if (frames := self._frames) is None:
            return

        def remove() -> None:
            if is_anew:
                self._path.unlink(missing_ok=True)
                folder.clear(frames)
            folder.clear(frames, but_series=True)

        on_root(self._comm, remove)

    def _new_record(self, passes: int) -> Record:
        settings = self._settings
        nothing = np.full(self.course.model.equation.components, np.inf)
        names = list(settings.quantities)
        return Record(settings.times, settings.rtol, names, nothing, -nothing, passes=passes)

    def _poll(self) -> None:
        """End the run if that is asked for, once it has a step to show."""
        if self._has_result and (reason := self.interruption.reason()):
            raise Halted(reason)

    def _marched(
        self, march: March, output: Output, progress: Progress, last: Instant | None
    ) -> Instant:
        """Take a pass, and give its record a stop reason unless another pass is to follow."""
        record = march.record
        try:
            for reading in march.steps(output):
                self._has_result = True
                record.seconds = time.monotonic() - self._began
                with shared_errors(self._comm):
                    progress.add(reading, record)
                if self.checkpoint is not None and self.checkpoint.is_due():
                    self.checkpoint.write(march)
            record.stop_reason = self._verdict(march)
        except Halted as halted:
            record.stop_reason = str(halted)
        except Stuck:
            if not self._may_get_further(march):
                raise self._failure(march, output, last) from None
        if self.checkpoint is not None:
            self.checkpoint.write(march)
        last = march.latest() or last
        assert last is not None
        return last

    def _may_get_further(self, march: March) -> bool:
        """Whether a tighter pass may find that a blow-up comes only after a requested time."""
        scout = march.scout
        record = march.record
        if scout.moment is None or not scout.has_run_away() or record.passes >= _MOST_PASSES:
            return False
        return record.times[len(record.readings)] < scout.moment.time * (
            1 + _UNCERTAIN * scout.control.rtol
        )

    def _verdict(self, march: March) -> str | None:
        record = march.record
        control = march.scout.control
        excess = record.excess(self._settings.quantities)
        if control.cap:
            return self._limit if control.cap == "size" else "accuracy"
        if excess <= 1:
            return "rtol"
        is_hopeless = record.passes >= _MOST_PASSES or not math.isfinite(excess)
        # No pass helps an integral that has run out of pieces.
        is_hopeless |= record.seen_excess(control.gaps) <= 1 and not march.shared_errors().any()
        if is_hopeless or control.rtol < max(_TIGHTEST * record.rtol, 1e-12):
            return "accuracy"
        return self.interruption.reason()

    def _tightened(self, march: March, excess: float) -> Control:
        """The next pass's control. A scale that was too large explains a part of the excess."""
        control = march.scout.control
        record = march.record
        ceiling = control.ceiling
        if (seen := record.seen_excess(control.gaps)) < excess:
            shared = march.shared_errors()
            lowering = min(excess / tuning.AIM_OF_REPEAT, _MOST_TIGHTENING**2)
            ceiling = np.where(shared > 0, shared / lowering, ceiling)
        if seen <= 1:
            return Control(control.rtol, control.start_up, record.span, ceiling=ceiling)
        too_large = np.max(control.scales(record.low, record.high) / record.span)
        factor = min(float(seen / too_large) / tuning.AIM_OF_REPEAT, _MOST_TIGHTENING)
        factor = max(factor, 1.5 ** (record.passes - 1))
        return Control(
            control.rtol / factor, control.start_up / factor, record.span, ceiling=ceiling
        )

    def _failure(self, march: March, output: Output, earlier: Instant | None) -> ConvergenceError:
        """The error for a run that finds no next step, with the run up to its last good state."""
        scout = march.scout
        record = march.record
        if scout.moment is not None:
            scout.stepper.set_values(scout.moment.on(scout.mesh.grid).values)
        else:
            scout.stepper.set_values(
                self.course.start.moment(scout.stepper, 0.0, record.rtol)[0].values
            )
        now = scout.moment.time if scout.moment else 0.0
        least, most = scout.stepper.discrete.extremes()
        last = march.latest(only_good=True) or earlier
        scout.stepper.set_time(now + 10 * scout.control.length)  # where the last try has ended
        scout.stepper.discrete.blame_input()
        has_blown_up = last is not None and scout.has_run_away()
        where = f"at about time {now:.4g}, where u lies between {least:.4g} and {most:.4g}"
        error = ConvergenceError(
            f"The solution blows up {where}. End the run before that, or limit the reaction."
            if has_blown_up
            else f"No step is short enough {where}. Look for a law that is undefined or jumps "
            "there, and give u_range if it holds only for some u. A component without capacity "
            "may have lost its solution, or need a better initial."
        )
        if last is not None:
            record.stop_reason = "failed"
            error.result = Evolution(record, output.solutions, last, self.course.model.equation)
        return error

    def _concluded(
        self, march: March, output: Output, last: Instant, progress: Progress
    ) -> Evolution:
        record = march.record
        comm = self._comm
        if self._out is not None:
            write_summary(comm, self._out, record.summary())
        with shared_errors(comm):
            progress.conclude(record)
        if march.scout.control.has_jumps:
            share = JUMP_RADIUS[self.course.model.equation.dimension]
            warn(
                comm,
                "The dirichlet values jump along the boundary, and no mesh follows that. So rtol "
                f"does not hold within {share * self.course.model.steady.start.diameter:.2g} of "
                "the jumps. Make the values agree there, or use a film coefficient.",
                everywhere=True,
            )
        if record.stop_reason in ("memory", "accuracy"):
            warn(
                comm,
                f"The run misses its tolerance: {EXPLANATIONS[record.stop_reason]}.",
                everywhere=True,
            )
        return Evolution(record, output.solutions, last, self.course.model.equation)
