"""Moves cells between ranks before they are refined, so that their children are balanced."""

from dataclasses import astuple

import numpy as np

from .. import tuning
from ..base.parallel import Array, Comm, RowAccess
from ..base.partition import partition
from ..base.timing import phase
from .grid import Grid, cell_values, degree_of, from_cell_values
from .hierarchy import Prolongation
from .plan import Plan
from .state import State


@phase("rebalance")
def balanced(state: State, plan: Plan) -> tuple[State, Plan]:
    """The state and the plan, on a new partition if the plan would overload a rank."""
    grid = state.grid
    if grid.comm.size == 1:
        return state, plan
    weights = _expected_children(grid, plan)
    if not is_unbalanced(grid.comm, weights):
        return state, plan
    state, source = moved(state, ranks_for(grid, weights))
    return state, Plan(*map(source.get, astuple(plan)))


def is_unbalanced(comm: Comm, weights: Array) -> bool:
    """Whether cells with these weights are worth moving."""
    loads = np.empty(comm.size)
    comm.Allgather(np.array([weights.sum()], float), loads)
    mean = float(loads.mean())
    most = float(loads.max())
    return mean >= tuning.FEWEST_CELLS_PER_RANK and most > tuning.TOLERATED_IMBALANCE * mean


def ranks_for(grid: Grid, weights: Array) -> Array:
    """The rank for each cell, such that all ranks get equal weight."""
    return partition(grid.comm, grid.corners().mean(axis=1), weights)


def moved(state: State, ranks: Array) -> tuple[State, RowAccess]:
    """The state with its cells on other ranks, and the way from those to the former cells."""
    grid = state.grid
    comm = grid.comm
    other, source = Grid.build(comm, grid.arrays(), ranks)
    functions = tuple(
        from_cell_values(other.space(degree_of(f), f.ufl_shape), source.get(cell_values(f)))
        for f in state.functions
    )
    hierarchy = state.hierarchy
    if hierarchy:  # the coarser levels stay where they are; the last map gets new rows
        linears = grid.nodes(1)
        former = source.get(linears.global_numbers[linears.by_cell])
        columns = former[other.nodes(1).holders()]
        count = len(columns)
        sizes = linears.owned, linears.global_count
        move = Prolongation(np.arange(count + 1), columns, np.ones(count), sizes)
        hierarchy = (*hierarchy[:-1], move.after(comm, hierarchy[-1]))
    unresolved = None if state.unresolved is None else source.get(state.unresolved)
    layering = state.layering and state.layering.reordered(source.get)
    width = state.regularisation_width
    return State(other, functions, hierarchy, unresolved, width, layering), source


def _expected_children(grid: Grid, plan: Plan) -> Array:
    """Marked cells have their own depth; the closure gives the others some of their neighbours'."""
    depth = np.ceil(grid.dimension * np.maximum(plan.depth, 0), dtype=float) / grid.dimension
    vertices = grid.vertices.by_cell
    sums, sizes = grid.vertices.sum_at(vertices, depth[:, None], 1).T
    nearby = np.minimum(sums / sizes * grid.dimension, np.ceil(sums / sizes))[vertices].mean(axis=1)
    bulk = 2.0 ** (grid.dimension * np.maximum(depth, np.minimum(nearby, depth + 1)))
    layers = plan.focus_depth.astype(float)
    # An edge is no more than a few halvings deep, and each doubles its cells.
    return bulk + (2 * layers if grid.dimension < 3 else 8 * (2 ** np.minimum(layers, 4) - 1))
