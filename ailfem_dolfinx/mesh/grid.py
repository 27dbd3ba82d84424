"""A mesh of the adaptive sequence, with what it inherits from the start mesh."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..base import dolfinx_internals, simplex
from ..base.parallel import Array, Comm, RowAccess, anywhere
from ..base.timing import phase
from .construction import build_mesh, cell_facets
from .joints import split
from .nodes import Nodes, global_numbers

EVERY_CELL = slice(None)


@dataclass(frozen=True, eq=False)
class Grid:
    """A mesh without ghost cells. It does not depend on the equation.

    Attributes:
        mesh: The DOLFINx mesh.
        roots: The numbers of the start cells that this rank's cells descend from.
        root: For each cell, the position of its start cell in `roots`.
        facet_codes: For each facet of each cell, its code, as in `Labels`.
    """

    mesh: Mesh
    roots: Array
    root: Array
    facet_codes: Array
    _spaces: dict[Any, fem.FunctionSpace] = field(default_factory=dict, repr=False)
    _nodes: dict[Any, Nodes] = field(default_factory=dict, repr=False)
    # What rests on the facet codes is not handed on to a copy with other codes.
    _split: dict[Any, Any] = field(default_factory=dict, repr=False, init=False)

    @staticmethod
    def build(comm: Comm, arrays: dict[str, Array], ranks: Array) -> tuple["Grid", RowAccess]:
        """The grid that `arrays` describes, with its cells on `ranks`, and its cells' sources."""
        mesh, source = build_mesh(comm, arrays["points"], arrays["cells"], ranks)
        roots, root = np.unique(source.get(arrays["start_cells"]), return_inverse=True)
        return Grid(mesh, roots, root.astype(np.int32), source.get(arrays["facet_codes"])), source

    def arrays(self) -> dict[str, Array]:
        """This rank's share of the grid, in global numbers."""
        points, cells = geometry_arrays(self.mesh, self.dimension)
        return {
            "points": points,
            "cells": cells,
            "start_cells": self.roots[self.root],
            "facet_codes": self.facet_codes,
        }

    @property
    def comm(self) -> Comm:
        """The mesh's communicator. It lives as long as the mesh."""
        return self.mesh.comm

    @property
    def dimension(self) -> int:
        """The dimension of the cells, which is also that of space."""
        return self.mesh.topology.dim

    @property
    def cell_count(self) -> int:
        """The number of cells on this rank."""
        return len(self.root)

    @property
    def global_cell_count(self) -> int:
        """The number of cells on all ranks."""
        return self.mesh.topology.index_map(self.dimension).size_global

    def space(
        self, degree: int, shape: tuple[int, ...] = (), continuous: bool = True
    ) -> fem.FunctionSpace:
        """A Lagrange space. A continuous one still jumps across joints.

        Continuous ones are kept, the others are too large to keep.
        """
        if degree == 0:  # numbering the cells needs no graph
            return self.cellwise_space(0, shape)
        element = simplex.lagrange(self.dimension, degree, shape, continuous)
        if not continuous:
            return dolfinx_internals.space(self.mesh, element)
        if not self.has_joints:
            return self._whole_space(degree, shape)
        if (degree, shape) not in self._split:
            nodes = self.nodes(degree)
            self._split[degree, shape] = dolfinx_internals.numbered_space(
                self.mesh, element, nodes.by_cell, nodes.index_map
            )
        return self._split[degree, shape]

    def cellwise_space(self, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        """A discontinuous space whose functions' arrays are their `cell_values`."""
        element = simplex.lagrange(self.dimension, degree, shape, False)
        per_cell = element.basix_element.dim
        nodes = np.arange(self.cell_count * per_cell, dtype=np.int32).reshape(-1, per_cell)
        return dolfinx_internals.local_space(self.mesh, element, nodes, nodes.size)

    def nodes(self, degree: int, shape: tuple[int, ...] = ()) -> Nodes:
        """The nodes of a continuous Lagrange space on this grid."""
        if not self.has_joints:
            return self._whole_nodes(degree, shape)
        if degree not in self._split:
            self._split[degree] = self.split(self._whole_nodes(degree))
        return self._split[degree]

    def split(self, nodes: Nodes) -> Nodes:
        """Nodes with a copy for each side of the joints."""
        return split(nodes, self.facets, self.joints) if self.has_joints else nodes

    def _whole_space(self, degree: int, shape: tuple[int, ...]) -> fem.FunctionSpace:
        if (degree, shape) not in self._spaces:
            element = simplex.lagrange(self.dimension, degree, shape, True)
            self._spaces[degree, shape] = dolfinx_internals.space(self.mesh, element)
        return self._spaces[degree, shape]

    def _whole_nodes(self, degree: int, shape: tuple[int, ...] = ()) -> Nodes:
        if (degree, shape) not in self._nodes:
            dofmap = self._whole_space(degree, shape).dofmap
            facets = range(self.dimension + 1)
            on_facets = [
                dofmap.dof_layout.entity_closure_dofs(self.dimension - 1, f) for f in facets
            ]
            self._nodes[degree, shape] = Nodes(dofmap.index_map, dofmap.list, np.array(on_facets))
        return self._nodes[degree, shape]

    @property
    def vertices(self) -> Nodes:
        """The vertices. Without joints they are the nodes of the linear functions."""
        return self._whole_nodes(1)

    @property
    def joints(self) -> Array:
        """The pairs (cell, local facet) on joints."""
        pairs, codes = self._coded_sides
        return pairs[codes < 0]

    @cached_property
    def has_joints(self) -> bool:
        """Whether any rank has one."""
        return anywhere(self.comm, self.facet_codes.min(initial=0) < 0)

    def corners(self, cells: Array | slice = EVERY_CELL) -> Array:
        """The coordinates of cells' vertices, of shape (cells, vertices, dimension)."""
        nodes = self.mesh.geometry.dofmaps[0]
        # take is several times faster than indexing.
        return self._points.take(
            nodes[cells] if isinstance(cells, slice) else nodes.take(cells, 0), 0
        )

    @cached_property
    def _points(self) -> Array:
        return np.ascontiguousarray(self.mesh.geometry.x[:, : self.dimension])

    @cached_property
    def facets(self) -> Nodes:
        """The facets."""
        with phase("DOLFINx entities"):
            by_cell = cell_facets(self.mesh)
        return Nodes(self.mesh.topology.index_map(self.dimension - 1), by_cell)

    @cached_property
    def edges(self) -> Nodes:
        """The edges."""
        if self.dimension == 2:
            return self.facets
        topology = self.mesh.topology
        with phase("DOLFINx entities"):
            topology.create_entities(1)
        edges = topology.connectivity(self.dimension, 1).array
        per_cell = len(simplex.edge_vertices(self.dimension))
        return Nodes(topology.index_map(1), edges.reshape(-1, per_cell))

    @property
    def ridges(self) -> Nodes:
        """Where facets meet: the vertices in the plane, and the edges in space."""
        return self.vertices if self.dimension == 2 else self.edges

    def sides(self, codes: Any) -> Array:
        """The pairs (cell, local facet) with one of the codes."""
        pairs, pair_codes = self._coded_sides
        return pairs[np.isin(pair_codes, codes)]

    @cached_property
    def _coded_sides(self) -> tuple[Array, Array]:
        flat = np.flatnonzero(self.facet_codes)
        pairs = np.column_stack(np.divmod(flat, self.dimension + 1)).astype(np.int32)
        return pairs, self.facet_codes.ravel()[flat]


def geometry_arrays(mesh: Mesh, coordinates: int) -> tuple[Array, Array]:
    """A mesh's owned points, and the global numbers of its owned cells' vertices."""
    nodes = mesh.geometry.index_map()
    dimension = mesh.topology.dim
    cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dimension).size_local]
    points = np.ascontiguousarray(mesh.geometry.x[: nodes.size_local, :coordinates])
    return points, global_numbers(nodes)[cells[:, : dimension + 1]]


def cell_values(function: fem.Function, cells: Array | slice = EVERY_CELL) -> Array:
    """A Lagrange function's values, of shape (cells, nodes, components)."""
    dofmap = function.function_space.dofmap
    return function.x.array.reshape(-1, dofmap.bs)[dofmap.list[cells]]


def from_cell_values(space: fem.FunctionSpace, values: Array) -> fem.Function:
    """The inverse of `cell_values`."""
    function = fem.Function(space)
    function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list] = values
    function.x.scatter_forward()
    return function


def degree_of(function: fem.Function) -> int:
    """A function's polynomial degree."""
    return function.ufl_element().embedded_superdegree


def with_degree(grid: Grid, function: fem.Function, degree: int) -> fem.Function:
    """A copy of a function, interpolated to a degree."""
    nodes = simplex.lagrange(grid.dimension, degree).basix_element.points
    values = simplex.basis_values(degree_of(function), nodes) @ cell_values(function)
    return from_cell_values(grid.space(degree, function.ufl_shape), values)
