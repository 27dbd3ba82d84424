"""The quantities of both solutions after a step. Their difference estimates the error."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..base import simplex
from ..base.errors import ProblemError
from ..base.parallel import Array
from ..measure.enrichment import Enriched
from ..measure.measurer import functionals_of, naming
from ..measure.two_degrees import TwoDegrees
from ..problem.quantity import Measurement, Quantity
from .meshing import Mesher
from .model import Model
from .rough_integral import RoughIntegral
from .stepper import Stepper

# The sizes of the functions that tell one integral from another.
_PROBES = (0.37, 711.0)


@dataclass(frozen=True)
class Shared:
    """By component, errors that both solutions may have, and so their difference does not show.

    Attributes:
        of_values: How far `u` may be off, by hidden data or by the blur of a latent peak.
        of_loads: What the quadrature may miss of the sum of the loads.
    """

    of_values: Array
    of_loads: Array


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
    """The quantities of one run. Creating it checks them against the problem.

    Attributes:
        gaps: By name, the difference of the two solutions in the last measurements.
    """

    def __init__(self, model: Model, quantities: Mapping[str, Quantity], rtol: float) -> None:
        self._model = model
        self.quantities = quantities
        self.gaps: dict[str, float] = {}
        self._functionals = functionals_of(model.fine.setup, quantities)
        self._has_fluxes = any(quantity.kind == "flux" for quantity in quantities.values())
        self._integrals = {
            name: RoughIntegral(quantity, model.fine.setup)
            for name, quantity in quantities.items()
            if quantity.goal is not None
        }
        self._functionals |= self._integrals
        for integral in self._integrals.values():
            integral.rtol = rtol

    def __call__(
        self, coarse: Stepper, fine: Stepper, shared: Shared, is_requested: bool
    ) -> dict[str, Measurement]:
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
            integral = self._integrals.get(name)
            kind = functional.quantity.kind
            floors = shared.of_loads if kind == "flux" else shared.of_values
            floor = float(floors[functional.component])
            twins.u[:] = scouted
            with naming(name):
                if integral is not None:
                    integral.is_requested = is_requested
                others = [functional.bind(twins)]
                if integral is not None and shared.of_values.any():
                    twins.u[:] = own + shared.of_values
                    others.append(functional.value(twins))
                twins.u[:] = own
                value = functional.value(twins)
                functional.release()
                if not math.isfinite(value):
                    raise ProblemError("It is not finite. Check its formula.")
            floor = floor if integral is None else integral.missed
            gaps = [abs(value - other) for other in others]
            self.gaps[name] = gaps[0]
            error = math.inf if functional.obstacle else max(*gaps, floor)
            found[name] = Measurement(
                value, error, functional.place, kind=kind, note=functional.obstacle
            )
        return found

    def signature(self, times: list[float]) -> dict[str, list[float]]:
        """Numbers that tell each integral from another: its values for some fixed functions."""
        if not self._integrals:
            return {}
        model = self._model
        start = model.steady.start
        stepper = Stepper(model.fine, Mesher(model.steady, model.fine.degree).wrapped(start.grid))
        twins = Twins(stepper, stepper)
        places = simplex.nodes(start.grid.dimension, model.fine.degree) @ start.grid.corners()
        along = places @ np.sqrt([2, 3, 5])[: places.shape[2], None] / start.diameter
        wave = 2 + np.sin(3 * along + np.arange(len(model.stores)))
        found: dict[str, list[float]] = {}
        for name, integral in self._integrals.items():
            integral.is_requested = False
            for index, size in enumerate(_PROBES):
                stepper.set_time(times[-index])
                stepper.set_values(size * wave)
                value = integral.bind(twins)
                integral.release()
                found[f"the quantity {name!r} at time {index}"] = [value, abs(value)]
        return found
