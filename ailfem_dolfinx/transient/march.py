"""One pass from time zero to the last requested time.

The scout chooses each step and each mesh. The solution follows it in the next higher degree, with
two steps for each of the scout's. Neither ever takes values from the other. So their difference
holds all that the scout's errors have added up to, and stands for the solution's smaller error.
"""

from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from .. import tuning
from ..base import simplex
from ..base.errors import ProblemError
from ..base.parallel import Array, largest, reduced
from ..checks.plausibility import beyond_range
from .course import Control, Course, Stuck
from .gauges import Gauges, Shared
from .indicators import expansion_errors, sure_range
from .instant import Instant
from .meshing import Mesher
from .noise import rounding_noise
from .output import Output
from .record import Reading, Record, span_of
from .scanning import LEAST_WIDTH
from .scout import Scout, Stride
from .stepper import Moment, Stepper

# Where the solution cannot take the scout's step in two, it tries these many.
_SUBSTEPS = (2, 8, 64)
# A front of melting has a kink, at which the solution gains less over the scout. A margin.
_BESIDE_PEAK = 2
# Where disturbances grow, so does the iteration's error. The solution has this share of the
# scout's, or their difference would not show it.
_ITERATION_SHARE = 0.05
# A state is good while its error is below this share of the span so far.
_GOOD = 0.05
# The pilot's tolerance, and the most steps that it takes for each piece of the schedule.
_PILOT_RTOL = 0.2
_PILOT_STEPS = 12
# It shows no progress, so it ends after this many pieces. Too small a span only costs time.
_PILOT_PIECES = 200
# The mesh that shows the initial values is refined at most this often, up to so many unknowns.
_REFINEMENTS_TO_SHOW = 10
_DOFS_TO_SHOW = 20_000
# Coarse signs, such as that of the diffusion, are checked after this many steps.
_STEPS_PER_CHECK = 20


def expected_spans(course: Course) -> Array:
    """By component, a share of the span that a quick, rough run finds.

    Without it, a solution that starts as a constant would be held to its first tiny changes.
    """
    floor = np.zeros(len(course.model.stores))
    control = Control(_PILOT_RTOL, start_up=1.0, floor=floor)
    if course.model.is_autonomous:
        course = replace(course, schedule=course.schedule.whole())
    with closing(Scout(course, control, None, is_pilot=True)) as pilot, suppress(Stuck):
        course.start.moment(pilot.stepper, 0.0, _PILOT_RTOL)
        low, high = course.start.stored_range
        if (high - low > span_of(low, high) / 2).all():
            return floor
        for piece, end in enumerate(course.schedule.ends[:_PILOT_PIECES]):
            for _ in range(_PILOT_STEPS):
                if pilot.advance(piece).end == end:
                    break
            else:
                raise Stuck
    return tuning.TRUST_IN_PILOT * span_of(control.low, control.high)


class March:
    """A pass. `close` it on all ranks.

    Args:
        moments: The scout's and the solution's, to go on from.
    """

    def __init__(
        self,
        course: Course,
        control: Control,
        gauges: Gauges,
        record: Record,
        moments: tuple[Moment, Moment] | None,
    ) -> None:
        self._course = course
        self._model = course.model
        self._gauges = gauges
        self.record = record
        self.scout = Scout(course, control, moments and moments[0])
        self.moment = moments and moments[1]
        self.pair = moments
        self._stepper: Stepper | None = None
        self._good: tuple[Moment, Reading, Array, float] | None = None
        self._latest: tuple[Moment, Reading, Array, float] | None = None

    def close(self) -> None:
        """Destroy the matrices."""
        self.scout.close()
        if self._stepper is not None:
            self._stepper.close()

    def latest(self, only_good: bool = False) -> Instant | None:
        """The solution after the last step, or after the last one with a moderate error."""
        state = self._good if only_good else self._latest
        return state and Instant.of(self._model, *state)

    def shared_errors(self) -> Array:
        """By component, how far hidden data or the blur may have moved both solutions."""
        return np.maximum(self.scout.control.hidden, self._model.contents.blurred_by())

    def steps(self, output: Output) -> Iterator[Reading]:
        """Take the steps that are left, and yield after each."""
        schedule = self._course.schedule
        record = self.record
        if not record.readings and record.times[0] == 0:
            shown = self._initial_solution()
            record.readings.append(shown[1])
            output.add_solution(Instant.of(self._model, *shown))
        time = self.moment.time if self.moment else 0.0
        # A resumed run may have found a switch at a time that differs by rounding.
        for piece in range(
            np.searchsorted(schedule.ends, time * (1 + 10 * LEAST_WIDTH), "right"),
            len(schedule.ends),
        ):
            while time < schedule.ends[piece]:
                stride = self.scout.advance(piece)
                is_requested = stride.end == schedule.ends[piece] and self._is_due(piece)
                reading = self._followed(stride, is_requested)
                time = stride.end
                output.add_step(record.add_step(reading))
                while time == schedule.ends[piece] and self._is_due(piece):
                    assert self._latest is not None
                    requested = replace(reading, time=record.times[len(record.readings)])
                    record.readings.append(requested)
                    moment, _, errors, width = self._latest
                    output.add_solution(Instant.of(self._model, moment, requested, errors, width))
                yield reading

    def _is_due(self, piece: int) -> bool:
        due = self._course.schedule.due[len(self.record.readings) :]
        return len(due) > 0 and due[0] <= piece + 1

    def _followed(self, stride: Stride, is_requested: bool) -> Reading:
        """Let the solution take the scout's step, and compare the two."""
        scout = self.scout
        if self._stepper is None or self._stepper.grid is not scout.mesh.grid:
            if self._stepper is not None:
                self._stepper.close()
            self._stepper = Stepper(self._model.fine, scout.mesh, scout.stepper)
        stepper = self._stepper
        stepper.discrete.regularise(scout.stepper.discrete.state.regularisation_width / 4)
        if self.moment is None:
            start = self._course.start.moment(stepper, stride.begin, scout.control.rtol)[0]
            self._cover(*self._course.start.stored_range)
            self._model.contents.blur(stride.blur)
        else:
            start = self.moment.on(stepper.grid)
        start = start if start.time == stride.begin else replace(start, time=stride.begin)
        self.moment = moment = self._substeps(stepper, start, stride)
        assert scout.moment is not None
        self.pair = scout.moment, moment
        if self.record.steps % _STEPS_PER_CHECK == 0 and (
            self.record.steps == 0 or not self._model.is_affine
        ):
            stepper.discrete.blame_input()
        self._latest = self._compared(scout.stepper, stepper, moment, is_requested)
        reading = self._latest[1]
        low, high = sure_range(stepper, moment.values)
        self._cover(low + reading.errors, high - reading.errors)
        accuracy = float(np.max(reading.errors / scout.control.scales(low, high)))
        if accuracy <= _GOOD:
            self._good = self._latest
        if is_requested:
            noise = rounding_noise(stepper, self._course.schedule.ends[-1]) / self.record.rtol
            self._cover(low, low + noise, noise > 0)
            if fault := beyond_range(stepper.discrete, accuracy + self.record.rtol):
                raise ProblemError(f"At time {moment.time:.6g}: {fault[1]}")
        return reading

    def _substeps(self, stepper: Stepper, start: Moment, stride: Stride) -> Moment:
        tolerance = stride.tolerance
        if self._model.may_grow:
            tolerance = replace(tolerance, share=_ITERATION_SHARE * tolerance.share)
        for count in _SUBSTEPS:
            moment = start
            for end in np.linspace(stride.begin, stride.end, count + 1)[1:].tolist():
                trial = stepper.step(moment, end, stride.scheme, tolerance)
                if trial is None:
                    break
                moment = trial.moment
            else:
                return moment
        raise Stuck

    def _compared(
        self, coarse: Stepper, fine: Stepper, moment: Moment, is_requested: bool
    ) -> tuple[Moment, Reading, Array, float]:
        """The arguments of `Instant.of` for the fine stepper's solution."""
        nodes = simplex.nodes(fine.grid.dimension, fine.stage.degree)
        raising = simplex.basis_values(coarse.stage.degree, nodes[:, 1:])
        differences = np.abs(moment.values - simplex.applied(raising, coarse.values())).max(axis=1)
        if self._model.contents.tables:
            differences *= _BESIDE_PEAK
        if (weights := self.scout.inspector.weights) is not None:
            differences *= weights[:, None]
        errors = reduced(self._model.comm, differences.max(axis=0, initial=0), MPI.MAX)
        state = fine.discrete.state
        shared = Shared(self.shared_errors(), self._course.hidden.missed_loads)
        if moment.time == 0:
            shared = Shared(0 * shared.of_values, 0 * shared.of_loads)
        measured = self._gauges(coarse, fine, shared, is_requested)
        if is_requested and moment.time > 0:
            gaps = self.scout.control.gaps
            gaps |= {name: max(gap, gaps.get(name, 0)) for name, gap in self._gauges.gaps.items()}
        reading = Reading(moment.time, state.dofs, errors.tolist(), measured)
        return moment, reading, differences.max(axis=1), state.regularisation_width

    def _cover(self, low: Array, high: Array, among: Array | bool = True) -> None:
        self.record.low = np.minimum(self.record.low, np.where(among, low, np.inf))
        self.record.high = np.maximum(self.record.high, np.where(among, high, -np.inf))

    def _initial_solution(self) -> tuple[Moment, Reading, Array, float]:
        """The initial values on a mesh of their own, which follows a jump in them only roughly."""
        model = self._model
        mesher = Mesher(model.steady, model.coarse.degree)
        mesh = self._course.start.mesh(mesher)
        for remaining in reversed(range(_REFINEMENTS_TO_SHOW + 1)):
            coarse = Stepper(model.coarse, mesh)
            moment, (low, high) = self._course.start.moment(coarse, 0.0, _PILOT_RTOL)
            coarse.set_values(moment.values)
            allowed = self.record.rtol * span_of(low, high)
            errors = expansion_errors(moment.values, mesh.grid.dimension)
            excess = (np.maximum(errors, self._course.start.misfits) / allowed).max(axis=1)
            is_done = largest(model.comm, excess) <= 1 or coarse.discrete.state.dofs > _DOFS_TO_SHOW
            if is_done or not remaining:
                break
            mesh = mesher.refined(mesh, np.minimum(excess, 10)) or mesh
        fine = Stepper(model.fine, mesh, coarse)
        for stepper in (coarse, fine):
            guess = self._course.start.moment(stepper, 0.0, _PILOT_RTOL)[0].values
            is_smooth = (self._course.start.misfits <= allowed)[:, None]
            stepper.set_values(np.where(is_smooth, self._course.start.polynomials, guess))
        coarse.history[:] = fine.history[:] = 0
        values = fine.values()
        moment = Moment(0.0, mesh.grid, values, np.zeros_like(values), values)
        return self._compared(coarse, fine, moment, True)
