"""The dual problem of a goal, linearized at the current iterate."""

import math

import numpy as np

from ..discrete.discretisation import Discretisation
from ..discrete.estimator import Estimate
from ..errors import ConvergenceError
from ..forms.weak import Operator
from ..linear.derivative import solver_for
from ..linear.solver import LinearSolver
from ..parallel import anywhere
from .iteration import blaming_input
from .methods import Method
from .stopping import RESIDUAL_SHARE

_MOST_CORRECTIONS, _WITH_OLD_MATRIX = 30, 3


def solve_dual(discrete: Discretisation, primal: LinearSolver, method: Method) -> Estimate:
    """Correct the inherited dual solution until its algebraic error is small beside `zeta`.

    With an energy the dual matrix is the primal one at the last iterate, so the last step's serves
    unless the corrections contract slowly.
    """
    equation = discrete.setup.equation
    can_reuse = equation.has_energy and equation.is_monotone and equation.range is None
    can_reuse &= discrete.setup.loose is None
    if can_reuse and method.name == "auto" and method.linearization != "kacanov":
        before = discrete.values(discrete.state.functions[1]).copy()
        if estimate := _corrected(discrete, primal, method, _WITH_OLD_MATRIX):
            return estimate
        discrete.assign(discrete.state.functions[1], before)
    with solver_for(discrete, method.petsc_options) as solver, blaming_input(discrete):
        solver.assemble(discrete, Operator.ADJOINT)
        if estimate := _corrected(discrete, solver, method, _MOST_CORRECTIONS):
            return estimate
        raise ConvergenceError(
            "The dual problem is singular or not finite at the current solution. Check the goal, "
            "and that a dirichlet value, a mass or a rising reaction fixes the constant."
        )


def _corrected(
    discrete: Discretisation, solver: LinearSolver, method: Method, corrections: int
) -> Estimate | None:
    z, residual = discrete.state.functions[1], discrete.dual_residual()
    for _ in range(corrections):
        if anywhere(discrete.comm, ~np.isfinite(residual)):
            break
        discrete.assign(z, discrete.values(z) + solver.solve(residual, rtol=0.1 * method.lam))
        if discrete.mean is not None:
            discrete.mean.restore_dual()
        estimate, residual = discrete.dual_estimate(), discrete.dual_residual()
        enough = RESIDUAL_SHARE * method.lam * estimate.value + solver.noise(discrete.values(z))
        if solver.dual_norm(residual) <= enough < math.inf:
            return estimate
    return None
