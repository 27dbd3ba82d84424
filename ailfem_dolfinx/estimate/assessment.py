"""From the residual estimator to an estimate that can be trusted."""

import math
from dataclasses import replace

import numpy as np

from ..base.errors import ConvergenceError
from ..base.parallel import Array, total
from ..checks.plausibility import Plausibility, require_balance
from ..fem.discretisation import Discretisation
from ..fem.setup import Setup
from ..mesh.grid import Grid
from ..solvers.linear.solver import LinearSolver
from .equilibrated_check import EquilibratedCheck
from .quadrature_bounds import net_load_errors
from .quadrature_error import QuadratureCheck
from .residual import Estimate, Squares
from .snapshot import AlgebraicError, Snapshot
from .stability import Stability

# Below this relative estimator a solution counts as exact, and needs no second level. A judgement.
_EXACT = 1e-6
# A first-order error of the goal is computed with the discrete dual flux, so it counts this often.
_FIRST_ORDER_MARGIN = 2
# The last level's error counts as this many times its distance to the present solution. That holds
# if the refinement has at least halved the error.
_ERROR_OVER_DISTANCE = 2
# A distance within this many times the iterate's rounding errors shows nothing. A margin.
_NOISE_MARGIN = 10


class ErrorEstimator:
    """Adds to each level's estimates what the quadrature and the estimator's weights leave out.

    If no tolerance rests on the estimator, `is_judged` is false. The slivers of a CAD part's mesh
    then start no equilibrated check, which would take most of such a run's time.
    """

    def __init__(self, setup: Setup, keeps_papers_product: bool, is_judged: bool = True) -> None:
        self._keeps_papers_product = keeps_papers_product
        self._check_quadrature = QuadratureCheck()
        self._check_primal = EquilibratedCheck(setup, is_dual=False, checks_cell_shapes=is_judged)
        self._check_dual = EquilibratedCheck(setup, is_dual=True, checks_cell_shapes=is_judged)
        self._plausibility = Plausibility()
        self._previous_eta: float | None = None  # without amplification

    def forget(self) -> None:
        """Forget the last level, since the next one does not start from its solution."""
        self._previous_eta = None

    def assess(
        self,
        discrete: Discretisation,
        solver: LinearSolver,
        primal: Estimate,
        dual: Estimate | None,
        algebraic_error: AlgebraicError,
        stability: Stability | None = None,
        amplification: float | None = None,
    ) -> Snapshot:
        """The record of a mesh whose iteration has ended, with the whole estimator.

        Args:
            solver: The linear solver, with the iteration's last matrix.
            primal, dual: The residual estimates.
            amplification: The factor on `eta` without a monotone operator; measured if not given.
        """
        require_balance(discrete, net_load_errors)
        quadrature = self._check_quadrature(discrete, solver, primal, dual)
        primal = primal.plus(quadrature.primal)
        primal = self._check_primal(discrete, primal, quadrature.has_unbounded_cells)
        if (peaks := discrete.setup.peaks) is not None:
            peaks.norms = np.maximum(peaks.norms, primal.norms)
        is_in_doubt = self._plausibility.is_in_doubt(discrete, primal.value, primal.norm)
        if not discrete.setup.equation.is_monotone:
            primal = primal.plus(None if stability is None else stability.enlarged)
            is_untried = self._previous_eta is None and amplification is None
            is_in_doubt |= is_untried and not primal.value <= _EXACT * primal.norm
            amplification = amplification or self._amplification(primal, algebraic_error, stability)
            self._previous_eta = primal.value
            more = amplification**2 - 1
            primal = primal.plus(Squares(more * primal.squares, more * primal.value**2))
        snapshot = Snapshot(
            setup=discrete.setup,
            state=replace(discrete.state, unresolved=quadrature.unresolved),
            primal=primal,
            dual=None,
            estimator=primal.value,
            norm=primal.norm,
            dual_weight=1.0,
            algebraic_error=algebraic_error,
            quadrature=quadrature,
            amplification=amplification or 1.0,
            stability=stability,
        )
        if dual is not None:
            dual = dual.plus(quadrature.dual)
            dual = self._check_dual(discrete, dual, quadrature.has_unbounded_cells)
            snapshot = self._with_goal(snapshot, dual)
        if not (
            quadrature.has_unbounded_cells or math.isfinite(snapshot.estimator + snapshot.norm)
        ):
            discrete.blame_input()
            raise ConvergenceError(
                "The estimator is not finite, so nothing is known of the error. Look for an "
                "overflow or a division by zero in the data, or rescale the unknown."
            )
        is_in_doubt |= self._check_primal.has_failed or self._check_dual.has_failed
        return replace(snapshot, is_in_doubt=is_in_doubt)

    def _with_goal(self, snapshot: Snapshot, dual: Estimate) -> Snapshot:
        """The estimator of the goal: the product of both, and the errors of first order."""
        primal = snapshot.primal
        grid = snapshot.state.grid
        weight = 1.0
        # The paper adds eta^2 and zeta^2, which have different units.
        if not self._keeps_papers_product and primal.norm > 0 and dual.norm > 0:
            weight = primal.norm / dual.norm
        product = primal.value * math.hypot(primal.value / weight, dual.value)
        local_products = None
        if dual.goal_curvatures is not None:
            local_products = _local_products(
                grid, primal.squares, primal.squares / weight / weight + dual.squares
            )
            local_products += dual.goal_curvatures * primal.squares
            product = total(grid.comm, local_products)
        in_goal = snapshot.quadrature.in_goal + _FIRST_ORDER_MARGIN * dual.goal_errors
        return replace(
            snapshot,
            dual=dual,
            estimator=product + total(grid.comm, in_goal) + dual.regularisation_error,
            norm=primal.norm * math.hypot(primal.norm / weight, dual.norm),
            dual_weight=weight,
            quadrature=replace(snapshot.quadrature, in_goal=in_goal),
            local_products=local_products,
        )

    def _amplification(
        self, primal: Estimate, algebraic_error: AlgebraicError, stability: Stability | None
    ) -> float:
        """The factor on `eta` without monotonicity, where a small residual may hide a large error.

        It is the largest of 1, `2 |||u - u_previous||| / eta_previous`, which shows the last
        level's error, and `eta / (|||u||| margin)`, which is large near a fold.
        """
        factors = [1.0]
        if self._previous_eta:
            distance = algebraic_error.distance_moved - _NOISE_MARGIN * algebraic_error.noise
            factors.append(_ERROR_OVER_DISTANCE * distance / self._previous_eta)
        if stability is not None and primal.norm > 0:
            factors.append(min(primal.value / primal.norm, 1) / stability.margin)
        return float(np.max(factors))  # unlike Python's, it keeps a NaN


def _local_products(grid: Grid, first: Array, second: Array) -> Array:
    """By cell, the product of two kinds of indicators, given their squares.

    Each counts at least as its mean over the cell's neighbours, where its error may lie too.
    """
    vertices = grid.vertices.by_cell
    sums = grid.vertices.sum_at(vertices, first[:, None], second[:, None], 1)
    nearby = (sums[:, :2] / sums[:, 2:])[vertices].mean(axis=1)
    return np.sqrt(np.maximum(first, nearby[:, 0])) * np.sqrt(np.maximum(second, nearby[:, 1]))
