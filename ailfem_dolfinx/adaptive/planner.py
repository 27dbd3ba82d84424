"""Decides the next refinement: by a marking strategy, or by aiming at the limits."""

import math

import numpy as np

from ..analysis.snapshot import Snapshot
from ..discrete.setup import Setup
from ..marking.equidistribution import Aim, Equidistribution
from ..marking.plan import Plan
from ..marking.selection import select_largest
from ..marking.strategies import Doerfler, Marking, mark, mark_for_goal
from ..parallel import Array, total
from ..refinement.plaza import too_small
from .degrees import next_degree
from .memory import MemoryGuard
from .verdict import Judge, Stop

# By dimension, the default's growth from level to level, and the most that eta should fall by.
# Indicators foresee no more, least of all along singular edges.
_GROWTH, _MOST_GAIN = {1: 2.0, 2: 4.0, 3: 4.0}, {1: 8.0, 2: 8.0, 3: 2.0}
_LEAST_GROWTH = 1.15
# Falling just short of a limit costs a whole level, so the aim is a little beyond it.
_OVERSHOOT = 1.05
_MOST_OF_IT = 0.8
# A mesh beyond the second size may exceed max_dofs by the first factor.
_MOST_OVERSHOOT, _SMALL = 1.3, 10_000


class Planner:
    """Plans each level's refinement.

    Args:
        setup: The problem.
        marking: A strategy, or None for the default, which grows the mesh faster.
        judge: It knows the limits that the default aims at.
        memory: The guard that no plan may pass.
    """

    def __init__(
        self, setup: Setup, marking: Marking | None, judge: Judge, memory: MemoryGuard
    ) -> None:
        self._dimension, self._chooses_degree = setup.equation.dimension, setup.forms.weighs_degree
        self._marking, self._judge, self._memory = marking, judge, memory
        self._equidistribution = Equidistribution(self._dimension)

    def degree(self, snapshot: Snapshot) -> int:
        """That of the next level."""
        present = snapshot.setup.forms.degree
        if not self._chooses_degree:
            return present
        budget, rate = self._judge.max_dofs / snapshot.state.dofs, present / self._dimension
        gain = min(self._judge.remaining_gain(snapshot), min(budget, 1e6) ** rate)
        degree = next_degree(snapshot, gain)
        room = min(
            budget, self._memory.affordable_cells(degree) / snapshot.state.grid.global_cell_count
        )
        return (
            degree
            if degree > present and room > 2 * (degree / present) ** self._dimension
            else present
        )

    def plan(self, snapshot: Snapshot, degree: int) -> Plan:
        """The plan for a next level of some degree.

        Raises:
            Stop: If memory or floating point allows none.
        """
        grid, primal = snapshot.state.grid, snapshot.primal
        cells, squares = grid.global_cell_count, primal.squares
        room = self._memory.affordable_cells(degree) / cells
        if snapshot.unseen.has_blind_cells:
            assert snapshot.unseen.blind is not None
            marked = snapshot.unseen.blind
        else:
            worst = np.flatnonzero(squares > primal.value**2 / cells)
            if total(grid.comm, squares[too_small(grid, worst)]) > primal.value**2 / 2:
                raise Stop("resolution")
            if self._marking is None:
                if room / 1.25 < _LEAST_GROWTH:
                    raise Stop("memory")
                return self._equidistributed(snapshot, degree, room / 1.25)
            marked = _marked(self._marking, snapshot)
        share_with_closure = min(1, self._dimension * total(grid.comm, marked) / cells)
        if room <= 1 + (2**self._dimension - 1) * share_with_closure:
            raise Stop("memory")
        return Plan.once(marked)

    def thinned(self, snapshot: Snapshot, plan: Plan, dofs: int) -> Plan | None:
        """A smaller plan, if the default one has given far more unknowns than `max_dofs`."""
        budget, before = self._judge.max_dofs, snapshot.state.dofs
        if self._marking is not None or dofs <= max(_MOST_OVERSHOOT * budget, _SMALL):
            return None
        comm, weights = (
            snapshot.state.grid.comm,
            2.0 ** (self._dimension * plan.depth) * (plan.depth > 0),
        )
        share = ((1 + _MOST_OVERSHOOT) / 2 * budget - before) / (dofs - before)
        squares = _weighed(snapshot) * (plan.depth > 0)
        kept = select_largest(comm, squares, weights, share**1.2 * total(comm, weights))
        return Plan(plan.depth * kept, np.maximum(plan.focus_depth - 1, 0) * kept, plan.focus)

    def _equidistributed(self, snapshot: Snapshot, degree: int, room: float) -> Plan:
        grid, present, squares = (
            snapshot.state.grid,
            snapshot.setup.forms.degree,
            _weighed(snapshot),
        )
        gain, rate = self._judge.remaining_gain(snapshot), degree / self._dimension
        budget = self._judge.max_dofs / snapshot.state.dofs * (present / degree) ** self._dimension
        to_tolerance = gain ** (1 / rate) if gain < 1e30 else math.inf
        is_aimed = self._chooses_degree and (
            degree > present or (self._dimension < 3 and to_tolerance < budget)
        )
        if is_aimed:
            aim = Aim(
                gain, min(budget, room), degree - present, snapshot.setup.start.own_vertices(grid)
            )
            return self._equidistribution.aimed(grid, squares, present, aim)
        growth, is_last = self._growth(min(to_tolerance, budget), rate)
        return self._equidistribution.plan(grid, squares, degree, min(growth, room), is_last)

    def _growth(self, remaining: float, rate: float) -> tuple[float, bool]:
        """The factor on the mesh, and whether that reaches the first limit.

        The odd factor that the limit needs comes early, while levels are cheap.
        """
        foreseeable = _MOST_GAIN[self._dimension] ** (1 / rate)
        usual, remaining = (
            min(_GROWTH[self._dimension], max(foreseeable, 1.5)),
            _OVERSHOOT * remaining,
        )
        if remaining > usual**4:
            return usual, False
        later_levels = max(0, math.ceil(math.log(remaining, usual) - 0.2) - 1)
        return max(remaining / usual**later_levels, _LEAST_GROWTH), later_levels == 0


def _weighed(snapshot: Snapshot) -> Array:
    """The squared indicators; with a goal, each cell's share in the product estimator."""
    primal, dual = snapshot.primal, snapshot.dual
    if dual is None:
        return primal.squares
    weight, direct = (
        snapshot.dual_weight**2,
        np.broadcast_to(snapshot.unseen.in_goal, primal.squares.shape),
    )
    both = (primal.squares + weight * dual.squares) / (
        primal.value**2 + weight * dual.value**2 or 1.0
    )
    share = total(snapshot.state.grid.comm, direct) / (snapshot.estimator or math.inf)
    product = (primal.squares / (primal.value**2 or 1.0) + both) / 2
    return (1 - share) * product + direct / (snapshot.estimator or math.inf)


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
