"""A solution's functions as users get them: on the curved mesh, and with ghost cells if need be."""

from functools import cached_property

import numpy as np
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh

from ..discrete.grid import Grid, cell_values, degree_of, from_cell_values
from ..model.domain import Domain
from ..parallel import Array, add_shared, local_count
from .snapshot import Snapshot

# A fine mesh follows the body to this share of its size with a lower order, at far less cost.
_FIDELITY = 1e-11


class View:
    """A snapshot's functions on the body. With ghosts, each rank also holds its cells' neighbours.

    Attributes:
        u: The solution.
        dual: The dual solution, or None.
    """

    def __init__(self, snapshot: Snapshot, with_ghosts: bool) -> None:
        state, grid, start = snapshot.state, snapshot.state.grid, snapshot.setup.start
        self._start, self._source, self._grid = start, None, grid
        if with_ghosts and grid.comm.size > 1:
            self._grid, self._source = Grid.build(grid.comm, grid.arrays(), _with_neighbours(grid))
        curves = start.curves(self._grid)
        self.mesh = self._grid.mesh if curves is None else curves.mesh(_FIDELITY * start.diameter)
        functions = [self._shown(function) for function in state.functions]
        self.u: fem.Function = functions[0]
        self.dual: fem.Function | None = None if snapshot.dual is None else functions[1]
        for function, name in zip(functions, ("u", "dual"), strict=False):
            function.name = name

    @cached_property
    def domain(self) -> Domain:
        """Their mesh, with the start mesh's tags and names."""
        return self._start.domain(self._grid, self.mesh)

    def by_cell(self, values: Array) -> Array:
        """Values on the snapshot's cells, for the cells that this rank owns here."""
        if self._source is None:
            return values
        owned = self._grid.mesh.topology.index_map(self._grid.dimension).size_local
        return self._source.get(values)[:owned]

    def _shown(self, function: fem.Function) -> fem.Function:
        if self._source is not None:
            space = self._grid.space(degree_of(function), function.ufl_shape)
            function = from_cell_values(space, self._source.get(cell_values(function)))
        return function if self.mesh is self._grid.mesh else _moved(function, self.mesh)


def _moved(function: fem.Function, mesh: Mesh) -> fem.Function:
    """The same vector, not copied, on another mesh of the same topology."""
    old = function.function_space
    space = cpp.fem.FunctionSpace_float64(
        mesh._cpp_object, old.element._cpp_object, old.dofmap._cpp_object
    )
    return fem.Function(fem.FunctionSpace(mesh, old.ufl_element(), space), function.x)


def _with_neighbours(grid: Grid) -> Array:
    """For each cell its own rank, then the rank across each facet, or -1."""
    rank = grid.comm.rank
    counts = np.zeros((local_count(grid.facet_map), 2))
    np.add.at(counts, grid.facets, [1, rank])
    cells, ranks = add_shared(grid.facet_map, counts)[grid.facets].transpose(2, 0, 1)
    across = np.sort(np.where((cells == 2) & (ranks != 2 * rank), ranks - rank, -1), axis=1)
    across[:, 1:][across[:, 1:] == across[:, :-1]] = -1
    return np.column_stack([np.full(grid.cell_count, rank), across])
