"""Where a run starts: from zero on the start mesh, or from an earlier solution."""

from dolfinx import fem

from ..analysis.solution import Solution
from ..discrete.grid import with_degree
from ..discrete.model import Model
from ..discrete.state import State
from ..errors import ProblemError


def first_state(model: Model, initial: Solution | None) -> State:
    """The first mesh and iterates. An earlier solution is copied, never changed."""
    forms, count = model.forms, 2 if model.equation.goal else 1
    earlier = State(model.start.grid, ()) if initial is None else _inherited(model, initial)
    grid = earlier.grid
    functions = [with_degree(grid, f, forms.degree) for f in earlier.functions[:count]]
    while len(functions) < count:
        functions.append(fem.Function(grid.space(forms.degree, forms.shape)))
    return State(grid, tuple(functions), earlier.hierarchy)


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
