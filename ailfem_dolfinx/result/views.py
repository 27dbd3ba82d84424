"""A solution's functions as users get them: on the curved mesh, and with ghost cells if need be."""

import math
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..base import dolfinx_internals, simplex
from ..base.parallel import Array, RowAccess
from ..mesh.domain import Domain
from ..mesh.geometry import Geometry
from ..mesh.grid import Grid, cell_values, degree_of, from_cell_values
from ..mesh.state import State

# The curved mesh gets the lowest order that follows the true shape to this share of its diameter.
# On a fine mesh that is far cheaper than the start mesh's order. The value is a judgement.
_SHAPE_TOLERANCE = 1e-11


class View:
    """A state's functions on the true shape, which may be curved.

    With ghost cells, each rank also holds its cells' neighbours. A view on straight cells and
    without ghost cells is the state's own functions, and building it sends no message. With joints
    the functions are discontinuous ones, since DOLFINx takes a Lagrange function for continuous.

    Attributes:
        u: The solution.
        dual: The dual solution, or None.
    """

    def __init__(self, geometry: Geometry, state: State, with_ghosts: bool) -> None:
        grid = state.grid
        self._geometry = geometry
        # Brings rows from the state's cells to those of a mesh with ghost cells.
        self._source: RowAccess | None = None
        self._grid = grid
        self._has_joints = grid.has_joints
        if with_ghosts and grid.comm.size > 1:
            ranks = _ranks_with_neighbours(grid)
            self._grid, self._source = Grid.build(grid.comm, grid.arrays(), ranks)
        curves = geometry.curves(self._grid)
        tolerance = _SHAPE_TOLERANCE * geometry.diameter
        self._mesh = self._grid.mesh if curves is None else curves.mesh(tolerance)
        self.u: fem.Function = self._transferred(state.u, "u")
        self.dual: fem.Function | None = None
        if len(state.functions) > 1:
            self.dual = self._transferred(state.functions[1], "dual")

    @cached_property
    def domain(self) -> Domain:
        """The mesh of `u`, with the start mesh's tags and names."""
        return self._geometry.domain(self._grid, self._mesh)

    def by_cell(self, values: Array) -> Array:
        """An array over the state's cells, reordered for the view's cells that this rank owns."""
        if self._source is None:
            return values
        owned = self._grid.mesh.topology.index_map(self._grid.dimension).size_local
        return self._source.get(values)[:owned]

    def vector_field(self, values: Array, name: str) -> fem.Function:
        """A discontinuous function from nodal values by cell, with a vector for each component."""
        dimension = self._grid.dimension
        degree = simplex.degree_with(dimension, values.shape[1])
        shape = (*self.u.ufl_shape, dimension)
        if self._source is not None:
            values = self._source.get(values)
        flat = values.reshape(*values.shape[:2], math.prod(shape))
        space = self._grid.space(degree, shape, continuous=False)
        return self._on_true_shape(from_cell_values(space, flat), name)

    def _transferred(self, function: fem.Function, name: str) -> fem.Function:
        """One of the state's functions, on the view's mesh."""
        if self._source is not None or self._has_joints:
            values = cell_values(function)
            space = self._grid.space(degree_of(function), function.ufl_shape, not self._has_joints)
            function = from_cell_values(
                space, values if self._source is None else self._source.get(values)
            )
        return self._on_true_shape(function, name)

    def _on_true_shape(self, function: fem.Function, name: str) -> fem.Function:
        """A function on the straight grid, moved to the curved mesh if there is one, and named."""
        if self._mesh is not self._grid.mesh:
            function = dolfinx_internals.moved(function, self._mesh)
        function.name = name
        return function


def _ranks_with_neighbours(grid: Grid) -> Array:
    """For each cell, a row of the ranks that need it on a mesh with ghost cells.

    The owner comes first, then each other rank that owns a neighbour across a facet. Unused
    entries are -1.
    """
    rank = grid.comm.rank
    facets = grid.facets
    sums = facets.sum_at(facets.by_cell, 1, rank)[facets.by_cell]
    cell_counts = sums[:, :, 0]
    # At an inner facet, the sum of the two cells' ranks gives away the neighbour's.
    neighbours = sums[:, :, 1] - rank
    across = np.sort(np.where((cell_counts == 2) & (neighbours != rank), neighbours, -1), axis=1)
    is_repeated = across[:, 1:] == across[:, :-1]
    across[:, 1:][is_repeated] = -1
    return np.column_stack([np.full(grid.cell_count, rank), across])
