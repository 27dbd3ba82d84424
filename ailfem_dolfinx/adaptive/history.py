"""The bookkeeping of a run."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from ..analysis.solution import Solution
from ..discrete.discretisation import Discretisation
from ..discrete.estimator import Estimate
from ..nonlinear.iteration import Iterate
from ..nonlinear.methods import Inheritance
from ..parallel import largest
from .records import Level, Step


@dataclass
class History:
    """The finished levels and their steps, and a clock that can be paused.

    Attributes:
        latest: The last finished level, with its solution.
    """

    levels: list[Level] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    latest: Level | None = None

    def __post_init__(self) -> None:
        self._origin = time.perf_counter() - (self.levels[-1].seconds if self.levels else 0)
        self._pending: list[Step] = []

    def add_step(self, level: Discretisation, iterate: Iterate) -> None:
        """Note a step on the current mesh."""
        before = self._pending or self.steps
        step = Step(
            level=len(self.levels),
            step=len(self._pending) + 1,
            delta=iterate.delta,
            rejected=iterate.rejected,
            estimator=iterate.estimate.value,
            energy=iterate.estimate.energy,
            work=(before[-1].work if before else 0) + level.grid.global_cell_count,
            linear_iterations=iterate.linear_iterations,
        )
        self._pending.append(step)

    def summarise(self, level: Discretisation, solution: Solution) -> Level:
        """The record of the current mesh, once its steps are done."""
        primal, dual, steps = solution._primal, solution._dual, self._pending
        with self.paused():  # knowing the exact solution should not slow a benchmark
            error = level.error()
        return Level(
            index=len(self.levels),
            dofs=level.state.dofs,
            cells=level.grid.global_cell_count,
            steps=len(steps),
            rejected=sum(step.rejected for step in steps),
            delta=steps[-1].delta,
            estimator=solution.estimator,
            norm=primal.norm * (1 if dual is None else math.hypot(primal.norm, dual.norm)),
            energy=primal.energy,
            error=error,
            goal=level.goal(),
            bound=None,
            work=steps[-1].work,
            seconds=0.0,
            linear_iterations=sum(step.linear_iterations for step in steps),
            solution=solution,
        )

    def add_level(self, level: Level) -> Level:
        """Finish a level, and stamp it with the time."""
        assert level.solution is not None
        seconds = largest(level.solution._state.grid.comm, time.perf_counter() - self._origin)
        self.latest = replace(level, seconds=seconds)
        self.levels.append(replace(self.latest, solution=None))
        self.steps += self._pending
        self._pending = []
        return self.latest

    def end(self, reason: str | None) -> None:
        """Say why the last finished level stays the last."""
        assert self.latest is not None
        self.latest = replace(self.latest, stop_reason=reason)
        self.levels[-1] = replace(self.latest, solution=None)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave a block's time out."""
        start = time.perf_counter()
        yield
        self._origin += time.perf_counter() - start

    def inheritance(self, cells: int, rate: float) -> Inheritance:
        """What the next mesh's iteration starts from, if `eta` falls like `cells^-rate`."""
        if self.latest is None or self.latest.solution is None:
            return Inheritance()
        level, solution = self.latest, self.latest.solution
        gain = (level.cells / cells) ** rate
        primal, dual = solution._primal, solution._dual
        tightening = 1.0 if dual is None else _goal_tightening(primal, dual, gain)
        return Inheritance(level.delta, level.energy, primal.value * gain, tightening)


def _goal_tightening(primal: Estimate, dual: Estimate, gain: float) -> float:
    """An algebraic error enters the goal times `|||z|||`, and the others times `zeta` only."""
    spread = math.hypot(primal.value, dual.value) * gain
    return min(1.0, spread / dual.norm) if spread > 0 and dual.norm > 0 else 1.0
