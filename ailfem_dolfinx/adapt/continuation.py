"""The first iterate of a problem with terms in the gradient, by continuation in their strength.

Newton's method fails from a start that drops from the Dirichlet values within one cell, since such
terms are huge there. So the problem is first solved without them. If the whole problem is too far
from that, they are turned on in stages, and the mesh follows.
"""

import math
from dataclasses import replace

from ..base.errors import ConvergenceError, ProblemError
from ..base.notices import waiting
from ..estimate.residual import Estimate
from ..fem.discretisation import Discretisation
from ..fem.setup import Setup
from ..mesh.plan import Plan
from ..mesh.refine import refine
from ..mesh.state import State
from ..solvers.linear.solver import LinearSolver
from ..solvers.nonlinear.iteration import Iterate, iterate
from ..solvers.nonlinear.methods import Method, PreviousLevel
from ..solvers.nonlinear.regularisation import prepare_regularisation
from .marking.selection import select_largest

# All constants here are judgements. They steer the start, on which no verdict rests.
# A stage has failed after this many steps, or with a smaller damping.
_MOST_STEPS = 15
_LEAST_DAMPING = 0.01
# The continuation gives up after this many solves, or if a stride adds less than this share.
_MOST_SOLVES = 80
_LEAST_STRIDE = 0.01
# A stage's mesh is refined until its relative estimator is below this; after a failure, the next.
_SOME_DIGIT = 2.0
_RESOLVED = 0.5
# It is not refined beyond this many unknowns for each component, by dimension.
_MOST_DOFS = {1: 2000, 2: 10_000, 3: 10_000}
# The marked cells hold this share of the squared estimator.
_THETA = 0.8

NO_SOLUTION = (
    "There may be none, as in a thermal runaway, or the data may hardly fix it, as with a front "
    "that can lie anywhere. Reach the data in smaller stages, each with the last result as initial."
)


@waiting("Computing a start for the coupled problem")
def continued(setup: Setup, state: State, has_failed: bool) -> State:
    """A state near the solution, or as near as the continuation has come.

    If a run from a plain start `has_failed`, the mesh has to resolve each stage, and falling short
    is an error.
    """
    _solve(setup, state, 0.0)
    reached = 0.0
    stride = 1.0
    tolerated = _RESOLVED if has_failed else _SOME_DIGIT
    for _ in range(_MOST_SOLVES):
        if reached == 1 or stride < _LEAST_STRIDE * (reached or _LEAST_STRIDE**2):
            break
        before = state.u.x.array.copy()
        strength = min(reached + stride, 1.0)
        estimate = _solve(setup, state, strength)
        if estimate is not None and not _needs_finer_mesh(setup, state, estimate, tolerated):
            reached = strength
            stride *= 2
            continue
        state.u.x.array[:] = before
        if estimate is None:
            stride = (strength - reached) / 4
            tolerated = _RESOLVED
        elif (finer := _finer(setup, state, estimate)) is not None:
            state = finer
        else:
            tolerated = math.inf
    if has_failed and reached < 1:
        raise ConvergenceError(
            f"The iteration finds no solution with more than {reached:.0%} of the terms in the "
            f"gradient. {NO_SOLUTION}"
        )
    return state


def _solve(setup: Setup, state: State, strength: float) -> Estimate | None:
    """Solve in place with the terms at some strength. A failure leaves the iterate as it was."""
    discrete = Discretisation(setup, state)
    discrete.assembler.set_parameter(setup.equation.coupling_strength, strength)
    discrete.impose_boundary_values()
    start = state.u.x.array.copy()
    if setup.equation.range is not None:
        prepare_regularisation(discrete, PreviousLevel())
    steps = []

    def watch(_: Discretisation, step: Iterate) -> None:
        steps.append(step.delta)
        if len(steps) > _MOST_STEPS or step.delta < _LEAST_DAMPING:
            raise ConvergenceError("The stage is too far.")

    try:
        with LinearSolver(discrete.comm) as solver:
            return iterate(discrete, solver, Method(), PreviousLevel(), watch).estimate
    except (ConvergenceError, ProblemError):  # the run itself will name any fault of the input
        state.u.x.array[:] = start
        return None


def _needs_finer_mesh(setup: Setup, state: State, estimate: Estimate, tolerated: float) -> bool:
    """Whether the relative estimator exceeds what is tolerated, and the mesh may still grow."""
    equation = setup.equation
    is_large = state.dofs >= _MOST_DOFS[equation.dimension] * equation.components
    # A constant solution's norm is all rounding, but its scales are not.
    norm = estimate.norm if setup.peaks is None else math.hypot(*estimate.scales)
    return estimate.value > tolerated * norm and not is_large and state.layering is None


def _finer(setup: Setup, state: State, estimate: Estimate) -> State | None:
    """The state, refined by Doerfler's rule."""
    squares = estimate.squares
    marked = select_largest(state.grid.comm, squares, squares, _THETA * estimate.value**2)
    return refine(replace(state, unresolved=None), Plan.once(marked), setup.equation.fixed_codes)
