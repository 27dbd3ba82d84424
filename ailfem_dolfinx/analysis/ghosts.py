"""A copy of a solution on a mesh with ghost cells, which users' own facet integrals need."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from ..discrete.grid import Grid, cell_values, degree_of, from_cell_values
from ..model.domain import Domain
from ..parallel import Array, add_shared, local_count
from .snapshot import Snapshot


class Ghosted:
    """A snapshot's functions on a mesh in which each rank also holds its cells' neighbours.

    Attributes:
        u: The solution.
        dual: The dual solution, or None.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        state, grid = snapshot.state, snapshot.state.grid
        self._snapshot, self._source = snapshot, None
        self._grid, functions = grid, state.functions
        if grid.comm.size > 1:
            self._grid, self._source = Grid.build(grid.comm, grid.arrays(), _with_neighbours(grid))
            functions = tuple(map(self._copy, functions))
        self.u: fem.Function = functions[0]
        self.dual: fem.Function | None = None if snapshot.dual is None else functions[1]
        for function, name in zip(functions, ("u", "dual"), strict=False):
            function.name = name

    @cached_property
    def domain(self) -> Domain:
        """Their mesh, with the start mesh's tags and names."""
        return self._snapshot.setup.start.domain(self._grid)

    def by_cell(self, values: Array) -> Array:
        """Values on the snapshot's cells, for the cells that this rank owns here."""
        if self._source is None:
            return values
        owned = self._grid.mesh.topology.index_map(self._grid.dimension).size_local
        return self._source.get(values)[:owned]

    def _copy(self, function: fem.Function) -> fem.Function:
        assert self._source is not None
        space = self._grid.space(degree_of(function), function.ufl_shape)
        return from_cell_values(space, self._source.get(cell_values(function)))


def _with_neighbours(grid: Grid) -> Array:
    """For each cell its own rank, then the rank across each facet, or -1."""
    rank = grid.comm.rank
    counts = np.zeros((local_count(grid.facet_map), 2))
    np.add.at(counts, grid.facets, [1, rank])
    cells, ranks = add_shared(grid.facet_map, counts)[grid.facets].transpose(2, 0, 1)
    across = np.sort(np.where((cells == 2) & (ranks != 2 * rank), ranks - rank, -1), axis=1)
    across[:, 1:][across[:, 1:] == across[:, :-1]] = -1
    return np.column_stack([np.full(grid.cell_count, rank), across])
