"""The first iterate of a problem with terms in the gradient, by continuation in their strength.

Newton's method fails from a start that drops from the Dirichlet values within one cell, since such
terms are huge there. So the problem is first solved without them. If the whole problem is too far
from that, they are turned on in stages, and the mesh follows.
"""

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
# The continuation gives up after this many solves, or with a smaller stride.
_MOST_SOLVES = 80
_LEAST_STRIDE = 1e-9
# A stage's mesh is refined until its relative estimator is below this,
_RESOLVED = 0.2
# or until each component has this many unknowns, by dimension.
_MOST_DOFS = {1: 2000, 2: 20_000, 3: 20_000}
# The marked cells hold this share of the squared estimator.
_THETA = 0.8


@waiting("Computing a start for the coupled problem")
def continued(setup: Setup, state: State, has_failed: bool) -> State:
    """A state near the solution, or as near as the continuation has come.

    If a run from a plain start `has_failed`, the mesh has to resolve each stage.
    """
    solved, estimate = _solved(setup, state, 0.0)
    state = solved or state
    reached = 0.0
    stride = 1.0
    is_careful = has_failed
    for _ in range(_MOST_SOLVES):
        if is_careful and estimate is not None and (finer := _finer(setup, state, estimate)):
            solved, estimate = _solved(setup, finer, reached)
            state = solved or finer
            continue
        if reached == 1 or stride < _LEAST_STRIDE:
            break
        strength = min(reached + stride, 1.0)
        solved, found = _solved(setup, state, strength)
        if solved is None or (has_failed and _is_far_off(found, estimate)):
            stride = (strength - reached) / 4
            is_careful = True
        else:
            state, estimate, reached = solved, found, strength
            stride *= 2
    return state


def _is_far_off(found: Estimate | None, before: Estimate | None) -> bool:
    """Whether a stage has led from a resolved solution to one without a correct digit."""
    assert found is not None
    was_resolved = before is not None and before.value <= _RESOLVED * before.norm
    return was_resolved and found.value > 5 * found.norm


def _solved(setup: Setup, state: State, strength: float) -> tuple[State | None, Estimate | None]:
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
            last = iterate(discrete, solver, Method(), PreviousLevel(), watch)
    except (ConvergenceError, ProblemError):  # the run itself will name any fault of the input
        state.u.x.array[:] = start
        return None, None
    return state, last.estimate


def _finer(setup: Setup, state: State, estimate: Estimate) -> State | None:
    """The refined state, if the solution is not resolved and the mesh may still grow."""
    equation = setup.equation
    is_large = state.dofs >= _MOST_DOFS[equation.dimension] * equation.components
    if estimate.value <= _RESOLVED * estimate.norm or is_large or state.layering is not None:
        return None
    squares = estimate.squares
    marked = select_largest(state.grid.comm, squares, squares, _THETA * estimate.value**2)
    return refine(replace(state, unresolved=None), Plan.once(marked), equation.fixed_codes)
