"""The energy of a function that carries the missed Dirichlet values into the domain.

Let `d = g - u` on the Dirichlet facets; it vanishes at their vertices. For a cell's edge or facet
`S`, `L_S d = s d(y)`, where `s` sums the barycentric coordinates of `S` and `y` is the point of
`S` with their ratios. Its gradient depends on `y` alone. The sum of `L_S d` over a cell's Dirichlet
facets and edges, with each edge counted once in all, is continuous and has the values `d`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import ufl

from .. import tuning
from ..base import simplex
from ..base.parallel import Array, anywhere, largest
from ..fem.discretisation import Discretisation
from ..fem.varying_data import eigenvalue_range
from ..forms.shapes import components
from ..interval.dense_rules import Rule, graded_rule
from ..interval.enclosure import SINGULAR, STEEP, times
from ..interval.evaluation import sample
from ..interval.inspection import inspect
from ..interval.pieces import Pieces
from ..interval.program import Program
from ..mesh.grid import Grid
from ..mesh.nodes import Nodes

# Values differ if they do so by this share of the largest: a margin above rounding.
_JUMP = 1e-10
# The misfit is sampled at these two distances from a facet's vertex, as shares of the facet.
_NEAR = 1e-3
_NEARER = 1e-12
# The misfit vanishes at the vertex if it falls by this factor between the two. Any power of the
# distance above 0.08 does.
_DECAY = 5
# The misfits on both sides of an edge are compared at these shares of its length.
_ALONG_EDGE = (0.3, 0.7)
# They agree if their variance is at most this share of their squared mean. A judgement.
_EDGE_VARIANCE = 1e-6
# The misfit's rule has the degree 2p plus this. A margin.
_EXTRA_DEGREE = 12
# The misfit is about a polynomial of degree p + 1, and is sampled at p + 7 or more Gauss points in
# each direction. Its peak is taken to be at most this many times its largest sample.
_PEAK_OVER_SAMPLES = 1.5


@dataclass(frozen=True)
class Lifting:
    """Bounds on the lifted function, by component and cell.

    Attributes:
        norms: Bounds on its `|||.|||` in the cell.
        values, slopes: Bounds on its absolute value, and on the length of its gradient.
        jumps: Whether the Dirichlet values jump on any rank, so that no such function exists.
    """

    norms: Array
    values: Array
    slopes: Array
    jumps: bool


@dataclass(frozen=True)
class _Samples:
    """`L_S d` at the quadrature points of some facets or edges `S`.

    Attributes:
        value: Its values, by point and piece.
        slope: Its gradient, by point, piece and direction.
        weights: The quadrature weights.
        missed: By piece, bounds on what the points miss of `d`, and then of each derivative.
    """

    value: Array
    slope: Array
    weights: Array
    missed: Array


def lift(discrete: Discretisation) -> Lifting:
    """Lift what the level's iterate misses of the Dirichlet values."""
    equation = discrete.setup.equation
    translate = discrete.setup.varying_data.translate
    bounds = np.zeros((3, equation.components, discrete.grid.cell_count))
    jumps = False
    if equation.dimension > 1 and equation.has_boundary_values:
        for i, u in enumerate(components(discrete.forms.u)):
            misfits = {}
            for index, part in enumerate(equation.parts):
                if part.dirichlet is not None and part.is_fixed[i]:
                    misfit = part.dirichlet[i] - u
                    misfits[index] = translate(misfit) + translate(ufl.grad(misfit))
            jumps |= _has_jumps(discrete, misfits)
            for index, pieces, counts in _entities(discrete, [*misfits]):
                found = counts * _bound_lifting(discrete, i, misfits[index], pieces)
                for row, values in zip(bounds[:, i], found, strict=True):
                    np.add.at(row, pieces.cells, values)
            if equation.dimension == 3 and discrete.contact is not None:
                bounds[0, i] += _across_joints(discrete, i, misfits)
    return Lifting(norms=bounds[0], values=bounds[1], slopes=bounds[2], jumps=jumps)


def _across_joints(discrete: Discretisation, i: int, misfits: dict[int, list[int]]) -> Array:
    """By cell, a bound on the lifting's norm in the contact term.

    Its jump across a facet is at most the sum over the facet's edges of the misfit's jump there.
    """
    grid = discrete.grid
    contact = discrete.contact
    nodes = _edges(grid)
    assert contact is not None and nodes.twins is not None
    points = simplex.quadrature(1, 2 * discrete.forms.degree + _EXTRA_DEGREE)[0]
    vertices = grid.vertices.global_numbers[grid.vertices.by_cell]
    sums = np.zeros((nodes.count, 1 + len(points)))
    for index, misfit in misfits.items():
        cells, facets = discrete.assembler.sides[index].T
        if len(cells) == 0:
            continue
        cells = cells.repeat(3)
        edges = simplex.facet_edges()[facets].ravel()
        ends = simplex.edge_vertices(3)[edges]
        ends = np.take_along_axis(ends, vertices[cells[:, None], ends].argsort(axis=1), axis=1)
        pieces = discrete.assembler.pieces(cells, ends)
        program = discrete.setup.varying_data.program
        (values,) = sample(program, misfit[:1], pieces, simplex.barycentric(points))
        rows = np.column_stack([np.ones(len(cells)), values.T])
        np.add.at(sums, nodes.by_cell[:, -6:][cells, edges], rows)
    sums = nodes.add_shared(sums)
    on_edges = sums[:, 1:] / np.maximum(sums[:, :1], 1)
    steps = on_edges[nodes.on_sides(contact.sides)[1]] - on_edges[nodes.twins]
    jumps = _PEAK_OVER_SAMPLES * np.abs(steps).max(axis=2).sum(axis=1)
    halves = contact.conductances[:, :, i] @ contact.weights / 2
    return np.bincount(contact.sides[:, 0], jumps * np.sqrt(halves), grid.cell_count)


def _edges(grid: Grid) -> Nodes:
    """Nodes of which each cell's last six stand for its edges. A joint splits them."""
    return grid.nodes(2) if grid.has_joints else grid.edges


def _entities(discrete: Discretisation, parts: list[int]) -> Iterator[tuple[int, Pieces, Array]]:
    """The facets and edges of some parts to lift from: their part, and how often each counts."""
    grid = discrete.grid
    assembler = discrete.assembler
    for index in parts:
        if len(assembler.sides[index]):
            yield index, assembler.facets_of(index), np.ones(len(assembler.sides[index]))
    if grid.dimension < 3 or not parts:
        return
    all_edges = _edges(grid)
    edges = all_edges.by_cell[:, -6:]
    on_part = np.zeros((all_edges.count, len(parts)))
    counts = np.ones(edges.shape)
    for column, index in enumerate(parts):
        cells, facets = assembler.sides[index].T
        places = cells[:, None], simplex.facet_edges()[facets]
        on_part[edges[places], column] = 1
        np.subtract.at(counts, places, 1)
    on_part = np.sign(all_edges.add_shared(on_part))
    owner = np.where(on_part.any(axis=1), on_part.argmax(axis=1), -1)[edges]
    for column, index in enumerate(parts):
        cells, local = np.nonzero((owner == column) & (counts != 0))
        if len(cells):
            pieces = assembler.pieces(cells, simplex.edge_vertices(3)[local])
            yield index, pieces, np.abs(counts[cells, local])


@np.errstate(all="ignore")
def _bound_lifting(
    discrete: Discretisation, component: int, misfit: list[int], pieces: Pieces
) -> Array:
    """The three bounds of `Lifting` for each `L_S d`. `misfit` holds `d` and its gradient."""
    program = discrete.setup.varying_data.program
    dimension = pieces.shape[0] - 1
    rule = Rule(2 * discrete.forms.degree + _EXTRA_DEGREE, discrete.forms.degree)
    findings = inspect(program, misfit, pieces, rule, np.inf)
    places, weights = simplex.quadrature(dimension, rule.degree)
    graded = findings.flags & (SINGULAR | STEEP) != 0
    found = np.zeros((3, len(pieces.cells)))
    for chosen, points, shares in [
        (np.flatnonzero(~graded), simplex.barycentric(places), weights),
        (np.flatnonzero(graded), *graded_rule(dimension)[:2]),
    ]:
        length = max(1, tuning.POINTS_PER_CHUNK // len(points))
        for first in range(0, len(chosen), length):
            chunk = chosen[first : first + length]
            some = pieces[chunk]
            value, slope = _sample_lifting(program, misfit, some, points)
            samples = _Samples(value, slope, shares, findings.peak[:, chunk])
            found[:, chunk] = _bounds_from_samples(discrete, component, some, samples)
    return found


def _sample_lifting(
    program: Program, misfit: list[int], pieces: Pieces, points: Array
) -> tuple[Array, Array]:
    """The values and the gradient of `L_S d` at barycentric points `y` of each piece `S`.

    Its derivative by the barycentric coordinate of the vertex `v` is `d(y) + grad d(y).(v - y)`.
    """
    value, *gradient = sample(program, misfit, pieces, points)
    # Only derivatives along the piece count. Across it they may be infinite.
    offsets = (pieces.points - pieces.points[:, :1]).transpose(2, 0, 1)
    along = times(np.array(gradient)[:, :, :, None], offsets[:, None]).sum(axis=0)
    along[~np.isfinite(along)] = 0  # a point of the graded rule has rounded onto a vertex
    by_coordinate = value[:, :, None] + along - np.einsum("qv,qpv->qp", points, along)[:, :, None]
    return value, np.einsum("qpv,pvd->qpd", by_coordinate, pieces.barycentric_gradients)


def _bounds_from_samples(
    discrete: Discretisation, component: int, pieces: Pieces, samples: _Samples
) -> Array:
    """The three bounds of `Lifting` for each piece: what the samples show, plus what they miss."""
    cells = discrete.assembler.pieces(pieces.cells)
    low, high = discrete.ranges(discrete.forms.diffusion[component], cells)
    _, a = eigenvalue_range(low, high)
    _, (c,) = discrete.ranges(discrete.setup.equation.mass[component], cells)
    energy = _diffusion_energy(samples, low, high, a)
    energy += times(c, samples.weights @ samples.value**2)

    missed_value = samples.missed[0]
    missed_gradient = np.linalg.norm(samples.missed[1:], axis=0)
    steepness = np.linalg.norm(pieces.barycentric_gradients, axis=2).sum(axis=1)
    missed_slope = steepness * (missed_value + missed_gradient * simplex.diameters(pieces.points))

    norms = np.sqrt(energy) + times(np.sqrt(a), missed_slope) + times(np.sqrt(c), missed_value)
    norms *= np.sqrt(simplex.volumes(pieces.corners))
    values = _PEAK_OVER_SAMPLES * np.abs(samples.value).max(axis=0) + missed_value
    slopes = _PEAK_OVER_SAMPLES * np.linalg.norm(samples.slope, axis=2).max(axis=0) + missed_slope
    return np.array([norms, values, slopes])


def _diffusion_energy(samples: _Samples, low: Array, high: Array, most: Array) -> Array:
    """By piece, a bound on the mean of `A grad w . grad w` for the lifting `w`.

    The entries of `A` lie between `low` and `high`, and its eigenvalues are at most `most`.
    """
    slope = samples.slope
    squares = samples.weights @ np.square(slope).sum(axis=2)
    energy = times(most, squares)
    if len(low) == 1:
        return energy
    # For an anisotropic matrix, the midpoint of its range plus the radius is sharper.
    dimension = slope.shape[2]
    middle = ((low + high) / 2).T.reshape(-1, dimension, dimension)
    radius = np.linalg.norm(high - low, axis=0) / 2
    at_middle = samples.weights @ np.einsum("qpi,pij,qpj->qp", slope, middle, slope)
    return np.fmin(energy, at_middle + radius * squares)


def _has_jumps(discrete: Discretisation, misfits: dict[int, list[int]]) -> bool:
    """Whether `d` fails to vanish towards a facet's vertices, or differs across an edge.

    `misfits` holds the nodes of `d` and its gradient, by Dirichlet part.
    """
    grid = discrete.grid
    program = discrete.setup.varying_data.program
    rounding = _JUMP * largest(grid.comm, np.abs(discrete.u.x.array))
    points = _points_near_rim(grid.dimension)
    has_edges = grid.dimension == 3
    # By edge, over the Dirichlet facets around it: their number, and the sums of d and of d^2.
    moments = np.zeros((_edges(grid).count if has_edges else 0, 3))
    found = False
    for index, misfit in misfits.items():
        cells, facets = discrete.assembler.sides[index].T
        if len(cells) == 0:
            continue
        values = sample(program, misfit[:1], discrete.assembler.facets_of(index), np.vstack(points))
        near, nearer, *on_edges = values.reshape(len(points), grid.dimension, len(cells))
        found |= not (np.abs(nearer) <= np.abs(near) / _DECAY + rounding).all()
        if has_edges:
            mean = ((on_edges[0] + on_edges[1]) / 2).T
            edges = _edges(grid).by_cell[:, -6:][cells[:, None], simplex.facet_edges()[facets]]
            np.add.at(moments, edges, np.stack([np.ones_like(mean), mean, mean**2], axis=2))
    if has_edges:
        sides, sums, squares = _edges(grid).add_shared(moments).T
        tolerated = _EDGE_VARIANCE * sums**2 + (sides * rounding) ** 2
        found |= not (sides * squares - sums**2 <= tolerated).all()
    return anywhere(grid.comm, found)


def _points_near_rim(dimension: int) -> list[Array]:
    """Sets of barycentric points in a facet: near its vertices, nearer, and in 3D by its edges."""

    def inset(points: Array, share: float) -> Array:
        return (1 - share) * points + share / dimension

    vertices = np.eye(dimension)
    sets = [inset(vertices, _NEAR), inset(vertices, _NEARER)]
    if dimension == 3:
        starts = vertices[[1, 0, 0]]
        ends = vertices[[2, 2, 1]]
        sets += [inset((1 - t) * starts + t * ends, _NEARER) for t in _ALONG_EDGE]
    return sets
