"""Finds the cells in which the quadrature may miss something, such as a narrow source."""

from dataclasses import dataclass

import numpy as np

from ..base import simplex
from ..base.parallel import Array, anywhere, largest, reduced, total
from ..estimate.quadrature_bounds import LARGEST_ERROR, QuadratureBounds, bound_quadrature
from ..fem.varying_data import VaryingData
from ..forms.shapes import components
from ..forms.weak import Forms
from ..interval.dense_rules import Rule, shortfall
from ..interval.evaluation import Enclosures
from .laws import Laws
from .model import Model
from .stepper import Stepper

# Bounds on hidden data add up, while their errors cancel in part. So their sum counts this little.
_SHARE_OF_SUM = 0.15
# A cell with this share of the error that is allowed gets a closer look: on its parts after so
# many bisections, by dimension, and with a rule of so many degrees more.
_SUSPECT = 0.02
_BISECTIONS = {1: 3, 2: 4, 3: 3}
_MORE_DEGREES = 10
_CELLS_PER_CHUNK = 500
# A diffusion that may vanish within a cell counts as this share of its mean. A judgement.
_LEAST_DIFFUSION = 1e-2
# The terms that draw `u` back are measured by a change of this share of the span.
_NUDGE = 1e-6


@dataclass(frozen=True)
class Stakes:
    """What turns missed data into errors of `u`.

    Attributes:
        scales, allowed: By component, the span and the error that is allowed.
        acted: For how long a load may act.
        in_all: The same, summed over all switches of the run.
        remaining: For how long wrong content may spread before it counts.
    """

    laws: Laws
    scales: Array
    allowed: Array
    acted: float
    in_all: float
    remaining: float


class HiddenData(VaryingData):
    """The equation's data and the capacity, to enclose on the scout's meshes.

    Attributes:
        switches: The cells in whose facets the last call has seen Dirichlet values switch.
        missed_loads: By component, what it has found that the sum of the loads may be off by.
        has_rough_coefficients: Whether it has seen a diffusion or a mass that is rough in `x`.
            What these hide grows with `u`.
    """

    def __init__(self, model: Model) -> None:
        self._capacities = model.capacities
        self.switches: Array | None = None
        self.missed_loads = np.zeros(len(model.stores))
        self.has_rough_coefficients = False
        stated = model.equation.stated
        coefficients = [*stated.diffusion, *stated.mass]
        self._coefficients_vary = any(map(model.equation.symbols.varies, coefficients))
        super().__init__(Forms(model.equation, model.coarse.degree))

    def _collect(self) -> None:
        equation = self._forms.equation
        if equation.symbols.varies(equation.all_data):
            super()._collect()
        group = self._group(None, self._forms.quadrature_degree)
        for i, capacity in enumerate(self._capacities):
            self._add(group, ("capacity", i), equation.at(capacity, components(self._forms.u)))

    @np.errstate(all="ignore")
    def errors(self, stepper: Stepper, stakes: Stakes) -> Array:
        """By cell and component, how far they may move `u`."""
        grid = stepper.grid
        self.switches = None
        if not self.groups:
            return np.zeros((grid.cell_count, len(stakes.scales)))
        u = stepper.discrete.u
        stepper.assembler.functions |= {self._forms.u: u, self._forms.u_as_data: u}
        everywhere = np.ones(grid.cell_count, bool)
        bounds = bound_quadrature(stepper.discrete, everywhere, data=(self, stepper.assembler))
        holds = _holds(stepper, stakes)
        found = _effects(stepper, bounds, stakes, holds)
        is_suspect = (found > _SUSPECT * stakes.allowed).any(axis=1)
        _sharpen(stepper, self, bounds, bounds.rough & is_suspect)
        found = _effects(stepper, bounds, stakes, holds)
        loads = [bounds.integral_errors["load", i].sum() for i in range(len(holds))]
        self.missed_loads = _SHARE_OF_SUM * reduced(grid.comm, loads)
        is_rough = [np.isfinite(least).any() for least in bounds.least.values()]
        self.has_rough_coefficients = self._coefficients_vary and anywhere(grid.comm, any(is_rough))
        found[bounds.unbounded] = LARGEST_ERROR
        if anywhere(grid.comm, bounds.has_dirichlet_switch):
            missed = [v for (name, _), v in bounds.l2_squares.items() if name == "dirichlet"]
            self.switches = bounds.rough & np.any([np.zeros(grid.cell_count), *missed], axis=0)
        return np.nan_to_num(found, posinf=LARGEST_ERROR)


@np.errstate(all="ignore")
def _sharpen(stepper: Stepper, data: VaryingData, bounds: QuadratureBounds, among: Array) -> None:
    """Lower the bounds on some cells' integrals: to a dense rule's finding, and what it may miss.

    On a whole cell, an enclosure takes even a well resolved peak for one that may hide.
    """
    groups = [group for group in data.groups if group.part is None]
    for index in {group.part for group in data.groups} - {None}:
        among = among.copy()  # their bounds hold a facet's too
        among[stepper.assembler.sides[int(index or 0)][:, 0]] = False
    cells = np.flatnonzero(among)
    for first in range(0, len(cells), _CELLS_PER_CHUNK):
        pieces = parts = stepper.assembler.pieces(cells[first : first + _CELLS_PER_CHUNK])
        for _ in range(_BISECTIONS[stepper.grid.dimension]):
            parts = parts.bisected()
        for group in groups:
            rule = Rule(group.degree, stepper.stage.degree)
            found = Enclosures(data.program, group.outputs, parts)
            hidden = np.array([found[node].hidden for node in group.outputs])
            means = shortfall(data.program, group.outputs, pieces, rule, _MORE_DEGREES).mean
            means += hidden.reshape(*means.shape, -1).mean(axis=2)
            for role in group.rows.keys() & bounds.integral_errors.keys():
                errors = bounds.integral_errors[role]
                sharper = means[group.rows[role]].sum(axis=0) * pieces.measures
                errors[pieces.cells] = np.fmin(errors[pieces.cells], sharper)


def _holds(stepper: Stepper, stakes: Stakes) -> Array:
    """By component, about the least load that changes the whole body's `u` by one.

    The body stores that load, or loses it through a Dirichlet wall, a film or a reaction.
    """
    comm = stepper.grid.comm
    equation = stepper.model.equation
    laws = stakes.laws
    volumes = simplex.volumes(stepper.grid.corners())
    stored = reduced(comm, (volumes * laws.weight) @ laws.capacity) / stakes.in_all
    least = np.array([-largest(comm, -a) for a in laws.diffusion.T])
    conducted = least * total(comm, volumes * laws.weight) / stepper.stage.setup.start.diameter**2
    for i, codes in enumerate(equation.fixed_codes_of):
        if not codes or equation.joints:
            nudge = _NUDGE * stakes.scales * (np.arange(len(least)) == i)
            drawn = -stepper.change_of_loads(nudge).sum(axis=0)[i] / nudge[i]
            conducted[i] = np.clip(np.nan_to_num(total(comm, drawn)), 0, conducted[i])
    return stored + conducted


def _compliances(stepper: Stepper, bounds: QuadratureBounds, component: int, a: Array) -> Array:
    """By cell, the gradient that a missed flux of one can cause, for the sampled diffusions `a`.

    A thin barrier between the samples has to pass the whole sampled flux.
    """
    equation = stepper.model.equation
    role = ("diffusion", component)
    if role not in bounds.least or not equation.symbols.varies(
        equation.stated.diffusion[component]
    ):
        return 1 / a
    least = np.where(bounds.least[role] > 0, bounds.least[role], _LEAST_DIFFUSION * a)
    return np.fmax(1 / a, a / np.fmax(bounds.most[role], a) / least)


def _effects(stepper: Stepper, bounds: QuadratureBounds, stakes: Stakes, holds: Array) -> Array:
    """By cell and component, the error of `u` that some bounds on the quadrature allow."""
    grid = stepper.grid
    dimension = grid.dimension
    diameter = stepper.stage.setup.start.diameter
    laws = stakes.laws
    volumes = simplex.volumes(grid.corners())
    sizes = volumes ** (1 / dimension)
    found = np.zeros((grid.cell_count, len(stakes.scales)))
    for i, scale in enumerate(stakes.scales):
        a = laws.diffusion[:, i] * laws.weight
        c = laws.capacity[:, i] * laws.weight
        # A wrong load acts in its own cell, and with all others as far as diffusion reaches.
        loads = bounds.integral_errors["load", i]
        reach = np.minimum(np.sqrt(a * stakes.acted / c), diameter)
        own, afar = (
            loads / (a * length ** (dimension - 2) + c * length**dimension / stakes.acted)
            for length in (sizes, np.maximum(reach, sizes))
        )
        afar = np.where(reach > sizes, np.nan_to_num(afar, posinf=0), 0)
        afar = np.fmax(afar, np.nan_to_num(loads / holds[i], posinf=0))
        shares = afar / (largest(grid.comm, afar) or 1.0)
        own = np.fmax(own, _SHARE_OF_SUM * total(grid.comm, afar) * shares)
        fluxes = np.sqrt(bounds.l2_squares["flux", i] * sizes ** (2 - dimension))
        own += fluxes * _compliances(stepper, bounds, i, a)
        own += np.sqrt(bounds.l2_squares["dirichlet", i] * sizes ** (2 - dimension))
        # Wrong content along a surface spreads over the length that diffusion covers.
        stored = np.where(c > 0, bounds.integral_errors["capacity", i] / laws.capacity[:, i], 0)
        stored *= scale / volumes
        spread = np.minimum(np.sqrt(a * stakes.remaining / c), diameter)
        found[:, i] = own + _SHARE_OF_SUM * stored * sizes / np.fmax(sizes, spread)
    return found
