"""A discrete solution, and what can be asked of it."""

from functools import cached_property
from typing import TypeVar

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..model.domain import Domain
from ..parallel import Array, single_threaded
from .certificate import Certificate, certify
from .flux import boundary_flux
from .goal_error import goal_error
from .points import evaluate
from .polishing import polished
from .snapshot import Snapshot
from .views import View

S = TypeVar("S", bound="Solution")


class Solution:
    """The solution on one mesh. Call its methods, and read `domain`, on all ranks.

    Attributes:
        estimator: `eta`; with a goal, the product of `eta` and the dual solution's estimator.
        energy: `E(u)`, if the problem has an energy.
        others_may_exist: Whether the problem has `monotone=False`.
        stable: If so, whether small disturbances of the solution decay; None if that is unknown.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self.energy, self.estimator = snapshot.primal.energy, snapshot.estimator
        self.others_may_exist = not snapshot.setup.equation.problem.monotone
        self.stable = snapshot.is_stable

    @cached_property
    def _view(self) -> View:
        # Without ghost cells, DOLFINx takes the point where two ranks' intervals meet for an end.
        is_line = self._snapshot.state.grid.dimension == 1
        return self.ghosted if is_line else View(self._snapshot, with_ghosts=False)

    @property
    def u(self) -> fem.Function:
        """The solution."""
        return self._view.u

    @property
    def dual(self) -> fem.Function | None:
        """The dual solution, if there is a goal."""
        return self._view.dual

    @property
    def indicators(self) -> Array:
        """`eta(T)` for this rank's cells, in the order of `u`'s mesh."""
        return np.sqrt(self._squares)

    @cached_property
    def _squares(self) -> Array:
        return self._view.by_cell(self._snapshot.primal.squares)

    @property
    def domain(self) -> Domain:
        """The mesh of `u`, with the start mesh's tags and names."""
        return self._view.domain

    @cached_property
    def ghosted(self) -> View:
        """`u`, `dual` and `domain` on a mesh with ghost cells, as integrals with `dS` need."""
        return View(self._snapshot, with_ghosts=True)

    def evaluate(self, points: ArrayLike) -> Array | float:
        """The values of `u` at one point, or at an array of points, the same on all ranks."""
        state, start = self._snapshot.state, self._snapshot.setup.start
        return evaluate(state.grid, state.u, points, start)

    def flux(self, boundary: str | int) -> Array | float:
        """The integral of `(mu A grad u - F).n` over a named part, with `n` pointing outwards.

        The fluxes through all parts balance the sources to rounding.
        """
        return boundary_flux(self._polished.discretisation(), boundary)

    @cached_property
    def polished(self) -> "Solution":
        """The exact discrete solution on this mesh: the iteration, carried on to rounding."""
        return handed_out(Solution(self._polished))

    @cached_property
    def _polished(self) -> Snapshot:
        with single_threaded():
            return polished(self._snapshot)

    def certify(self, *, monotonicity: float | None = None) -> Certificate:
        """Bound `|||exact - u|||` from above, with no unknown constant.

        Args:
            monotonicity: For a problem with `mu`, a positive number below `mu(t)` and
                `mu(t) + 2 t mu'(t)` for all `t`. No computation can find it.
        """
        with single_threaded():
            return certify(self._snapshot, monotonicity)

    def estimate_goal_error(self) -> float:
        """Estimate `G(exact) - G(u)`, with its sign, by one linear solve of the next degree."""
        if self._snapshot.setup.equation.goal is None:
            raise ProblemError("There is no goal. Pass goal=Goal(...) to solve.")
        with single_threaded():
            return goal_error(self._snapshot.setup, self._snapshot.state)


def snapshot_of(solution: Solution) -> Snapshot:
    """The record behind the view."""
    return solution._snapshot


def handed_out(solution: S) -> S:
    """Build the functions now, on all ranks, so that users may read them on one rank alone.

    On curved cells that costs too much to do for levels that nobody sees.
    """
    _ = solution._squares
    return solution
