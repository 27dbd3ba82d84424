"""The dual problem of a goal, linearized at the current iterate."""

import math

from ..discrete.discretisation import Discretisation
from ..discrete.estimator import Estimate
from ..errors import ConvergenceError
from ..forms.weak import Operator
from ..linear.solver import LinearSolver
from .iteration import blaming_input
from .methods import Method
from .stopping import RESIDUAL_SHARE

_MOST_CORRECTIONS = 30


def solve_dual(level: Discretisation, method: Method) -> Estimate:
    """Correct the inherited dual solution until its algebraic error is small beside `zeta`."""
    z = level.state.functions[1]
    with LinearSolver(level.comm, method.petsc_options) as solver, blaming_input(level):
        solver.assemble(level, Operator.ADJOINT)
        residual = level.dual_residual()
        for _ in range(_MOST_CORRECTIONS):
            level.assign(z, level.values(z) + solver.solve(residual, rtol=0.1 * method.lam))
            estimate, residual = level.dual_estimate(), level.dual_residual()
            enough = RESIDUAL_SHARE * method.lam * estimate.value + solver.noise(level.values(z))
            if solver.dual_norm(residual) <= enough < math.inf:
                return estimate
        raise ConvergenceError(
            "The dual problem is singular or not finite at the current solution. Check the goal, "
            "and that a dirichlet value, a mass or a rising reaction fixes the constant."
        )
