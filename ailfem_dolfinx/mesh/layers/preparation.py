"""Readies a base grid for slicing: its vertices get their heights, and some cells are split.

A cut needs a vertex off the wall to run towards. So any edge, facet or cell whose boundary lies in
a stage's targets, while it does not, gets a vertex in its middle.
"""

from collections.abc import Iterator

import numpy as np

from ...base.parallel import Array
from ..grid import Grid
from .local_mesh import Cells, Vertices, key_of
from .records import Layers
from .skeleton import bits, containment, spans, tangents


def prepared(grid: Grid, members: list[list[Array]], layers: Layers) -> tuple[Vertices, Cells]:
    """The cells to slice.

    Args:
        grid: The base grid.
        members: As from `Skeleton.members`.
        layers: Its layers.
    """
    dimension = grid.dimension
    nodes = grid.vertices
    points = np.empty((nodes.count, dimension))
    points[nodes.by_cell] = grid.corners()
    inside = np.zeros((nodes.count, dimension), bool)
    inside[nodes.by_cell] = np.stack([by_dimension[0] for by_dimension in members], axis=2)
    ruler = _Ruler(grid, points, members, layers.widths)
    # Heights stay as they are, so that refining the base grid moves no cut; except at new targets.
    kept = nodes.largest_at(nodes.by_cell, *layers.heights.transpose(2, 0, 1))
    fresh = np.column_stack([ruler.heights(s, inside[:, s]) for s in range(dimension)])
    heights = np.where((fresh < kept / 2) | (kept == 0) & np.isfinite(fresh), fresh, kept)
    is_outlying = np.isinf(heights[nodes.by_cell]).any(axis=1)
    is_foot = nodes.sum_at(nodes.by_cell, *is_outlying.T[..., None]) == 0
    keys = key_of(nodes.global_numbers)
    vertices = Vertices(points, keys, inside, heights, is_foot, beyond=np.zeros_like(inside))
    cells = Cells.whole(nodes.by_cell)

    # By cell and by the bits of an entity: its new vertex, and the stage that needs it.
    middles = np.zeros((grid.cell_count, 2 ** (dimension + 1)), np.intp)
    stages = np.full(middles.shape, np.inf)
    for stage, of, holders, places in _hollow(dimension, members):
        is_new = np.isinf(stages[holders, bits(dimension, of)[places]])
        holders = holders[is_new]
        places = places[is_new]
        ends = nodes.by_cell[holders[:, None], spans(dimension, of)[places]]
        ends = np.take_along_axis(ends, np.argsort(keys[ends], axis=1), axis=1)
        ends, first, number = np.unique(ends, axis=0, return_index=True, return_inverse=True)
        is_member = np.zeros((len(ends), dimension), bool)
        for s in range(dimension - of):
            is_member[:, s] = members[s][of][holders[first], places[first]]
        middles[holders, bits(dimension, of)[places]] = len(vertices) + number.ravel()
        stages[holders, bits(dimension, of)[places]] = stage
        vertices += _middles(vertices, ends, is_member, ruler)
    return vertices, _split(cells, middles, stages * len(vertices) + vertices.ranks()[middles])


class _Ruler:
    """Measures distances from the targets, across them, in units of the width."""

    def __init__(
        self, grid: Grid, points: Array, members: list[list[Array]], widths: Array
    ) -> None:
        self._grid = grid
        self._points = points
        self._projections = [self._mean_projections(by_dimension) for by_dimension in members]
        self.sharpness = grid.vertices.largest_at(grid.vertices.by_cell, 1 / widths[:, None])[:, 0]

    def heights(self, stage: int, inside: Array) -> Array:
        """For each vertex, its mean distance from the neighbours that are inside, if it has any."""
        nodes = self._grid.vertices
        near = nodes.by_cell[nodes.in_cells(inside)]
        cells, feet, tips = np.nonzero(inside[near][:, :, None] & ~inside[near][:, None])
        distances = self.distances(stage, near[cells, feet], self._points[near[cells, tips]])
        sums, counts = nodes.sum_at(near[cells, tips], distances, 1.0).T
        return np.where(
            inside | (counts > 0), self.sharpness * sums / np.maximum(counts, 1), np.inf
        )

    def distances(self, stage: int, feet: Array, points: Array) -> Array:
        """How far points are from the targets through some of their vertices."""
        offsets = points - self._points[feet]
        products = offsets[..., :, None] * offsets[..., None, :]
        along = (self._projections[stage][feet] * products).sum(axis=-1).sum(axis=-1)
        return np.sqrt(np.maximum(np.square(offsets).sum(axis=-1) - along, 0))

    def _mean_projections(self, members: list[Array]) -> Array:
        """For each vertex, the mean of the projections onto the targets around it."""
        nodes = self._grid.vertices
        dimension = self._grid.dimension
        if len(members) == 1:
            return np.zeros((nodes.count, dimension, dimension))
        cells, places = np.nonzero(members[-1])
        ends = nodes.by_cell[cells[:, None], spans(dimension, len(members) - 1)[places]]
        vectors = tangents(self._points[ends])
        entries = np.einsum("eki,ekj->ije", vectors, vectors).reshape(dimension**2, len(ends), 1)
        sums = nodes.sum_at(ends, 1.0, *entries)
        return (sums[:, 1:] / np.maximum(sums[:, :1], 1)).reshape(-1, dimension, dimension)


def _hollow(dimension: int, members: list[list[Array]]) -> Iterator[tuple[int, int, Array, Array]]:
    """The entities that are no members though all their faces are: stage, dimension and places."""
    for stage, by_dimension in enumerate(members):
        for of in range(1, len(by_dimension) + 1):
            is_hollow = ~(~by_dimension[of - 1] @ containment(dimension, of, of - 1).T)
            if of < len(by_dimension):
                is_hollow &= ~by_dimension[of]
            if is_hollow.any():
                cells, places = np.nonzero(is_hollow)
                yield stage, of, cells, places


def _middles(vertices: Vertices, ends: Array, is_member: Array, ruler: _Ruler) -> Vertices:
    """The vertices in the middle of some entities, given whether each stage's targets hold them."""
    points = vertices.points[ends].mean(axis=1)
    heights = vertices.heights[ends].mean(axis=1)
    sharpness = ruler.sharpness[ends].max(axis=1)
    is_surrounded = vertices.inside[ends].all(axis=1) & ~is_member
    for stage, chosen in enumerate(is_surrounded.T):
        distances = ruler.distances(stage, ends[chosen], points[chosen, None])
        heights[chosen, stage] = sharpness[chosen] * distances.mean(axis=1)
    keys = key_of(*vertices.keys[ends].T)
    is_foot = vertices.is_foot[ends].any(axis=1)
    return Vertices(points, keys, is_member, heights, is_foot, beyond=np.zeros_like(is_member))


def _split(cells: Cells, middles: Array, turns: Array) -> Cells:
    """Split the cells at the middles of their entities, in the order of `turns`.

    Cells with a common facet split it in the same order, so the mesh stays conforming.
    """
    finished = []
    all_bits = np.arange(middles.shape[1])
    is_waiting = np.isfinite(turns).any(axis=1)
    while True:
        finished.append(cells[~is_waiting])
        cells = cells[is_waiting]
        if len(cells) == 0:
            return Cells.joined(finished)
        is_original = cells.supports & (cells.supports - 1) == 0
        held = (cells.supports * is_original).sum(axis=1).astype(np.intp)
        pending = np.where(held[:, None] & all_bits == all_bits, turns[cells.parents], np.inf)
        entity = pending.argmin(axis=1)
        is_due = np.isfinite(pending.min(axis=1))
        finished.append(cells[~is_due])
        rows, replaced = np.nonzero(
            is_due[:, None] & is_original & (cells.supports & entity[:, None] > 0)
        )
        cells = cells[rows]
        each = np.arange(len(rows))
        cells.vertices[each, replaced] = middles[cells.parents, entity[rows]]
        cells.supports[each, replaced] = entity[rows]
        is_waiting = np.ones(len(rows), bool)
