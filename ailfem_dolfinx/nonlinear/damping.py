"""Strategies for the damping `delta`. Each is called with an `Update` and returns its choice."""

from collections.abc import Callable

from .stopping import Stopping
from .update import Update

Damping = Callable[[Update], float]
_LONGEST_STEP = 1024


class Fixed:
    """The idealized algorithm's given damping."""

    def __init__(self, delta: float) -> None:
        self.delta = delta

    def __call__(self, update: Update) -> float:
        return self.delta


class LipschitzEstimate:
    """The practical algorithm's `delta = 1 / L`, where `L` grows until the energy contracts.

    As in the paper, an iterate that meets the stopping criterion need not contract. But it must not
    be worse than zero: a wild iterate's estimator is so large that any step would meet it.

    Attributes:
        rejections: How often `L` has grown by sqrt(2). It carries over to the next mesh.
        energy: That of the current iterate, above the one that the paper calls zero.
    """

    def __init__(self, stopping: Stopping, rejections: int = 0) -> None:
        self._stopping = stopping
        self.rejections = rejections
        self.energy = 0.0

    def __call__(self, update: Update) -> float:
        while True:
            delta = 2 ** (-self.rejections / 2)
            trial = update.at(delta)
            # E(u_k) <= (1 - delta^2) E(u_{k-1}), without subtracting two energies.
            contracts = trial.energy_change <= -(delta**2) * self.energy
            harmless = trial.energy_change <= max(-self.energy, 0)
            if contracts or (harmless and self._stopping(trial)):
                self.energy += trial.energy_change
                return delta
            self.rejections += 1


def sufficient_decrease(update: Update) -> float:
    """The full step if the energy falls by a quarter of its slope; else a better one."""
    delta, slope = 1.0, update.slope
    while (change := update.at(delta).energy_change) > -delta * slope / 4:
        parabola_minimum = slope * delta / (2 * (change + slope * delta))
        delta *= min(max(parabola_minimum, 0.1), 0.5)
    # On an exponential's steep side the full step is far too short: it gains more than a
    # parabola would.
    if delta == 1 and change < -0.6 * slope:
        while delta < _LONGEST_STEP and (longer := update.at(2 * delta).energy_change) < change:
            delta, change = 2 * delta, longer
    return delta


def sufficient_contraction(update: Update) -> float:
    """Without an energy: halve the step until the undamped updates contract."""
    delta = 1.0
    while not (contraction := update.at(delta).contraction) <= 1 - delta / 4:
        delta *= 0.5 if contraction < 10 else 0.1
    return delta
