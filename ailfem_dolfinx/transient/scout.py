"""The scout goes ahead in a lower degree, and chooses the steps and the meshes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from .. import tuning
from ..base import simplex
from ..base.errors import ConvergenceError
from ..base.parallel import Array, largest
from ..mesh.state import State
from .growth import Growth, most_growth
from .hidden import HiddenData, Stakes
from .indicators import away_from_jumps, expansion_errors, sure_range
from .meshing import Mesher
from .model import Model
from .newton import Tolerance
from .record import span_of
from .schedule import Schedule
from .schemes import ESDIRK, EULER, Scheme
from .start import Start
from .stepper import Laws, Moment, Stepper, Trial

# The iteration's error in a stage, as a share of the tolerance.
_NEWTON_SHARE = 0.02
# The chords of `u_range` have this share of the tolerance as their width.
_CHORD_SHARE = 0.1
# No step is shorter than this share of the time.
_SHORTEST_STEP = 1e-12
# The first step after a fresh start, as a share of the time until the next result.
_FIRST_STEP = 5e-3
# A step's error may lie in a smooth mode, which does not decay. So it gets this share of the start-up.
_START_UP_IN_TIME = 0.1
# What the mesh misses of the initial values decays for this share of the time to the first result.
_SHARE_FOR_INITIAL = 0.25
# A projection's largest misfit is about three times what `expansion_errors` would say.
_MISFIT_IN_ERROR = 0.3
# Where disturbances may grow, steps grow by at most this factor, so that `Growth` sees them in time.
_WHILE_GROWING = 4
_MOST_REFINEMENTS = 100
_RUNNING_AWAY = 1e-4
_SAFETY = 0.85


class Stuck(ConvergenceError):
    """No step is short enough."""


class Halted(Exception):
    """The run has to end before its step does."""


@dataclass(frozen=True)
class Course:
    """What all passes of a run share.

    Attributes:
        most_cells: The size at which the mesh stops growing.
        poll: Raises `Halted` if the run has to end.
    """

    model: Model
    start: Start
    schedule: Schedule
    hidden: HiddenData
    most_cells: float
    poll: Callable[[], None]


@dataclass
class Control:
    """The numbers that steer a pass. A checkpoint stores them.

    Attributes:
        rtol: The tolerance that steps and meshes aim at.
        start_up: As `tuning.START_UP`.
        floor: By component, the span that is expected.
        low, high: The range so far.
        length: The length that the next step should have; zero after a fresh start.
        overhead: How many times the cells of `Mesher.needed_cells` a new mesh has.
        is_capped: What has kept the mesh from growing: "size", "resolution" or nothing.
        has_jumps: Whether the Dirichlet values have been seen to jump along the boundary.
    """

    rtol: float
    start_up: float
    floor: Array
    low: Array = field(default_factory=lambda: np.array(np.inf))
    high: Array = field(default_factory=lambda: np.array(-np.inf))
    length: float = 0.0
    overhead: float = 1.5
    is_capped: str = ""
    has_jumps: bool = False

    def scales(self, low: Array, high: Array) -> Array:
        """What the tolerance is relative to, if these values come too."""
        return np.maximum(
            span_of(np.minimum(self.low, low), np.maximum(self.high, high)), self.floor
        )


@dataclass(frozen=True)
class Stride:
    """An accepted step, with the tolerance of its stages."""

    begin: float
    end: float
    scheme: Scheme
    tolerance: Tolerance


class Scout:
    """Takes steps whose errors in time and space are below a tolerance. `close` it on all ranks.

    Attributes:
        moment: Its state after the last step; None before the first.
        weights: By cell, how far the tolerance holds; None if it does everywhere.
    """

    def __init__(
        self, course: Course, control: Control, moment: Moment | None, is_pilot: bool = False
    ) -> None:
        self._course = course
        self._model = model = course.model
        self.control = control
        self.moment = moment
        self._is_pilot = is_pilot
        self._mesher = Mesher(model.steady, model.coarse.degree)
        self._growth = Growth()
        self._most_growth = most_growth(control.rtol)
        self._excess: Array | None = None
        self._is_rebuilt = False
        self._widening = 0.0
        self._unenclosed = tuning.STEPS_PER_ENCLOSURE, 0.0
        mesh = self._mesher.wrapped(moment.grid) if moment else course.start.mesh(self._mesher)
        self.mesh = mesh
        self.stepper = Stepper(model.coarse, mesh)
        self._forget_mesh()

    def close(self) -> None:
        """Destroy the matrices."""
        self.stepper.close()

    def advance(self, piece: int) -> Stride:
        """Take a step within a piece of the schedule."""
        schedule = self._course.schedule
        control = self.control
        begin = max(self.moment.time if self.moment else 0.0, float(schedule.starts[piece]))
        is_first_of_piece = begin == schedule.starts[piece]
        is_fresh = is_first_of_piece and schedule.is_fresh[piece]
        scheme = EULER if is_fresh or self._is_pilot else ESDIRK
        self._stretch = schedule.stretch(piece)
        steps, time = self._unenclosed
        self._unenclosed = tuning.STEPS_PER_ENCLOSURE if is_first_of_piece else steps + 1, time
        self._coarsen()
        if is_fresh:
            self._choose_first_length(begin)
        refinements = 0
        while True:
            self._course.poll()
            end = self._end_of_step(begin, float(schedule.ends[piece]))
            start = self._start_at(begin)
            tolerance = self._stage_tolerance()
            trial = self.stepper.step(start, end, scheme, tolerance)
            if trial is None:
                self._shorten(begin, (end - begin) / 4)
                continue
            low, high = sure_range(self.stepper, trial.moment.values)
            scales = control.scales(low, high)
            factor, excess = self._judged(trial, begin, scheme, scales)
            worst = largest(self._model.comm, excess)
            is_refined = worst > 1 and factor > 0.5 and self._refine(excess, refinements)
            refinements += is_refined
            if factor < _SAFETY:
                self._shorten(begin, (end - begin) * max(factor, 0.1))
            elif not is_refined:
                break
        self._accept(trial, excess, low, high)
        self._choose_next_length(end - begin, factor, end == schedule.ends[piece])
        return Stride(begin, end, scheme, tolerance)

    def has_run_away(self) -> bool:
        """Whether the last step, tiny as it was, has still made the range of `u` grow."""
        return self._widening > _RUNNING_AWAY

    def _start_at(self, time: float) -> Moment:
        """The last accepted state on the present mesh. It may have a gap at a switch to cross."""
        if self._carried is None and self.moment is None:
            self._carried, (low, high) = self._course.start.moment(
                self.stepper, time, self.control.rtol
            )
            control = self.control
            control.low = np.where(self._model.stores, low, np.inf)
            control.high = np.where(self._model.stores, high, -np.inf)
            self._guessed = np.array([low, high])
        elif self._carried is None:
            assert self.moment is not None
            self._carried = self.moment.on(self.mesh.grid)
        if self._carried.time != time:
            self._carried = replace(self._carried, time=time)
        return self._carried

    def _stage_tolerance(self) -> Tolerance:
        control = self.control
        assert self._carried is not None
        low, high = (control.low, control.high) if self.moment else self._guessed
        scales = control.scales(low, high)
        self.stepper.discrete.regularise(_CHORD_SHARE * control.rtol * float(scales.min()))
        return Tolerance(_NEWTON_SHARE * control.rtol, scales)

    def _end_of_step(self, begin: float, stop: float) -> float:
        """Steps divide what is left of a piece evenly, so that they can share a matrix."""
        count = math.ceil((stop - begin) / self.control.length - 0.05)
        return stop if count <= 1 else begin + (stop - begin) / count

    def _choose_first_length(self, begin: float) -> None:
        self.stepper.set_values(self._start_at(begin).values)
        self.stepper.set_time(begin)
        self._laws = self.stepper.laws()
        self.control.length = _FIRST_STEP * (self._stretch[1] - begin)
        if self._laws.speed > 0 and not self._is_pilot:
            self.control.length = min(self.control.length, self._most_growth / self._laws.speed / 4)
        self.control.length = max(self.control.length, _SHORTEST_STEP * begin)

    def _choose_next_length(self, length: float, factor: float, was_cut: bool) -> None:
        control = self.control
        if factor >= tuning.LEAST_STEP_GROWTH:
            longer = length * min(
                factor, _WHILE_GROWING if self._model.may_grow else tuning.MOST_STEP_GROWTH
            )
            control.length = max(longer, control.length if was_cut else 0)
        else:
            control.length = length * (1 if factor > 0.95 else factor)

    def _shorten(self, begin: float, length: float) -> None:
        self.control.length = length
        if length < _SHORTEST_STEP * max(begin, _SHORTEST_STEP * self._stretch[1]):
            raise Stuck

    def _respite(self, time: float, start_up: float) -> float:
        """For how long an error that is made at a time may decay before it counts."""
        first, last = self._stretch
        return self._capped(max(first + start_up * (last - first) - time, 0))

    def _capped(self, duration: float) -> float:
        """Errors cannot be left to decay for longer than a reaction takes to act on them."""
        return min(duration, 1 / self._laws.speed) if self._laws and self._laws.speed else duration

    @np.errstate(all="ignore")
    def _judged(
        self, trial: Trial, begin: float, scheme: Scheme, scales: Array
    ) -> tuple[float, Array]:
        """By how much the step could be longer; and each cell's error over what it may have."""
        stepper = self.stepper
        model = self._model
        end = trial.moment.time
        length = end - begin
        if self._laws is None or not model.is_affine:
            self._laws = stepper.laws()
        respite = self._respite(end, self.control.start_up)
        allowed = self.control.rtol * scales
        grid = stepper.grid
        errors = np.max([expansion_errors(u, grid.dimension) for u in trial.stages[::-2]], axis=0)
        if respite:
            errors *= self._surviving(self._laws, respite)
        if self.moment is None:
            start = self._course.start
            left = self._surviving(self._laws, self._capped(_SHARE_FOR_INITIAL * start.first_time))
            errors = np.maximum(errors, _MISFIT_IN_ERROR * start.misfits * left)
        errors = np.maximum(errors, self._hidden_errors(end, scales))
        excess = (errors / (tuning.CELL_SHARE * allowed)).max(axis=1)
        if not self._has_weights or (model.has_moving_walls and largest(model.comm, excess) > 1):
            self.weights = away_from_jumps(stepper, self._switches)
            self._has_weights = True
            self.control.has_jumps |= self.weights is not None
        weights = 1.0 if self.weights is None else self.weights
        if self._is_pilot:
            return math.inf, weights * excess
        in_time = (stepper.local_error(trial, scheme) / (tuning.STEP_SHARE * allowed)).max(axis=1)
        respite = self._respite(end, _START_UP_IN_TIME * self.control.start_up)
        error = largest(model.comm, weights * in_time) * length / (length + respite)
        factor = _SAFETY * max(error, 1e-12) ** (-1 / scheme.error_order)
        if model.may_grow and (
            self._laws.speed * length * factor > self._most_growth or not self._laws.speed
        ):
            rate = self._growth.rate(stepper, scheme.diagonal * length, scales)
            if self._laws.speed:
                rate = min(rate, self._laws.speed)
            factor = min(factor, self._most_growth / (rate * length + 1e-300))
        return factor, weights * excess

    def _surviving(self, laws: Laws, duration: float) -> Array:
        """By cell and component, the share of an error that diffusion leaves after some time."""
        sizes = simplex.diameters(self.mesh.grid.corners())[:, None] / self._model.coarse.degree
        decays = laws.diffusion * duration / (laws.capacity * sizes**2)
        return np.where(laws.capacity > 0, 1 / (1 + decays) ** 2, 1)

    def _hidden_errors(self, end: float, scales: Array) -> Array | float:
        """What the data may hide. That is found anew from time to time, and until it is little."""
        first, last = self._stretch
        steps, time = self._unenclosed
        is_due = steps >= tuning.STEPS_PER_ENCLOSURE or end - first > 2 * (time - first)
        if is_due and (self._hidden is None or self._model.has_moving_data):
            hidden = self._course.hidden
            assert self._laws is not None
            acted = max(last - first, 4 * (end - first))
            stakes = Stakes(
                self._laws, scales, self.control.rtol * scales, acted, max(last, end) - first
            )
            self._hidden = hidden.errors(self.stepper, stakes)
            self._switches = hidden.switches
            self._has_weights &= self._switches is None
        self._is_enclosed = is_due
        return 0.0 if self._hidden is None else self._hidden

    def _refine(self, excess: Array, refinements: int) -> bool:
        finer = None
        has_room = self.mesh.grid.global_cell_count < self._course.most_cells
        if has_room and refinements < _MOST_REFINEMENTS:
            finer = self._mesher.refined(self.mesh, excess)
        if finer is None:
            self.control.is_capped = "resolution" if has_room else "size"
        else:
            self._use(finer)
        return finer is not None

    def _coarsen(self) -> None:
        if self._excess is None:
            return
        grid = self.mesh.grid
        count = grid.global_cell_count
        needed = self._mesher.needed_cells(grid, self._excess)
        control = self.control
        if self._is_rebuilt:
            control.overhead = count / needed
            self._is_rebuilt = False
        wanted = max(control.overhead * needed, self._model.steady.start.cell_count)
        control.overhead = 1.5 + 0.97 * (control.overhead - 1.5)
        if count > tuning.SURPLUS_OF_CELLS * wanted + tuning.FEWEST_SPARED_CELLS:
            coarser = self._mesher.coarsened(grid, self._excess)
            self._is_rebuilt = True
            if coarser.grid.global_cell_count < 0.85 * count:
                self._use(coarser)

    def _use(self, mesh: State) -> None:
        self.stepper.close()
        self.mesh = mesh
        self.stepper = Stepper(self._model.coarse, mesh)
        self._forget_mesh()

    def _forget_mesh(self) -> None:
        self._carried: Moment | None = None
        self._laws: Laws | None = None
        self._hidden: Array | None = None
        self._switches: Array | None = None
        self._excess = None
        self.weights: Array | None = None
        self._has_weights = False
        self._growth.forget()

    def _accept(self, trial: Trial, excess: Array, low: Array, high: Array) -> None:
        self.moment = self._carried = trial.moment
        if self._is_enclosed:
            self._unenclosed = 0, trial.moment.time
        self._excess = excess if self._excess is None else np.maximum(excess, self._excess / 4)
        control = self.control
        before = control.scales(control.low, control.high)
        self._widening = max(np.max(control.scales(low, high) / before) - 1, self._widening / 2)
        self.control.low = np.minimum(self.control.low, low)
        self.control.high = np.maximum(self.control.high, high)
