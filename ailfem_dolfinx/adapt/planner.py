"""Decides the next refinement and its degree, within the limits of the run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import tuning
from ..base.parallel import Array, total
from ..estimate.snapshot import Snapshot
from ..fem.memory import affordable_cells
from ..fem.setup import Setup
from ..mesh.grid import Grid, degree_of
from ..mesh.plan import Plan
from ..mesh.plaza import too_small
from ..mesh.state import State
from .degrees import highest_degree
from .marking.default import Aim, DefaultMarking
from .marking.exponents import MaterialLayout
from .marking.indicators import marked_by, shares_of_error
from .marking.peaks import Evidence
from .marking.ridges import ridges
from .marking.selection import select_largest
from .marking.strategies import Marking
from .time_guard import TimeGuard
from .verdict import Judge, Stop

# From a degree to a number of cells.
Cells = Callable[[int], float]


@dataclass(frozen=True)
class Outlook:
    """What the next level goes by.

    Attributes:
        shares: Each cell's share in all that keeps the run from its tolerances.
        aim: What to head for.
        marked: The cells that a strategy marks, or that have to be refined; None for the default.
        is_required: Whether they have to be.
        require_room: Raises `Stop` unless the mesh can grow by a factor, in a degree.
    """

    shares: Array
    aim: Aim
    marked: Array | None
    is_required: bool
    require_room: Callable[[int, float], None]


class Planner:
    """Plans each level's refinement.

    Args:
        setup: The problem.
        marking: A strategy, or None for the default, which takes larger steps.
        judge: It knows the limits that the default aims at.
        max_memory: The user's limit in bytes, for each rank.
        time: The guard of `time_limit`.
    """

    def __init__(
        self,
        setup: Setup,
        marking: Marking | None,
        judge: Judge,
        max_memory: float | None,
        time: TimeGuard,
    ) -> None:
        self._dimension = setup.equation.dimension
        self._chooses_degree = setup.forms.weighs_degree
        self._marking = marking
        self._default = DefaultMarking(self._dimension)
        self._judge = judge
        self._max_memory = max_memory
        self._time = time
        self._in_time: Cells = lambda _: math.inf

    def outlook(self, snapshot: Snapshot) -> Outlook:
        """Where the run stands after a level. Ask once for each.

        Raises:
            Stop: If floating point allows no finer mesh.
        """
        grid = snapshot.state.grid
        in_memory = affordable_cells(
            snapshot.setup.equation, self._max_memory, snapshot.measured is not None
        )
        self._in_time = self._time.affordable_cells(snapshot)

        def affordable(degree: int) -> float:
            return min(in_memory(degree), self._in_time(degree))

        def require_room(degree: int, growth: float) -> None:
            if affordable(degree) <= growth * grid.global_cell_count:
                raise Stop("memory" if in_memory(degree) <= self._in_time(degree) else "time_limit")

        aim = self._aim(snapshot, self._degrees(snapshot, affordable), affordable)
        if (marked := self._required(snapshot)) is not None:
            return Outlook(marked.astype(float), aim, marked, True, require_room)
        shares = self._shares(snapshot)
        _require_resolution(snapshot, shares)
        if self._marking is not None:
            marked = marked_by(self._marking, snapshot, shares)
        return Outlook(shares, aim, marked, False, require_room)

    def plan(self, snapshot: Snapshot, outlook: Outlook) -> tuple[Plan, int]:
        """The plan for the next level, and its degree.

        Raises:
            Stop: If memory or time allows none.
        """
        grid = snapshot.state.grid
        degree = outlook.aim.degrees[-1]
        if (marked := outlook.marked) is None:
            outlook.require_room(degree, tuning.BEYOND_PLAN * tuning.LEAST_GROWTH)
            return self._by_default(snapshot, outlook.shares, outlook.aim)
        # The closure refines about as many more cells as there are dimensions.
        share = min(1, self._dimension * total(grid.comm, marked) / grid.global_cell_count)
        outlook.require_room(degree, 1 + (2**self._dimension - 1) * share)
        return Plan.once(marked), degree

    def thinned(self, snapshot: Snapshot, plan: Plan, finer: State) -> Plan | None:
        """A smaller plan, if the default one has given far more than `max_dofs` or time allows."""
        budget = self._judge.max_dofs
        in_time = self._in_time(degree_of(finer.u)) * finer.dofs / finer.grid.global_cell_count
        tolerated = min(max(tuning.MOST_OVERSHOOT * budget, tuning.LEAST_DOFS_TO_REPLAN), in_time)
        # A higher degree brings its own unknowns, which no smaller plan spares.
        before = finer.dofs * snapshot.state.grid.global_cell_count / finer.grid.global_cell_count
        if self._marking is not None or finer.dofs <= max(tolerated, before):
            return None
        wanted = min((1 + tuning.MOST_OVERSHOOT) / 2 * budget, in_time / tuning.BEYOND_PLAN)
        # The closure's part grows as the marks thin out, so a little less is kept.
        share = (max(wanted - before, 0) / (finer.dofs - before)) ** 1.2
        comm = snapshot.state.grid.comm
        is_marked = np.maximum(plan.depth, plan.focus_depth) > 0
        children = 2.0 ** (self._dimension * plan.depth) * is_marked
        squares = self._shares(snapshot) * is_marked
        kept = select_largest(comm, squares, children, share * total(comm, children))
        shallower = plan.focus_depth - (plan.focus_depth > 1)
        graded = tuning.CELLS_PER_LAYER[self._dimension] * total(comm, plan.focus_depth)
        if graded > total(comm, children):  # on a small mesh, most new cells are in the gradings
            shallower = np.ceil(share * shallower).astype(shallower.dtype)
        return Plan(plan.depth * kept, shallower * kept, plan.focus)

    def require_time(self, finer: State) -> None:
        """Stop before a level that has come out too large to end in time."""
        if finer.grid.global_cell_count > tuning.BEYOND_PLAN * self._in_time(degree_of(finer.u)):
            raise Stop("time_limit")

    def _shares(self, snapshot: Snapshot) -> Array:
        return shares_of_error(snapshot, self._judge.gain_in_energy(snapshot))

    def _required(self, snapshot: Snapshot) -> Array | None:
        """The cells that have to be refined whatever their indicators, if there are any."""
        if snapshot.quadrature.has_unbounded_cells:
            return snapshot.quadrature.unbounded
        if self._judge.awaits_stability and snapshot.stability is not None:
            return snapshot.stability.unresolved
        return None

    def _degrees(self, snapshot: Snapshot, affordable: Cells) -> range:
        """The degrees that the next level may have. A higher one has to leave room to refine."""
        present = snapshot.setup.forms.degree
        if not self._chooses_degree:
            return range(present, present + 1)
        growth = min(self._judge.max_dofs / snapshot.state.dofs, 1e6)
        gain = min(self._judge.remaining_gain(snapshot), growth ** (present / self._dimension))
        degree = highest_degree(snapshot, gain)
        needed = 2 * snapshot.state.grid.global_cell_count
        while degree > present and min(self._budget(snapshot, degree), affordable(degree)) < needed:
            degree -= 1
        return range(present, degree + 1)

    def _budget(self, snapshot: Snapshot, degree: int) -> float:
        """The cells with which a degree reaches `max_dofs`."""
        per_cell = snapshot.state.dofs / snapshot.state.grid.global_cell_count
        per_cell *= (degree / snapshot.setup.forms.degree) ** self._dimension
        return self._judge.max_dofs / per_cell

    def _aim(self, snapshot: Snapshot, degrees: range, affordable: Cells) -> Aim:
        primal = snapshot.primal
        gain = self._judge.remaining_gain(snapshot)
        eta = snapshot.estimator if snapshot.dual is None else math.sqrt(snapshot.estimator)
        return Aim(
            eta=eta if snapshot.measured is None else gain,
            accuracy=primal.value / primal.norm if primal.norm else math.inf,
            gain=gain,
            degrees=degrees,
            budget=partial(self._budget, snapshot),
            room=lambda degree: affordable(degree) / tuning.BEYOND_PLAN,
        )

    def _by_default(self, snapshot: Snapshot, squares: Array, aim: Aim) -> tuple[Plan, int]:
        grid = snapshot.state.grid
        primal = snapshot.primal
        missed = 0.0 if snapshot.quadrature.primal is None else snapshot.quadrature.primal.by_cell
        evidence = Evidence(
            start_vertices=partial(snapshot.setup.start.own_vertices, grid),
            is_sampled=primal.squares >= 2 * missed,
        )
        layout = material_layout(
            snapshot.setup, grid, primal.diffusion[0], snapshot.state.unresolved
        )
        return self._default.plan(grid, squares, ridges(grid, squares, layout), evidence, aim)


def material_layout(
    setup: Setup, grid: Grid, diffusion: Array, is_rough: Array | None
) -> MaterialLayout:
    """What shapes the singularities on a grid; see `MaterialLayout`."""
    return MaterialLayout(
        outer=setup.equation.boundary_codes,
        fixed=setup.equation.held_codes(0),
        diffusion=diffusion,
        is_rough=is_rough,
        curved=setup.start.is_curved(grid),
    )


def _require_resolution(snapshot: Snapshot, shares: Array) -> None:
    """Stop if most of the error lies in cells that floating point cannot split."""
    grid = snapshot.state.grid
    squares = snapshot.primal.squares
    whole = snapshot.primal.value**2
    if snapshot.measured is not None:
        squares = shares
        whole = total(grid.comm, shares)
    worst = np.flatnonzero(squares > whole / grid.global_cell_count)
    if total(grid.comm, squares[too_small(grid, worst)]) > whole / 2:
        raise Stop("resolution")
