"""Solves on one mesh: the iteration, and what some equations need around it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...base.errors import ConvergenceError, ProblemError
from ...base.parallel import Array, largest, reduced
from ...estimate.residual import Estimate
from ...estimate.stability import Stability, find_stability
from ...fem.discretisation import Discretisation
from ...mesh.state import State
from ..linear.solver import LinearSolver, OptionsFailed
from .dual import solve_dual
from .iteration import Iterate, iterate
from .methods import Method, PreviousLevel
from .pseudo_time import march_to_rest
from .regularisation import narrow_for_goal, narrow_regularisation, prepare_regularisation

# How many saddle points the descent may leave on one mesh. A judgement.
_MOST_SADDLES = 20
# How often the regularisation of `u_range` may narrow on the first mesh, on a later one, and for a
# goal's sake. Its error is part of the estimator, so these limits only steer the work.
_FIRST_NARROWINGS = 12
_LATER_NARROWINGS = 2
_GOAL_NARROWINGS = 4
# Marching takes hundreds of linear solves, so only meshes up to this many unknowns get it.
_MOST_DOFS_TO_MARCH = 10_000


class Diverged(Exception):
    """The iteration has failed without a monotone operator, perhaps only on so coarse a mesh."""

    def __init__(self, cause: ConvergenceError, state: State, start: Array) -> None:
        super().__init__(cause)
        self.cause = cause
        self.state = state
        self.start = start


@dataclass(frozen=True, eq=False)
class Solved:
    """The end of the iteration on a mesh.

    Attributes:
        last: The last step.
        stability: With `monotone=False`, the stability of the last iterate.
        dual: With a goal, the estimate of the dual solution.
    """

    last: Iterate
    stability: Stability | None = None
    dual: Estimate | None = None


def solve_on_mesh(
    discrete: Discretisation,
    solver: LinearSolver,
    method: Method,
    previous: PreviousLevel,
    on_step: Callable[[Discretisation, Iterate], None],
) -> Solved:
    """Solve the discrete problem, and its dual if there is a goal."""
    equation = discrete.setup.equation
    if discrete.mean is not None:
        discrete.mean.restore()
    if equation.range is not None:
        prepare_regularisation(discrete, previous)
    first_iterate = discrete.u.x.array.copy()

    def converge() -> Iterate:
        last = iterate(discrete, solver, method, previous, on_step)
        narrowings = _FIRST_NARROWINGS if previous.is_first else _LATER_NARROWINGS
        for _ in range(narrowings if equation.range else 0):
            if not narrow_regularisation(discrete, last.estimate):
                break
            last = iterate(discrete, solver, method, previous, on_step)
        return last

    def solve_primal() -> Solved:
        if equation.is_monotone:
            return Solved(converge())
        return _without_monotonicity(discrete, solver, converge, first_iterate)

    solved = solve_primal()
    if equation.goal is None:
        return solved
    dual = solve_dual(discrete, solver, method, solved.last.estimate)
    for _ in range(_GOAL_NARROWINGS if equation.range else 0):
        if not narrow_for_goal(discrete, solved.last.estimate, dual):
            break
        solved = solve_primal()
        dual = solve_dual(discrete, solver, method, solved.last.estimate)
    return replace(solved, dual=dual)


def _without_monotonicity(
    discrete: Discretisation, solver: LinearSolver, converge: Callable[[], Iterate], start: Array
) -> Solved:
    try:
        solved = _to_stable(discrete, solver, converge, start)
    except OptionsFailed:
        raise
    except ConvergenceError as error:
        raise Diverged(error, discrete.state, start) from None
    end = discrete.values(discrete.u)
    factors = np.resize(np.sqrt(solved.last.estimate.weights), len(end))
    distance_moved = solver.norm(factors * (end - start[: len(end)]))
    last = replace(
        solved.last,
        algebraic_error=replace(solved.last.algebraic_error, distance_moved=distance_moved),
    )
    return replace(solved, last=last)


def _to_stable(
    discrete: Discretisation, solver: LinearSolver, converge: Callable[[], Iterate], start: Array
) -> Solved:
    equation = discrete.setup.equation
    try:
        last = converge()
    except (ConvergenceError, ProblemError) as error:  # Newton's steps may also leap over a pole
        may_march = not equation.has_energy and (equation.seeks_stable or equation.traits.monotone)
        is_small = discrete.state.dofs <= _MOST_DOFS_TO_MARCH
        if isinstance(error, OptionsFailed) or not (may_march and is_small):
            raise
        discrete.u.x.array[:] = start
        if not march_to_rest(discrete):
            raise
        discrete.forget_steps()
        last = converge()
    if equation.traits.monotone:
        return Solved(last)
    stability = find_stability(discrete, solver, last.estimate)
    for _ in range(_MOST_SADDLES if equation.descends else 0):
        if stability.mode is None or not _leave_saddle(discrete, stability.mode):
            break
        last = converge()
        stability = find_stability(discrete, solver, last.estimate)
    return Solved(last, stability)


def _leave_saddle(discrete: Discretisation, mode: Array) -> bool:
    """Move along a direction of negative curvature while the energy falls; say if it has."""
    start = discrete.values(discrete.u).copy()
    push = reduced(discrete.comm, [discrete.residual() @ mode, mode.sum()])
    step = mode * math.copysign(1, push[0] or push[1]) / largest(discrete.comm, np.abs(mode))
    length = 1e-10 * (largest(discrete.comm, np.abs(start)) or 1e-10)
    best_length = least_change = 0.0
    while length < 1e30:
        change = discrete.energy_change(start, length * step)
        if change > least_change:
            break
        best_length = length
        least_change = change
        length *= 2
    discrete.assign(discrete.u, start + best_length * step)
    return least_change < 0
