"""Compares the errors of the scout's steps on one mesh with the tolerance."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .. import tuning
from ..base import simplex
from ..base.parallel import Array, largest, reduced
from .course import Control, Course
from .growth import Growth, most_growth
from .hidden import Stakes
from .indicators import away_from_jumps, expansion_errors, layer_errors
from .laws import Laws, laws_of
from .schemes import Scheme
from .stepper import Moment, Stepper, Trial

# A step of this share of the length that its error allows is likely to pass.
SAFETY = 0.85
# A step's error may lie in a smooth mode, which decays slowly. It gets this share of the start-up.
_START_UP_IN_TIME = 0.1
# What the mesh misses of the initial values decays for this share of the time to the first result.
_SHARE_FOR_INITIAL = 0.25
# A projection's largest misfit is about three times what `expansion_errors` would say.
_MISFIT_IN_ERROR = 0.3


@dataclass(frozen=True)
class Attempt:
    """A step to be judged.

    Attributes:
        stretch: As from `Schedule.stretch`.
        scales: What each component's tolerance is relative to.
        is_first: Whether it starts from the initial values.
        encloses: Whether it is time to enclose the data in space, and to look for layers.
        grace: On a new mesh, the length of the step before.
        growth_before: `Laws.growth` after the step before, unless a switch lies between them.
    """

    trial: Trial
    scheme: Scheme
    start: Moment
    stretch: tuple[float, float]
    scales: Array
    is_first: bool
    encloses: bool
    grace: float
    growth_before: float | None


class Inspector:
    """The judge of the steps of one stepper.

    Attributes:
        weights: By cell, how far the tolerance holds; None if it does everywhere.
    """

    def __init__(self, course: Course, control: Control, stepper: Stepper) -> None:
        self._course = course
        self._model = course.model
        self._control = control
        self._stepper = stepper
        self._growth = Growth()
        self._laws: Laws | None = None
        self._hidden: Array | None = None
        self._acted = 0.0
        self._switches: Array | None = None
        self._has_weights = False
        self.weights: Array | None = None

    def laws(self) -> Laws:
        """Those at the stepper's present `u`."""
        if self._laws is None or not self._model.is_affine:
            self._laws = laws_of(self._stepper)
        return self._laws

    @np.errstate(all="ignore")
    def excess(self, attempt: Attempt, laws: Laws) -> Array:
        """Each cell's error over what it may have."""
        dimension = self._stepper.grid.dimension
        errors = np.max(
            [expansion_errors(u, dimension) for u in attempt.trial.stages[::-2]], axis=0
        )
        if attempt.encloses:
            first, last = attempt.stretch
            duration = max(last, attempt.trial.moment.time) - first
            errors = np.maximum(errors, layer_errors(self._stepper, laws, duration))
        if respite := _respite(attempt, laws, self._control.start_up):
            errors *= self._surviving(laws, respite)
        if attempt.is_first:
            start = self._course.start
            left = self._surviving(laws, _capped(laws, _SHARE_FOR_INITIAL * start.first_time))
            errors = np.maximum(errors, _MISFIT_IN_ERROR * start.misfits * left)
        allowed = tuning.CELL_SHARE * self._control.rtol * attempt.scales
        hidden = self._hidden_errors(attempt, laws) / np.minimum(allowed, self._control.ceiling)
        excess = np.maximum(errors / allowed, hidden).max(axis=1)
        may_have_moved = self._model.has_moving_walls and largest(self._model.comm, excess) > 1
        if not self._has_weights or may_have_moved:
            self.weights = away_from_jumps(self._stepper, self._switches)
            self._has_weights = True
            self._control.has_jumps |= self.weights is not None
        return self._weighted(excess)

    @np.errstate(all="ignore")
    def lengthening(self, attempt: Attempt, laws: Laws) -> float:
        """By what factor the step could be longer. Below `SAFETY` it has failed."""
        rtol = self._control.rtol
        scheme = attempt.scheme
        length = attempt.trial.moment.time - attempt.start.time
        errors = self._stepper.local_error(attempt.trial, scheme)
        by_cell = (errors / (tuning.STEP_SHARE * rtol * attempt.scales)).max(axis=1)
        respite = _respite(attempt, laws, _START_UP_IN_TIME * self._control.start_up)
        if self._model.contents.tables:
            # A new mesh misplaces the latent heat within a cell. That evens out within a step, and
            # shorter ones would only call for finer cells again.
            respite = max(respite, attempt.grace - length)
        error = largest(self._model.comm, self._weighted(by_cell)) * length / (length + respite)
        factor = SAFETY * max(error, 1e-12) ** (-1 / scheme.error_order)
        if self._model.may_grow:
            factor = self._beside_growth(attempt, laws, factor)
        return min(
            factor,
            self._course.thresholds.lengthening(attempt.start.values, attempt.trial.moment.values),
        )

    def most_hidden(self) -> Array:
        """By component, the largest error that the data may hide on this mesh."""
        if self._hidden is None:
            return np.zeros(len(self._model.stores))
        weighted = self._weighted(self._hidden.T)
        return reduced(self._model.comm, weighted.max(axis=1, initial=0), MPI.MAX)

    def _beside_growth(self, attempt: Attempt, laws: Laws, factor: float) -> float:
        """Lower a step's factor until it follows the fastest growing disturbance."""
        most = most_growth(self._control.rtol)
        length = attempt.trial.moment.time - attempt.start.time
        # Without a growing reaction, a Robin term or a coupling may still let a disturbance grow.
        speed = laws.growth or np.inf
        rate = laws.growth
        # `Growth` has an earlier matrix, and misses what the rate has gained within the step.
        gain = 0.0 if attempt.growth_before is None else max(laws.growth - attempt.growth_before, 0)
        if (speed + gain * factor) * length * factor > most:
            found = self._growth.rate(
                self._stepper, attempt.scheme.diagonal * length, attempt.scales
            )
            rate = min(found + gain, speed)
        # The root of `f * length * (rate + f * gain) = most`, since the rate goes on rising.
        root = math.sqrt((rate * length) ** 2 + 4 * gain * length * most)
        return min(factor, 2 * most / (rate * length + root + 1e-300))

    def _weighted(self, by_cell: Array) -> Array:
        return by_cell if self.weights is None else self.weights * by_cell

    def _surviving(self, laws: Laws, duration: float) -> Array:
        """By cell and component, the share of an error that diffusion leaves after some time."""
        sizes = simplex.diameters(self._stepper.grid.corners())[:, None] / self._model.coarse.degree
        decays = laws.diffusion * duration / (laws.capacity * sizes**2)
        return np.where(laws.capacity > 0, 1 / (1 + decays) ** 2, 1)

    def _hidden_errors(self, attempt: Attempt, laws: Laws) -> Array | float:
        """What the data may hide, as it was last found on this mesh."""
        hidden = self._course.hidden
        schedule = self._course.schedule
        first, last = attempt.stretch
        end = attempt.trial.moment.time
        acted = max(last - first, 4 * (end - first))
        is_stale = self._hidden is None or self._model.has_moving_data or acted > 2 * self._acted
        if hidden.has_rough_coefficients or (attempt.encloses and is_stale):
            self._acted = acted
            allowed = np.minimum(self._control.rtol * attempt.scales, self._control.ceiling)
            in_all = min(acted * schedule.is_fresh.sum(), max(acted, schedule.ends[-1]))
            stakes = Stakes(laws, attempt.scales, allowed, acted, in_all, max(last, end) - first)
            self._hidden = hidden.errors(self._stepper, stakes)
            self._switches = hidden.switches
            self._has_weights &= self._switches is None
        return 0.0 if self._hidden is None else self._hidden


def _respite(attempt: Attempt, laws: Laws, start_up: float) -> float:
    """For how long an error at the end of a step may decay before it counts."""
    first, last = attempt.stretch
    return _capped(laws, max(first + start_up * (last - first) - attempt.trial.moment.time, 0))


def _capped(laws: Laws, duration: float) -> float:
    """Errors cannot be left to decay for longer than a reaction or a flow takes to act on them."""
    return min(duration, 1 / laws.pace) if laws.pace else duration
