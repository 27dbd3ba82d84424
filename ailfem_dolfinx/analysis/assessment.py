"""From the residual estimator to an estimate that can be trusted."""

import math
from dataclasses import replace

from ..discrete.discretisation import Discretisation
from ..discrete.estimator import Estimate
from ..discrete.setup import Setup
from ..linear.solver import LinearSolver
from ..nonlinear.iteration import Remainder
from ..nonlinear.methods import Method
from ..parallel import total
from .second_opinion import SecondOpinion
from .snapshot import Snapshot
from .unseen import DataCheck


class Assessor:
    """Adds to each level's estimates what the quadrature and the estimator's weights leave out."""

    def __init__(self, setup: Setup, method: Method) -> None:
        self._keeps_papers_product = method.name != "auto"
        self._check_data = DataCheck()
        self._opinions = SecondOpinion(setup, is_dual=False), SecondOpinion(setup, is_dual=True)

    def assess(
        self,
        discrete: Discretisation,
        solver: LinearSolver,
        primal: Estimate,
        dual: Estimate | None,
        remainder: Remainder,
    ) -> Snapshot:
        """The record of a mesh whose iteration has ended. `solver` holds its last matrix."""
        unseen = self._check_data(discrete, solver, primal, dual)
        primal = primal.plus(unseen.primal)
        primal = primal.plus(self._opinions[0](discrete, primal))
        estimator, norm, weight = primal.value, primal.norm, 1.0
        if dual is not None:
            dual = dual.plus(unseen.dual)
            dual = dual.plus(self._opinions[1](discrete, dual))
            # The paper adds eta^2 and zeta^2, which have different units.
            if not self._keeps_papers_product and primal.norm > 0 and dual.norm > 0:
                weight = primal.norm / dual.norm
            estimator *= math.hypot(primal.value / weight, dual.value)
            estimator += total(discrete.comm, unseen.in_goal)
            norm *= math.hypot(primal.norm / weight, dual.norm)
        state = replace(discrete.state, suspects=unseen.suspects)
        return Snapshot(
            discrete.setup, state, primal, dual, estimator, norm, weight, remainder, unseen
        )
