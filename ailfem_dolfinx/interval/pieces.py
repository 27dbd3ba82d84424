"""Cells, their facets or smaller parts of them, with the polynomials that live on them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..base import simplex
from ..base.parallel import Array
from .enclosure import ROUNDED_ZERO, Enclosure
from .program import Field, Node

# From a coefficient and some cells to its nodal values, of shape (cells, nodes, components).
NodalValues = Callable[[Any, Array], Array]
# A coordinate below this share of a cell's largest one is a rounded zero.
_ROUNDING = 4 * np.finfo(float).eps
# Up to this many places of pieces within their cells, each gets its own table of the basis.
_FEW_KINDS = 100


@dataclass(frozen=True)
class Pieces:
    """Simplices, each within one cell.

    Attributes:
        cells: The cell that each piece lies in.
        corners: The vertices of those cells, of shape (pieces, vertices, dimension).
        nodal_values: Where the fields come from.
        vertices: Each piece's vertices in barycentric coordinates; None for whole cells.
        uncertainty: For some fields, by how much they may be off in each cell of the grid.
        encloses_tightly: Whether a field has the range of its piece, and not of its whole cell.
    """

    cells: Array
    corners: Array
    nodal_values: NodalValues
    vertices: Array | None = None
    uncertainty: Mapping[Field, Array] = field(default_factory=dict)
    encloses_tightly: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The number of vertices of each piece, and the number of pieces."""
        return self.points.shape[1], len(self.cells)

    @cached_property
    def points(self) -> Array:
        """The pieces' vertices, of shape (pieces, vertices, dimension)."""
        return self.corners if self.vertices is None else self.vertices @ self.corners

    @property
    def measures(self) -> Array:
        """The length, area or volume of each piece."""
        if self.vertices is None:
            return simplex.volumes(self.corners)
        edges = self.points[:, 1:] - self.points[:, :1]
        gram = np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
        return np.sqrt(gram) / math.factorial(edges.shape[1])

    def __getitem__(self, chosen: Array | slice) -> "Pieces":
        vertices = None if self.vertices is None else self.vertices[chosen]
        return replace(
            self, cells=self.cells[chosen], corners=self.corners[chosen], vertices=vertices
        )

    def bisected(self) -> "Pieces":
        """The halves on either side of the longest edge: piece `i` gives `2 i` and `2 i + 1`."""
        count = self.shape[0]
        each = np.arange(len(self.cells))
        whole = np.broadcast_to(np.eye(count), (len(each), count, count))
        vertices = whole if self.vertices is None else self.vertices
        first, second = np.triu_indices(count, 1)
        longest = np.square(self.points[:, first] - self.points[:, second]).sum(axis=2).argmax(1)
        halves = simplex.bisected(vertices, first[longest], second[longest])
        return replace(self[each.repeat(2)], vertices=halves)

    def enclose(self, leaf: Node) -> Enclosure:
        """The enclosure of a coordinate or a field."""
        if leaf.kind != "field":
            values = np.ascontiguousarray(self._at_vertices(leaf))
            if leaf.kind == "x":  # else 1 / x has a huge bound beside the axis, instead of a pole
                noise = _ROUNDING * np.abs(self.corners).max(axis=(1, 2))
                noise = np.maximum(noise, ROUNDED_ZERO * np.ptp(values, axis=0))
                values = np.where(np.abs(values) < noise, 0.0, values)
            remainder = np.zeros(len(self.cells))
            return Enclosure.smooth(values.min(axis=0), values.max(axis=0), values, remainder)
        nodal = self._nodal(leaf.data)
        dimension, degree = self._element(leaf.data)
        vertices = self.vertices if degree > 0 else None
        if vertices is not None and self.encloses_tightly:
            dimension = self.shape[0] - 1
            nodal = self.sample(leaf, simplex.nodes(dimension, degree))
            vertices = None  # the piece stands for its cell
        to_bernstein, at_vertices, lattice = _bernstein(dimension, degree)
        coefficients = to_bernstein @ nodal
        linear = at_vertices @ nodal
        remainder = np.abs(coefficients - lattice @ linear).max(axis=0)
        if vertices is not None:
            linear = np.einsum("pvc,cp->vp", vertices, linear)
        off = self.uncertainty[leaf.data][self.cells] if leaf.data in self.uncertainty else 0.0
        low = coefficients.min(axis=0) - off
        high = coefficients.max(axis=0) + off
        result = Enclosure.smooth(low, high, linear[: self.shape[0]], remainder + off)
        result.hidden += off
        return result

    def sample(self, leaf: Node, points: Array) -> Array:
        """A coordinate or a field at barycentric points, of shape (points, pieces)."""
        if leaf.kind != "field":
            return points @ self._at_vertices(leaf)
        nodal = self._nodal(leaf.data)
        dimension, degree = self._element(leaf.data)
        if degree == 0:
            return nodal
        if self.vertices is None:
            return simplex.basis_values(degree, points[:, 1:]) @ nodal
        values = np.empty((len(points), len(self.cells)))
        kinds, kind = np.unique(
            self.vertices.reshape(len(self.cells), -1), axis=0, return_inverse=True
        )
        if len(kinds) > _FEW_KINDS:  # pieces from many bisections
            basis = simplex.bernstein(degree, points @ self.vertices)
            return np.einsum("pqn,np->qp", basis, simplex.to_bernstein(dimension, degree) @ nodal)
        for i, vertices in enumerate(kinds.reshape(len(kinds), -1, dimension + 1)):
            basis = simplex.basis_values(degree, (points @ vertices)[:, 1:])
            values[:, kind.ravel() == i] = basis @ nodal[:, kind.ravel() == i]
        return values

    def _at_vertices(self, leaf: Node) -> Array:
        """A coordinate or an entry of the facet's normal, of shape (vertices, pieces)."""
        if leaf.kind == "x":
            return self.points[:, :, leaf.data].T
        assert self.vertices is not None
        opposite = self.vertices.max(axis=1).argmin(axis=1)
        inwards = self._gradients[np.arange(len(self.cells)), opposite]
        return np.tile(-inwards[:, leaf.data] / np.linalg.norm(inwards, axis=1), (self.shape[0], 1))

    def _element(self, field: Field) -> tuple[int, int]:
        """The dimension and the degree of a field's element."""
        return self.corners.shape[2], field.coefficient.ufl_element().embedded_superdegree

    def _nodal(self, field: Field) -> Array:
        """A field's values, of shape (nodes, pieces)."""
        values = self.nodal_values(field.coefficient, self.cells)[:, :, field.component].T
        for axis in field.axes:
            slopes = _differentiation(*self._element(field)) @ (values - values[:1])
            values = np.einsum("knp,pk->np", slopes, self._inverse_jacobians[:, :, axis])
        return values

    @cached_property
    def barycentric_gradients(self) -> Array:
        """For each vertex of a facet or an edge, the gradient of the cell's coordinate for it."""
        assert self.vertices is not None
        return self.vertices @ self._gradients

    @cached_property
    def _gradients(self) -> Array:
        """The gradients of the cells' barycentric coordinates, by piece, vertex and direction."""
        others = self._inverse_jacobians
        return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)

    @cached_property
    def _inverse_jacobians(self) -> Array:
        return simplex.inverse_jacobians(self.corners).transpose(2, 0, 1)


@cache
def _differentiation(dimension: int, degree: int) -> Array:
    """The matrices from nodal values to those of the derivative along each reference axis."""
    element = simplex.lagrange(dimension, degree).basix_element
    return element.tabulate(1, element.points)[1:, :, :, 0]


@cache
def _bernstein(dimension: int, degree: int) -> tuple[Array, Array, Array]:
    """Maps from nodal values to Bernstein coefficients and to vertex values; and their lattice.

    A polynomial lies between its least and its greatest Bernstein coefficient.
    """
    if degree == 0:
        return np.ones((1, 1)), np.ones((dimension + 1, 1)), np.eye(1, dimension + 1)
    lattice = simplex.lattice_points(dimension, degree)
    return simplex.to_bernstein(dimension, degree), np.eye(dimension + 1, len(lattice)), lattice
