"""One stage of slicing: cuts cells along the level sets of the vertices' heights.

Each vertex takes the place of the cut that is nearest to it. Between two cuts, a cell is then like
the product `W x O x interval`, where `W` are its vertices below and `O` those above. The staircase
triangulation of that has a simplex for each monotone path from its first corner to its last. With
one order of all vertices, the triangulations of neighbours fit together.
"""

from functools import cache
from itertools import permutations

import numpy as np

from ...base.parallel import Array
from .local_mesh import Cells, Vertices, key_of

# An edge gets a cut only if what remains of it is this share of a slab. A judgement.
_LEAST_REMAINDER = 0.4


def cut(vertices: Vertices, cells: Cells, stage: int, profile: Array) -> tuple[Vertices, Cells]:
    """Cut the cells where their heights in a stage pass those in `profile`."""
    gaps = np.diff(profile, prepend=0, append=np.inf)
    limits = profile + _LEAST_REMAINDER * np.minimum(gaps[:-1], gaps[1:])
    # Cuts count from 1. An edge has those above its start's level, up to its end's count.
    counts = np.searchsorted(limits, vertices.heights[:, stage])
    levels = np.where(vertices.is_foot[:, stage], counts + 1, len(profile) + 1)
    levels[vertices.inside[:, stage]] = 0
    vertices.beyond[:, stage] = levels > len(profile)
    is_cut = counts[cells.vertices].max(axis=1) > levels[cells.vertices].min(axis=1)
    if not is_cut.any():
        return vertices, cells
    crossed = cells[is_cut].sorted_by(levels * len(vertices) + vertices.ranks())

    pairs = crossed.vertices[:, :, None] * len(vertices) + crossed.vertices[:, None]
    has_cuts = levels[crossed.vertices][:, :, None] < counts[crossed.vertices][:, None]
    edges, numbers = np.unique(pairs[has_cuts], return_inverse=True)
    starts, ends = np.divmod(edges, len(vertices))
    lengths = counts[ends] - levels[starts]
    # By cell and pair of its vertices: with the number of a cut added, the new vertex there.
    offsets = np.zeros(pairs.shape, np.intp)
    offsets[has_cuts] = (len(vertices) + np.cumsum(lengths) - counts[ends] - 1)[numbers]

    edge, step = _each_up_to(lengths)
    rungs = levels[starts[edge]] + step
    more = _on_edges(vertices, starts[edge], ends[edge], stage, rungs, profile)
    slices = _slices(crossed, offsets, levels[crossed.vertices], counts[crossed.vertices], stage)
    return vertices + more, Cells.joined([cells[~is_cut], *slices])


def _each_up_to(counts: Array) -> tuple[Array, Array]:
    """All pairs `(i, k)` with `k < counts[i]`."""
    rows = np.arange(len(counts)).repeat(counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


@np.errstate(invalid="ignore")
def _on_edges(
    vertices: Vertices, starts: Array, ends: Array, stage: int, rungs: Array, profile: Array
) -> Vertices:
    """The vertices where some edges meet some of the profile's heights."""
    low, high = vertices.heights[[starts, ends], stage]
    shares = ((profile[rungs] - low) / (high - low))[:, None]

    def between(values: Array) -> Array:  # in this form, equal ends give exactly their value
        return values[starts] + shares * (values[ends] - values[starts])

    heights = np.nan_to_num(between(vertices.heights), nan=np.inf, posinf=np.inf)
    heights[:, stage] = profile[rungs]
    return Vertices(
        points=between(vertices.points),
        keys=key_of(vertices.keys[starts], vertices.keys[ends], rungs),
        inside=vertices.inside[starts] & vertices.inside[ends],
        heights=heights,
        is_foot=vertices.is_foot[starts] | vertices.is_foot[ends],
        beyond=vertices.beyond[starts] & vertices.beyond[ends],
    )


def _slices(cells: Cells, offsets: Array, levels: Array, counts: Array, stage: int) -> list[Cells]:
    """The slices of cells whose vertices are sorted by their levels."""
    all_cells, all_slabs = _each_up_to(counts.max(axis=1) - levels[:, 0] + 1)
    all_slabs += levels[all_cells, 0]
    below = (levels[all_cells] <= all_slabs[:, None]).sum(axis=1)
    found = []
    for size in np.unique(below):
        cell = all_cells[below == size]
        slab = all_slabs[below == size]
        feet, tips, rises = _paths(size, levels.shape[1])
        rows = cell[:, None, None]
        cuts = slab[:, None, None] + rises
        at_tip = cuts > counts[rows, tips]
        at_foot = ~at_tip & (cuts == levels[rows, feet])
        ends = cells.vertices[rows, np.where(at_foot, feet, tips)]
        vertices = np.where(at_foot | at_tip, ends, offsets[rows, feet, tips] + cuts)
        supports = cells.supports[rows, feet] * ~at_tip | cells.supports[rows, tips] * ~at_foot
        first, second = np.triu_indices(levels.shape[1], 1)
        is_proper = (vertices[..., first] != vertices[..., second]).all(axis=2)
        kept = np.nonzero(is_proper)[0]
        slabs = cells.slabs[cell[kept]]
        slabs[:, stage] = slab[kept]
        parents = cells.parents[cell[kept]]
        found.append(Cells(vertices[is_proper], supports[is_proper], parents, slabs))
    return found


@cache
def _paths(below: int, vertices: int) -> Array:
    """By path and vertex of its simplex: the cell's vertex in `W`, that in `O`, and 0 or 1."""
    moves = sorted(set(permutations([0] * (below - 1) + [1] * (vertices - below - 1) + [2])))
    steps = np.eye(3, dtype=np.intp)[np.array(moves)]
    places = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)]) + np.array([0, below, 0])
    return places.transpose(2, 0, 1)
