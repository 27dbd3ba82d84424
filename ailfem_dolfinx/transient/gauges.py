"""The quantities of both solutions after a step. Their difference estimates the error."""

import math
from collections.abc import Mapping

from ..base.errors import ProblemError
from ..measure.enrichment import Enriched
from ..measure.measurer import functionals_of, naming
from ..measure.two_degrees import TwoDegrees
from ..problem.quantity import Measurement, Quantity
from .model import Model
from .stepper import Stepper


class Twins(Enriched):
    """The scout's solution and the run's own, which is its enrichment and is solved already."""

    def __init__(self, coarse: Stepper, fine: Stepper) -> None:
        self.low = coarse.discrete
        self.high = fine.discrete
        self.comm = self.low.comm
        self.grid = coarse.grid
        self.spaces = TwoDegrees(self.grid, coarse.stage.degree, coarse.stage.forms.shape)
        self.u = self.high.nodal(self.high.u)


class Gauges:
    """The quantities of one run. Creating it checks them against the problem."""

    def __init__(self, model: Model, quantities: Mapping[str, Quantity]) -> None:
        self._functionals = functionals_of(model.fine.setup, quantities)
        self._has_fluxes = any(quantity.kind == "flux" for quantity in quantities.values())

    def __call__(self, coarse: Stepper, fine: Stepper) -> dict[str, Measurement]:
        """The measurements for two steppers on one grid."""
        if not self._functionals:
            return {}
        twins = Twins(coarse, fine)
        if self._has_fluxes:
            for name, discrete in [("low_residual", twins.low), ("residual", twins.high)]:
                setattr(twins, name, twins.spaces.nodal(discrete.nodes, discrete.whole_residual()))
        own = twins.u.copy()
        scouted = twins.spaces.raised(twins.low.nodal(twins.low.u))
        found = {}
        for name, functional in self._functionals.items():
            twins.u[:] = scouted
            with naming(name):
                rough = functional.bind(twins)
                twins.u[:] = own
                value = functional.value(twins)
                functional.release()
                if not math.isfinite(value):
                    raise ProblemError("It is not finite. Check its formula.")
            error = math.inf if functional.obstacle else abs(value - rough)
            kind = functional.quantity.kind
            found[name] = Measurement(
                value, error, functional.place, kind=kind, note=functional.obstacle
            )
        return found
