"""What the guaranteed bound has to add for all that its quadrature does not see."""

import math
from dataclasses import replace

import numpy as np
import ufl

from .. import tuning
from ..base.parallel import Array, total
from ..base.ufl_internals import Expr
from ..estimate.equilibration import Allowances
from ..estimate.quadrature_bounds import QuadratureBounds
from ..fem.discretisation import Discretisation
from ..fem.varying_data import eigenvalue_range
from ..forms.calculus import depends_on
from ..forms.pull_back import radial_weight
from ..forms.shapes import components
from ..interval.enclosure import ROUGH, traits
from ..interval.evaluation import Enclosures
from ..interval.pieces import Pieces
from ..interval.program import Field
from .lifting import Lifting

# Samples stand for a smooth diffusion that varies by no more than this factor within a cell. A
# judgement.
_MILD = 4
# A cell touches the axis if its radial weight varies by this factor: a margin for rounding.
_ON_AXIS = 1e10


@np.errstate(all="ignore")
def allowances(
    discrete: Discretisation,
    i: int,
    bounds: QuadratureBounds,
    lifting: Lifting,
    checks: dict[object, Array],
    slopes: Array,
) -> Allowances:
    """What the bound allows for the quadrature's errors in component `i`, by cell.

    Args:
        bounds: The bounds on those errors.
        lifting: The lifted Dirichlet misfit, which changes the nonlinear terms.
        checks: The integrals of `BoundForms.checks`.
        slopes: What the reaction adds to the mass.
    """
    equation = discrete.setup.equation
    dimension = discrete.grid.dimension
    plain = equation.diffusion.plain(equation.point(components(discrete.forms.u)))
    variation, least = _variation(discrete, plain[i], _MILD)
    variation *= _variation_of_radius(discrete)
    mass = 1 / _variation(discrete, equation.stated.mass[i], math.inf)[0]
    if not np.isfinite(variation).all():
        least = min(least, 0.0)  # which withdraws the guarantee
        variation[~np.isfinite(variation)] = 1
    volumes = checks["volume"]
    poincare = variation * checks["poincare", i] / volumes  # h^2 / (pi^2 a)
    inverse_diffusion = variation * checks["softness", i] / volumes

    lifted_load, lifted_flux = _changes_by_lifting(discrete, i, lifting)
    by_finer_rule = np.abs(checks["finer load", i] - checks["load", i])
    loads = bounds.integral_errors["load", i] + lifted_load + by_finer_rule
    missed_data = np.sqrt(inverse_diffusion) * lifted_flux
    diverging = np.zeros(len(volumes))
    # The trace inequality's constant covers the facets' share of a load's spread too.
    trace = 1 + 2 * math.pi / dimension
    absorbing = _absorbing_weights(discrete, i, slopes, poincare)
    absorbs = absorbing < poincare
    load_weight = np.fmin(trace * poincare, absorbing)
    for role, weight in [(("load", i), load_weight), (("flux", i), inverse_diffusion)]:
        integrable = np.maximum(bounds.l2_squares[role] - bounds.diverging[role], 0)
        missed_data += np.sqrt(weight * integrable)
        diverging += np.sqrt(weight * bounds.diverging[role])
    # The equilibration takes `loads` on the cell's facets, so they have to be moved there.
    moved = np.sqrt(poincare) * (2 * math.pi / dimension * loads + lifted_load)
    missed_data += (
        np.where(absorbs, np.sqrt(absorbing) * (loads + lifted_load), moved) / volumes**0.5
    )
    return Allowances(
        inverse_diffusion_factor=variation,
        mass_factor=mass,
        missed_data=missed_data,
        diverging=diverging,
        load_errors=np.where(absorbs, 0, loads),
        trace_factor=variation * np.fmin(absorbing / (trace * poincare), 1),
        least_diffusion=least,
    )


def _absorbing_weights(discrete: Discretisation, i: int, slopes: Array, poincare: Array) -> Array:
    """By cell, a `w` with `|v|^2 <= w |||v|||^2` that rests on the mass and the slopes.

    In a cell with a prescribed flux, `w` also bounds `|v|^2` on a facet times `|T| / |F|`.
    """
    equation = discrete.setup.equation
    c = slopes
    if equation.stated.has_mass:
        c = c + np.fmax(discrete.ranges(equation.mass[i])[0][0], 0)
    weights = 1 / c
    codes = [code for part in equation.natural_parts.values() for code in part.codes]
    cells = np.unique(discrete.grid.sides(codes)[:, 0])
    weights[cells] += 2 * math.pi / discrete.grid.dimension * np.sqrt(poincare * weights)[cells]
    return weights


def regularisation_allowance(discrete: Discretisation, checks: dict[object, Array]) -> float:
    """A bound on the squared regularisation error of `u_range`.

    It is `Range.misfit`, from the range of `u` on each cell instead of its samples.
    """
    equation = discrete.setup.equation
    varying_data = discrete.setup.varying_data
    if equation.range is None:
        return 0.0
    (node,) = varying_data.translate(components(discrete.forms.u)[0])
    pieces = discrete.assembler.pieces(np.arange(discrete.grid.cell_count))
    values = pieces.enclose(varying_data.program.nodes[node])
    width = discrete.state.regularisation_width
    found = 0.0
    ends = [(e, s) for e, s in zip(equation.traits.ends, (1, -1), strict=True) if math.isfinite(e)]
    for index, (end, inwards) in enumerate(ends):
        depths = inwards * (np.array([values.low, values.high]) - end)
        deepest = np.clip(depths.max(axis=0), 0, width) * (depths.min(axis=0) < width)
        found += checks["rise", index] @ deepest
    return total(discrete.comm, found)


def _variation(discrete: Discretisation, coefficient: Expr, mild: float) -> tuple[Array, float]:
    """A coefficient's `max / min` on each cell, and its least value on this rank.

    The ratio is 1 where samples stand for the coefficient: where it is smooth, and varies by no
    more than the factor `mild`. It is infinite where no positive lower bound is known.
    """
    varying_data = discrete.setup.varying_data
    count = discrete.grid.cell_count
    factors = np.ones(count)
    lowest = math.inf
    if not discrete.setup.equation.symbols.varies(coefficient):
        return factors, lowest
    nodes = varying_data.translate(coefficient)
    diagonal = slice(None, None, math.isqrt(len(nodes)) + 1)
    for first in range(0, count, tuning.PIECES_PER_CHUNK):
        cells = np.arange(first, min(first + tuning.PIECES_PER_CHUNK, count))
        ranges = Enclosures(varying_data.program, nodes, discrete.assembler.pieces(cells))
        low = np.array([ranges[i].low for i in nodes])
        high = np.array([ranges[i].high for i in nodes])
        rough = traits(*(ranges[i] for i in nodes))[0] & ROUGH != 0
        least, most = eigenvalue_range(low, high)
        # A matrix's diagonal entries show how it varies, without its anisotropy.
        least = np.where(rough, least, low[diagonal].min(axis=0))
        ratio = np.where(rough, most / least, (high / low)[diagonal].max(axis=0))
        unbounded_only = ~rough & np.isinf(most) & (least > 0)
        doubtful = (rough | ~(ratio <= mild)) & ~unbounded_only
        factors[cells] = np.where(doubtful, np.where(least > 0, ratio, np.inf), 1)
        lowest = min(lowest, float(np.nan_to_num(least, nan=-np.inf).min()))
    return factors, lowest


def _variation_of_radius(discrete: Discretisation) -> Array | float:
    """The radial weight's `max / min` on each cell, or 1 where that is mild.

    On the axis, where the weight vanishes, `_MILD` stands for the ratio.
    """
    coordinates = discrete.setup.equation.traits.coordinates
    if coordinates == "cartesian":
        return 1.0
    weights = radial_weight(coordinates, discrete.grid.corners()[:, :, 0])
    ratio = weights.max(axis=1) / np.abs(weights.min(axis=1))
    return np.where(ratio > _ON_AXIS, _MILD, np.where(ratio > _MILD, ratio, 1))


def _changes_by_lifting(discrete: Discretisation, i: int, lifting: Lifting) -> tuple[Array, Array]:
    """By cell, how far the lifting can change the loads' integrals, and the flux in L2."""
    equation = discrete.setup.equation
    varying_data = discrete.setup.varying_data
    program = varying_data.program
    u = components(discrete.forms.u)
    loads, flux = np.zeros((2, discrete.grid.cell_count))
    lifted = lifting.values.any(axis=0)
    if equation.is_linear or not lifted.any():
        return loads, flux
    uncertainty: dict[Field, Array] = {}
    for j, component in enumerate(u):
        for node in varying_data.translate(component):
            uncertainty[program.nodes[node].data] = lifting.values[j]
        for node in varying_data.translate(ufl.grad(component)):
            uncertainty[program.nodes[node].data] = lifting.slopes[j]

    def change(expression: Expr, pieces: Pieces) -> Array:
        """By piece, a bound on how far an expression moves when the lifting is added to `u`."""
        nodes = varying_data.translate(expression)
        ranges = Enclosures(program, nodes, replace(pieces, uncertainty=uncertainty))
        return 2 * np.linalg.norm([ranges[node].hidden for node in nodes], axis=0)

    cells = discrete.assembler.pieces(np.flatnonzero(lifted))
    primal = discrete.forms.primal
    reaction = equation.at(equation.reaction.terms[i], u)
    transport = ufl.dot(equation.velocities(u)[i], equation.point(u).gradients[i])
    places = [(equation.pull_back.density(reaction + transport), cells)]
    for index, robin in equation.robin.items():
        facets = discrete.assembler.facets_of(index)
        if equation.dimension == 3:  # in the plane the lifting vanishes on all other facets
            term = equation.pull_back.on_facet(equation.at(robin.terms[i], u))
            places.append((term, facets[np.flatnonzero(lifted[facets.cells])]))
    for term, pieces in places:
        if depends_on(term, [discrete.forms.u]) and len(pieces.cells):
            np.add.at(loads, pieces.cells, change(term, pieces) * pieces.measures)
    if equation.stated.mu is not None:
        flux[cells.cells] = change(primal.flux[i], cells) * np.sqrt(cells.measures)
    return loads, flux
