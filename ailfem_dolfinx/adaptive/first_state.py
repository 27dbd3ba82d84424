"""Where a run starts: on the start mesh, or from an earlier solution."""

import numpy as np
from dolfinx import fem

from ..analysis.solution import Solution, snapshot_of
from ..discrete.discretisation import Discretisation
from ..discrete.grid import with_degree
from ..discrete.setup import Setup
from ..discrete.state import State
from ..errors import ProblemError
from ..parallel import reduced, total


def first_state(setup: Setup, initial: Solution | None) -> State:
    """The first mesh and iterates. An earlier solution is copied, never changed."""
    forms, count = setup.forms, 2 if setup.equation.goal else 1
    earlier = State(setup.start.grid, ()) if initial is None else _inherited(setup, initial)
    grid = earlier.grid
    functions = [with_degree(grid, f, forms.degree) for f in earlier.functions[:count]]
    while len(functions) < count:
        functions.append(fem.Function(grid.space(forms.degree, forms.shape)))
    state = State(grid, tuple(functions), earlier.hierarchy)
    if initial is None and setup.equation.has_boundary_values and setup.equation.has_energy:
        _start_near_boundary_values(Discretisation(setup, state))
    return state


def _start_near_boundary_values(discrete: Discretisation) -> None:
    """Fill the interior with the boundary values' mean, if that has less energy than zero.

    A drop to zero undershoots between the nodes, where a term like `u^1.5` is undefined.
    """
    discrete.impose_boundary_values()
    dropping = discrete.values(discrete.u).copy()
    nodal = dropping.reshape(-1, discrete.space.dofmap.bs)
    fixed = discrete.fixed_nodes[: len(nodal), None]
    mean = reduced(discrete.comm, nodal.sum(axis=0)) / total(discrete.comm, fixed)
    filled = np.where(fixed, nodal, mean).ravel()
    first, second = (discrete.energy_change(np.zeros_like(u), u) for u in (dropping, filled))
    if second < first:
        discrete.assign(discrete.u, filled)


def _inherited(setup: Setup, initial: Solution) -> State:
    snapshot = snapshot_of(initial)
    earlier, state = snapshot.setup, snapshot.state
    same_ranks = earlier.equation.comm.size == setup.equation.comm.size
    if earlier.start.fingerprint != setup.start.fingerprint or not same_ranks:
        raise ProblemError(
            "initial comes from another start mesh. Build both problems on the same domain."
        )
    if earlier.forms.shape != setup.forms.shape:
        raise ProblemError("initial has another number of components. Leave it out.")
    same_fixed_nodes = set(earlier.equation.fixed_codes) == set(setup.equation.fixed_codes)
    return state if same_fixed_nodes else State(state.grid, state.functions)
