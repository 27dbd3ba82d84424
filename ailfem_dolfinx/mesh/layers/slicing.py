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
from .local_mesh import numbered
from .location import carried_over
from .preparation import prepared
from .records import UNCUT, Layering, Layers, Slices
from .skeleton import Skeleton, bits, spans
from .staircase import cut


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
        self._base = grid
        self._layers = layers
        members = Skeleton(grid, layers.walls, is_curved).members(layers.stages)
        vertices, cells = prepared(grid, members, layers.widths)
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
        base = self._base
        comm = base.comm
        slices = self._slices(fixed_codes)
        points, numbers = numbered(comm, self._vertices)
        parents = self._cells.parents
        codes = base.facet_codes[parents[:, None], slices.faces]
        arrays = {
            "points": points,
            "cells": numbers[self._cells.vertices].astype(np.int64),
            "start_cells": base.roots[base.root[parents]],
            "facet_codes": np.where(slices.faces < 0, 0, codes),
        }
        grid, source = Grid.build(comm, arrays, np.full(len(parents), comm.rank))
        order = source.get(np.arange(len(parents)))
        parents = parents[order]
        layering = Layering(base.arrays() | self._layers.arrays(), self._layers.profiles, slices)
        state = replace(
            before,
            grid=grid,
            functions=carried_over(before, under, grid, ancestors[parents], order, degree),
            hierarchy=self._hierarchy(grid, order, fixed_codes),
            unresolved=None,
            layering=layering.reordered(lambda values: values[order]),
        )
        weights = np.bincount(parents, minlength=base.cell_count).astype(float)
        if not is_unbalanced(comm, weights):
            return state
        return moved(state, ranks_for(base, weights)[parents])[0]

    def _slices(self, fixed_codes: list[int]) -> Slices:
        cells = self._cells
        dimension = self._base.dimension
        # A facet lies in the base cell's facet whose vertices span all of its own.
        spanned = np.bitwise_or.reduce(cells.supports[:, spans(dimension, dimension - 1)], axis=2)
        faces = np.full(2 ** (dimension + 1), -1, np.int8)
        faces[bits(dimension, dimension - 1)] = np.arange(dimension + 1)
        first, second = cells.vertices[:, spans(dimension, 1)].transpose(2, 0, 1)
        crossings = np.full(first.shape, dimension, np.int8)
        for stage in reversed(range(dimension)):
            heights = self._vertices.heights[:, stage]
            beyond = self._vertices.beyond[:, stage]
            crosses = (heights[first] != heights[second]) & ~(beyond[first] & beyond[second])
            crossings[crosses & (cells.slabs[:, [stage]] != UNCUT)] = stage
        tops = self._vertices.heights[cells.vertices].max(axis=1)
        nearest = np.where(cells.slabs == UNCUT, np.inf, tops).min(axis=1)
        offset = self._base.comm.exscan(self._base.cell_count) or 0
        return Slices(
            parents=cells.parents.astype(np.int64) + offset,
            faces=faces[spanned],
            slabs=cells.slabs,
            tops=tops.astype(np.float32),
            crossings=crossings,
            clearances=nearest * self._held_widths(fixed_codes)[cells.parents],
        )

    def _held_widths(self, fixed_codes: list[int]) -> Array:
        """For each base cell, a bound on its vertices' widths; infinite beside a free wall."""
        base = self._base
        is_free = self._layers.walls & ~np.isin(base.facet_codes, fixed_codes)
        is_near = base.vertices.in_cells(base.vertices.touching(np.argwhere(is_free)))
        return np.where(is_near, np.inf, self._layers.widths)

    def _hierarchy(self, grid: Grid, order: Array, fixed_codes: list[int]) -> Hierarchy:
        """The step from the base grid's linear functions."""
        base = self._base
        cells, places = grid.vertices.holders()
        parents = self._cells.parents[order[cells]]
        points = grid.corners(cells)[np.arange(len(cells)), places]
        weights = simplex.barycentric(simplex.pull_back(base.corners(parents), points))
        weights *= self._cells.supports[order[cells], places, None] & bits(base.dimension, 0) > 0
        step = Prolongation.from_weights(
            weights,
            base.vertices.by_cell[parents],
            base.vertices,
            grid.vertices.touching(grid.sides(fixed_codes))[: len(cells)],
            base.vertices.touching(base.sides(fixed_codes)),
        )
        return (step,)
