"""The dual-weighted estimate of a goal's error."""

from ..discrete.discretisation import Discretisation
from ..discrete.grid import with_degree
from ..discrete.model import Model
from ..discrete.state import State
from ..forms.weak import Operator
from ..linear.solver import LinearSolver


def goal_error(model: Model, state: State) -> float:
    """`G(u + d) - G(u)`, where `d` is Newton's correction of `u` in the next higher degree.

    To first order that is the residual of `u` weighted with the dual solution of that degree, by
    the definition of the dual problem. This way round it also holds the goal's second-order term,
    which for a goal that is nonlinear in the gradient is as large as the first.
    """
    grid, degree = state.grid, model.forms.degree + 1
    lifted = State(grid, (with_degree(grid, state.u, degree),), state.hierarchy)
    level = Discretisation(model.with_degree(degree), lifted)
    before = level.goal()
    level.impose_boundary_values()
    with LinearSolver(level.comm) as solver:
        solver.assemble(level, Operator.JACOBIAN)
        level.assign(level.u, level.values(level.u) + solver.solve(level.residual()))
    after = level.goal()
    assert before is not None and after is not None
    return after - before
