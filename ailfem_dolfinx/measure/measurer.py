"""Measures several quantities on a level, and says where to refine for them."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .. import tuning
from ..base.errors import ConvergenceError, ProblemError
from ..base.parallel import Array, anywhere, total
from ..base.timing import phase
from ..estimate.residual import Estimate, primal_estimate
from ..estimate.snapshot import Measured, Snapshot
from ..fem.discretisation import Discretisation
from ..fem.memory import affordable_cells
from ..fem.setup import Setup
from ..forms.weak import Operator
from ..jit.modules import side_by_side
from ..problem.quantity import Measurement, Quantity
from ..solvers.linear.solver import OptionsFailed, PetscOptions
from .bars import Bar, error_bar
from .enrichment import Enriched
from .extremes import Extreme
from .functionals import Flux, Functional, Mean, PointValue
from .hidden import HiddenData
from .integrals import Integral

_FUNCTIONALS: dict[str, type[Functional]] = {
    "value": PointValue,
    "maximum": Extreme,
    "minimum": Extreme,
    "mean": Mean,
    "flux": Flux,
    "integral": Integral,
}
# If the geometry or rounding rule a tolerance out, refinement ends at this share of their error.
_BESIDE_FLOOR = 0.3
# A scale for `rtol` within this many rounding errors is zero, and so is an error bar. A margin.
_NOISE_MARGIN = 100
# A number whose bar holds zero is given up for `rtol` below this share of its first bar.
_GIVE_UP_ZERO = 1e-6
# The run ends once the next degree has failed on this many levels in a row.
_MOST_FAILURES = 4
# A bar above this stands for data that nothing bounds.
_UNBOUNDED = 1e90
_TOO_COARSE = "The mesh is too coarse to tell."
_NOTES = {
    "geometry": "The mesh's distance from the CAD model accounts for {floor:.2g} of the error bar. "
    "Give mesh_geometry a smaller size, or raise the tolerance.",
    "rounding": "Rounding accounts for {floor:.2g} of the error bar. Raise the tolerance.",
    "zero": "It may be zero, which no rtol can meet. Give it a tol.",
}


class Measurer:
    """The quantities of one run. Creating it checks them against the problem.

    Attributes:
        earlier: The measurements of the level before, which test the present bars.
    """

    def __init__(
        self, setup: Setup, quantities: Mapping[str, Quantity], options: PetscOptions = None
    ) -> None:
        self._options = options
        self._functionals = functionals_of(setup, quantities)
        self._needs_visible_data = not setup.equation.is_linear or any(
            functional.needs_visible_data for functional in self._functionals.values()
        )
        self._higher: Setup | None = None
        self._failures = 0
        self._first_errors: dict[str, float] = {}
        self.earlier: Mapping[str, Measurement] = {}

    @phase("quantities")
    def __call__(self, discrete: Discretisation, estimate: Estimate) -> Measured:
        """The quantities of a solved level, given the estimate of its solution."""
        degree = discrete.forms.degree + 1
        if self._higher is None or self._higher.forms.degree != degree:
            self._higher = discrete.setup.with_degree(degree)
            _compile_ahead(self._higher)
        spans = np.subtract(*discrete.bounds(discrete.values(discrete.u))[::-1])
        with Enriched(discrete, self._higher, estimate, self._options) as enriched:
            plain = {}
            for name, functional in self._functionals.items():
                with naming(name):
                    plain[name] = _without_bar(functional, functional.bind(enriched), spans)
            bars, cause = self._bars(enriched, plain, spans)
        for functional in self._functionals.values():
            functional.release()
        self._failures = self._failures + 1 if cause not in ("", _TOO_COARSE) else 0
        measured = self._judged(discrete, estimate, plain, bars, cause, spans)
        self.earlier = measured.measurements
        return measured

    def _bars(
        self, enriched: Enriched, plain: dict[str, Measurement], spans: Array
    ) -> tuple[dict[str, Bar], str]:
        """The bars that can be given; and why, if none can."""
        hidden = HiddenData(enriched)
        if anywhere(enriched.comm, hidden.is_unbounded):
            return {}, _TOO_COARSE
        try:
            enriched.solve()
            if self._needs_visible_data and hidden.may_dominate(spans):
                return {}, _TOO_COARSE
            return {
                name: error_bar(
                    enriched, hidden, functional, plain[name].value, plain[name].tolerance
                )
                for name, functional in self._functionals.items()
                if not functional.obstacle
            }, ""
        except OptionsFailed:
            raise
        except ConvergenceError as error:
            return {}, f"The equation could not be solved in the next degree. {error}"

    def _judged(
        self,
        discrete: Discretisation,
        estimate: Estimate,
        plain: dict[str, Measurement],
        bars: dict[str, Bar],
        cause: str,
        spans: Array,
    ) -> Measured:
        """The measurements, with the cells' shares in what keeps them from their tolerances."""
        comm = discrete.comm
        measurements = {}
        shares = np.zeros(discrete.grid.cell_count)
        excess = rough = narrowing = 0.0
        obstacle = None
        for name, functional in self._functionals.items():
            bar = bars.get(name)
            if bar is None or not math.isfinite(bar.error + bar.value):
                note = functional.obstacle or cause or "Its estimate is not finite."
                measurements[name] = replace(plain[name], note=note)
                if functional.obstacle or self._failures >= _MOST_FAILURES or not cause:
                    obstacle = "no_error_bar"
                else:
                    squares = np.nan_to_num(estimate.squares, posinf=_UNBOUNDED)
                    excess = max(excess, tuning.GAIN_WHILE_IN_DOUBT**2)
                    shares += excess * squares / (total(comm, squares) or 1.0)
                continue
            bar = self._checked(name, bar)
            found, target, limit = self._measurement(name, plain[name], bar, spans)
            measurements[name] = found
            obstacle = obstacle or limit
            removable = bar.of_mesh + bar.regularisation
            ratio = min(removable / target, _UNBOUNDED) if target > 0 else float(removable > 0) * 4
            if bar.of_mesh > 0 and ratio > tuning.SHARE_WORTH_REFINING:
                shares += ratio * bar.by_cell / bar.of_mesh
            if ratio > excess:
                excess = ratio
                rough = bar.rough / removable
            narrowing = max(narrowing, bar.regularisation / max(target, bar.of_mesh, 1e-300))
        return Measured(measurements, shares, excess, rough, narrowing, obstacle)

    def _checked(self, name: str, bar: Bar) -> Bar:
        """A bar, widened in proportion if the value has left that of the level before."""
        earlier = self.earlier.get(name)
        distance = 0.0 if earlier is None else abs(bar.value - earlier.value)
        if earlier is None or not distance > earlier.error or not bar.of_mesh > 0:
            return bar
        factor = min(2 * distance / (earlier.error or distance), max(distance / bar.of_mesh, 1))
        return replace(bar, by_cell=factor * bar.by_cell, of_mesh=factor * bar.of_mesh)

    def _measurement(
        self, name: str, plain: Measurement, bar: Bar, spans: Array
    ) -> tuple[Measurement, float, str | None]:
        """The measurement, the size that its removable error has to fall to, and what keeps it
        from its tolerance on any mesh."""
        functional = self._functionals[name]
        quantity = functional.quantity
        span = spans[functional.component]
        tolerance = quantity.tolerance(bar.value, span)
        noise = _NOISE_MARGIN * bar.rounding
        if quantity.is_relative and quantity.scale(bar.value, span) <= noise:
            tolerance = max(tolerance, noise)
        found = replace(plain, value=bar.value, error=bar.error, tolerance=tolerance)
        if bar.error > _UNBOUNDED:
            found = replace(found, error=math.inf, note=_TOO_COARSE)
        floor = bar.geometry + bar.rounding
        target = tolerance - floor
        if found.is_accurate:
            return found, target, None
        if target < _BESIDE_FLOOR * floor or bar.of_mesh <= noise:
            limit = "geometry" if bar.geometry > noise else "rounding"
            if target <= 0 or limit == "rounding":
                target = max(_BESIDE_FLOOR * floor, noise)
                return replace(found, note=_NOTES[limit].format(floor=floor)), target, limit
        if functional.is_extensive and quantity.tol is None and abs(bar.value) <= bar.error:
            # Aim at a digit at a time, until the number shows its size.
            target = max(target, bar.error / tuning.GAIN_WHILE_IN_DOUBT**4)
            first = self._first_errors.setdefault(name, found.error)
            if bar.error < _GIVE_UP_ZERO * first < math.inf:
                return replace(found, note=_NOTES["zero"]), math.inf, "rounding"
            found = replace(found, note=found.note or _NOTES["zero"])
        return found, target, None


def functionals_of(setup: Setup, quantities: Mapping[str, Quantity]) -> dict[str, Functional]:
    """Each quantity's functional. Creating them checks the quantities against the problem."""
    functionals = {}
    for name, quantity in quantities.items():
        with naming(name):
            functionals[name] = _FUNCTIONALS[quantity.kind](quantity, setup)
    return functionals


def measure_finished(
    snapshot: Snapshot, quantities: Mapping[str, Quantity]
) -> dict[str, Measurement]:
    """Quantities on the mesh of a finished level."""
    measurer = Measurer(snapshot.setup, quantities)
    grid = snapshot.state.grid
    degree = snapshot.setup.forms.degree
    if grid.global_cell_count > affordable_cells(snapshot.setup.equation, has_quantities=True)(
        degree
    ):
        raise ProblemError(
            f"Error bars need a solve of degree {degree + 1} on this mesh, which would not fit "
            "into memory. Pass the quantities to solve, which finds a smaller mesh for them."
        )
    discrete = snapshot.discretisation()
    estimate = snapshot.primal
    if not estimate.diffusion:  # packing has dropped it
        fresh = primal_estimate(discrete)
        estimate = replace(
            estimate, diffusion=fresh.diffusion, mass=fresh.mass, own_squares=fresh.own_squares
        )
    return measurer(discrete, estimate).measurements


def _compile_ahead(setup: Setup) -> None:
    """Compile the kernels that `Enriched` is sure to need, side by side."""
    equation = setup.equation
    with side_by_side(equation.comm):
        if not (equation.has_energy and equation.is_monotone):
            setup.forms.operator(Operator.JACOBIAN)
        if not equation.has_energy:
            setup.forms.operator(Operator.ADJOINT)
        setup.forms.compile_ahead(estimator=False, tangent=True)


def _without_bar(functional: Functional, value: float, spans: Array) -> Measurement:
    quantity = functional.quantity
    if not math.isfinite(value):
        raise ProblemError("Its density is not finite everywhere. Check its formula.")
    tolerance = quantity.tolerance(value, spans[functional.component])
    return Measurement(value, math.inf, functional.place, tolerance, quantity.kind)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say which quantity a `ProblemError` is about."""
    try:
        yield
    except ProblemError as error:
        if not name:
            raise
        raise ProblemError(f"Quantity {name!r}: {error}") from None
