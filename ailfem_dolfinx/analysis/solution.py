"""A discrete solution, and what can be asked of it."""

import math
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..discrete.discretisation import Discretisation
from ..discrete.estimator import Estimate
from ..discrete.grid import with_degree
from ..discrete.model import Model
from ..discrete.state import State
from ..errors import ProblemError
from ..model.domain import Domain
from ..nonlinear.iteration import linearize
from ..nonlinear.methods import Inheritance, Method
from ..parallel import Array, single_threaded
from .certificate import Certificate, certify
from .flux import boundary_flux
from .goal_error import goal_error
from .points import evaluate

# Data with a test on position may hide between the quadrature points of a mesh below this size.
_CELLS_TO_SEE_DATA = 10_000


class Solution:
    """The solution on one mesh. Call its methods, and read `domain`, on all ranks.

    Attributes:
        u: The solution, a `dolfinx.fem.Function`.
        dual: The dual solution, if there is a goal.
        estimator: `eta`; with a goal, `eta sqrt(eta^2 + zeta^2)`.
        energy: `E(u)`, if the problem has an energy.
    """

    def __init__(
        self,
        model: Model,
        state: State,
        primal: Estimate,
        dual: Estimate | None,
        noise: float,
        remainder: float,
    ) -> None:
        self._model, self._state, self._primal, self._dual = model, state, primal, dual
        self._noise, self._remainder = noise, remainder
        self.u: fem.Function = state.u
        self.dual: fem.Function | None = None if dual is None else state.functions[1]
        for function, name in zip(state.functions, ("u", "dual"), strict=False):
            function.name = name
        self.energy = primal.energy
        self.estimator = primal.value * (
            1 if dual is None else math.hypot(primal.value, dual.value)
        )

    @property
    def indicators(self) -> Array:
        """`eta(T)` for this rank's cells, in the order of `u`'s mesh."""
        return np.sqrt(self._primal.squares)

    @cached_property
    def domain(self) -> Domain:
        """The mesh of `u`, with the start mesh's tags and names."""
        return self._model.start.domain(self._state.grid)

    def evaluate(self, points: ArrayLike) -> Array | float:
        """The values of `u` at one point, or at an array of points, the same on all ranks."""
        return evaluate(self._state.grid, self.u, points, self._model.start.diameter)

    def flux(self, boundary: str | int) -> Array | float:
        """The integral of `(mu A grad u - F).n` over a named part, with `n` pointing outwards.

        The fluxes through all parts balance the sources to rounding.
        """
        codes = self._model.equation.labels.codes_of(boundary)
        return boundary_flux(self.polished._discretisation(), codes)

    @cached_property
    def polished(self) -> "Solution":
        """The exact discrete solution on this mesh: the iteration, carried on to rounding."""
        grid, degree = self._state.grid, self._model.forms.degree
        state = State(grid, (with_degree(grid, self.u, degree),), self._state.hierarchy)
        level, method = Discretisation(self._model, state), Method(lam=1e-10)
        with single_threaded():
            *_, last = linearize(level, method, Inheritance(estimator=self._primal.value))
        return Solution(self._model, state, last.estimate, None, last.noise, last.remainder)

    def certify(self, *, monotonicity: float | None = None) -> Certificate:
        """Bound `|||exact - u|||` from above, with no unknown constant.

        Args:
            monotonicity: For a problem with `mu`, a positive number below `mu(t)` and
                `mu(t) + 2 t mu'(t)` for all `t`. No computation can find it.
        """
        with single_threaded():
            return certify(self._discretisation(), self._primal.norm, monotonicity)

    def estimate_goal_error(self) -> float:
        """Estimate `G(exact) - G(u)`, with its sign, by one linear solve of the next degree."""
        if self._model.equation.goal is None:
            raise ProblemError("There is no goal. Pass goal=Goal(...) to solve.")
        with single_threaded():
            return goal_error(self._model, self._state)

    def _discretisation(self) -> Discretisation:
        return Discretisation(self._model, self._state)

    def _guaranteed_bound(self) -> float:
        certificate = self.certify()
        if not certificate.guaranteed and not certificate._may_improve:
            raise ProblemError(
                f"bound_tol needs a guaranteed bound. {' '.join(certificate.caveats)} Use tol or "
                "rtol instead."
            )
        return certificate.bound if certificate.guaranteed else math.inf

    def _may_miss_data(self) -> bool:
        """Whether the estimator may vanish only because no quadrature point has met the data."""
        coarse = self._state.grid.global_cell_count < _CELLS_TO_SEE_DATA
        vanishes = self._primal.value <= 10 * self._noise
        return coarse and vanishes and bool(self._model.equation.switches)
