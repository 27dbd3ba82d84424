"""The diagonally implicit Runge-Kutta methods. Both are L-stable, and end on their last stage."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.parallel import Array


@dataclass(frozen=True, eq=False)
class Scheme:
    """A Butcher tableau. Its first column is for the rate of change at the start of the step.

    Attributes:
        rows: For each implicit stage, the weights of the earlier rates.
        diagonal: The weight of a stage's own rate.
        error_weights: Those of the local error's estimate.
        error_order: That estimate falls with this power of the step.
    """

    rows: list[Array]
    diagonal: float
    error_weights: Array
    error_order: int

    @cached_property
    def places(self) -> list[float]:
        """The share of the step at which each implicit stage lies."""
        return [min(float(row.sum()) + self.diagonal, 1.0) for row in self.rows]


# Two half steps of Euler's method. They need no rate to start from, and overshoot nowhere.
EULER = Scheme([np.zeros(1), np.array([0, 0.5])], 0.5, np.array([0, -0.5, 0.5]), 2)

# Kennedy and Carpenter's ESDIRK of order four with one of order three embedded: the implicit half
# of ARK4(3)6L[2]SA (Applied Numerical Mathematics 44, 2003).
_WEIGHTS = [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211]
_EMBEDDED = [
    4586570599 / 29645900160,
    0,
    178811875 / 945068544,
    814220225 / 1159782912,
    -3700637 / 11593932,
    61727 / 225920,
]
_ROWS = [
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    _WEIGHTS,
]
ESDIRK = Scheme([np.array(row) for row in _ROWS], 1 / 4, np.append(_WEIGHTS, 1 / 4) - _EMBEDDED, 4)
