"""Splits the nodes on joints, so that functions can jump there. The mesh itself stays whole.

The cells around a node fall into *sectors*, which are connected through facets that are no joint.
Each sector gets a node of its own. So a node where a joint ends stays one, and a node where three
joints meet becomes three.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from ..base.connectivity import least_connected
from ..base.parallel import Array, Comm, RowAccess
from .nodes import Nodes


def split(nodes: Nodes, facets: Nodes, joints: Array) -> Nodes:
    """Nodes with one copy for each sector, and with their `twins`.

    Args:
        nodes: Those of a continuous space.
        facets: The mesh's facets.
        joints: The pairs (cell, local facet) on joints.
    """
    comm = nodes.comm
    whole = nodes.global_numbers
    is_on_joint = nodes.touching(joints)
    near = np.flatnonzero(nodes.in_cells(is_on_joint))
    rows, places = np.nonzero(is_on_joint[nodes.by_cell[near]])
    cells = near[rows]
    numbers = whole[nodes.by_cell[cells, places]]

    facet_numbers = facets.global_numbers
    links = facet_numbers[facets.by_cell[near]]
    links[np.searchsorted(near, joints[:, 0]), joints[:, 1]] = -1
    holds = (nodes.on_facets[:, :, None] == np.arange(nodes.by_cell.shape[1])).any(axis=1)
    links = np.where(holds[:, places].T, links[rows], -1)

    access = RowAccess(comm, nodes.owned, numbers)
    sent = (numbers, links, np.full(len(cells), comm.rank))
    numbering = _Numbering(comm, nodes.owned, *map(access.to_owners, sent))
    renumbered = numbering.shifted(whole)
    at_near = renumbered[nodes.by_cell[near]]
    at_near[rows, places] = access.from_owners(numbering.answers)

    on_joint = np.searchsorted(near, joints[:, :1]), nodes.on_facets[joints[:, 1]]
    order = np.argsort(whole[nodes.by_cell[near][on_joint]], axis=1)  # both sides agree on it
    own = np.take_along_axis(at_near[on_joint], order, axis=1)
    twins = np.empty_like(own)
    across = _across(facets, facet_numbers[facets.by_cell[joints[:, 0], joints[:, 1]]], own)
    np.put_along_axis(twins, order, across, axis=1)

    first, last = numbering.starts[comm.rank : comm.rank + 2]
    needed = np.concatenate([renumbered[nodes.owned :], at_near.ravel(), twins.ravel()])
    ghosts = np.unique(needed[(needed < first) | (needed >= last)])

    def local(numbers: Array) -> Array:
        is_own = (first <= numbers) & (numbers < last)
        found = np.where(is_own, numbers - first, last - first + ghosts.searchsorted(numbers))
        return found.astype(np.int32)

    by_cell = local(renumbered).take(nodes.by_cell)
    by_cell[near] = local(at_near)
    owners = (np.searchsorted(numbering.starts, ghosts, side="right") - 1).astype(np.int32)
    index_map = IndexMap(comm, int(last - first), ghosts, owners, 1)
    return Nodes(index_map, by_cell, nodes.on_facets, local(twins))


class _Numbering:
    """Numbers the sectors around this rank's nodes. Each rank's new nodes follow its old ones.

    Args:
        comm: The ranks.
        owned: How many nodes this rank has owned so far.
        numbers: The global number of a node, once for each cell that holds it.
        links: The facets of that cell that hold the node and are no joint; -1 for the others.
        ranks: The rank of that cell.

    Attributes:
        starts: Each rank's first new number, and the count of all nodes.
        answers: The new number for each of `numbers`.
    """

    def __init__(self, comm: Comm, owned: int, numbers: Array, links: Array, ranks: Array) -> None:
        sectors = _sectors(numbers, links)
        # A node's owner has to hold one of its cells. The old number stays with its owner.
        order = np.lexsort((ranks, ranks != comm.rank))
        leaders = order[np.sort(np.unique(sectors[order], return_index=True)[1])]
        added = np.delete(leaders, np.unique(numbers[leaders], return_index=True)[1])
        added = added[np.argsort(ranks[added], kind="stable")]
        owners = ranks[added]

        counts = np.bincount(owners, minlength=comm.size)
        up_to_here = counts.copy()
        comm.Scan(MPI.IN_PLACE, up_to_here)
        totals = counts.copy()
        comm.Allreduce(MPI.IN_PLACE, totals)
        sizes = np.array(comm.allgather(owned))
        self._old_starts = np.append(0, np.cumsum(sizes))
        self.starts = np.append(0, np.cumsum(sizes + totals))

        by_sector = self.shifted(numbers)
        firsts = self.starts[:-1] + sizes + up_to_here - np.cumsum(counts)
        by_sector[sectors[added]] = firsts[owners] + np.arange(len(added))
        self.answers = by_sector[sectors]

    def shifted(self, numbers: Array) -> Array:
        """The new numbers of old nodes."""
        owners = np.searchsorted(self._old_starts, numbers, side="right") - 1
        return numbers + (self.starts - self._old_starts)[owners]


def _sectors(numbers: Array, links: Array) -> Array:
    """For each pair of a node and a cell, the first pair of its sector."""
    pairs, columns = np.nonzero(links >= 0)
    facets = links[pairs, columns]
    order = np.lexsort((facets, numbers[pairs]))
    pairs = pairs[order]
    is_shared = (np.diff(facets[order]) == 0) & (np.diff(numbers[pairs]) == 0)
    return least_connected(len(numbers), pairs[:-1][is_shared], pairs[1:][is_shared])


def _across(facets: Nodes, numbers: Array, rows: Array) -> Array:
    """For each side of some inner facets, given by their global numbers, the other side's row."""
    access = RowAccess(facets.comm, facets.owned, numbers)
    both = np.argsort(access.to_owners(numbers)).reshape(-1, 2)
    arrived = access.to_owners(rows)
    arrived[both] = arrived[both[:, ::-1]]
    return access.from_owners(arrived)
