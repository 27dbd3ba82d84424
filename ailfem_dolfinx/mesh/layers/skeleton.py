"""The walls of a base grid, their ridges and their corners: what each stage cuts towards.

An *entity* is a vertex, an edge, a facet or a cell. Arrays of entities are by cell and by the
cell's own entity of that dimension.
"""

from functools import cache

import basix
import numpy as np

from ... import tuning
from ...base import simplex
from ...base.parallel import Array
from ..grid import Grid
from ..nodes import Nodes


@cache
def spans(dimension: int, of: int) -> Array:
    """The vertices of each of a cell's entities of the dimension `of`."""
    return np.array(basix.topology(simplex.cell_type(dimension))[of])


@cache
def bits(dimension: int, of: int) -> Array:
    """The same vertices, as the bits of one number."""
    return (1 << spans(dimension, of)).sum(axis=1)


@cache
def containment(dimension: int, larger: int, smaller: int) -> Array:
    """Whether each of a cell's entities of one dimension holds each of a lower one."""
    return bits(dimension, larger)[:, None] & bits(dimension, smaller) == bits(dimension, smaller)


def entities(grid: Grid, of: int) -> Nodes:
    """The numbering of a grid's entities of a dimension below its own."""
    if of == 0:
        return grid.vertices
    return grid.facets if of == grid.dimension - 1 else grid.edges


def closure(grid: Grid, flags: Array, of: int) -> list[Array]:
    """By dimension up to `of`, the entities that lie in a flagged one of any cell."""
    found = []
    for lower in range(of + 1):
        nodes = entities(grid, lower)
        is_held = flags @ containment(grid.dimension, of, lower)
        found.append(nodes.flagged(nodes.by_cell[is_held])[nodes.by_cell])
    return found


def tangents(corners: Array) -> Array:
    """Orthonormal vectors along simplices, by simplex, vector and direction.

    The last is normal to the face without the last corner, and points towards that corner.
    """
    vectors = corners[:, 1:] - corners[:, :1]
    for i in range(vectors.shape[1]):
        for earlier in vectors.transpose(1, 0, 2)[:i]:
            vectors[:, i] -= earlier * (earlier * vectors[:, i]).sum(axis=1, keepdims=True)
        vectors[:, i] /= np.sqrt(np.square(vectors[:, i]).sum(axis=1, keepdims=True))
    return vectors


class Skeleton:
    """The walls of a grid, and where they bend or end.

    Args:
        grid: The base grid.
        walls: The facets with layers.
        is_curved: Whether each cell is curved, so that its straight facets bend more than the body.

    Attributes:
        targets: By stage, the entities to cut towards.
        are_sharp: By stage, those among them where two or more meet at a clear angle.
    """

    def __init__(self, grid: Grid, walls: Array, is_curved: Array) -> None:
        self.grid = grid
        self._is_curved = is_curved
        self.targets = [walls]
        self.are_sharp = [walls]
        for of in range(grid.dimension - 1, 0, -1):
            rims, sharp = self._rims(self.targets[-1], of)
            self.targets.append(rims)
            self.are_sharp.append(sharp)

    def touches(self, stage: int, only_sharp: bool = False) -> Array:
        """Whether each cell has a vertex on a stage's targets."""
        flags = (self.are_sharp if only_sharp else self.targets)[stage]
        is_held = flags @ containment(self.grid.dimension, self.grid.dimension - 1 - stage, 0)
        vertices = self.grid.vertices
        return vertices.in_cells(vertices.flagged(vertices.by_cell[is_held]))

    def members(self, stages: Array) -> list[list[Array]]:
        """By stage and dimension, the entities in the targets at cells that want that stage."""
        found: list[list[Array]] = []
        for stage, flags in enumerate(self.targets):
            of = self.grid.dimension - 1 - stage
            is_wanted = flags & (stages[:, None] > stage)
            found.append(closure(self.grid, is_wanted & found[-1][of] if found else flags, of))
        return found

    def _rims(self, flags: Array, of: int) -> tuple[Array, Array]:
        """The faces of some entities at which they bend, end or branch; and those that are sharp.

        Each entity has a unit vector that points from the face into it. Two of them that meet at
        the angle `pi - bend` add up to the length `2 sin(bend / 2)`.
        """
        grid = self.grid
        dimension = grid.dimension
        larger = entities(grid, of)
        smaller = entities(grid, of - 1)
        cells, places = np.nonzero(flags)
        numbers = larger.by_cell[cells, places]
        shares = 1 / larger.sum_at(numbers, 1.0)[numbers, 0]
        codes = grid.facet_codes[cells, places] if of == dimension - 1 else np.zeros(len(cells))

        pairs, faces = np.nonzero(containment(dimension, of, of - 1)[places])
        apexes = np.log2(bits(dimension, of)[places[pairs]] - bits(dimension, of - 1)[faces])
        vertices = np.column_stack([spans(dimension, of - 1)[faces], apexes.astype(int)])
        corners = grid.corners(cells[pairs])[np.arange(len(pairs))[:, None], vertices]
        columns = [1, codes[pairs], codes[pairs] ** 2, self._is_curved[cells[pairs]]]
        columns += [*tangents(corners)[:, -1].T]
        count, code, squared_code, curved, *pull = smaller.sum_at(
            smaller.by_cell[cells[pairs], faces], *(shares[pairs] * column for column in columns)
        ).T
        bend = 2 * np.arcsin(np.minimum(np.linalg.norm(pull, axis=0) / 2, 1)) / np.pi
        is_bent = bend > np.where(curved > 0, tuning.LEAST_CURVED_BEND, tuning.LEAST_BEND)
        changes_kind = count * squared_code - code**2 > 0.1
        is_rim = (count > 0.5) & (is_bent | changes_kind | (np.abs(count - 2) > 0.5))
        is_sharp = (count > 2.5) | ((count > 1.5) & (bend > tuning.LEAST_CURVED_BEND))
        return is_rim[smaller.by_cell], is_sharp[smaller.by_cell]
