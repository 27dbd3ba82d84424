"""Cuts a base grid into slices, and makes a state on them."""

from dataclasses import replace

import numpy as np

from ...base import simplex
from ...base.parallel import Array, total
from ...base.timing import phase
from ..balance import is_unbalanced, moved, ranks_for
from ..grid import Grid
from ..hierarchy import Hierarchy, Prolongation
from ..state import State
from .base_grid import BaseGrid
from .local_mesh import Cells, grid_arrays, inherited
from .location import carried_over
from .preparation import prepared
from .records import UNCUT, Layering, Layers, Slices
from .skeleton import Skeleton
from .staircase import cut

# Multigrid takes a smaller weight for zero. In a slice, rounding leaves no more digits.
_LEAST_WEIGHT = 1e-9


class Sliced:
    """The slices of a base grid, before they become a mesh.

    Args:
        grid, layers: The base grid, and how to slice it.
        is_curved: Whether each of its cells is curved.

    Attributes:
        cell_count: The number of slices and uncut cells on all ranks.
    """

    @phase("slicing")
    def __init__(self, grid: Grid, layers: Layers, is_curved: Array) -> None:
        self._grid = grid
        members = Skeleton(grid, layers.walls, is_curved).members(layers.stages)
        vertices, cells = prepared(grid, members, layers)
        # The prepared cells are the next base grid, since the heights are linear on them.
        self._origins = cells.parents
        labels = {"start_cells": grid.roots[grid.root], "facet_codes": grid.facet_codes}
        self._base = inherited(cells, labels | layers.arrays())
        self._base |= grid_arrays(grid.comm, vertices, cells)
        self._base["heights"] = vertices.heights[cells.vertices]
        self._profiles = layers.profiles
        cells = Cells.whole(cells.vertices)
        for stage in reversed(range(grid.dimension)):
            vertices, cells = cut(vertices, cells, stage, layers.profiles[stage])
        self._vertices = vertices
        self._cells = cells[np.lexsort((*cells.slabs.T, cells.parents))]
        self.cell_count = int(total(grid.comm, len(cells)))

    @phase("slicing")
    def state(
        self, before: State, under: BaseGrid, ancestors: Array, fixed_codes: list[int], degree: int
    ) -> State:
        """The layered mesh, with an earlier state's functions interpolated on it.

        Args:
            before, under: That state, and its base grid.
            ancestors: For each cell of the new base grid, the cell of that one which holds it.
            fixed_codes: The facets with Dirichlet values, which multigrid has to know.
            degree: That of the new functions.
        """
        comm = self._grid.comm
        cells = self._cells
        labels = {name: self._base[name] for name in ("start_cells", "facet_codes")}
        arrays = inherited(cells, labels) | grid_arrays(comm, self._vertices, cells)
        grid, source = Grid.build(comm, arrays, np.full(len(cells), comm.rank))
        order = source.get(np.arange(len(cells)))
        origins = self._origins[cells.parents[order]]
        state = replace(
            before,
            grid=grid,
            functions=carried_over(before, under, grid, ancestors[origins], order, degree),
            hierarchy=_from_base(self._grid, grid, origins, fixed_codes),
            unresolved=None,
            layering=Layering(self._base, self._profiles, self._slices(cells[order])),
        )
        weights = np.bincount(origins, minlength=self._grid.cell_count).astype(float)
        if not is_unbalanced(comm, weights):
            return state
        return moved(state, ranks_for(self._grid, weights)[origins])[0]

    def _slices(self, cells: Cells) -> Slices:
        heights = self._vertices.heights[cells.vertices]
        nearest = np.where(cells.slabs == UNCUT, np.inf, heights.max(axis=1)).min(axis=1)
        held_widths = np.where(self._base["is_held"], self._base["widths"], np.inf)
        first = self._grid.comm.exscan(len(self._origins)) or 0
        return Slices(
            parents=cells.parents.astype(np.int64) + first,
            faces=cells.faces(),
            slabs=cells.slabs,
            heights=heights.astype(np.float32),
            beyond=self._vertices.beyond[cells.vertices],
            clearances=nearest * held_widths[cells.parents],
        )


def _from_base(base: Grid, grid: Grid, origins: Array, fixed_codes: list[int]) -> Hierarchy:
    """Multigrid's step from a base grid's linear functions, given the cell of each slice."""
    cells, places = grid.nodes(1).holders()
    points = grid.corners(cells)[np.arange(len(cells)), places]
    weights = simplex.barycentric(simplex.pull_back(base.corners(origins[cells]), points))
    step = Prolongation.from_weights(
        weights * (weights > _LEAST_WEIGHT),
        base.nodes(1).by_cell[origins[cells]],
        base.nodes(1),
        grid.nodes(1).touching(grid.sides(fixed_codes))[: len(cells)],
        base.nodes(1).touching(base.sides(fixed_codes)),
    )
    return (step,)
