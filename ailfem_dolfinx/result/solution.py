"""A discrete solution, and what can be asked of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast, overload

import numpy as np

from ..base.errors import ProblemError
from ..base.parallel import Array, single_threaded
from ..bound.certificate import Certificate, certify
from ..estimate.goal_error import goal_error
from ..estimate.quadrature_error import QuadratureError
from ..estimate.residual import Squares
from ..estimate.snapshot import Snapshot
from ..estimate.stability import Stability
from ..measure.flux import Surface, boundary_flux
from ..measure.measurer import measure_finished
from ..mesh.state import State
from ..problem.quantity import Measurement, Quantity, require_named_quantities, require_quantity
from ..solvers.nonlinear.polishing import polished
from .fields import Fields, prepare_for_user
from .gradients import flux_values
from .keeping import StateHolder
from .packing import CellData


class Solution(Fields):
    """The solution on one mesh. Call its methods, and read `domain`, on all ranks.

    Attributes:
        estimator: `eta`; with a goal, the product of `eta` and the dual solution's estimator.
        energy: `E(u)`, if the problem has an energy.
        others_may_exist: Whether the problem has `monotone=False`.
        stable: If so, whether small disturbances of the solution decay; None if that is unknown.
    """

    def __init__(self, snapshot: Snapshot, holder: StateHolder | None = None) -> None:
        """Wrap a snapshot. With the `holder` of another solution, the two share their functions."""
        super().__init__(holder or _new_holder(snapshot))
        self._meshless_snapshot = _without_mesh(snapshot)
        self.energy = snapshot.primal.energy
        self.estimator = snapshot.estimator
        self.others_may_exist = not snapshot.setup.equation.traits.monotone
        self.stable = None if snapshot.stability is None else snapshot.stability.is_stable

    @property
    def _snapshot(self) -> Snapshot:
        """The state with its problem and its estimates. After packing, it is rebuilt."""
        holder = self._holder
        if holder.cache.snapshot is None:
            snapshot = _with_mesh(self._meshless_snapshot, holder.state, holder.cell_data)
            holder.cache.snapshot = snapshot
        return holder.cache.snapshot

    def _polished_snapshot(self) -> Snapshot:
        """The snapshot of the exact discrete solution. It is computed once."""
        holder = self._holder
        if holder.cache.polished_snapshot is None:
            with single_threaded():
                holder.cache.polished_snapshot = polished(self._snapshot)
        return holder.cache.polished_snapshot

    def _flux_values(self) -> Array:
        """The flux's nodal values by cell, computed from the equation."""
        return flux_values(self._snapshot.discretisation())

    def flux(self, boundary: str | int, *, region: str | int | None = None) -> Array | float:
        """The integral of `(mu A grad u - F).n` over a named part, with `n` pointing outwards.

        The fluxes through all parts balance the sources to rounding. With `region`, it is what that
        region gains, also through an inner surface.
        """
        setup = self._snapshot.setup
        surface = Surface(setup.equation, setup.start, boundary, region)
        return boundary_flux(self._polished_snapshot().discretisation(), surface)

    @overload
    def measure(self, quantity: Quantity) -> Measurement: ...

    @overload
    def measure(self, quantity: Mapping[str, Quantity]) -> dict[str, Measurement]: ...

    def measure(
        self, quantity: Quantity | Mapping[str, Quantity]
    ) -> Measurement | dict[str, Measurement]:
        """One of `ailfem.quantities` with its error bar on this mesh, whatever its tolerance.

        That takes a solve of the next higher degree. A dict of quantities shares one such solve,
        and gives a dict.
        """
        if not isinstance(quantity, Mapping):
            require_quantity("The argument of measure", quantity)
            with single_threaded():
                return measure_finished(self._snapshot, {"": quantity})[""]
        require_named_quantities(quantity)
        with single_threaded():
            return measure_finished(self._snapshot, quantity) if quantity else {}

    @property
    def polished(self) -> "Solution":
        """The exact discrete solution on this mesh: the iteration, carried on to rounding."""
        holder = self._holder
        if holder.cache.polished_solution is None:
            holder.cache.polished_solution = prepare_for_user(Solution(self._polished_snapshot()))
        return holder.cache.polished_solution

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
    """A solution's snapshot, for use inside the package."""
    return solution._snapshot


def _new_holder(snapshot: Snapshot) -> StateHolder:
    """A holder of a snapshot's state and indicators. It copies nothing and needs no other rank."""
    primal = snapshot.primal
    added = None if primal.added is None else primal.added.by_cell
    cell_data = CellData(squares=primal.squares, added_squares=added)
    holder = StateHolder(snapshot.setup.start, snapshot.state, cell_data)
    holder.cache.snapshot = snapshot
    return holder


def _without_mesh(snapshot: Snapshot) -> Snapshot:
    """A snapshot without its state, and without the arrays that only the adaptive loop needs.

    Its `state` is None, so only `_with_mesh` may read it.
    """
    stability = snapshot.stability
    return replace(
        snapshot,
        state=cast(State, None),
        primal=replace(
            snapshot.primal,
            squares=np.zeros(0),
            diffusion=[],
            mass=[],
            own_squares=None,
            gradients=None,
            neumann=0.0,
            on_slices=None,
        ),
        quadrature=QuadratureError(),
        stability=None if stability is None else Stability(stability.is_stable, margin=1.0),
        local_products=None,
        measured=None,
    )


def _with_mesh(meshless: Snapshot, state: State, cell_data: CellData) -> Snapshot:
    """The snapshot that `_without_mesh` has left, with an unpacked state and its indicators."""
    assert cell_data.squares is not None
    primal = replace(meshless.primal, squares=cell_data.squares)
    if primal.added is not None and cell_data.added_squares is not None:
        primal = replace(primal, added=Squares(cell_data.added_squares, primal.added.total))
    return replace(meshless, state=state, primal=primal)
