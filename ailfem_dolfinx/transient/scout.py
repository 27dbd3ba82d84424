"""The scout goes ahead in a lower degree, and chooses the steps and the meshes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import tuning
from ..base.parallel import Array, largest
from ..mesh.state import State
from .course import USUAL_OVERHEAD, Control, Course, Stuck
from .growth import most_growth
from .indicators import sure_range
from .inspection import SAFETY, Attempt, Inspector
from .meshing import Mesher
from .newton import Tolerance
from .noise import rounding_noise
from .schemes import ESDIRK, EULER, Scheme
from .stepper import Moment, Stepper

# The iteration's error in a stage, as a share of the tolerance.
_NEWTON_SHARE = 0.02
# The chords of `u_range`, and the blur of a latent peak, have this share of the tolerance as width.
_CHORD_SHARE = 0.1
# No step is shorter than this share of the time.
_SHORTEST_STEP = 1e-12
# Beside changes that do not die away, steps grow by at most this factor, so that they see them.
_WHILE_GROWING = 4
# A step gets at most this many meshes.
_MOST_REFINEMENTS = 100
# A solution runs away if its range grows this many times faster than the time does.
_RUNNING_AWAY = 30


@dataclass(frozen=True)
class Stride:
    """An accepted step, with the tolerance of its stages and the blur of latent peaks."""

    begin: float
    end: float
    scheme: Scheme
    tolerance: Tolerance
    blur: Array


class Scout:
    """Takes steps whose errors in time and space are below a tolerance. `close` it on all ranks.

    Args:
        moment: Its state after the last step; None before the first.
        is_pilot: Whether to take Euler's steps, and as long as they can be solved.
    """

    def __init__(
        self, course: Course, control: Control, moment: Moment | None, is_pilot: bool = False
    ) -> None:
        self._course = course
        self._model = model = course.model
        self.control = control
        self.moment = moment
        self._is_pilot = is_pilot
        # Otherwise no narrow source and no thin layer can arise after the start.
        self._may_surprise = not (model.is_affine and model.is_autonomous)
        self._mesher = Mesher(model.steady, model.coarse.degree)
        self.mesh = self._mesher.wrapped(moment.grid) if moment else course.start.mesh(self._mesher)
        self.stepper = Stepper(model.coarse, self.mesh)
        self.inspector = Inspector(course, control, self.stepper)
        # On the present mesh: the last accepted state, and the cells' recent excess.
        self._carried: Moment | None = None
        self._excess: Array | None = None
        self._is_rebuilt = False
        self._widening = 0.0
        self._growth: float | None = None
        self._last_length = control.length
        self._enclosed_at = 0.0
        self._unenclosed_steps = tuning.STEPS_PER_ENCLOSURE

    def close(self) -> None:
        """Destroy the matrices."""
        self.stepper.close()

    def has_run_away(self) -> bool:
        """Whether the range of `u` has grown in the last step as if its time were up."""
        return self._widening > _RUNNING_AWAY

    def advance(self, piece: int) -> Stride:
        """Take a step within a piece of the schedule."""
        schedule = self._course.schedule
        stretch = schedule.stretch(piece)
        opening, stop = float(schedule.starts[piece]), float(schedule.ends[piece])
        begin = max(self.moment.time if self.moment else 0.0, opening)
        is_fresh = begin == opening and schedule.is_fresh[piece]
        scheme = EULER if is_fresh or self._is_pilot else ESDIRK
        self._coarsen()
        if is_fresh:
            self._choose_first_length(begin, stretch[1])
        refinements = 0
        has_failed = False
        while True:
            self._course.poll()
            end = self._end_of_step(begin, stop)
            start = self._start_at(begin)
            tolerance = self._stage_tolerance()
            if (trial := self.stepper.step(start, end, scheme, tolerance)) is None:
                self.stepper.set_values(start.values)  # the last iterate may be anything
                self._allow_for_noise(tolerance)
                self._shorten(begin, (end - begin) / 4, stretch[1])
                has_failed = True
                continue
            if is_fresh:
                tolerance = self._allow_for_noise(tolerance)
            low, high = sure_range(self.stepper, trial.moment.values)
            is_at_edge = (begin == opening or end == stop) and self._may_surprise
            encloses = is_fresh or is_at_edge or self._is_to_enclose(stretch[0], end)
            scales = self.control.scales(low, high)
            is_moved = self.moment is not None and self.moment.grid is not self.mesh.grid
            grace = self._last_length * is_moved
            before = None if is_fresh else self._growth
            attempt = Attempt(
                trial, scheme, start, stretch, scales, not self.moment, encloses, grace, before
            )
            laws = self.inspector.laws()
            excess = self.inspector.excess(attempt, laws)
            factor = math.inf if self._is_pilot else self.inspector.lengthening(attempt, laws)
            # A step that is far too long would have its mesh refined for a wrong solution.
            is_coarse = largest(self._model.comm, excess) > 1 and factor > 0.5
            is_refined = is_coarse and self._refine(excess, refinements)
            refinements += is_refined
            if factor < SAFETY:
                self._shorten(begin, (end - begin) * max(factor, 0.1), stretch[1])
            elif not is_refined:
                self._accept(attempt, excess, low, high)
                self._growth = laws.growth
                if has_failed:  # the next step would fail again
                    factor = min(factor, tuning.LEAST_STEP_GROWTH)
                self._choose_next_length(end - begin, factor, laws.pace, was_cut=end == stop)
                return Stride(begin, end, scheme, tolerance, self._blur)

    def _start_at(self, time: float) -> Moment:
        """The last accepted state on the present mesh. It may have a gap at a switch to cross."""
        control = self.control
        carried = self._carried
        if carried is None and self.moment is not None:
            carried = self.moment.on(self.mesh.grid)
        elif carried is None:
            carried, self._guessed = self._course.start.moment(self.stepper, time, control.rtol)
            control.low, control.high = self._course.start.stored_range
        self._carried = carried if carried.time == time else replace(carried, time=time)
        return self._carried

    def _stage_tolerance(self) -> Tolerance:
        control = self.control
        scales = control.scales(*((control.low, control.high) if self.moment else self._guessed))
        self.stepper.discrete.regularise(_CHORD_SHARE * control.rtol * float(scales.min()))
        self._blur = np.minimum(_CHORD_SHARE * control.rtol * scales, control.ceiling)
        self._model.contents.blur(self._blur)
        return Tolerance(_NEWTON_SHARE * control.rtol, scales)

    def _allow_for_noise(self, tolerance: Tolerance) -> Tolerance:
        control = self.control
        noise = rounding_noise(self.stepper, self._course.schedule.ends[-1])
        control.noise = np.maximum(control.noise, noise / control.rtol)
        return replace(tolerance, scales=np.maximum(tolerance.scales, control.noise))

    def _end_of_step(self, begin: float, stop: float) -> float:
        """Steps divide what is left of a piece evenly, so that they can share a matrix."""
        count = math.ceil((stop - begin) / self.control.length - 0.05)
        return stop if count <= 1 else begin + (stop - begin) / count

    def _is_to_enclose(self, fresh: float, end: float) -> bool:
        has_doubled = end - fresh > 2 * (self._enclosed_at - fresh)
        return has_doubled or self._unenclosed_steps >= tuning.STEPS_PER_ENCLOSURE

    def _choose_first_length(self, begin: float, last: float) -> None:
        self.stepper.set_values(self._start_at(begin).values)
        self.stepper.set_time(begin)
        length = tuning.FIRST_STEP * (last - begin)
        if (pace := self.inspector.laws().pace) > 0 and not self._is_pilot:
            length = min(length, most_growth(self.control.rtol) / pace / _WHILE_GROWING)
        self.control.length = max(length, _SHORTEST_STEP * begin)

    def _choose_next_length(self, length: float, factor: float, pace: float, was_cut: bool) -> None:
        control = self.control
        most = (
            _WHILE_GROWING
            if self._model.may_grow or pace * length > 0.1
            else tuning.MOST_STEP_GROWTH
        )
        if factor >= tuning.LEAST_STEP_GROWTH:
            control.length = max(length * min(factor, most), control.length if was_cut else 0)
        else:
            control.length = length * (1 if factor > 0.95 else factor)

    def _shorten(self, begin: float, length: float, last: float) -> None:
        self.control.length = length
        if length < _SHORTEST_STEP * max(begin, _SHORTEST_STEP**0.5 * last):
            raise Stuck

    def _refine(self, excess: Array, refinements: int) -> bool:
        finer = None
        has_room = self.mesh.grid.global_cell_count < self._course.most_cells
        if has_room and refinements < _MOST_REFINEMENTS:
            finer = self._mesher.refined(self.mesh, excess)
        if finer is None:
            self.control.cap = "resolution" if has_room else "size"
            self.control.capped_at = self._course.most_cells
        else:
            self._use(finer)
        return finer is not None

    def _coarsen(self) -> None:
        """Make the mesh anew if that saves enough. The last try tells how much it would."""
        if self._excess is None:
            return
        control = self.control
        count = self.mesh.grid.global_cell_count
        needed = self._mesher.needed_cells(self.mesh.grid, self._excess)
        if self._is_rebuilt:
            control.overhead = count / needed
            self._is_rebuilt = False
        wanted = max(control.overhead * needed, self._model.steady.start.cell_count)
        control.overhead += tuning.FADING_OF_OVERHEAD * (USUAL_OVERHEAD - control.overhead)
        if count > tuning.SURPLUS_OF_CELLS * wanted + tuning.FEWEST_SPARED_CELLS:
            coarser = self._mesher.coarsened(self.mesh.grid, self._excess)
            self._is_rebuilt = True
            if coarser.grid.global_cell_count < tuning.WORTHWHILE_COARSENING * count:
                self._use(coarser)

    def _use(self, mesh: State) -> None:
        self.stepper.close()
        self.mesh = mesh
        self.stepper = Stepper(self._model.coarse, mesh)
        self.inspector = Inspector(self._course, self.control, self.stepper)
        self._carried = self._excess = None

    def _accept(self, attempt: Attempt, excess: Array, low: Array, high: Array) -> None:
        control = self.control
        self.moment = self._carried = attempt.trial.moment
        self._last_length = max(self.moment.time - attempt.start.time, self._last_length / 2)
        self._unenclosed_steps = 0 if attempt.encloses else self._unenclosed_steps + 1
        if attempt.encloses:
            self._enclosed_at = self.moment.time
        self._excess = excess if self._excess is None else np.maximum(excess, self._excess / 4)
        widening = float(np.max(attempt.scales / control.scales(control.low, control.high))) - 1
        self._widening = (
            min(widening, 1) * self.moment.time / (self.moment.time - attempt.start.time)
        )
        control.hidden = np.maximum(control.hidden, self.inspector.most_hidden())
        control.low = np.minimum(control.low, low)
        control.high = np.maximum(control.high, high)
