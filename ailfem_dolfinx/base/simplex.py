"""Geometry and polynomials on simplices, for whole arrays of cells at once."""

import math
from functools import cache
from itertools import product
from typing import Any

import basix
import basix.ufl
import numpy as np

from .parallel import Array

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
# Smaller entries of an inverted matrix count as zero, so that a vertex keeps its value exactly.
_INVERSION_NOISE = 1e-11


def cell_type(dimension: int) -> Any:
    """Basix's simplex of a dimension."""
    return basix.CellType[CELL_NAMES[dimension]]


@cache
def lagrange(
    dimension: int, degree: int, shape: tuple[int, ...] = (), continuous: bool = True
) -> Any:
    """The Lagrange element, for UFL."""
    family = "P" if continuous and degree > 0 else "DG"
    return basix.ufl.element(family, CELL_NAMES[dimension], degree, shape=shape or None)


@cache
def facet_vertices(dimension: int) -> Array:
    """The local vertices of each local facet."""
    return np.array(basix.topology(cell_type(dimension))[dimension - 1])


@cache
def edge_vertices(dimension: int) -> Array:
    """The local vertices of each local edge."""
    return np.array(basix.topology(cell_type(dimension))[1])


@cache
def facet_edges() -> Array:
    """The local edges of each local facet of a tetrahedron."""
    return np.array(
        [entities[1] for entities in basix.cell.sub_entity_connectivity(cell_type(3))[2]]
    )


@cache
def opposite_vertices(dimension: int) -> Array:
    """The local vertex that each local facet lacks."""
    return math.comb(dimension + 1, 2) - facet_vertices(dimension).sum(axis=1)


def has_compact_rule(dimension: int, degree: int) -> bool:
    """Whether Basix has a quadrature rule of Xiao and Gimbutas for this degree."""
    return dimension > 1 and 1 <= degree <= (30 if dimension == 2 else 15)


@cache
def quadrature(dimension: int, degree: int) -> tuple[Array, Array]:
    """A rule of a degree: interior reference points, and positive weights that sum to one.

    Positive weights keep a monotone reaction monotone; Basix's default rules lack them in 3D.
    """
    if dimension == 0:
        return np.zeros((1, 0)), np.ones(1)
    compact = has_compact_rule(dimension, degree)
    rule = basix.QuadratureType.xiao_gimbutas if compact else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(cell_type(dimension), degree, rule=rule)
    return np.asarray(points), np.asarray(weights) / np.sum(weights)


def orthonormal_basis(degree: int, points: Array) -> Array:
    """A basis of the polynomials at points, a column each, with `mean(p_i p_j) = delta_ij`."""
    dimension = points.shape[1]
    if dimension == 0:
        return np.ones((len(points), 1))
    table = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, cell_type(dimension), degree, np.ascontiguousarray(points)
    )
    return np.asarray(table).T / math.sqrt(math.factorial(dimension))


@cache
def lattice(vertices: int, degree: int) -> list[tuple[int, ...]]:
    """The barycentric indices of the equispaced nodes of a simplex."""
    heads = product(range(degree + 1), repeat=vertices - 1)
    return [(*head, degree - sum(head)) for head in heads if sum(head) <= degree]


def equispaced_nodes(dimension: int, degree: int) -> Array:
    """The reference points of the equispaced Lagrange element, in the order of `lagrange`'s."""
    variant = basix.LagrangeVariant.equispaced
    return np.asarray(
        basix.create_element(basix.ElementFamily.P, cell_type(dimension), degree, variant).points
    )


def barycentric(points: Array) -> Array:
    """Barycentric coordinates from reference coordinates."""
    return np.column_stack([1 - points.sum(axis=1), points])


def determinant(columns: list[Array]) -> Array:
    """Determinants of small matrices, given as columns of shape (dimension, matrices)."""
    if len(columns) == 1:
        return columns[0][0]
    if len(columns) == 2:
        return columns[0][0] * columns[1][1] - columns[0][1] * columns[1][0]
    a, b, c = columns
    first, second, third = (a[i] * (b[i - 2] * c[i - 1] - b[i - 1] * c[i - 2]) for i in range(3))
    return first + second + third


def edge_vectors(corners: Array) -> list[Array]:
    """The columns of each cell's Jacobian, from corners of shape (cells, vertices, dimension)."""
    return [(corners[:, i] - corners[:, 0]).T for i in range(1, corners.shape[1])]


def volumes(corners: Array) -> Array:
    """The measure of each cell."""
    return np.abs(determinant(edge_vectors(corners))) / math.factorial(corners.shape[2])


def diameters(corners: Array) -> Array:
    """The diameter of each cell, which is the length of its longest edge."""
    first, second = np.triu_indices(corners.shape[1], 1)
    return np.linalg.norm(corners[:, first] - corners[:, second], axis=2).max(axis=1)


def bisected(corners: Array, first: Array, second: Array) -> Array:
    """Each simplex's halves at the edge between two of its vertices: `i` gives `2 i`, `2 i + 1`."""
    each = np.arange(len(corners))
    halves = corners.repeat(2, axis=0)
    middle = (corners[each, first] + corners[each, second]) / 2
    halves[2 * each, first] = halves[2 * each + 1, second] = middle
    return halves


def inverse_jacobians(corners: Array) -> Array:
    """The gradients of the reference coordinates, by coordinate, direction and cell."""
    edges = [np.ascontiguousarray(edge) for edge in edge_vectors(corners)]
    if len(edges) == 1:
        cofactors = np.ones((1, 1, len(corners)))
    elif len(edges) == 2:
        cofactors = np.array([[edges[1][1], -edges[1][0]], [-edges[0][1], edges[0][0]]])
    else:
        pairs = [(edges[i - 2], edges[i - 1]) for i in range(3)]
        cofactors = np.array(
            [[a[j - 2] * b[j - 1] - a[j - 1] * b[j - 2] for j in range(3)] for a, b in pairs]
        )
    return cofactors / determinant(edges)


def barycentric_gradients(corners: Array) -> Array:
    """The gradients of the barycentric coordinates, by vertex, direction and cell.

    Each points inwards from the facet opposite its vertex.
    """
    inverses = inverse_jacobians(corners)
    return np.concatenate([-inverses.sum(axis=0, keepdims=True), inverses])


def pull_back(corners: Array, points: Array) -> Array:
    """The reference coordinates of one point for each cell, by Cramer's rule."""
    edges = edge_vectors(corners)
    offset = (points - corners[:, 0]).T
    numerators = [determinant([*edges[:i], offset, *edges[i + 1 :]]) for i in range(len(edges))]
    return np.column_stack(numerators) / determinant(edges)[:, None]


def basis_values(degree: int, points: Array, continuous: bool = True) -> Array:
    """The Lagrange basis, a column for each node, at reference points."""
    element = lagrange(points.shape[1], degree, (), continuous).basix_element
    if len(points) == 0:
        return np.zeros((0, element.dim))
    if degree == 1:
        return barycentric(points)
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


@cache
def nodes(dimension: int, degree: int) -> Array:
    """The barycentric coordinates of the Lagrange element's nodes."""
    return barycentric(np.array(lagrange(dimension, degree).basix_element.points))


def degree_with(dimension: int, count: int) -> int:
    """The least degree whose polynomials have this many nodes, or more."""
    return next(k for k in range(count + 1) if math.comb(k + dimension, k) >= count)


def lattice_points(dimension: int, degree: int) -> Array:
    """The barycentric coordinates of the equispaced nodes."""
    return np.array(lattice(dimension + 1, degree)) / degree


def bernstein(degree: int, places: Array) -> Array:
    """Bernstein's basis `degree! / alpha! lambda^alpha` at places with barycentric `lambda`.

    The last axis of `places` is the coordinate, and that of the result is the basis function.
    """
    coordinates = np.moveaxis(places, -1, 0)
    exponents, factors = _monomials(len(coordinates), degree)
    powers = np.empty((degree + 1, *coordinates.shape))
    powers[0] = 1
    for exponent in range(degree):
        np.multiply(powers[exponent], coordinates, out=powers[exponent + 1])
    values = powers[exponents[0], 0]
    for vertex in range(1, len(coordinates)):
        values *= powers[exponents[vertex], vertex]
    values *= factors.reshape(-1, *[1] * (places.ndim - 1))
    return np.moveaxis(values, 0, -1)


@cache
def _monomials(vertices: int, degree: int) -> tuple[Array, Array]:
    """The exponents `alpha` of Bernstein's basis, by vertex, and the factors `degree! / alpha!`."""
    indices = lattice(vertices, degree)
    factors = [math.factorial(degree) / math.prod(map(math.factorial, i)) for i in indices]
    return np.array(indices).T, np.array(factors)


@cache
def to_bernstein(dimension: int, degree: int) -> Array:
    """The matrix from a polynomial's nodal values to its Bernstein coefficients.

    All values of the polynomial lie in the convex hull of these coefficients.
    """
    matrix = np.linalg.inv(bernstein(degree, nodes(dimension, degree)))
    return np.where(np.abs(matrix) < _INVERSION_NOISE, 0, matrix)


@cache
def facet_points(dimension: int, degree: int) -> Array:
    """The quadrature points of each facet of the reference cell, by facet and point."""
    on_facet = barycentric(quadrature(dimension - 1, degree)[0])
    return (on_facet @ np.eye(dimension + 1)[facet_vertices(dimension)])[..., 1:]


def applied(matrix: Array, values: Array) -> Array:
    """`matrix @ values` for values by cell, node and component, as one large product."""
    cells, count, components = values.shape
    flat = values.transpose(0, 2, 1).reshape(-1, count) @ matrix.T
    return flat.reshape(cells, components, len(matrix)).transpose(0, 2, 1)
