"""One rank's cells while they are sliced.

Ranks slice without messages. They agree on the vertices that they share, since each is computed
from the same numbers by the same operations, and has a *key* that follows from its origin.
"""

from dataclasses import dataclass

import numpy as np

from ...base.parallel import Array, Comm, RowAccess, mixed
from .records import UNCUT
from .skeleton import bits, spans

# Vertices are ordered along this direction, to which no ordinary edge is normal.
_DIRECTION = np.sqrt([2.0, 0.3, 0.05])


@dataclass(frozen=True)
class Vertices:
    """Arrays with a row for each vertex.

    Attributes:
        points: The coordinates.
        keys: Numbers that name the vertex on all ranks.
        inside: For each stage, whether it lies in that stage's targets.
        heights: For each stage, its distance from them in units of the width; infinite if far.
        is_foot: For each stage, whether cuts may lie above it: all its neighbours have heights.
        beyond: For each stage, whether none does.
    """

    points: Array
    keys: Array
    inside: Array
    heights: Array
    is_foot: Array
    beyond: Array

    def __len__(self) -> int:
        return len(self.keys)

    def __add__(self, more: "Vertices") -> "Vertices":
        pairs = zip(vars(self).values(), vars(more).values(), strict=True)
        return Vertices(*map(np.concatenate, pairs))

    def ranks(self) -> Array:
        """Each vertex's place in an order on which all ranks agree. Those in targets come first."""
        along = (self.points * _DIRECTION[: self.points.shape[1]]).sum(axis=1)
        ranks = np.empty(len(self), np.intp)
        ranks[np.lexsort((self.keys, along, -self.inside.sum(axis=1)))] = np.arange(len(self))
        return ranks


@dataclass(frozen=True)
class Cells:
    """Arrays with a row for each cell.

    Attributes:
        vertices: Its vertices.
        supports: For each of them, as bits, the vertices of the base cell that it lies between.
        parents: The base cell.
        slabs: As in `Slices`.
    """

    vertices: Array
    supports: Array
    parents: Array
    slabs: Array

    def __len__(self) -> int:
        return len(self.parents)

    def __getitem__(self, chosen: Array) -> "Cells":
        return Cells(*(values[chosen] for values in vars(self).values()))

    def sorted_by(self, places: Array) -> "Cells":
        """The same cells, each with its vertices in the order of their `places`."""
        order = np.argsort(places[self.vertices], axis=1)
        vertices, supports = (
            np.take_along_axis(x, order, 1) for x in (self.vertices, self.supports)
        )
        return Cells(vertices, supports, self.parents, self.slabs)

    def faces(self) -> Array:
        """For each facet, the base cell's facet whose vertices span all of its own; or -1."""
        dimension = self.slabs.shape[1]
        spanned = np.bitwise_or.reduce(self.supports[:, spans(dimension, dimension - 1)], axis=2)
        faces = np.full(2 ** (dimension + 1), -1, np.int8)
        faces[bits(dimension, dimension - 1)] = np.arange(dimension + 1)
        return faces[spanned]

    @staticmethod
    def whole(vertices: Array) -> "Cells":
        """The record of base cells with these vertices."""
        count = len(vertices)
        dimension = vertices.shape[1] - 1
        return Cells(
            vertices=vertices.astype(np.intp),
            supports=np.tile(bits(dimension, 0).astype(np.uint8), (count, 1)),
            parents=np.arange(count),
            slabs=np.full((count, dimension), UNCUT, np.int32),
        )

    @staticmethod
    def joined(parts: list["Cells"]) -> "Cells":
        """All cells of some records."""
        return Cells(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def key_of(*parts: Array) -> Array:
    """A key for each row of some columns of integers."""
    key = np.zeros(len(parts[0]), np.uint64)
    for part in parts:
        key = mixed(key + part.astype(np.uint64) + np.uint64(1))
    return key


def inherited(cells: Cells, arrays: dict[str, Array]) -> dict[str, Array]:
    """Arrays over the base cells, for their parts. One with two axes is over their facets."""
    faces = cells.faces()
    return {
        name: values[cells.parents[:, None], faces] * (faces >= 0)
        if values.ndim == 2
        else values[cells.parents]
        for name, values in arrays.items()
    }


def grid_arrays(comm: Comm, vertices: Vertices, cells: Cells) -> dict[str, Array]:
    """The points and the cells of `Grid.arrays`."""
    points, numbers = _numbered(comm, vertices)
    return {"points": points, "cells": numbers[cells.vertices].astype(np.int64)}


def _numbered(comm: Comm, vertices: Vertices) -> tuple[Array, Array]:
    """This rank's share of all distinct points, and the global number of each of its vertices."""
    if comm.size == 1:
        return vertices.points, np.arange(len(vertices))
    # Each key has a rank at which its copies meet.
    meeting = RowAccess(comm, 1, (vertices.keys % np.uint64(comm.size)).astype(np.int64))
    keys = meeting.to_owners(vertices.keys)
    points = meeting.to_owners(vertices.points)
    order = np.lexsort((*points.T, keys))
    is_new = np.ones(len(order), bool)
    is_new[1:] = (np.diff(keys[order]) != 0) | np.diff(points[order], axis=0).any(axis=1)
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum(is_new) - 1 + (comm.exscan(int(is_new.sum())) or 0)
    return points[order[is_new]], meeting.from_owners(numbers)
