"""What rough data may do between the quadrature points of both degrees."""

import numpy as np

from ..base import simplex
from ..base.errors import ConvergenceError
from ..base.parallel import Array, largest, total
from ..estimate.quadrature_bounds import LARGEST_ERROR, bound_quadrature
from ..estimate.quadrature_error import ROUGH_RTOL, missed_squares
from .enrichment import Enriched
from .modes import Modes

# A derivative at the computed solution says little once hidden loads may change it by this share of
# its span, or hidden fluxes and Dirichlet values by this multiple of its norm. Judgements.
_SHARE_OF_SPAN = 0.25
_TIMES_NORM = 3
# A span or a norm counts as at least this share of that with the offset, so a constant can pass.
_LEAST_VARIATION = 1e-4


class HiddenData:
    """Bounds from the enclosures of the data. Smooth data need none: the two degrees' quadratures
    differ by about their error.

    Attributes:
        is_unbounded: Whether the data might be anything in each cell.
    """

    def __init__(self, enriched: Enriched) -> None:
        low = enriched.low
        count = enriched.grid.cell_count
        self._enriched = enriched
        self._is_present = bool(low.setup.varying_data.groups)
        self.is_unbounded = np.zeros(count, bool)
        if not self._is_present:
            return
        chosen = low.state.unresolved
        bounds = bound_quadrature(low, np.ones(count, bool) if chosen is None else chosen)
        self.is_unbounded = bounds.unbounded
        volumes = simplex.volumes(enriched.grid.corners())
        each = range(low.setup.equation.components)
        # By component and cell: the error of a load's integral, and that of its absolute value.
        self._net = np.fmin([bounds.integral_errors["load", i] for i in each], LARGEST_ERROR)
        self._gross = np.sqrt([bounds.l2_squares["load", i] * volumes for i in each])
        # By cell, the energy norm of what is missed of fluxes and Dirichlet values.
        self._missed = np.sqrt(missed_squares(low, enriched.estimate, bounds))
        self._has_rough_dirichlet = [bounds.l2_squares["dirichlet", i] > 0 for i in each]

    def may_dominate(self, spans: Array) -> bool:
        """Whether they may change the solution, whose components have these spans, wholly."""
        if not self._is_present:
            return False
        enriched = self._enriched
        estimate = enriched.estimate
        norm = max(estimate.norm, _LEAST_VARIATION * estimate.whole_norm)
        if total(enriched.comm, self._missed**2) > (_TIMES_NORM * norm) ** 2:
            return True
        if not total(enriched.comm, self._net) > 0:
            return False
        nodes = enriched.spaces.high
        shares = self._net[:, :, None] / nodes.by_cell.shape[1]
        try:
            load = enriched.free(nodes.sum_at(nodes.by_cell, *shares))
            effect = enriched.solver.solve(load, ROUGH_RTOL).reshape(-1, len(spans))
        except ConvergenceError:  # nothing holds u yet, as with radiation at u = 0
            return True
        for change, values, span in zip(effect.T, enriched.u.T, spans, strict=True):
            span = max(span, _LEAST_VARIATION * largest(enriched.comm, np.abs(values)))
            if not largest(enriched.comm, np.abs(change)) <= _SHARE_OF_SPAN * span:
                return True
        return False

    def in_functional(self, dual: Array, modes: list[Modes]) -> Array | float:
        """By cell, their effect on a functional with this dual solution."""
        if not self._is_present:
            return 0.0
        values = dual[self._enriched.spaces.high.by_cell].transpose(2, 0, 1)
        of_loads = self._net * np.abs(values).max(axis=2) + self._gross * np.ptp(values, axis=2) / 2
        of_dual = np.linalg.norm([component.norms for component in modes], axis=0)
        of_u = np.linalg.norm([component.norms for component in self._enriched.modes], axis=0)
        # A rough diffusion hides as large a share of the dual solution as of the solution.
        share = np.zeros_like(of_u)
        if self._enriched.low.forms.rough_flux:
            np.divide(self._missed, of_u, share, where=of_u > 0)
        return of_loads.sum(axis=0) + self._missed * of_dual * (1 + share)

    def in_loads(self, component: int, cells: Array) -> Array:
        """By cell, how far they may change the sum of a component's loads; zero off `cells`."""
        errors = np.zeros(self._enriched.grid.cell_count)
        if self._is_present:
            errors[cells] = self._net[component, cells]
        return errors

    def in_fixed_values(self, load: Array) -> Array | float:
        """By cell, their effect through the Dirichlet values, given a functional's derivative."""
        if not self._is_present:
            return 0.0
        high = self._enriched.high
        weights = np.abs(self._enriched.spaces.nodal(high.nodes, load)) * high.is_fixed
        return sum(
            is_rough * self.in_values(i) * weights[high.nodes.by_cell, i].sum(axis=1)
            for i, is_rough in enumerate(self._has_rough_dirichlet)
        )

    def in_values(self, component: int) -> Array:
        """By cell, how far they may move the values of a component within that cell."""
        if not self._is_present:
            return np.zeros(self._enriched.grid.cell_count)
        conductance = self._enriched.conductances[component]
        loads = np.maximum(self._net[component], self._gross[component])
        return loads / conductance + self._missed / np.sqrt(conductance)
