"""Which nodes are the same, which are shared between ranks, and which are fixed.

A *node* here is anything that cells have in common: a vertex, an edge, a facet or a node of a
finite element space. All sums over neighbouring cells go through `Nodes`. So a joint, which splits
nodes, has only this numbering to change.
"""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from numpy.typing import ArrayLike

from ..base.parallel import Array, Comm, reduced

_TAG = 4711  # any number that DOLFINx does not use on an index map's communicator


class Nodes:
    """The nodes of one kind on this rank: first those that it owns, then its ghosts.

    Args:
        index_map: DOLFINx's, which tells each ghost's owner.
        by_cell: The local nodes of each cell.
        on_facets: For each local facet of a cell, the places in the cell of the nodes on it.
        twins: For each side on a joint, the nodes across from its own; None without joints.

    Attributes:
        owned, count: How many this rank owns, and how many it has with its ghosts.
        global_count: How many there are.
    """

    def __init__(
        self, index_map: Any, by_cell: Array, on_facets: Any = None, twins: Array | None = None
    ) -> None:
        self.index_map = index_map
        self.by_cell = by_cell
        self.on_facets: Array = on_facets
        self.twins = twins
        self.comm: Comm = index_map.comm
        self.owned: int = index_map.size_local
        self.count: int = self.owned + index_map.num_ghosts
        self.global_count: int = index_map.size_global

    @property
    def global_numbers(self) -> Array:
        """Each local node's number among the nodes of all ranks."""
        return global_numbers(self.index_map)

    def holders(self, chosen: Array | slice = np.s_[:]) -> tuple[Array, Array]:
        """For each owned node, or some of them, a cell that holds it and its place in that cell."""
        position = np.empty(self.count, np.intp)
        position[self.by_cell.ravel().astype(np.intp)] = np.arange(self.by_cell.size)
        position = position[: self.owned][chosen]
        cells = position // self.by_cell.shape[1]  # several times faster than divmod
        return cells, position - cells * self.by_cell.shape[1]

    def on_sides(self, sides: Array) -> tuple[Array, Array]:
        """The nodes on some pairs (cell, local facet): their places in the cell, their numbers."""
        places = self.on_facets[sides[:, 1]]
        return places, self.by_cell[sides[:, :1], places]

    def touching(self, sides: Array) -> Array:
        """Whether each local node lies on one of such sides, of any rank.

        With the sides that have Dirichlet values, these are the *fixed* nodes.
        """
        return self.flagged(self.on_sides(sides)[1])

    def flagged(self, numbers: Array) -> Array:
        """Whether each local node is among some numbers, of any rank."""
        flags = np.zeros(self.count)
        flags[numbers] = 1
        return self.add_shared(flags) > 0

    def in_cells(self, flags: Array) -> Array:
        """Whether each cell holds a flagged node."""
        found = flags.take(self.by_cell[:, 0])
        for nodes in self.by_cell.T[1:]:  # several times faster than any(axis=1)
            found |= flags.take(nodes)
        return found

    def sum_at(self, numbers: Array, *columns: ArrayLike) -> Array:
        """For each local node a row: the sum of each column over its places in `numbers`, on all
        ranks. Columns are broadcast to the shape of `numbers`."""
        flat = numbers.ravel()
        sums = [
            np.bincount(flat, np.broadcast_to(column, numbers.shape).ravel(), self.count)
            for column in columns
        ]
        return self.add_shared(np.column_stack(sums).astype(float, copy=False))

    def largest_at(self, numbers: Array, *columns: ArrayLike) -> Array:
        """Like `sum_at`, with the maximum. It is zero where no column has a positive entry."""
        found = np.zeros((len(columns), self.count))
        for row, column in zip(found, columns, strict=True):
            np.maximum.at(row, numbers.ravel(), np.broadcast_to(column, numbers.shape).ravel())
        return self.copy_to_ghosts(self.add_to_owners(found.T, np.maximum))

    def add_shared(self, values: Array) -> Array:
        """In place, give each copy of a shared node the sum over all copies. Rows are nodes."""
        return self.copy_to_ghosts(self.add_to_owners(values))

    def add_to_owners(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """In place, add the ghosts' rows to their owners', or combine them otherwise."""
        ghosts, lent = self._seam
        for rank, rows in self._exchanged(values, ghosts, lent).items():
            values[lent[rank]] = operation(values[lent[rank]], rows)
        return values

    def copy_to_ghosts(self, values: Array) -> Array:
        """In place, give the ghosts their owners' rows."""
        ghosts, lent = self._seam
        for rank, rows in self._exchanged(values, lent, ghosts).items():
            values[ghosts[rank]] = rows
        return values

    def sizes(self, values: Array, peaks: Array | float | None = None) -> Array:
        """The largest size in each column of nodal values, but at least a millionth of any.

        A column with a positive entry in `peaks` has at least a millionth of that instead.
        """
        sizes = reduced(self.comm, np.abs(values).max(axis=0, initial=0), MPI.MAX)
        others = (
            sizes.max() if peaks is None else np.where(np.greater(peaks, 0), peaks, sizes.max())
        )
        return np.maximum(sizes, 1e-6 * others + np.finfo(float).tiny)

    def expanded(self, count: int, by_cell: Array, on_facets: Array | None = None) -> "Nodes":
        """The nodes that are `count` consecutive ones for each of these."""
        ghosts = (self.index_map.ghosts[:, None] * count + np.arange(count)).ravel()
        owners = self.index_map.owners.repeat(count)
        return Nodes(IndexMap(self.comm, self.owned * count, ghosts, owners, 1), by_cell, on_facets)

    @cached_property
    def _seam(self) -> tuple[dict[int, Array], dict[int, Array]]:
        """By neighbouring rank: the ghosts that it owns, and the owned nodes that are its ghosts.

        DOLFINx's vectors would work this out anew for each sum, with several global collectives.
        """
        if self.comm.size == 1:
            return {}, {}
        owners = np.asarray(self.index_map.owners)
        asked = np.bincount(owners, minlength=self.comm.size)
        served = np.empty_like(asked)
        self.comm.Alltoall(asked, served)
        ghosts = {int(r): self.owned + np.flatnonzero(owners == r) for r in np.flatnonzero(asked)}
        lengths = {int(rank): np.arange(served[rank]) for rank in np.flatnonzero(served)}
        first = self.index_map.local_range[0]
        lent = self._exchanged(self.global_numbers, ghosts, lengths)
        return ghosts, {rank: numbers - first for rank, numbers in lent.items()}

    def _exchanged(
        self, values: Array, leaving: dict[int, Array], arriving: dict[int, Array]
    ) -> dict[int, Array]:
        """Send some rows to each neighbour, and return those that each has sent."""
        received = {
            rank: np.empty((len(rows), *values.shape[1:]), values.dtype)
            for rank, rows in arriving.items()
        }
        sent = {rank: np.ascontiguousarray(values[rows]) for rank, rows in leaving.items()}
        requests = [self.comm.Irecv(rows, rank, _TAG) for rank, rows in received.items()]
        requests += [self.comm.Isend(rows, rank, _TAG) for rank, rows in sent.items()]
        if requests:
            MPI.Request.Waitall(requests)
        return received


def global_numbers(index_map: Any) -> Array:
    """The global number of each owned and ghost entry."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
