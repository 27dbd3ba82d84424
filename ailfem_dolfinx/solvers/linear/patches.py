"""A smoother for stretched cells and anisotropic diffusion: exact solves on overlapping patches.

Gauss-Seidel leaves errors that are smooth along strong couplings and rough across them. So the
vertices are merged along their strongest couplings, into lines, then sheets, and then blocks. A
patch holds all nodes in the cells around one such group.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ... import tuning
from ...base.parallel import Array
from .matrix import Workspace

# Couplings get a random factor up to this, which keeps equal ones from forming long chains.
_JITTER = 1.1


def set_up_patches(
    workspace: Workspace, pc: PETSc.PC, linear: PETSc.Mat, prolongation: PETSc.Mat | None
) -> None:
    """Make `pc` an additive Schwarz method on patches.

    Args:
        workspace: The owner of PETSc's objects.
        pc: It has its matrix.
        linear: The matrix of the linear functions on the same mesh.
        prolongation: The map from those to the nodes of a higher degree, if they have one.
    """
    first, last = pc.getOperators()[1].getOwnershipRange()
    start, stop = linear.getOwnershipRange()
    couplings = _as_scipy(linear)[:, start:stop]
    groups = _groups(couplings, tuning.NODES_PER_PATCH * (stop - start) / max(last - first, 1))
    nodes = np.arange(last - first)
    if prolongation is not None:
        entries = _as_scipy(prolongation).tocoo()
        # The vertices of other ranks count as one more group.
        is_own = (start <= entries.col) & (entries.col < stop)
        groups = np.append(groups, len(groups))[np.where(is_own, entries.col - start, -1)]
        lone = np.flatnonzero(np.bincount(entries.row, minlength=len(nodes)) == 0)
        nodes = np.append(entries.row, lone)
        groups = np.append(groups, np.full(len(lone), stop - start))
    members = _pattern(groups, nodes, (stop - start + 1, last - first)).tocsr()
    ends = np.unique(members.indptr)[1:-1]
    patches = np.split((first + members.indices).astype(PETSc.IntType), ends)
    pc.setType("asm")
    pc.setASMType(PETSc.PC.ASMType.BASIC)
    pc.setASMOverlap(0)
    sets = [workspace.own(PETSc.IS().createGeneral(p, PETSc.COMM_SELF)) for p in patches]
    pc.setASMLocalSubdomains(len(sets), sets)
    pc.setUp()
    for solver in pc.getASMSubKSP():
        solver.getPC().setType("cholesky")
        solver.getPC().setFactorOrdering("qmd")
        solver.getPC().setFactorPivot(zeropivot=0)


def _as_scipy(matrix: PETSc.Mat) -> Any:
    """This rank's rows."""
    from scipy.sparse import csr_array  # it takes long to load

    starts, columns, values = matrix.getValuesCSR()
    return csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def _pattern(rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
    """A sparse matrix with an entry at each of some places."""
    from scipy.sparse import coo_array

    return coo_array((np.ones(len(rows), np.float32), (rows, columns)), shape)


def _groups(matrix: Any, size: float) -> Array:
    """A number for each row, shared by strongly coupled rows up to about `size` of them."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    entries = matrix.tocoo()
    scales = np.abs(matrix.diagonal()) ** -0.5
    rows = entries.row
    columns = entries.col
    strengths = np.abs(entries.data) * scales[rows] * scales[columns]
    groups = np.arange(matrix.shape[0])
    chance = np.random.default_rng(0)
    while True:
        sizes = np.bincount(groups)
        is_open = (rows != columns) & (sizes[rows] + sizes[columns] <= size)
        graph = coo_array(
            (strengths[is_open], (rows[is_open], columns[is_open])), (len(sizes),) * 2
        )
        graph = graph.tocsr().tocoo()  # this sums the couplings of each two groups
        rows, columns, strengths = graph.row, graph.col, graph.data
        if len(rows) == 0:
            break
        jitter = _JITTER ** chance.random(len(sizes))
        merits = strengths * jitter[rows] * jitter[columns] / np.sqrt(sizes[rows] * sizes[columns])
        best = np.zeros(len(sizes))
        np.maximum.at(best, rows, merits)
        is_chosen = merits == best[rows]
        links = _pattern(rows[is_chosen], columns[is_chosen], graph.shape)
        merged = connected_components(links, directed=False)[1]
        groups, rows, columns = merged[groups], merged[rows], merged[columns]
    # Rows without couplings, such as the fixed ones, share one group.
    return np.where(np.bincount(groups)[groups] == 1, 0, groups)
