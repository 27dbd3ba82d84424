"""Whether an iteration has settled at every point.

The energy norm cannot tell: one part of the domain may hold nearly all the energy, and a constant
may hold none.
"""

import math

import numpy as np

from ...fem.discretisation import LEAST_SPAN, Discretisation
from .update import Trial

# The relative estimator counts up to this, so that a coarse mesh is still solved. A judgement.
_LOOSEST = 0.05
# A value may always move by this share of the largest one: a margin above rounding.
_TIGHTEST = 1e-10
# Updates below this share of the solution that no longer halve are taken for rounding errors.
_ROUNDING = 1e-3
# The check accepts such updates after this many. Both numbers are judgements.
_STAGNANT_STEPS = 3


class PointwiseCheck:
    """The stopping criterion in the maximum norm, over the steps on one mesh.

    Attributes:
        error: `max |d| / max |u|` for the next update `d`.
        fails_alone: Whether the last step met the criterion in the energy norm, but not this one.
    """

    def __init__(self, discrete: Discretisation, lam: float) -> None:
        self._discrete = discrete
        self._lam = lam
        equation = discrete.setup.equation
        # Net loads fix a constant only if they fall with it, whatever the rest of u does.
        can_balance = equation.traits.monotone and not equation.stated.has_convection
        self._constants = discrete.held_constants if can_balance else None
        self._stagnant_steps = 0
        self.error = math.inf
        self.fails_alone = False

    def balance_constants(self, trial: Trial, meets_criterion: bool) -> bool:
        """Correct weakly held constants, and say whether that has changed the iterate."""
        if self._constants is None or (self._constants.are_firm and not meets_criterion):
            return False
        sizes = self._discrete.sizes(self._discrete.values(self._discrete.u))
        return self._constants.balance(self._tolerance(trial), size=sizes)

    def passes(self, trial: Trial, meets_criterion: bool) -> bool:
        """Whether a step is the last, given whether it meets the criterion in the energy norm."""
        self.fails_alone = False
        if not meets_criterion:
            return False
        discrete = self._discrete
        tolerance = self._tolerance(trial)
        before = self.error
        values = discrete.values(discrete.u)
        self.error = discrete.relative_size(trial.line.direction, values)
        if self.error > tolerance and trial.delta == 1:
            self.error = discrete.relative_size(trial.next_update, values)
        if before / 2 <= self.error <= _ROUNDING:
            self._stagnant_steps += 1
        self.fails_alone = self.error > tolerance and self._stagnant_steps < _STAGNANT_STEPS
        if self._constants is not None and not self.fails_alone:
            self.error = max(self.error, self._constants.rounding)
        return not self.fails_alone

    def _tolerance(self, trial: Trial) -> float:
        """The accepted `error`: `lam (eta / |||u|||) (max u - min u) / max |u|`, within limits."""
        estimate = trial.estimate
        accuracy = estimate.value / estimate.norm if estimate.norm > 0 else math.inf
        # An offset, as of temperatures in kelvin, must not loosen the check.
        least, most = self._discrete.bounds(self._discrete.values(self._discrete.u))
        sizes = np.maximum(most, -least)
        spans = np.divide(most - least, sizes, np.ones_like(sizes), where=sizes > 0)
        share = float(np.clip(spans.min(), LEAST_SPAN, 1))
        return max(self._lam * min(accuracy, _LOOSEST) * share, _TIGHTEST)
