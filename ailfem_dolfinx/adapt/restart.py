"""Without a monotone operator, a coarse mesh may have no solution where the equation has one."""

from dataclasses import replace

import numpy as np

from ..base.errors import ConvergenceError, ProblemError
from ..checks.plausibility import lost_diffusion
from ..fem.discretisation import Discretisation
from ..fem.setup import Setup
from ..mesh.grid import degree_of
from ..mesh.plan import Plan
from ..mesh.refine import refine
from ..mesh.state import State
from ..solvers.nonlinear.on_mesh import Diverged
from .continuation import NO_SOLUTION
from .first_state import start_on, with_coupling
from .layers.planner import with_finer_base

# By dimension, the unknowns from which a repeated failure is blamed on the problem. A first failure
# is blamed on it only with this many times more.
_FIRST_FAILURE = 20
_FINE_ENOUGH = {1: 500, 2: 5000, 3: 20_000}
# With terms in the gradient each start refines by itself, so few tries are enough.
_MOST_COUPLED_FAILURES = 3


def restart(setup: Setup, lost: Diverged, failures: int, from_result: bool) -> State:
    """The first iterate once more, on a mesh that is finer throughout.

    Raises:
        ConvergenceError, ProblemError: If that has been tried enough.
    """
    state = lost.state
    equation = setup.equation
    fine_enough = _FINE_ENOUGH[equation.dimension] * equation.components
    may_retry = failures < _MOST_COUPLED_FAILURES or not equation.stated.has_coupling
    if may_retry and state.dofs < fine_enough * (_FIRST_FAILURE if failures == 1 else 1):
        state.u.x.array[:] = lost.start
        if finer := _refined_throughout(setup, state):
            # An earlier result as initial has no formula, and lives on in the iterate.
            if from_result:
                return finer
            setup = setup.with_degree(degree_of(finer.u))
            return with_coupling(setup, start_on(setup, finer), has_failed=True)
    if equation.stated.has_coupling:
        raise ConvergenceError(
            f"The iteration finds no solution, on {failures} meshes with up to {state.dofs:,} "
            f"unknowns. {NO_SOLUTION}"
        ) from lost.cause
    if not equation.traits.monotone:
        raise ConvergenceError(
            f"The iteration runs away or finds no rest, on {failures} meshes with up to "
            f"{state.dofs:,} unknowns. There may be no solution, as beyond the point of ignition. "
            "Weaken the reaction, or give an initial that is closer to a solution"
            + (". For an unstable one, add descend=False." if equation.descends else ".")
        ) from lost.cause
    if fault := lost_diffusion(Discretisation(setup, state)):
        raise ProblemError(fault[1]) from lost.cause
    raise lost.cause


def _refined_throughout(setup: Setup, state: State) -> State | None:
    if state.layering is not None:
        return with_finer_base(setup, state)
    plan = Plan.once(np.ones(state.grid.cell_count, bool))
    return refine(replace(state, unresolved=None), plan, setup.equation.fixed_codes)
