"""From the residual estimator to an estimate that can be trusted."""

import math
from dataclasses import replace

from ..discrete.discretisation import Discretisation
from ..discrete.estimator import Estimate, Squares
from ..discrete.setup import Setup
from ..linear.solver import LinearSolver
from ..nonlinear.iteration import Remainder
from ..nonlinear.methods import Method
from ..nonlinear.stability import Stability
from ..parallel import total
from .plausibility import Plausibility, require_balance
from .second_opinion import SecondOpinion
from .snapshot import Snapshot
from .unseen import DataCheck

_EXACT = 1e-6


class Assessor:
    """Adds to each level's estimates what the quadrature and the estimator's weights leave out."""

    def __init__(self, setup: Setup, method: Method) -> None:
        self._keeps_papers_product = method.name != "auto"
        self._check_data = DataCheck()
        self._opinions = SecondOpinion(setup, is_dual=False), SecondOpinion(setup, is_dual=True)
        self._plausibility = Plausibility()
        self._before: float | None = None  # the last level's eta, without amplification

    def forget(self) -> None:
        """The next level does not start from the last one's solution."""
        self._before = None

    def assess(
        self,
        discrete: Discretisation,
        solver: LinearSolver,
        primal: Estimate,
        dual: Estimate | None,
        remainder: Remainder,
        stability: Stability | None = None,
        amplification: float | None = None,
    ) -> Snapshot:
        """The record of a mesh whose iteration has ended. `solver` holds its last matrix, and
        `amplification` is measured unless it is given."""
        require_balance(discrete)
        unseen = self._check_data(discrete, solver, primal, dual)
        primal = primal.plus(unseen.primal)
        primal = primal.plus(self._opinions[0](discrete, primal, unseen.has_blind_cells))
        is_in_doubt = self._plausibility.is_in_doubt(discrete, primal)
        if not discrete.setup.equation.is_monotone:
            is_untried = self._before is None and amplification is None
            is_in_doubt |= is_untried and primal.value > _EXACT * primal.norm
            amplification = amplification or self._amplification(primal, remainder, stability)
            self._before, more = primal.value, amplification**2 - 1
            primal = primal.plus(Squares(more * primal.squares, more * primal.value**2))
        estimator, norm, weight = primal.value, primal.norm, 1.0
        if dual is not None:
            dual = dual.plus(unseen.dual)
            dual = dual.plus(self._opinions[1](discrete, dual, unseen.has_blind_cells))
            # The paper adds eta^2 and zeta^2, which have different units.
            if not self._keeps_papers_product and primal.norm > 0 and dual.norm > 0:
                weight = primal.norm / dual.norm
            estimator *= math.hypot(primal.value / weight, dual.value)
            estimator += total(discrete.comm, unseen.in_goal)
            norm *= math.hypot(primal.norm / weight, dual.norm)
        state = replace(discrete.state, suspects=unseen.suspects)
        return Snapshot(
            discrete.setup,
            state,
            primal,
            dual,
            estimator,
            norm,
            weight,
            remainder,
            unseen,
            amplification or 1.0,
            is_in_doubt,
            None if stability is None else stability.is_stable,
        )

    def _amplification(
        self, primal: Estimate, remainder: Remainder, stability: Stability | None
    ) -> float:
        """Without monotonicity a small residual need not mean a small error. The way from the
        last level's solution shows what that one's error was; and near a fold, the mesh has to
        resolve the solution better than the margin."""
        factor = 1.0
        if self._before:
            factor = max(factor, 2 * (remainder.travel - 10 * remainder.noise) / self._before)
        if stability is not None and primal.norm > 0:
            factor = max(factor, min(primal.value / primal.norm, 1) / stability.margin)
        return factor
