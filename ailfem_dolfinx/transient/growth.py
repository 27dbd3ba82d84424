"""Watches for growing disturbances. A long implicit step would damp them, and hide an ignition."""

import math

import numpy as np

from ..base import simplex
from ..base.parallel import Array, largest
from .stepper import Stepper

# Over the growth from a tiny seed, the error of `ESDIRK` is about `(rate * step)^4` over this.
_ACCURACY = 50
_ITERATIONS = 2
_ITERATIONS_ON_NEW_MESH = 4
# The content's derivative is a difference quotient, over this share of the scale.
_NUDGE = 1e-6


def most_growth(rtol: float) -> float:
    """The greatest product of a disturbance's rate of growth and the step."""
    return min((_ACCURACY * rtol / 2) ** 0.25, 1.0)


class Growth:
    """The power iteration for the fastest growing disturbance, with the last stage's matrix."""

    def __init__(self) -> None:
        self._mode: Array | None = None

    def forget(self) -> None:
        """Start anew, for another mesh."""
        self._mode = None

    @np.errstate(all="ignore")
    def rate(self, stepper: Stepper, implicit_length: float, scales: Array) -> float:
        """The disturbance's rate of growth at the stepper's `u`; zero if it decays."""
        values = stepper.values()
        content = stepper.content(values)
        iterations = _ITERATIONS
        if self._mode is None:
            places = simplex.nodes(stepper.grid.dimension, stepper.stage.degree)
            x = (places @ stepper.grid.corners()).sum(axis=2) / stepper.stage.setup.start.diameter
            # It is no symmetric one, and so holds a share of most.
            self._mode = 1 + np.sin(7 * x[..., None] + 2 * np.arange(len(scales)))
            iterations = _ITERATIONS_ON_NEW_MESH
        factor = 1.0
        for _ in range(iterations):
            nudged = values + _NUDGE * scales * self._mode
            stepper.set_values(nudged)
            change = (stepper.content(nudged) - content) / (_NUDGE * implicit_length)
            stepper.set_values(values)
            mode = stepper.response(change) / scales
            factor = largest(stepper.grid.comm, np.abs(mode))
            if not 0 < factor < math.inf:
                self._mode = None
                return 0.0
            self._mode = mode / factor
        return max(1 - 1 / factor, 0) / implicit_length
