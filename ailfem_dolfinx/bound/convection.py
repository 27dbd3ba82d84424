"""Whether convection leaves the operator strongly monotone, as the guaranteed bound needs.

Tested with the error `e`, convection gives `-div(beta) e^2 / 2` in the cells, and half the outflow
times `e^2` on their facets.
"""

import math
from dataclasses import dataclass

import numpy as np
import ufl

from .. import tuning
from ..base.parallel import anywhere, largest
from ..base.ufl_internals import Expr
from ..fem.discretisation import Discretisation
from ..fem.varying_data import eigenvalue_range
from ..forms.shapes import components
from ..interval.enclosure import ROUGH, traits
from ..interval.evaluation import Enclosures
from ..jit.kernel import Kernel
from ..mesh.traces import reference_traces, trace_numbers

# The normal flow is tested at the nodes of this degree on each facet. A judgement.
_TRACE_DEGREE = 4
# Those nodes move this share of the way to the facet's centre, since a test on position is
# undecided on its rim.
_INSET = 0.01
# An inflow below this share of the flow's size is taken for rounding. A margin.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class _Extremes:
    """Bounds over all cells, with `m = c - div(beta) / 2` for the mass that the flow leaves.

    Attributes:
        share: The least `max(m, 0) / c`, and at most 1.
        deficit: The greatest `-m`, and at least 0.
        most_mass: The greatest `c`.
        least_diffusion: The least eigenvalue of the diffusion.
        has_jumps: Whether the velocity may jump within a cell.
    """

    share: float
    deficit: float
    most_mass: float
    least_diffusion: float
    has_jumps: bool


def flow_coercivity(discrete: Discretisation) -> float:
    """A lower bound on `(|||e|||^2 + (beta . grad e, e)) / |||e|||^2`; zero if none is known."""
    each = range(discrete.setup.equation.components)
    if any(_has_net_inflow(discrete, i) for i in each):
        return 0.0
    return min(_coercivity_in_cells(discrete, i) for i in each)


@np.errstate(all="ignore")
def _coercivity_in_cells(discrete: Discretisation, i: int) -> float:
    """`flow_coercivity` for component `i`, if its facets take nothing away."""
    equation = discrete.setup.equation
    found = _extremes(discrete, i)
    if found.has_jumps:
        return 0.0
    codes = [code for part in equation.natural_parts.values() for code in part.codes]
    if not all(map(equation.labels.is_on_axis, codes)) or not found.least_diffusion > 0:
        return found.share if found.deficit == 0 else 0.0
    # With Dirichlet values all round, Friedrichs' inequality lets the diffusion make up for some.
    friedrichs = (2 * discrete.setup.start.diameter / math.pi) ** 2 / found.least_diffusion
    left = found.share + (1 - found.share) / (1 + found.most_mass * friedrichs)
    lost = found.deficit * friedrichs
    return left - lost if lost < left / 2 else 0.0


def _extremes(discrete: Discretisation, i: int) -> _Extremes:
    """Enclose the coefficients of component `i` on each cell, and take their extremes."""
    equation = discrete.setup.equation
    varying_data = discrete.setup.varying_data
    beta = equation.stated.convection[i]
    c = equation.stated.mass[i]
    a = equation.diffusion.plain(equation.point(components(discrete.forms.u)))[i]
    margin = varying_data.translate(c - equation.pull_back.divergence(beta) / 2)[0]
    mass = varying_data.translate(c)[0]
    velocity = varying_data.translate(beta)
    diffusion = varying_data.translate(a)
    outputs = [margin, mass, *velocity, *diffusion]
    share = 1.0
    deficit = 0.0
    most_mass = 0.0
    least_diffusion = math.inf
    jumps = False
    for first in range(0, discrete.grid.cell_count, tuning.PIECES_PER_CHUNK):
        cells = np.arange(first, min(first + tuning.PIECES_PER_CHUNK, discrete.grid.cell_count))
        ranges = Enclosures(varying_data.program, outputs, discrete.assembler.pieces(cells))
        flags, cut = traits(*(ranges[node] for node in velocity))
        jumps |= bool(((flags & ROUGH != 0) & (cut != 0)).any())
        low = np.nan_to_num(ranges[margin].low, nan=-np.inf)
        high = ranges[mass].high
        high = np.where(np.isnan(high), np.inf, high)
        shares = np.where(high > 0, np.maximum(low, 0) / high, 1)
        share = min(share, np.nan_to_num(shares).min())
        deficit = max(deficit, -low.min())
        most_mass = max(most_mass, high.max())
        low_entries = np.array([ranges[node].low for node in diffusion])
        high_entries = np.array([ranges[node].high for node in diffusion])
        least, _ = eigenvalue_range(low_entries, high_entries)
        least_diffusion = min(least_diffusion, np.nan_to_num(least).min())
    comm = discrete.comm
    return _Extremes(
        share=-largest(comm, -share),
        deficit=largest(comm, deficit),
        most_mass=largest(comm, most_mass),
        least_diffusion=-largest(comm, -least_diffusion),
        has_jumps=anywhere(comm, jumps),
    )


def _has_net_inflow(discrete: Discretisation, i: int) -> bool:
    """Whether more flows into the cells than out of them at some node of a free facet."""
    equation = discrete.setup.equation
    measures = discrete.forms.measures
    grid = discrete.grid
    flux = equation.pull_back.flux(equation.stated.convection[i])
    sides = grid.dimension + 1
    traces = reference_traces(grid.dimension, _TRACE_DEGREE)
    nodes = (1 - _INSET) * traces.weights + _INSET * traces.weights.mean(axis=1, keepdims=True)

    def through(normal: Expr) -> Expr:
        """`beta . n` and `|beta|` on a facet, both times its area."""
        area = ufl.sqrt(ufl.dot(normal, normal))
        pair = ufl.as_vector([ufl.dot(flux, normal), ufl.sqrt(ufl.dot(flux, flux)) * area])
        return measures.from_inside(pair, normal / area)

    pairs = ufl.as_tensor([through(normal) for normal in measures.area_normals])
    kernel = Kernel(grid.comm, pairs, nodes[..., 1:].reshape(-1, grid.dimension))
    numbers = trace_numbers(grid, _TRACE_DEGREE)
    each = np.arange(sides)
    sums = np.zeros((grid.facets.count * traces.count, 3))  # outflow, size, is_fixed
    for chunk in discrete.assembler.chunks(2 * sides * sides * traces.count):
        samples = discrete.assembler.sample(kernel, np.arange(chunk.start, chunk.stop))
        samples = samples.reshape(-1, sides, traces.count, sides, 2)[:, each, :, each]
        samples[..., 1] = samples[..., 1].max(axis=(0, 2), keepdims=True)
        samples = samples.transpose(1, 0, 2, 3)
        on_joints = samples[grid.facet_codes[chunk] < 0]  # where the two sides do not cancel
        on_joints[..., 0] = np.minimum(on_joints[..., 0], 0)
        samples[grid.facet_codes[chunk] < 0] = on_joints
        np.add.at(sums[:, :2], numbers[chunk], samples)
    sums[numbers[tuple(grid.sides(equation.fixed_codes_of[i]).T)], 2] = 1
    sums = grid.facets.add_shared(sums.reshape(-1, 3 * traces.count))
    outflow, size, is_fixed = sums.reshape(-1, 3).T
    return anywhere(grid.comm, ~(outflow >= -_ROUNDING * size) & (is_fixed == 0))
