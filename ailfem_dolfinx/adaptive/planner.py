"""Decides the next refinement: by a marking strategy, or by aiming at the limits."""

import math

import numpy as np

from ..discrete.model import Model
from ..marking.equidistribution import Equidistribution
from ..marking.plan import Plan
from ..marking.strategies import Marking, mark, mark_for_goal
from ..parallel import total
from ..refinement.plaza import can_refine
from .limits import Limits
from .memory import MemoryGuard
from .records import Level

# The default's growth from level to level, by dimension.
_GROWTH = {1: 2.0, 2: 4.0, 3: 6.0}
_LEAST_GROWTH = 1.15
# Falling just short of a limit costs a whole level, so the aim is a little beyond it.
_OVERSHOOT = 1.08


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
        stuck = squares[worst[~can_refine(grid.corners(worst))]]
        if total(grid.comm, stuck) > solution._primal.value**2 / 2:
            return "resolution"
        if self._marking is None:
            growth = min(self._growth(level), room / 1.25)
            if growth < _LEAST_GROWTH:
                return "memory"
            return self._equidistribution.plan(grid, squares, growth)
        if solution._dual is None:
            marked = mark(self._marking, grid.comm, squares)
        else:
            marked = mark_for_goal(self._marking, grid.comm, squares, solution._dual.squares)
        share_with_closure = min(1, self._dimension * total(grid.comm, marked) / level.cells)
        return Plan.once(marked) if room > 1 + (children - 1) * share_with_closure else "memory"

    def _growth(self, level: Level) -> float:
        """Equal factors that end just beyond the first limit."""
        usual = _GROWTH[self._dimension]
        remaining = _OVERSHOOT * self._limits.remaining_growth(level, self.rate)
        if remaining > usual**4:
            return usual
        levels = max(1, math.ceil(math.log(remaining, usual) - 0.1))
        return max(remaining ** (1 / levels), _LEAST_GROWTH)
