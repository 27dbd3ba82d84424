"""What steers a run in time, and what ends it early."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..base.errors import ConvergenceError
from ..base.parallel import Array
from .hidden import HiddenData
from .model import Model
from .record import span_of
from .schedule import Schedule
from .start import Start
from .thresholds import Thresholds

# A mesh has about this many times the cells that its errors ask for, since it has to conform.
USUAL_OVERHEAD = 1.5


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
    thresholds: Thresholds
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
        hidden: By component, the largest error so far that the data may have hidden.
        ceiling: By component, a limit for that and for the blur, if a quantity has asked for one.
        gaps: By quantity, the largest difference of the two solutions at a requested time.
        noise: By component, the least span that the rounding of the others allows.
        length: The length that the next step should have.
        overhead: How many times the cells of `Mesher.needed_cells` a new mesh has.
        cap: What has kept the mesh from growing: "size", "resolution" or nothing.
        capped_at: The `most_cells` of that time.
        has_jumps: Whether the Dirichlet values have been seen to jump along the boundary.
    """

    rtol: float
    start_up: float
    floor: Array
    low: Array = field(default_factory=lambda: np.array(np.inf))
    high: Array = field(default_factory=lambda: np.array(-np.inf))
    hidden: Array = field(default_factory=lambda: np.array(0.0))
    ceiling: Array = field(default_factory=lambda: np.array(np.inf))
    gaps: dict[str, float] = field(default_factory=dict)
    noise: Array = field(default_factory=lambda: np.array(0.0))
    length: float = 0.0
    overhead: float = USUAL_OVERHEAD
    cap: str = ""
    capped_at: float = 0.0
    has_jumps: bool = False

    def scales(self, low: Array, high: Array) -> Array:
        """What the tolerance is relative to, if these values come too."""
        span = span_of(np.minimum(self.low, low), np.maximum(self.high, high))
        return np.maximum(span, np.maximum(self.floor, self.noise))
