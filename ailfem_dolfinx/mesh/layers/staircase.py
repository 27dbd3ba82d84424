"""One stage of slicing.

A cell that touches the targets is the join of its face `W` inside them and its face `O` outside.
Between two cuts it is like the product `W x O x interval`. The staircase triangulation of that has
a simplex for each monotone path from its first corner to its last. With one order of all vertices,
the triangulations of neighbours fit together, wherever each edge is cut.
"""

from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np

from ...base.parallel import Array
from .local_mesh import Cells, Vertices, key_of

# An edge gets a cut only if what remains of it is this share of the slab before. A judgement.
_LEAST_REMAINDER = 0.4


def cut(vertices: Vertices, cells: Cells, stage: int, profile: Array) -> tuple[Vertices, Cells]:
    """Cut the cells that touch a stage's targets at the heights in `profile`."""
    inside = vertices.inside[:, stage]
    limits = np.maximum.accumulate(profile + _LEAST_REMAINDER * np.diff(profile, prepend=0))
    counts = np.searchsorted(limits, vertices.heights[:, stage])
    feet = inside[cells.vertices].sum(axis=1)
    feet *= counts[cells.vertices].any(axis=1)
    if not feet.any():
        return vertices, cells
    vertices.beyond[:, stage] = ~inside
    places = np.where(inside, 0, len(vertices)) + vertices.ranks()
    groups = {size: _sorted(cells[feet == size], places) for size in np.unique(feet[feet > 0])}

    def edges_of(size: int) -> Array:
        ends = groups[size].vertices
        return ends[:, :size, None] * len(vertices) + ends[:, None, size:]

    edges = np.unique(np.concatenate([edges_of(size).ravel() for size in groups]))
    starts, ends = np.divmod(edges, len(vertices))
    firsts = np.cumsum(counts[ends]) - counts[ends]
    parts = [cells[feet == 0]]
    for size, group in groups.items():
        first_cuts = len(vertices) + firsts[np.searchsorted(edges, edges_of(size))]
        parts.append(_slices(group, first_cuts, counts[group.vertices[:, size:]], stage))
    edge, rung = _each_up_to(counts[ends])
    return vertices + _on_edges(vertices, starts[edge], ends[edge], stage, rung, profile), (
        Cells.joined(parts)
    )


def _sorted(cells: Cells, places: Array) -> Cells:
    order = np.argsort(places[cells.vertices], axis=1)
    return replace(
        cells,
        vertices=np.take_along_axis(cells.vertices, order, axis=1),
        supports=np.take_along_axis(cells.supports, order, axis=1),
    )


def _each_up_to(counts: Array) -> tuple[Array, Array]:
    """All pairs `(i, k)` with `k < counts[i]`."""
    rows = np.arange(len(counts)).repeat(counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def _on_edges(
    vertices: Vertices, starts: Array, ends: Array, stage: int, rung: Array, profile: Array
) -> Vertices:
    """The vertices where some edges are cut."""
    shares = (profile[rung] / vertices.heights[ends, stage])[:, None]

    def between(values: Array) -> Array:  # in this form, equal ends give exactly their value
        return values[starts] + shares * (values[ends] - values[starts])

    heights = between(vertices.heights)
    heights[:, stage] = profile[rung]
    return Vertices(
        points=between(vertices.points),
        keys=key_of(vertices.keys[starts], vertices.keys[ends], rung),
        inside=vertices.inside[starts] & vertices.inside[ends],
        heights=heights,
        beyond=vertices.beyond[starts] & vertices.beyond[ends],
    )


def _slices(cells: Cells, first_cuts: Array, counts: Array, stage: int) -> Cells:
    """The slices of cells whose first vertices are `W`, and whose others are `O`.

    Args:
        first_cuts: By cell, vertex of `W` and vertex of `O`, the first new vertex on their edge.
        counts: By cell and vertex of `O`, the number of cuts on each edge to it.
    """
    size = first_cuts.shape[1]
    feet, tips, rises = _paths(size, counts.shape[1])
    cell, slab = _each_up_to(counts.max(axis=1) + 1)
    rows = cell[:, None, None]
    levels = slab[:, None, None] + rises
    at_foot = levels == 0
    at_tip = levels > counts[rows, tips]
    corners = np.where(at_foot, feet, size + tips)
    on_edges = first_cuts[rows, feet, tips] + levels - 1
    vertices = np.where(at_foot | at_tip, cells.vertices[rows, corners], on_edges)
    supports = cells.supports[rows, feet] * ~at_tip | cells.supports[rows, size + tips] * ~at_foot
    is_proper = (vertices[..., 1:] != vertices[..., :-1]).all(axis=2)
    kept = np.nonzero(is_proper)[0]
    slabs = cells.slabs[cell[kept]]
    slabs[:, stage] = slab[kept]
    return Cells(vertices[is_proper], supports[is_proper], cells.parents[cell[kept]], slabs)


@cache
def _paths(feet: int, tips: int) -> Array:
    """By path and vertex, the places in `W`, in `O` and in the interval."""
    moves = sorted(set(permutations([0] * (feet - 1) + [1] * (tips - 1) + [2])))
    steps = np.eye(3, dtype=np.intp)[np.array(moves)]
    return np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)]).transpose(2, 0, 1)
