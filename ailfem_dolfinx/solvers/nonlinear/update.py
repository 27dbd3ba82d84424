"""One step's direction, and the trial iterates along it."""

import math
from functools import cached_property

import numpy as np

from ...base.errors import ConvergenceError, ProblemError
from ...base.parallel import Array, anywhere
from ...estimate.residual import Estimate, primal_estimate
from ...fem.discretisation import Discretisation
from ..linear.solver import LinearSolver

# A damping strategy has failed after this many trials in one step. A generous margin.
_MOST_TRIALS = 400
# Just above underflow.
_LEAST_DELTA = 1e-305


class Line:
    """The iterates `start + delta d` along a direction.

    Attributes:
        residual: The residual at `start`.
        slope: `residual(start)(d)`.
        noise: The size of the rounding errors of `start`, in the step's norm.
        position: The `delta` at which the level's iterate now stands.
    """

    def __init__(
        self, discrete: Discretisation, solver: LinearSolver, residual: Array, direction: Array
    ) -> None:
        self.discrete = discrete
        self.solver = solver
        self.start = discrete.values(discrete.u).copy()
        self.residual = residual
        self.direction = direction
        self.slope = solver.slope(residual, direction)
        self.noise = solver.noise(self.start)
        self.position = 0.0

    def move_to(self, delta: float) -> None:
        """Make `start + delta d` the level's iterate."""
        if delta != self.position:
            self.discrete.assign(self.discrete.u, self.start + delta * self.direction)
            self.position = delta

    def is_rounding_error(self) -> bool:
        """Whether `d` is no larger than the rounding errors of `start`."""
        return abs(self.slope) <= self.noise**2 and self.solver.norm(self.direction) <= self.noise

    @cached_property
    def residual_norm(self) -> float:
        """The dual norm of the residual at the start."""
        return self.solver.dual_norm(self.residual)


class Trial:
    """The iterate `u + delta d`. Its global quantities are computed when first read.

    Attributes:
        delta: The damping.
        slope: `residual(u)(d)`, the squared norm of the undamped update.
    """

    def __init__(self, line: Line, delta: float) -> None:
        self.line = line
        self.delta = delta
        self.slope = line.slope

    @cached_property
    def energy_change(self) -> float:
        """`E(u + delta d) - E(u)`; infinite where the energy overflows or is undefined."""
        line = self.line
        if not line.discrete.setup.equation.has_energy:
            raise ProblemError("This problem has no energy. Use the trial's contraction instead.")
        return line.discrete.energy_change(line.start, self.delta * line.direction)

    @property
    def residual_norm(self) -> float:
        """About the norm of the next undamped update; infinite after an overflow."""
        return self._preconditioned[0]

    @property
    def next_update(self) -> Array:
        """The next undamped update, from an inexact linear solve."""
        return self._preconditioned[1]

    @cached_property
    def _preconditioned(self) -> tuple[float, Array]:
        """Solve inexactly for the trial's residual; return the norm and the solution."""
        if anywhere(self.line.discrete.comm, ~np.isfinite(self.residual)):
            return math.inf, np.full_like(self.residual, math.inf)
        return self.line.solver.roughly(self.residual)

    @property
    def contraction(self) -> float:
        """The next undamped update's norm over this one's."""
        return self.residual_norm / self.line.residual_norm

    @property
    def slope_there(self) -> float:
        """`residual(u + delta d)(d)`, the energy's rate of fall; minus infinity after overflow."""
        slope = self.line.solver.dot(self.residual, self.line.direction)
        return slope if math.isfinite(slope) else -math.inf

    @property
    def update_norm(self) -> float:
        """`|||delta d|||` in the step's scalar product."""
        return self.delta * math.sqrt(abs(self.slope))

    @property
    def estimator(self) -> float:
        """`eta(u + delta d)`."""
        return self.estimate.value

    @cached_property
    def estimate(self) -> Estimate:
        """The indicators, norm and energy of `u + delta d`."""
        self.line.move_to(self.delta)
        return primal_estimate(self.line.discrete)

    @cached_property
    def residual(self) -> Array:
        """The vector of `residual(u + delta d)`."""
        self.line.move_to(self.delta)
        return self.line.discrete.residual()


class Update:
    """What a damping strategy sees of a step.

    Attributes:
        slope: `residual(u)(d)`, the rate at which the energy first falls.
    """

    def __init__(self, line: Line, remedy: str) -> None:
        self.slope = line.slope
        self.trials: dict[float, Trial] = {}
        self.line = line
        self._remedy = remedy

    def at(self, delta: float) -> Trial:
        """The trial iterate with this damping."""
        if delta not in self.trials:
            # A search that reached zero would find that trial again and again.
            if len(self.trials) >= _MOST_TRIALS or 0 < delta < _LEAST_DELTA:
                raise ConvergenceError(f"No damping makes progress. {self._remedy}.")
            self.trials[delta] = Trial(self.line, delta)
        return self.trials[delta]
