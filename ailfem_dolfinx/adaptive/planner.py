"""Decides the next refinement: by a marking strategy, or by aiming at the limits."""

import math

import numpy as np

from ..discrete.model import Model
from ..marking.equidistribution import Equidistribution
from ..marking.plan import Plan
from ..marking.strategies import Marking, mark, mark_for_goal
from ..parallel import total
from ..refinement.plaza import too_small
from .limits import Limits
from .memory import MemoryGuard
from .records import Level

# By dimension, the default's growth from level to level, and the most that eta should fall by.
# Indicators foresee no more, least of all along singular edges.
_GROWTH, _MOST_GAIN = {1: 2.0, 2: 4.0, 3: 4.0}, {1: 8.0, 2: 8.0, 3: 2.0}
_LEAST_GROWTH = 1.15
# Falling just short of a limit costs a whole level, so the aim is a little beyond it.
_OVERSHOOT = 1.05


class Planner:
    """Plans each level's refinement.

    Args:
        model: The problem.
        marking: A strategy, or None for the default, which grows the mesh faster.
        limits: What the default aims at.
        memory: The guard that no plan may pass.

    Attributes:
        rate: The power of the unknowns at which `eta` should fall.
    """

    def __init__(
        self, model: Model, marking: Marking | None, limits: Limits, memory: MemoryGuard
    ) -> None:
        self._dimension = model.equation.dimension
        self.rate = model.forms.degree / self._dimension
        self._marking, self._limits, self._memory = marking, limits, memory
        self._equidistribution = Equidistribution(model.forms.degree, self._dimension)

    def plan(self, level: Level) -> Plan | str:
        """The plan, or the stop reason if there can be none."""
        solution = level.solution
        assert solution is not None
        grid, squares = solution._state.grid, solution._primal.squares
        room, children = self._memory.affordable_cells() / level.cells, 2**self._dimension
        if solution._may_miss_data():
            return Plan.once(np.ones(len(squares), bool)) if room > children else "memory"
        worst = np.flatnonzero(squares > solution._primal.value**2 / level.cells)
        stuck = squares[too_small(grid, worst)]
        if total(grid.comm, stuck) > solution._primal.value**2 / 2:
            return "resolution"
        if self._marking is None:
            growth, is_last = self._growth(level)
            if (affordable := room / 1.25) < _LEAST_GROWTH:
                return "memory"
            return self._equidistribution.plan(grid, squares, min(growth, affordable), is_last)
        if solution._dual is None:
            marked = mark(self._marking, grid.comm, squares)
        else:
            marked = mark_for_goal(self._marking, grid.comm, squares, solution._dual.squares)
        share_with_closure = min(1, self._dimension * total(grid.comm, marked) / level.cells)
        return Plan.once(marked) if room > 1 + (children - 1) * share_with_closure else "memory"

    def _growth(self, level: Level) -> tuple[float, bool]:
        """The factor on the mesh, and whether that reaches the first limit.

        The odd factor that the limit needs comes early, while levels are cheap.
        """
        foreseeable = _MOST_GAIN[self._dimension] ** (1 / self.rate)
        usual = min(_GROWTH[self._dimension], max(foreseeable, 1.5))
        remaining = _OVERSHOOT * self._limits.remaining_growth(level, self.rate)
        if remaining > usual**4:
            return usual, False
        later_levels = max(0, math.ceil(math.log(remaining, usual) - 0.2) - 1)
        return max(remaining / usual**later_levels, _LEAST_GROWTH), later_levels == 0
