"""The exact discrete solution: the iteration, carried on to rounding."""

from dataclasses import replace

from ...base.errors import ConvergenceError
from ...estimate.snapshot import Snapshot
from ...fem.discretisation import Discretisation
from ...mesh.grid import with_degree
from ..linear.solver import LinearSolver
from .iteration import iterate
from .methods import Method, PreviousLevel

# This `lam` lets the iteration go on until only rounding errors are left.
_TO_ROUNDING = 1e-10
# Where `u` rests on a kink of a stiff reaction, the iteration stalls. This `lam` then has to do.
_AT_A_KINK = 1e-4


def polished(snapshot: Snapshot, lam: float = _TO_ROUNDING) -> Snapshot:
    """A copy of the solution after more steps of the default iteration."""
    setup = snapshot.setup
    state = snapshot.state
    state = replace(state, functions=(with_degree(state.grid, state.u, setup.forms.degree),))
    discrete = Discretisation(setup, state)
    with LinearSolver(discrete.comm) as solver:
        previous = PreviousLevel(estimator=snapshot.primal.value)
        try:
            last = iterate(discrete, solver, Method(lam=lam), previous)
        except ConvergenceError:
            if lam >= _AT_A_KINK:
                raise
            last = iterate(discrete, solver, Method(lam=_AT_A_KINK), previous)
    primal = last.estimate.plus(snapshot.primal.added)
    return replace(
        snapshot,
        state=state,
        primal=primal,
        dual=None,
        estimator=primal.value,
        norm=primal.norm,
        algebraic_error=last.algebraic_error,
    )


def change_by_polishing(snapshot: Snapshot) -> float:
    """How far the default iteration would still move any value, relative to the largest."""
    discrete = snapshot.discretisation()
    after = discrete.values(polished(snapshot, lam=Method().lam).state.u)
    return discrete.relative_size(after - discrete.values(discrete.u), after)
