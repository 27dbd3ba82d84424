"""The dual problem of a goal, linearized at the current iterate."""

import math

from ..discrete.discretisation import Discretisation
from ..discrete.estimator import Estimate
from ..errors import ConvergenceError
from ..forms.weak import Operator
from ..linear.derivative import solver_for
from .iteration import blaming_input
from .methods import Method
from .stopping import RESIDUAL_SHARE

_MOST_CORRECTIONS = 30


def solve_dual(discrete: Discretisation, method: Method) -> Estimate:
    """Correct the inherited dual solution until its algebraic error is small beside `zeta`."""
    z = discrete.state.functions[1]
    with solver_for(discrete, method.petsc_options) as solver, blaming_input(discrete):
        solver.assemble(discrete, Operator.ADJOINT)
        residual = discrete.dual_residual()
        for _ in range(_MOST_CORRECTIONS):
            discrete.assign(z, discrete.values(z) + solver.solve(residual, rtol=0.1 * method.lam))
            if discrete.mean is not None:
                discrete.mean.restore_dual()
            estimate, residual = discrete.dual_estimate(), discrete.dual_residual()
            enough = RESIDUAL_SHARE * method.lam * estimate.value + solver.noise(discrete.values(z))
            if solver.dual_norm(residual) <= enough < math.inf:
                return estimate
        raise ConvergenceError(
            "The dual problem is singular or not finite at the current solution. Check the goal, "
            "and that a dirichlet value, a mass or a rising reaction fixes the constant."
        )
