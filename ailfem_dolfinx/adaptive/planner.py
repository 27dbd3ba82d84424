"""Decides the next refinement: by a marking strategy, or by aiming at the limits."""

import math

import numpy as np

from ..analysis.snapshot import Snapshot
from ..discrete.setup import Setup
from ..marking.equidistribution import Equidistribution
from ..marking.plan import Plan
from ..marking.strategies import Doerfler, Marking, mark, mark_for_goal
from ..parallel import Array, total
from ..refinement.plaza import too_small
from .memory import MemoryGuard
from .verdict import Judge, Stop

# By dimension, the default's growth from level to level, and the most that eta should fall by.
# Indicators foresee no more, least of all along singular edges.
_GROWTH, _MOST_GAIN = {1: 2.0, 2: 4.0, 3: 4.0}, {1: 8.0, 2: 8.0, 3: 2.0}
_LEAST_GROWTH = 1.15
# Falling just short of a limit costs a whole level, so the aim is a little beyond it.
_OVERSHOOT = 1.05
_MOST_OF_IT = 0.8


class Planner:
    """Plans each level's refinement.

    Args:
        setup: The problem.
        marking: A strategy, or None for the default, which grows the mesh faster.
        judge: It knows the limits that the default aims at.
        memory: The guard that no plan may pass.

    Attributes:
        rate: The power of the unknowns at which `eta` should fall.
    """

    def __init__(
        self, setup: Setup, marking: Marking | None, judge: Judge, memory: MemoryGuard
    ) -> None:
        self._dimension = setup.equation.dimension
        self.rate = setup.forms.degree / self._dimension
        self._marking, self._judge, self._memory = marking, judge, memory
        self._equidistribution = Equidistribution(setup.forms.degree, self._dimension)

    def plan(self, snapshot: Snapshot) -> Plan:
        """The plan.

        Raises:
            Stop: If memory or floating point allows none.
        """
        grid, primal = snapshot.state.grid, snapshot.primal
        cells, squares = grid.global_cell_count, primal.squares
        room = self._memory.affordable_cells() / cells
        if snapshot.unseen.has_blind_cells:
            assert snapshot.unseen.blind is not None
            marked = snapshot.unseen.blind
        else:
            worst = np.flatnonzero(squares > primal.value**2 / cells)
            if total(grid.comm, squares[too_small(grid, worst)]) > primal.value**2 / 2:
                raise Stop("resolution")
            if self._marking is None:
                growth, is_last = self._growth(snapshot)
                if (affordable := room / 1.25) < _LEAST_GROWTH:
                    raise Stop("memory")
                return self._equidistribution.plan(grid, squares, min(growth, affordable), is_last)
            marked = _marked(self._marking, snapshot)
        share_with_closure = min(1, self._dimension * total(grid.comm, marked) / cells)
        if room <= 1 + (2**self._dimension - 1) * share_with_closure:
            raise Stop("memory")
        return Plan.once(marked)

    def _growth(self, snapshot: Snapshot) -> tuple[float, bool]:
        """The factor on the mesh, and whether that reaches the first limit.

        The odd factor that the limit needs comes early, while levels are cheap.
        """
        foreseeable = _MOST_GAIN[self._dimension] ** (1 / self.rate)
        usual = min(_GROWTH[self._dimension], max(foreseeable, 1.5))
        remaining = _OVERSHOOT * self._judge.remaining_growth(snapshot, self.rate)
        if remaining > usual**4:
            return usual, False
        later_levels = max(0, math.ceil(math.log(remaining, usual) - 0.2) - 1)
        return max(remaining / usual**later_levels, _LEAST_GROWTH), later_levels == 0


def _marked(marking: Marking, snapshot: Snapshot) -> Array:
    comm, squares = snapshot.state.grid.comm, snapshot.primal.squares
    if snapshot.dual is None:
        return mark(marking, comm, squares)
    direct = np.broadcast_to(snapshot.unseen.in_goal, squares.shape)
    share = total(comm, direct) / (snapshot.estimator or math.inf)
    marked = np.zeros(len(squares), bool)
    if share < _MOST_OF_IT:
        marked |= mark_for_goal(
            marking, comm, squares, snapshot.dual_weight**2 * snapshot.dual.squares
        )
    if share > 1 - _MOST_OF_IT:
        marked |= mark(Doerfler(_MOST_OF_IT), comm, direct)
    return marked
