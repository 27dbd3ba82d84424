"""The base grid under a state, which plaza refines before the slices are cut anew."""

from dataclasses import dataclass, replace

import numpy as np

from ...base.parallel import Array, RowAccess, sent
from ...base.partition import partition
from ..grid import Grid
from ..parent_map import ParentMap
from ..plan import Plan
from ..refine import refined_grid
from ..state import State
from .records import Layers


@dataclass(frozen=True, eq=False)
class BaseGrid:
    """A state's base grid. Without layers, it is the state's own grid.

    Attributes:
        grid, layers: The grid, and how it has been sliced.
        holders: For each of the state's cells, the rank of its base cell, and its number there.
    """

    grid: Grid
    layers: Layers
    holders: Array

    @staticmethod
    def of(state: State) -> "BaseGrid":
        """The base grid, partitioned evenly by its slices."""
        fine = state.grid
        comm = fine.comm
        if state.layering is None:
            layers = Layers.none(fine.cell_count, fine.dimension)
            return BaseGrid(fine, layers, _own_places(fine))
        arrays = dict(state.layering.base)
        cells = arrays["cells"]
        parents = RowAccess(comm, len(cells), state.layering.slices.parents)
        ranks = np.zeros(len(cells), np.int32)
        if comm.size > 1:
            corners = RowAccess(comm, len(arrays["points"]), cells.ravel()).get(arrays["points"])
            centres = corners.reshape(*cells.shape, fine.dimension).mean(axis=1)
            ranks = partition(comm, centres, parents.counts())
        grid, source = Grid.build(comm, arrays, ranks)
        layers = Layers.of(lambda name: source.get(arrays[name]), state.layering.profiles)
        return BaseGrid(grid, layers, parents.get(source.put(_own_places(grid))))

    def gathered(self, *arrays: Array) -> list[Array]:
        """Rows for the state's cells, at the ranks of their base cells; first, those base cells."""
        return sent(self.grid.comm, self.holders[:, 0], self.holders[:, 1], *arrays)

    def reduced(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """For each base cell, the sum of its slices' rows, or another reduction from zero."""
        cells, values = self.gathered(values)
        found = np.zeros((self.grid.cell_count, *values.shape[1:]))
        operation.at(found, cells, values)
        return found


def refined_base(grid: Grid, layers: Layers, plan: Plan | None) -> tuple[Grid, Layers, Array]:
    """A refined base grid, the layers that it inherits, and each cell's ancestor."""
    # The walls travel as one more bit of the facets' codes.
    flagged = replace(grid, facet_codes=2 * grid.facet_codes + layers.walls)
    descent = None if plan is None else refined_grid(flagged, plan)
    if descent is None:
        return grid, layers, np.arange(grid.cell_count)
    codes, walls = np.divmod(descent.fine.facet_codes, 2)
    ancestors = descent.ancestors
    inherited = Layers.of(lambda name: getattr(layers, name)[ancestors], layers.profiles)
    inherited = replace(
        inherited, walls=walls > 0, heights=_interpolated(descent, inherited.heights)
    )
    return replace(descent.fine, facet_codes=codes), inherited, ancestors


def _interpolated(descent: ParentMap, heights: Array) -> Array:
    """In place, the heights at each cell's vertices from those at its ancestor's."""
    cells = np.flatnonzero(np.isfinite(heights).any(axis=(1, 2)))
    weights = np.maximum(descent.of_cells(cells).T, 0)
    is_far = np.isinf(heights[cells])
    values = weights @ np.where(is_far, 0, heights[cells])
    heights[cells] = np.where(weights @ is_far > 0, np.inf, values)
    return heights


def _own_places(grid: Grid) -> Array:
    cells = np.arange(grid.cell_count)
    return np.column_stack([np.full_like(cells, grid.comm.rank), cells])
