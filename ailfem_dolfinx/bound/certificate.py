"""A guaranteed bound on the error, and the checks of what it assumes."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np

from .. import tuning
from ..base.errors import AilfemError, ConvergenceError, ProblemError
from ..base.memory import free_memory
from ..base.parallel import Array, largest, reduced
from ..checks.probing import sampled
from ..estimate.equilibration import Equilibration
from ..estimate.quadrature_bounds import bound_quadrature
from ..estimate.quadrature_error import UNENCLOSED
from ..estimate.snapshot import Snapshot
from ..fem.discretisation import Discretisation
from ..forms.bound import BoundForms
from ..forms.calculus import substitute
from ..mesh.grid import with_degree
from .allowances import allowances, regularisation_allowance
from .convection import flow_coercivity
from .lifting import lift
from .slopes import secant_slopes

_CAVEATS = {
    "mu": "The monotonicity of mu is unknown: pass it as certify(monotonicity=...).",
    "jump": "The Dirichlet values jump, or a conditional switches within one of their facets, "
    "where they may. Make them continuous, and put a vertex of the start mesh on each switch.",
    "has_sampled_cells": UNENCLOSED,
    "singular": "The data seem not to be square integrable. Give a singular source as the "
    "divergence of a flux_source.",
    "degenerate": "The diffusion vanishes or blows up somewhere, so no bound on the cells there "
    "is known.",
    "coarse": "The mesh is too coarse for the quadrature to resolve the data.",
    "floating": "No dirichlet value or mass holds the constant, so |||.||| is no norm.",
    "diffusion": "The diffusion depends on u, so a small residual does not prove a small error.",
    "falling": "With monotone=False, a small residual does not prove that a solution is near.",
    "coupling": "With terms in the gradient of u, or a flux or a flow that depends on u, a small "
    "residual does not prove that a solution is near.",
    "thin": "A curved cell is nearly flat somewhere, so no bound on it is known. Mesh it finer.",
    "range": "For a system, the continuation beyond u_range need not be monotone.",
    "flow": "The convection may feed the error. A guarantee needs c - div(beta) / 2 >= 0, an "
    "inflow only through Dirichlet values, and a flow that does not jump across any surface.",
}
# The allowance for rounding, as a share of |||u|||: a margin of some 450 machine epsilons. A part
# of the bound below it counts as absent.
_ROUNDING = 1e-13
# Two quadratures agree if they differ by this share: a margin for the rounding of their sums.
_QUADRATURE_ROUNDING = 1e-11
# A quadrature error within this many times the iterate's rounding errors is no sign of a coarse
# mesh. A margin.
_NOISE_MARGIN = 10
# Data whose square seems to have no integral void the guarantee beyond this share of the bound. A
# judgement.
_NEGLIGIBLE_DIVERGENCE = 1e-4
# A stand-in mass is not part of the equation, so the flux's misfit has to be this many times the
# load that is left to it. A judgement.
_FLUX_OVER_STAND_IN = 10
# Samples stand for the map of a curved cell whose Jacobian falls to no less than this share of its
# largest. A judgement.
_THINNEST = 0.05
# The bytes that a certificate needs on a rank, whatever the mesh.
_BYTES = 6e7
# The further bytes for each cell.
_BYTES_PER_CELL = 600
# The further bytes for each multiplier of a cell.
_BYTES_PER_MULTIPLIER = 150
# The further bytes for each entry of a cell's matrix.
_BYTES_PER_ENTRY = 16


@dataclass(frozen=True)
class Certificate:
    """An upper bound on `|||exact - u|||`. The sum of its parts is at least as large.

    Attributes:
        bound: The bound.
        guaranteed: Whether its assumptions hold. If not, it is an estimate.
        caveats: The assumptions that fail, in words.
        flux: The distance from the discrete flux to the equilibrated one.
        oscillation: What polynomials miss of the load in the cells.
        neumann: What they miss of the prescribed flux on the boundary.
        dirichlet: The energy that the missed Dirichlet values carry into the domain.
        numerics: Allowances for what the quadrature may miss, the linear solver and rounding.
        body: The shape that the bound is for, in words. It knows nothing of any other.
    """

    bound: float
    guaranteed: bool
    caveats: tuple[str, ...]
    flux: float
    oscillation: float
    neumann: float
    dirichlet: float
    numerics: float
    body: str = ""
    _may_improve: bool = field(default=False, repr=False)


@dataclass(frozen=True)
class _Parts:
    """The parts of the bound over all cells and components, as norms.

    Attributes:
        equilibrated: The bound on the residual's dual norm, for the data as they are sampled.
        flux, oscillation, neumann: The parts of `equilibrated`.
        stand_in: The part of `flux` that is left to a stand-in mass.
        missed_data: The dual norm of what the samples miss within the cells.
        diverging: What `missed_data` leaves out, since its square seems to have no integral.
        quadrature: The change of the residual's size under a finer rule.
        solves: The linear solver's error, and the dual norm of the errors in the load's integrals.
        regularisation: The regularisation error of `u_range`.
        dirichlet: The energy norm of the lifted Dirichlet misfit.
        rounding: The allowance for rounding that scales with `|||u|||`.
        noise: The norm of rounding errors in the values of `u`, which grows in tiny cells.
        has_stand_in_mass: Whether a mass stands in for the nonlinear terms that hold a constant.
        least_diffusion: The least lower bound on a diffusion that varies within cells.
        has_jumps: Whether the Dirichlet values jump, or may.
        has_sampled_cells: Whether samples stand in for an enclosure anywhere.
        has_unbounded_cells: Whether the data might be anything in some cell.
    """

    equilibrated: float
    flux: float
    stand_in: float
    oscillation: float
    neumann: float
    missed_data: float
    diverging: float
    quadrature: float
    solves: float
    regularisation: float
    dirichlet: float
    rounding: float
    noise: float
    has_stand_in_mass: bool
    least_diffusion: float
    has_jumps: bool
    has_sampled_cells: bool
    has_unbounded_cells: bool

    @property
    def numerics(self) -> float:
        """The sum of the allowances for the quadrature, the linear solver and rounding."""
        allowed = self.quadrature + self.missed_data + self.solves + self.stand_in
        return allowed + self.rounding + self.noise

    def finite(self, part: float) -> float:
        """A part, or `equilibrated` in its place if it is not finite. A caveat then says so."""
        return part if math.isfinite(part) else self.equilibrated

    @property
    def is_too_coarse(self) -> bool:
        """Whether the quadrature fails to resolve the data on this mesh."""
        half_bound = (self.equilibrated + self.missed_data + self.solves) / 2
        return (
            self.quadrature > half_bound + self.rounding + _NOISE_MARGIN * self.noise
            or self.least_diffusion < 0
            or not math.isfinite(self.numerics + self.regularisation)
            or self.has_unbounded_cells
        )


def certify(snapshot: Snapshot, monotonicity: float | None) -> Certificate:
    """Bound the error of a snapshot's solution by its residual.

    For an operator that is strongly monotone with the constant `alpha`,

        |||exact - u||| <= |||residual(u)|||_* / alpha + |||lifted Dirichlet misfit|||,

    and an equilibrated flux bounds the residual's dual norm. See docs/certificate.md.
    """
    flux_degree = snapshot.setup.forms.degree
    if snapshot.state.layering is not None:
        flux_degree += tuning.EXTRA_FLUX_DEGREE_IN_SLICES[snapshot.state.grid.dimension]
    _require_memory(snapshot, flux_degree)
    discrete = snapshot.discretisation()
    equation = discrete.setup.equation
    forms = BoundForms(discrete.forms, flux_degree=flux_degree)
    alpha = _monotonicity_constant(discrete, monotonicity)
    has_plain_flow = equation.stated.has_convection and not equation.stated.has_coupling
    coercivity = flow_coercivity(discrete) if has_plain_flow else 1.0
    alpha *= coercivity or 1.0
    if discrete.forms.floating_mass > 0 and _can_shift(discrete):
        discrete = _balanced(discrete, forms.degree)

    parts = _measure_parts(snapshot, discrete, forms, alpha)
    if not math.isfinite(parts.equilibrated + parts.quadrature):
        raise ConvergenceError("The bound is not finite. Check the data, or refine further.")
    failed = _failed_assumptions(discrete, parts, monotonicity, coercivity)
    if failed and not equation.is_monotone:
        alpha /= snapshot.amplification

    numerics = parts.finite(parts.numerics) + parts.finite(parts.regularisation)
    dirichlet = parts.finite(parts.dirichlet)
    residual = (parts.equilibrated + numerics) / alpha
    return Certificate(
        # For a linear problem the two errors are orthogonal.
        bound=math.hypot(residual, dirichlet) if equation.is_linear else residual + dirichlet,
        guaranteed=not failed,
        caveats=tuple(_CAVEATS[name] for name in failed),
        flux=parts.flux / alpha,
        oscillation=parts.oscillation / alpha,
        neumann=parts.neumann / alpha,
        dirichlet=dirichlet,
        numerics=numerics / alpha,
        body=_body(discrete),
        _may_improve="coarse" in failed and set(failed) <= {"coarse", "floating"},
    )


def _measure_parts(
    snapshot: Snapshot, discrete: Discretisation, forms: BoundForms, alpha: float
) -> _Parts:
    """Equilibrate each component's residual, and measure all that has to be added to it."""
    unresolved = snapshot.state.unresolved
    if unresolved is None:
        unresolved = np.ones(discrete.grid.cell_count, bool)
    bounds = bound_quadrature(discrete, unresolved, forms.degree)
    lifting = lift(discrete)
    kernel, columns = forms.checks()
    checks = dict(zip(columns, discrete.assembler.by_cell(kernel, len(columns)).T, strict=True))

    squares: dict[str, float] = defaultdict(float)  # by field of `_Parts`, on this rank
    others = (checks.get(name, np.zeros(1)) for name in ("size", "finer size"))
    squares["quadrature"] = _rule_changes(*others).sum()
    squares["dirichlet"] = np.square(lifting.norms).sum()
    solves = 0.0
    least_diffusion = math.inf
    for component in range(discrete.setup.equation.components):
        poincare = checks["poincare", component] / checks["volume"]
        slopes = secant_slopes(discrete, component, lifting.values[component], 1 / poincare)
        slopes /= max(alpha, 1)
        added = allowances(discrete, component, bounds, lifting, checks, slopes)
        misfits = Equilibration(discrete, forms, component, added, slopes).misfits()
        changes = _rule_changes(checks["size", component], checks["finer size", component])
        squares["quadrature"] += (
            changes * _weight_change(discrete, component, poincare, slopes)
        ).sum()
        squares["equilibrated"] += misfits.combined.sum()
        squares["flux"] += (misfits.flux + misfits.mass + misfits.stand_in).sum()
        squares["stand_in"] += misfits.stand_in.sum()
        squares["oscillation"] += misfits.oscillation.sum()
        squares["neumann"] += misfits.neumann.sum()
        squares["missed_data"] += np.square(added.missed_data).sum()
        squares["diverging"] += np.square(added.diverging).sum()
        solves += misfits.algebraic_error + misfits.load_error
        least_diffusion = min(least_diffusion, -largest(discrete.comm, -added.least_diffusion))

    norms = np.sqrt(reduced(discrete.comm, list(squares.values()))).tolist()
    flags = np.array(
        [bounds.has_dirichlet_switch, bounds.only_sampled.any(), bounds.unbounded.any()]
    )
    has_switch, has_sampled, has_unbounded = (reduced(discrete.comm, flags) > 0).tolist()
    return _Parts(
        **dict(zip(squares, norms, strict=True)),
        solves=solves,
        regularisation=math.sqrt(regularisation_allowance(discrete, checks) * alpha),
        rounding=_ROUNDING * snapshot.primal.whole_norm,
        noise=snapshot.algebraic_error.noise,
        has_stand_in_mass=discrete.forms.floating_mass > 0,
        least_diffusion=least_diffusion,
        has_jumps=lifting.jumps or has_switch,
        has_sampled_cells=has_sampled,
        has_unbounded_cells=has_unbounded,
    )


def _rule_changes(sizes: Array, finer: Array) -> Array:
    """By cell, how far a finer rule changes a squared size."""
    return np.maximum(np.abs(finer - sizes) - _QUADRATURE_ROUNDING * finer, 0)


def _weight_change(
    discrete: Discretisation, i: int, poincare: Array, slopes: Array
) -> Array | float:
    """By cell, the factor that slopes put on the weight `poincare / (1 + poincare c)` of a load."""
    if not slopes.any():
        return 1.0
    _, (c,) = discrete.ranges(discrete.setup.equation.mass[i])
    return np.nan_to_num((1 + poincare * c) / (1 + poincare * (c + slopes)), nan=1)


def _failed_assumptions(
    discrete: Discretisation, parts: _Parts, monotonicity: float | None, coercivity: float
) -> list[str]:
    """The keys in `_CAVEATS` of the assumptions that do not hold."""
    equation = discrete.setup.equation
    negligible = _NEGLIGIBLE_DIVERGENCE * parts.equilibrated + parts.rounding
    rests_on_stand_in = parts.stand_in > parts.flux / _FLUX_OVER_STAND_IN + parts.rounding
    failed = {
        "mu": equation.stated.mu is not None and monotonicity is None,
        "diffusion": equation.stated.has_diffusion_of_u,
        "falling": not (equation.traits.monotone or equation.stated.has_coupling),
        "coupling": equation.stated.has_coupling,
        "range": equation.range is not None and equation.components > 1,
        "thin": not discrete.setup.start.thinnest >= _THINNEST,
        "flow": not coercivity,
        "jump": parts.has_jumps,
        "has_sampled_cells": parts.has_sampled_cells,
        "singular": not parts.diverging <= negligible,
        "degenerate": parts.least_diffusion == 0 or not math.isfinite(parts.dirichlet),
        "coarse": parts.is_too_coarse,
        "floating": parts.has_stand_in_mass and (rests_on_stand_in or not _can_shift(discrete)),
    }
    return [name for name, fails in failed.items() if fails]


def _can_shift(discrete: Discretisation) -> bool:
    """Whether a constant can be added to `u` to balance the loads, without changing `|||u|||`."""
    equation = discrete.setup.equation
    if discrete.mean is not None:
        return True
    return equation.components == 1 and not (equation.stated.has_mass or equation.fixed_codes)


def _require_memory(snapshot: Snapshot, degree: int) -> None:
    """Refuse a certificate that does not fit in memory, since PETSc would abort the job."""
    grid = snapshot.state.grid
    multipliers = (grid.dimension + 1) * math.comb(degree + grid.dimension - 1, degree)
    per_cell = (
        _BYTES_PER_CELL + _BYTES_PER_MULTIPLIER * multipliers + _BYTES_PER_ENTRY * multipliers**2
    )
    needed = per_cell * largest(grid.comm, grid.cell_count) + _BYTES
    free = free_memory(grid.comm)
    if needed > free:
        raise AilfemError(
            f"The certificate needs about {needed / 1e6:,.0f} MB of memory on each rank, and "
            f"{max(free, 0) / 1e6:,.0f} MB are free. Raise the limit, use more machines, or ask "
            "for less accuracy."
        )


def _body(discrete: Discretisation) -> str:
    """The shape that the bound is for, in words."""
    equation = discrete.setup.equation
    count = discrete.setup.start.cell_count
    kind = (
        f"cells of order {equation.pull_back.order}"
        if equation.pull_back.is_curved
        else "straight cells"
    )
    turned = {"cylindrical": ", turned about the axis", "spherical": ", turned about the centre"}
    body = f"the start mesh's {count:,} {kind}{turned.get(equation.traits.coordinates, '')}"
    if (error := discrete.setup.start.geometric_error) is not None:
        body += f", whose volume and areas differ from the CAD model's by up to {error:.1e}"
    return body


def _monotonicity_constant(discrete: Discretisation, given: float | None) -> float:
    """The `alpha` in `<F(u) - F(v), u - v> >= alpha |||u - v|||^2`, leaving convection aside.

    It is 1 without `mu`, and otherwise rests on the user's lower bound.
    """
    equation = discrete.setup.equation
    if given is None:
        return 1.0
    if equation.stated.mu is None or not isinstance(given, Real) or not 0 < given < math.inf:
        raise ProblemError("monotonicity must be a positive number, and needs a problem with mu.")
    at_zero = substitute(equation.mu, [equation.t], [equation.zero])
    least = -largest(discrete.comm, -sampled(discrete.setup.start, [at_zero]))
    if equation.gradient_floor is not None and not given <= least:
        raise ProblemError(
            f"monotonicity={given} is no lower bound on mu, which vanishes at t = 0. Such an "
            "equation has no guaranteed bound."
        )
    return min(given, 1.0) if equation.stated.has_mass or equation.joints else given


def _balanced(discrete: Discretisation, degree: int) -> Discretisation:
    """A copy of the iterate whose loads balance by the bound's own quadrature."""
    state = discrete.state
    copy = with_degree(state.grid, state.u, discrete.forms.degree)
    balanced = Discretisation(discrete.setup, replace(state, functions=(copy,)))
    assert balanced.null_space is not None
    balanced.null_space.balance_exactly(degree)
    return balanced
