"""Makes the next layered mesh: finds new layers, refines the base grid, and cuts the slices anew.

Like the default marking it is a heuristic: a wrong guess costs time, never accuracy.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ... import tuning
from ...base import simplex
from ...base.parallel import Array, largest, total
from ...estimate.snapshot import Snapshot
from ...fem.discretisation import Discretisation
from ...fem.memory import affordable_cells
from ...fem.setup import Setup
from ...mesh.grid import Grid, degree_of, with_degree
from ...mesh.layers.base_grid import BaseGrid, refined_base
from ...mesh.layers.records import Layers
from ...mesh.layers.slicing import Sliced
from ...mesh.plan import Plan
from ...mesh.state import State
from ..limits import Limits
from ..marking.default import DefaultMarking
from ..marking.peaks import Evidence as PeakEvidence
from ..marking.ridges import ridges
from ..planner import Cells, Outlook, material_layout
from ..verdict import Stop
from .allotment import Allotment, SlabErrors
from .attribution import Attribution, attributed
from .detection import Evidence, Found, find_layers, may_have_layers
from .placement import Placement, thinnest_slab, within_rounding
from .profiles import finer


@dataclass(frozen=True)
class _Candidate:
    """A next level: the base grid's layers, how to refine it, and the degree."""

    layers: Layers
    plan: Plan | None
    degree: int


class LayerPlanner:
    """Plans the levels of a run with layers.

    Args:
        setup: The problem.
        may_slice: Whether the run uses layers. If not, it only removes those that it starts with.
    """

    def __init__(self, setup: Setup, may_slice: bool) -> None:
        self._may_slice = may_slice
        self._may_find = may_slice and may_have_layers(setup.equation)
        self._marking = DefaultMarking(setup.equation.dimension)
        # The estimator of the last level, if only its slabs have been refined.
        self._before_slabs = math.inf

    def first(self, setup: Setup, limits: Limits, max_memory: float | None, state: State) -> State:
        """The first state, sliced where the Dirichlet values are sure to cause a layer."""
        if state.layering is not None:
            return state if self._may_slice else _without_layers(setup, state)
        if not self._may_find or not any(setup.equation.fixed_codes_of):
            return state
        copy = with_degree(state.grid, state.u, setup.forms.degree)
        discrete = Discretisation(setup, replace(state, functions=(copy,)))
        discrete.impose_boundary_values()
        if (found := find_layers(discrete, None)) is None:
            return state
        if _suits_high_degree(setup, limits, state.grid, found):
            high = tuning.DEGREE_FOR_WIDE_LAYERS
            return replace(
                state, functions=tuple(with_degree(state.grid, f, high) for f in state.functions)
            )
        degree = setup.forms.degree
        base = BaseGrid.of(state)
        placement = Placement(setup, base, limits.relative or tuning.FIRST_LAYER_ACCURACY)
        layers, is_new = placement.with_walls(state, found)
        options = [placement.with_likely_ridges(layers, is_new), layers]
        options.append(
            Placement(setup, base, tuning.ROUGH_LAYER_ACCURACY).with_walls(state, found)[0]
        )
        per_cell = state.dofs / state.grid.global_cell_count
        in_memory = affordable_cells(setup.equation, max_memory, limits.has_quantities)(degree)
        most = min(in_memory, min(limits.max_dofs or math.inf, tuning.MOST_FIRST_SLICED) / per_cell)
        candidates = (_Candidate(option, None, degree) for option in options)
        return _first_that_fits(setup, state, base, candidates, lambda _: most) or state

    def refined(self, snapshot: Snapshot, outlook: Outlook) -> State | None:
        """The next state; None if the mesh has no layers and gets none.

        Raises:
            Stop: If memory, time or floating point allows no finer mesh.
        """
        state = snapshot.state
        setup = snapshot.setup
        if not self._may_slice:
            return None if state.layering is None else _without_layers(setup, state)
        step = _Step(snapshot, outlook, self._marking, self._may_find)
        if state.layering is None and step.found is None:
            return None
        outlook.require_room(outlook.aim.degrees[0], tuning.BEYOND_PLAN * tuning.LEAST_GROWTH)
        # If thinner slabs have not helped, the directions were misjudged.
        step.distrusts_directions = snapshot.estimator > tuning.STALLED * self._before_slabs

        def most(degree: int) -> float:
            budget = tuning.MOST_OVERSHOOT * outlook.aim.budget(degree)
            least = tuning.LEAST_STEP * state.grid.global_cell_count
            return min(max(budget, least), tuning.BEYOND_PLAN * outlook.aim.room(degree))

        base = BaseGrid.of(state)
        finer_state = _first_that_fits(setup, state, base, step.candidates(base), most)
        self._before_slabs = snapshot.estimator if step.changes_only_slabs else math.inf
        if finer_state is None and state.layering is not None:
            outlook.require_room(outlook.aim.degrees[0], math.inf)
        return finer_state


def _suits_high_degree(setup: Setup, limits: Limits, grid: Grid, found: Found) -> bool:
    """Whether the layers on a small start mesh are so wide that a high degree beats slices."""
    high = tuning.DEGREE_FOR_WIDE_LAYERS
    is_smooth = tuning.HIGHEST_FIRST_DEGREE[2] <= setup.forms.degree < high
    is_small = grid.dimension == 2 and grid.global_cell_count <= tuning.FEW_CELLS
    may_choose = setup.forms.weighs_degree and limits.has_tolerance and not limits.has_quantities
    if not (may_choose and is_smooth and is_small):
        return False
    heights = np.sqrt(2 * simplex.volumes(grid.corners()))
    return largest(grid.comm, heights[:, None] / found.thin) < tuning.LAYER_RATIO_PER_DEGREE * high


def with_finer_base(setup: Setup, state: State) -> State | None:
    """A layered state on a base grid whose cells are all refined."""
    base = BaseGrid.of(state)
    plan = Plan.once(np.ones(base.grid.cell_count, bool))
    candidate = _Candidate(base.layers, plan, degree_of(state.u))
    return _first_that_fits(setup, state, base, iter([candidate]), lambda _: math.inf)


def _without_layers(setup: Setup, state: State) -> State:
    base = BaseGrid.of(state)
    grid = base.grid
    sliced = Sliced(grid, Layers.none(grid.cell_count, grid.dimension), setup.start.is_curved(grid))
    cells = np.arange(grid.cell_count)
    plain = sliced.state(state, base, cells, setup.equation.fixed_codes, degree_of(state.u))
    return replace(plain, hierarchy=(), layering=None)


def _first_that_fits(
    setup: Setup, state: State, base: BaseGrid, candidates: Iterator[_Candidate], most: Cells
) -> State | None:
    """The state on the first candidate's mesh that has no more than the `most` cells."""
    for candidate in candidates:
        layers = within_rounding(base.grid, candidate.layers)
        grid, layers, ancestors = refined_base(base.grid, layers, candidate.plan)
        sliced = Sliced(grid, layers, setup.start.is_curved(grid))
        if sliced.cell_count <= most(candidate.degree):
            return sliced.state(
                state, base, ancestors, setup.equation.fixed_codes, candidate.degree
            )
    return None


class _Step:
    """The planning of one level.

    Attributes:
        found: The layers that the level's cells are too thick for.
        distrusts_directions: Whether to give the base grid half of all errors.
        changes_only_slabs: Whether the last candidate leaves the base grid and its walls alone.
    """

    def __init__(
        self, snapshot: Snapshot, outlook: Outlook, marking: DefaultMarking, may_find: bool
    ) -> None:
        self._snapshot = snapshot
        self._outlook = outlook
        self._marking = marking
        self._grid = grid = snapshot.state.grid
        self.distrusts_directions = False
        self.changes_only_slabs = False
        primal = snapshot.primal
        gain = max(outlook.aim.gain, 1)
        self._whole = total(grid.comm, outlook.shares)
        self._wanted = self._whole / (tuning.LAYER_SAFETY * min(gain, 1e150)) ** 2
        self._in_sight = max(self._wanted, tuning.SHARE_IN_SIGHT * self._whole)
        self._accuracy = outlook.aim.accuracy / gain
        if not 0 < self._accuracy < 1:
            self._accuracy = min(outlook.aim.accuracy / 10, tuning.FIRST_LAYER_ACCURACY) or 1.0
        self.found = None
        if may_find and not outlook.is_required:
            least = tuning.NEGLIGIBLE_LAYER * self._wanted / grid.global_cell_count
            negligible = tuning.NEGLIGIBLE_LAYER * (self._accuracy * primal.norm) ** 2
            evidence = Evidence(primal, outlook.shares > least, negligible)
            self.found = find_layers(snapshot.discretisation(), evidence)

    def candidates(self, base: BaseGrid) -> Iterator[_Candidate]:
        """Next levels, from the best to the smallest."""
        snapshot = self._snapshot
        outlook = self._outlook
        degree = outlook.aim.degrees[0]
        if outlook.is_required:
            yield _Candidate(base.layers, Plan.once(base.reduced(outlook.shares) > 0), degree)
            return
        errors = attributed(snapshot, outlook.shares)
        placement = Placement(snapshot.setup, base, self._accuracy)
        layers = base.layers
        is_cured = np.zeros(base.grid.cell_count, bool)
        if self.found is not None:
            layers, is_cured = placement.with_walls(snapshot.state, self.found)
        in_base = base.reduced(errors.in_base)
        # The error of a missing layer spreads to the cells around it, so they wait.
        is_urgent = total(self._grid.comm, in_base[is_cured]) > tuning.URGENT_LAYER * self._whole
        deeper = (
            placement.with_likely_ridges(layers, is_cured) if layers is not base.layers else layers
        )
        if is_urgent or (snapshot.state.layering is None and layers is not base.layers):
            yield _Candidate(deeper, None, degree)
            yield _Candidate(layers, None, degree)
        if snapshot.state.layering is None:
            return
        across = base.reduced(errors.across)
        deeper, is_deepened = placement.with_shown_ridges(deeper, across, self._in_sight)
        left = np.maximum(in_base - across * is_deepened, 0) * ~is_cured
        if deeper is not base.layers:
            yield self._refinement(base, deeper, errors, left, 1.0)
        for caution in 0.5 ** np.arange(tuning.MOST_PLANS):
            yield self._refinement(base, base.layers, errors, in_base, caution)

    def _refinement(
        self, base: BaseGrid, layers: Layers, errors: Attribution, in_base: Array, caution: float
    ) -> _Candidate:
        """The candidate with thinner slabs and a finer base grid, as the errors ask."""
        outlook = self._outlook
        layering = self._snapshot.state.layering
        assert layering is not None
        in_slabs = errors.in_slabs
        if outlook.marked is not None:
            least = tuning.MARKED_DIRECTION * outlook.shares
            in_slabs = outlook.marked[:, None] & (in_slabs >= least[:, None])
            is_marked = outlook.marked & (~in_slabs.any(axis=1) | (errors.in_base >= least))
            in_base = base.reduced(is_marked | outlook.marked & self.distrusts_directions)
        elif self.distrusts_directions:
            in_base = in_base + base.reduced(in_slabs.sum(axis=1))
        slabs = layering.slices.slabs
        by_slab = SlabErrors(self._grid.comm, layering.profiles, slabs, in_slabs, in_base.sum())
        self._require_resolution(base, errors)
        plan: Plan | None = None
        if outlook.marked is not None:
            allotment = by_slab.halved(outlook.aim.degrees[-1])
            plan = Plan.once(in_base > 0)
        else:
            allotment = by_slab.allotted(outlook.aim, self._wanted, caution)
            if allotment.base > 1:
                plan = self._base_plan(base, in_base, allotment)
        profiles = [
            finer(now, pieces, allotment.degree, stage) if now is before and len(now) else now
            for stage, (before, now, pieces) in enumerate(
                zip(layering.profiles, layers.profiles, allotment.pieces, strict=True)
            )
        ]
        self.changes_only_slabs = layers is base.layers and allotment.base < tuning.LEAST_STEP
        return _Candidate(replace(layers, profiles=tuple(profiles)), plan, allotment.degree)

    def _base_plan(self, base: BaseGrid, squares: Array, allotment: Allotment) -> Plan:
        """The default marking's plan for the base grid's part of the error."""
        snapshot = self._snapshot
        aim = self._outlook.aim
        grid = base.grid
        degree = allotment.degree
        per_base_cell = self._grid.global_cell_count / grid.global_cell_count
        most = tuning.LAST_GROWTH * grid.global_cell_count
        aim = replace(
            aim,
            eta=aim.eta * math.sqrt(total(grid.comm, squares) / self._whole),
            accuracy=math.inf,  # the slabs' changes would mislead the marking's learning
            gain=allotment.base ** (degree / grid.dimension),
            degrees=range(degree, degree + 1),
            budget=lambda _: max(allotment.base, tuning.LEAST_GROWTH) * grid.global_cell_count,
            room=lambda _: min(most, self._outlook.aim.room(degree) / per_base_cell),
        )
        unresolved = snapshot.state.unresolved
        layout = material_layout(
            snapshot.setup,
            grid,
            base.reduced(snapshot.primal.diffusion[0], np.maximum),
            None if unresolved is None else base.reduced(unresolved) > 0,
        )
        evidence = PeakEvidence(
            start_vertices=partial(snapshot.setup.start.own_vertices, grid),
            is_sampled=np.ones(grid.cell_count, bool),
        )
        return self._marking.plan(grid, squares, ridges(grid, squares, layout), evidence, aim)[0]

    def _require_resolution(self, base: BaseGrid, errors: Attribution) -> None:
        """Stop if most of the error lies in a first slab that floating point cannot split."""
        layering = self._snapshot.state.layering
        assert layering is not None
        least = thinnest_slab(base.grid, base.layers)
        is_stuck = [len(cuts) > 0 and cuts[0] < 2 * least for cuts in layering.profiles]
        stuck = errors.in_slabs[(layering.slices.slabs == 0) & is_stuck]
        if total(self._grid.comm, stuck) > self._whole / 2:
            raise Stop("resolution")
