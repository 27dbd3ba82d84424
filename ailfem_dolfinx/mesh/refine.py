"""Carries out a marking's plan."""

import math
from dataclasses import replace

import numpy as np

from ..base.parallel import anywhere, largest
from .balance import balanced
from .grid import Grid, degree_of, with_degree
from .parent_map import Frames, ParentMap
from .plan import Plan, focus_on
from .plaza import split, too_small
from .state import State
from .transfer import prolongate


def refine(
    state: State, plan: Plan, fixed_codes: list[int], degree: int | None = None
) -> State | None:
    """The state on the refined grid, perhaps in a higher degree; None if nothing has changed."""
    state, plan = balanced(state, plan)
    degree = degree or degree_of(state.u)
    if descent := refined_grid(state.grid, plan):
        return prolongate(state, descent, fixed_codes, degree)
    if degree == degree_of(state.u):
        return None
    functions = tuple(with_degree(state.grid, f, degree) for f in state.functions)
    return replace(state, functions=functions)


def refined_grid(coarse: Grid, plan: Plan) -> ParentMap | None:
    """The refined grid, as it lies in the coarse one; None if no cell was split.

    A pass costs as much as the mesh is large, however few cells it splits. So the deepest
    requests go first and the bulk goes last.
    """
    grid = coarse
    ancestors = np.arange(coarse.cell_count, dtype=np.int32)
    generation = np.zeros(coarse.cell_count, np.float32)
    frames = Frames(coarse)
    passes = math.ceil(largest(coarse.comm, np.maximum(plan.depth, plan.focus_depth)))
    # Facets learn their codes at the end, or pass by pass if tiny cells would blur their places.
    is_exact = passes < 2 or frames.resolve(passes)
    for later_passes in reversed(range(passes)):
        depth = plan.depth[ancestors] - generation - later_passes
        if later_passes:  # only the last pass leaves short edges whole
            depth = np.ceil(depth)
        tips = np.zeros((grid.cell_count, grid.dimension + 1), bool)
        focused = np.flatnonzero(plan.focus_depth[ancestors] > later_passes)
        is_marked = depth > 0
        if len(focused):
            spans = ParentMap(frames, grid, ancestors, passes).of_cells(focused) > 0
            tips[focused] = (focus_on(spans) & plan.focus[ancestors[focused]]).T > 0
            is_marked[focused] |= tips[focused].any(axis=1)
        tiny = too_small(grid, np.flatnonzero(is_marked))
        depth[tiny] = tips[tiny] = is_marked[tiny] = False
        if anywhere(grid.comm, is_marked):
            finer, parents = split(grid, depth, tips)
            if not is_exact:
                ParentMap(Frames(grid), finer, parents, 1).inherit_facet_codes()
            grid = finer
            ancestors = ancestors[parents]
            generation = generation[parents]
            if later_passes:  # a cell that only the closure has split is part of the way there
                generation += np.log2(np.bincount(parents))[parents] / grid.dimension
    if grid is coarse:
        return None
    descent = ParentMap(frames, grid, ancestors, passes)
    descent.check()
    if is_exact:
        descent.inherit_facet_codes()
    return descent
