"""The error bar of one functional `Q` on one level, by dual-weighted residuals.

With the solution `u+` and the dual solution `z+` of the next degree, `Q(u+) + R(u+)(z+) - Q(u)` is
the part of the error that this degree removes. It holds the errors of the quadrature and of the
Dirichlet values too. Around each vertex, the hat function `phi` gives that part's local size
`|R(u)((z+ - I z+) phi)|`; see Richter and Wick, J. Comput. Appl. Math. 279 (2015). The decay of
both expansions there tells what all higher degrees would remove. Those rests are added without
their signs, so a difference that vanishes by chance leaves a bar.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..base.parallel import Array, reduced, total
from . import layers
from .enrichment import Enriched
from .functionals import Functional, Linearized
from .geometry import geometric_error
from .hidden import HiddenData
from .modes import Modes, tail

# The four factors below are judgements, which the campaign of `benchmarks/bars.py` tests.
# The factor on the difference between the two degrees,
_ON_DIFFERENCE = 1.5
# and on the rest that the decay foretells. That rest is at least this share of the local size.
_ON_REST = 1.5
_LEAST_REST = 0.05
# A local size counts as at least this share of the product of both functions' last modes.
_SHARE_OF_PRODUCT = 0.5
# The linear solves may leave this share of the local sizes' sum, or of the tolerance.
_ALGEBRAIC_SHARE = 0.1
_SHARE_OF_TOLERANCE = 0.02
_FIRST_RTOL = 3e-3
_LEAST_RTOL = 1e-8
_MOST_SOLVES = 4
# The regularisation of `u_range` is widened by this factor to see its effect. An error like
# width^q is 1 / q times its derivative by log(width), and the least q that occurs is 1/4.
_WIDENING = 1.1
_INVERSE_POWER = 4
# A sum's rounding errors count as this many of its terms' own. A margin.
_ROUNDINGS = 4


@dataclass(frozen=True, eq=False)
class Bar:
    """A functional's value, and the parts of its error.

    Attributes:
        by_cell: The part that refinement removes, by cell,
        of_mesh: and its sum over all ranks.
        rough: How much of that is due to rough data.
        regularisation: The part that narrower chords at the ends of `u_range` remove.
        geometry, rounding: The parts that stay.
    """

    value: float
    by_cell: Array
    of_mesh: float
    rough: float
    regularisation: float
    geometry: float
    rounding: float

    @property
    def error(self) -> float:
        """The whole bar."""
        return self.of_mesh + self.regularisation + self.geometry + self.rounding


def error_bar(
    enriched: Enriched, hidden: HiddenData, functional: Functional, value: float, tolerance: float
) -> Bar:
    """The bar of a functional that has `value` on the level."""
    comm = enriched.comm
    spaces = enriched.spaces
    linearized = functional.linearized(enriched, hidden)
    free, modes = _dual_solution(enriched, linearized, tolerance)
    dual = free + linearized.lifting

    def tested(residual: Array, function: Array, owned: int) -> float:
        return total(comm, np.vdot(residual[:owned], function[:owned]))

    better = functional.value(enriched)
    regularisation = _regularisation_error(enriched, functional, better, free)
    better += tested(enriched.residual, free, spaces.high.owned)
    left_by_iteration = tested(enriched.low_residual, spaces.lowered(free), spaces.low.owned)
    if functional.is_corrected:
        value += left_by_iteration
    difference = better - value

    local = _local_errors(enriched, linearized, dual)
    products = [u.top * z.top for u, z in zip(enriched.modes, modes, strict=True)]
    sizes, rests = _sizes_and_rests(enriched, local, products, modes)
    nonlinear = np.zeros_like(sizes)
    if functional.is_corrected:
        explained = total(comm, local[: enriched.grid.vertices.owned])
        nonlinear, more_rests = _second_order(enriched, abs(difference - explained))
        rests += more_rests
    sizes += nonlinear
    by_cell = _ON_DIFFERENCE * abs(difference) * _normalised(enriched, sizes) + _ON_REST * rests
    rough = hidden.in_functional(dual, modes) + np.zeros_like(by_cell)
    rough += hidden.in_fixed_values(linearized.load)
    by_cell += rough + linearized.own_errors + layers.beyond_slices(enriched, modes)
    if linearized.on_walls is not None:
        by_cell += layers.on_walls(enriched, linearized.on_walls)
    of_mesh, of_rough = reduced(comm, [by_cell.sum(), rough.sum()]).tolist()
    return Bar(
        value=value,
        by_cell=by_cell,
        of_mesh=of_mesh,
        rough=of_rough,
        regularisation=regularisation,
        geometry=geometric_error(enriched, dual, modes, value * functional.is_extensive),
        rounding=_rounding(enriched, linearized, dual, modes, value),
    )


def _dual_solution(
    enriched: Enriched, linearized: Linearized, tolerance: float
) -> tuple[Array, list[Modes]]:
    """The dual solution without its lifting, and its expansion with it.

    Each solution's algebraic error counts times the other's last mode. Where the two live in
    different places, as for a leak through a shield, both need many digits.
    """
    adjoint = enriched.adjoint
    load = residual = enriched.free(linearized.load)
    vector = np.zeros_like(load)
    rtol: float | None = _FIRST_RTOL
    for _ in range(_MOST_SOLVES):
        if rtol is not None:
            vector += enriched.solve_dual(residual, rtol)
            residual = enriched.free(load - adjoint.apply_operator(vector))
            error = adjoint.dual_norm(residual)
            free = enriched.spaces.nodal(enriched.spaces.high, vector)
            modes = enriched.modes_of(free + linearized.lifting, linearized.in_cells)
        of_u, of_z = (np.ravel([part.top for part in both]) for both in (enriched.modes, modes))
        product, *squares = reduced(enriched.comm, [of_u @ of_z, of_u @ of_u, of_z @ of_z])
        norm_u, norm_z = np.sqrt(squares) + np.finfo(float).tiny
        allowed = max(_ALGEBRAIC_SHARE * product, _SHARE_OF_TOLERANCE * tolerance)
        with np.errstate(over="ignore"):
            has_improved = enriched.improve(allowed / norm_z)
            wanted = max(allowed / norm_u, adjoint.noise(vector))
        rtol = max(wanted / error / 3, _LEAST_RTOL) if error > wanted else None
        if rtol is None and not has_improved:
            break
    return free, modes


def _local_errors(enriched: Enriched, linearized: Linearized, dual: Array) -> Array:
    """By vertex and component, the signed shares of the difference between the two degrees."""
    spaces = enriched.spaces
    interpolant = spaces.lowered(dual)
    high = enriched.first_residual * (dual - spaces.raised(interpolant))
    high += spaces.nodal(spaces.high, linearized.load) * enriched.boundary_change
    return spaces.at_vertices(enriched.inconsistency * interpolant, high)


def _sizes_and_rests(
    enriched: Enriched, local: Array, products: list[Array], modes: list[Modes]
) -> tuple[Array, Array]:
    """By cell, the size of the difference between the two degrees, and of all further ones."""
    vertices = enriched.grid.vertices
    corners = vertices.by_cell
    sizes, rests = np.zeros((2, enriched.grid.cell_count))
    for i, product in enumerate(products):
        # A vertex shares its amount out by the cells' products, or evenly if they have none.
        sums, counts = vertices.sum_at(corners, product[:, None], 1).T
        shares = np.divide(
            product[:, None], sums[corners], 1 / counts[corners], where=sums[corners] > 0
        )
        size = np.maximum(np.abs(local[:, i]), _SHARE_OF_PRODUCT * sums / corners.shape[1])
        exponents = enriched.exponents[i] + modes[i].exponents()
        rest = size * np.maximum(tail(exponents, enriched.high.forms.degree), _LEAST_REST)
        sizes += (shares * size[corners]).sum(axis=1)
        rests += (shares * rest[corners]).sum(axis=1)
    return sizes, rests


def _second_order(enriched: Enriched, size: float) -> tuple[Array, Array]:
    """The like for a part of the difference that is quadratic in the error of `u`."""
    corners = enriched.grid.vertices.by_cell
    sizes = size * _normalised(enriched, np.sum([m.top**2 for m in enriched.modes], axis=0))
    exponents = 2 * np.min(enriched.exponents, axis=0)[corners].mean(axis=1)
    return sizes, sizes * np.maximum(tail(exponents, enriched.high.forms.degree), _LEAST_REST)


def _normalised(enriched: Enriched, by_cell: Array) -> Array:
    """Shares that sum to one; even ones if all are zero."""
    whole = total(enriched.comm, by_cell)
    if whole > 0:
        return by_cell / whole
    return np.full(len(by_cell), 1 / enriched.grid.global_cell_count)


def _regularisation_error(
    enriched: Enriched, functional: Functional, value: float, dual: Array
) -> float:
    """What the chords at the ends of `u_range` may change of a functional that has `value`."""
    high = enriched.high
    if high.setup.equation.range is None:
        return 0.0
    width = high.state.regularisation_width
    high.regularise(_WIDENING * width)
    change = enriched.spaces.nodal(high.nodes, high.residual() - enriched.free(enriched.residual))
    own_change = functional.value(enriched) - value
    high.regularise(width)
    no_change = np.zeros_like(enriched.low_residual)
    local = enriched.spaces.at_vertices(no_change, change * dual)[: enriched.grid.vertices.owned]
    whole = total(enriched.comm, np.abs(local)) + abs(own_change)
    return _INVERSE_POWER * whole / math.log(_WIDENING)


def _rounding(
    enriched: Enriched, linearized: Linearized, dual: Array, modes: list[Modes], value: float
) -> float:
    """The rounding errors of the functional's own sum, and of the residual tested with `dual`.

    Rounding a function's values spoils its gradient by `eps p^2 max |u| / h` in each cell.
    """
    high = enriched.high
    whole = np.abs(linearized.load) @ np.abs(high.values(high.u))
    for i, conductances in enumerate(enriched.conductances):
        of_u, of_z = (np.abs(f[high.nodes.by_cell, i]).max(axis=1) for f in (enriched.u, dual))
        products = of_u * modes[i].norms + of_z * enriched.modes[i].norms
        whole += high.forms.degree**2 * np.sqrt(conductances) @ products
    return float(_ROUNDINGS * np.finfo(float).eps * (total(high.comm, whole) + abs(value)))
