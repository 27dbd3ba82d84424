"""Where a run starts: on the start mesh, or from an earlier solution."""

import numpy as np
from dolfinx import fem

from ..analysis.solution import Solution
from ..discrete.discretisation import Discretisation
from ..discrete.grid import with_degree
from ..discrete.model import Model
from ..discrete.state import State
from ..errors import ProblemError
from ..parallel import reduced, total


def first_state(model: Model, initial: Solution | None) -> State:
    """The first mesh and iterates. An earlier solution is copied, never changed."""
    forms, count = model.forms, 2 if model.equation.goal else 1
    earlier = State(model.start.grid, ()) if initial is None else _inherited(model, initial)
    grid = earlier.grid
    functions = [with_degree(grid, f, forms.degree) for f in earlier.functions[:count]]
    while len(functions) < count:
        functions.append(fem.Function(grid.space(forms.degree, forms.shape)))
    state = State(grid, tuple(functions), earlier.hierarchy)
    if initial is None and model.equation.has_boundary_values and model.equation.has_energy:
        _start_near_boundary_values(Discretisation(model, state))
    return state


def _start_near_boundary_values(level: Discretisation) -> None:
    """Fill the interior with the boundary values' mean, if that has less energy than zero.

    A drop to zero undershoots between the nodes, where a term like `u^1.5` is undefined.
    """
    level.impose_boundary_values()
    dropping = level.values(level.u).copy()
    nodal = dropping.reshape(-1, level.space.dofmap.bs)
    fixed = level.fixed_nodes[: len(nodal), None]
    mean = reduced(level.comm, nodal.sum(axis=0)) / total(level.comm, fixed)
    filled = np.where(fixed, nodal, mean).ravel()
    energies = [level.energy_change(np.zeros_like(u), u) for u in (dropping, filled)]
    first, second = np.nan_to_num(energies, nan=np.inf, posinf=np.inf, neginf=np.inf)
    if second < first:
        level.assign(level.u, filled)


def _inherited(model: Model, initial: Solution) -> State:
    earlier, state = initial._model, initial._state
    same_ranks = earlier.equation.comm.size == model.equation.comm.size
    if earlier.start.fingerprint != model.start.fingerprint or not same_ranks:
        raise ProblemError(
            "initial comes from another start mesh. Build both problems on the same domain."
        )
    if earlier.forms.shape != model.forms.shape:
        raise ProblemError("initial has another number of components. Leave it out.")
    same_fixed_nodes = set(earlier.equation.fixed_codes) == set(model.equation.fixed_codes)
    return state if same_fixed_nodes else State(state.grid, state.functions)
