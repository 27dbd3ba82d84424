"""A guaranteed bound on the error, and the checks of what it assumes."""

import math
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from scipy.optimize import brentq

from ..discrete.discretisation import Discretisation
from ..discrete.grid import with_degree
from ..discrete.state import State
from ..errors import ConvergenceError, ProblemError
from ..forms.bound import BoundForms
from ..parallel import anywhere, largest, reduced
from .equilibration import Equilibration

_CAVEATS = {
    "mu": "The monotonicity of mu is unknown: pass it as certify(monotonicity=...).",
    "dirichlet": "The space does not hold the Dirichlet values, so their part is an estimate.",
    "jump": "A conditional switches inside cells, where quadrature is unreliable: let the start "
    "mesh follow it.",
    "quadrature": "The mesh is too coarse for the quadrature to resolve the data.",
    "floating": "No dirichlet value or mass holds the constant, so |||.||| is no norm.",
}
# A part counts as absent below this share of |||u|||.
_ROUNDING = 1e-13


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
        dirichlet: An estimate for the Dirichlet values that the space misses.
        numerics: Allowances for quadrature, the linear solver and rounding.
    """

    bound: float
    guaranteed: bool
    caveats: tuple[str, ...]
    flux: float
    oscillation: float
    neumann: float
    dirichlet: float
    numerics: float
    _may_improve: bool = field(default=False, repr=False)


def certify(level: Discretisation, norm: float, monotonicity: float | None) -> Certificate:
    """Bound the error of a level's iterate, whose `|||.|||` is `norm`, by its residual."""
    equation, forms = level.model.equation, BoundForms(level.forms)
    constant = _monotonicity_constant(level, monotonicity)
    floating = level.forms.floating_mass > 0
    can_shift = equation.components == 1 and not (equation.has_mass or equation.fixed_codes)
    if floating and can_shift:
        level = _balanced(level, forms)

    sums, remainder = np.zeros(5), 0.0
    for component in range(equation.components):
        m = Equilibration(level, forms, component).misfits()
        whole = (np.sqrt(m.flux + m.mass) + np.sqrt(m.oscillation) + np.sqrt(m.neumann)) ** 2
        sums += [
            squares.sum() for squares in (whole, m.flux + m.mass, m.mass, m.oscillation, m.neumann)
        ]
        remainder += m.remainder
    whole, flux, mass, oscillation, neumann = np.sqrt(reduced(level.comm, sums)).tolist()
    quadrature, dirichlet = _unresolved(level, forms)
    numerics = quadrature + remainder + floating * mass + _ROUNDING * norm
    if not math.isfinite(whole + numerics + dirichlet):
        raise ConvergenceError("The bound is not finite. Check the data, or refine further.")

    failed = {
        "mu": equation.mu is not None and monotonicity is None,
        "dirichlet": dirichlet > 1e3 * _ROUNDING * norm,
        "jump": _switches_inside_cells(level, forms),
        "quadrature": quadrature > whole / 2 + _ROUNDING * norm,
        "floating": floating and (not can_shift or mass > flux / 10 + _ROUNDING * norm),
    }
    names = [name for name, fails in failed.items() if fails]
    return Certificate(
        bound=(whole + numerics) / constant + dirichlet,
        guaranteed=not names,
        caveats=tuple(_CAVEATS[name] for name in names),
        flux=flux / constant,
        oscillation=oscillation / constant,
        neumann=neumann / constant,
        dirichlet=dirichlet,
        numerics=numerics / constant,
        _may_improve=names == ["quadrature"],
    )


def _monotonicity_constant(level: Discretisation, given: float | None) -> float:
    equation = level.model.equation
    if given is None:
        return 1.0
    if equation.mu is None or not isinstance(given, Real) or not 0 < given < math.inf:
        raise ProblemError("monotonicity must be a positive number, and needs a problem with mu.")
    return min(given, 1.0) if equation.has_mass else given


def _unresolved(level: Discretisation, forms: BoundForms) -> tuple[float, float]:
    """The sizes of what the quadrature misses, and of what the Dirichlet values do."""
    kernel, columns = forms.checks()
    table = level.assembler.by_cell(kernel, len(columns))
    size, finer = table[:, columns["size"]], table[:, columns["finer size"]]
    missed = np.maximum(np.abs(finer - size) - 1e-11 * finer, 0).sum()
    dirichlet = table[:, columns["dirichlet"]].sum() if "dirichlet" in columns else 0
    return tuple(np.sqrt(reduced(level.comm, [missed, dirichlet])).tolist())


def _switches_inside_cells(level: Discretisation, forms: BoundForms) -> bool:
    if not level.model.equation.switches:
        return False
    kernel, found = forms.switches(), False
    for chunk in level.assembler.chunks(64):
        flags = level.assembler.sample(kernel, np.arange(chunk.start, chunk.stop))
        found |= bool((flags != flags[:, :1]).any())
    return anywhere(level.comm, found)


def _balanced(level: Discretisation, forms: BoundForms) -> Discretisation:
    """The iterate plus the constant that balances its loads. The seminorm does not see it."""
    state = level.state
    copy = with_degree(state.grid, state.u, level.forms.degree)
    shifted = Discretisation(level.model, State(state.grid, (copy,), state.hierarchy))
    values, kernel = level.values(level.u), forms.net_load()

    def net_load(shift: float) -> float:
        shifted.assign(copy, values + shift)
        return shifted.assembler.scalar(kernel)

    size = largest(level.comm, np.abs(values)) or 1.0
    for reach in size * np.logspace(-6, 2, 5):
        if math.inf > net_load(-reach) > 0 > net_load(reach) > -math.inf:
            net_load(brentq(net_load, -reach, reach, xtol=1e-16 * size, disp=False))
            return shifted
    return level
