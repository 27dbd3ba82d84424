"""Rows that are held or tied after assembly: Dirichlet values of some components, and conductors.

Assembly and the prolongations know only the nodes at which all components are fixed. Here each row
has a *label*. The rows of a conductor are summed into one of them, its *master*. The others, like
the fixed ones, keep only their diagonal.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...base.parallel import Array, Comm, RowAccess, reduced
from ...fem.discretisation import FIXED, FREE
from .matrix import Workspace


class Constraints:
    """The labels of a matrix's rows on this rank.

    Args:
        comm: The ranks.
        labels: `FREE`, `FIXED`, or the number of a conductor, which counts from zero.
        masters: The global row of each conductor's master; by default its first row.

    Attributes:
        is_idle: Whether a row is fixed, or has been summed into its master.
    """

    def __init__(self, comm: Comm, labels: Array, masters: Array | None = None) -> None:
        self._comm = comm
        self._labels = labels
        self._first = comm.exscan(len(labels)) or 0
        self._tied = np.flatnonzero(labels >= 0)
        if masters is None:
            firsts = np.full(int(reduced(comm, labels.max(initial=-1), MPI.MAX)) + 1, np.inf)
            np.minimum.at(firsts, labels[self._tied], self._first + self._tied)
            firsts = reduced(comm, firsts, MPI.MIN)  # another component's conductor has no rows
            masters = np.where(np.isfinite(firsts), firsts, -1).astype(np.int64)
        self._masters = masters
        local = masters - self._first
        self._own = np.flatnonzero((local >= 0) & (local < len(labels)))
        self._own_rows = local[self._own]
        self.is_idle = labels != FREE
        self.is_idle[self._own_rows] = False

    def imposed(self, workspace: Workspace, matrix: PETSc.Mat) -> PETSc.Mat:
        """The matrix for the functions that keep the constraints. It may change the given one."""
        rows = self._first + np.flatnonzero(self._labels == FIXED)
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 0.0)
        if len(self._masters) == 0:
            return matrix
        own = self._first + np.arange(len(self._labels))
        # The explicit zeros leave room on the diagonal.
        entries = (
            np.append(own, own[self._tied]),
            np.append(own, self._masters[self._labels[self._tied]]),
            np.append(self._labels < 0, np.ones(len(self._tied))),
        )
        return workspace.own(matrix.ptap(workspace.summed(matrix, *entries)))

    def collected(self, functional: Array) -> Array:
        """In place, sum a functional's entries into the masters, and clear the idle ones."""
        if len(self._masters):
            sums = np.bincount(self._labels[self._tied], functional[self._tied], len(self._masters))
            functional[self._own_rows] = reduced(self._comm, sums)[self._own]
        functional[self.is_idle] = 0
        return functional

    def spread(self, function: Array) -> Array:
        """In place, give each row of a conductor its master's value, and the fixed rows zero."""
        function[self.is_idle] = 0
        if len(self._masters):
            values = np.zeros(len(self._masters))
            values[self._own] = function[self._own_rows]
            function[self._tied] = reduced(self._comm, values)[self._labels[self._tied]]
        return function

    def coarser(
        self, workspace: Workspace, prolongation: PETSc.Mat
    ) -> tuple[PETSc.Mat, "Constraints"]:
        """A prolongation to these rows that keeps the constraints, and those of its columns.

        A node on a facet is interpolated from that facet's vertices alone, so they share its label.
        """
        comm = self._comm
        starts, columns, weights = prolongation.getValuesCSR()
        rows = np.repeat(np.arange(len(self._labels)), np.diff(starts))
        first, last = prolongation.getOwnershipRangeColumn()
        is_labelled = (self._labels != FREE)[rows]
        access = RowAccess(comm, last - first, columns[is_labelled])
        labels = access.put(self._labels[rows[is_labelled]] - FREE) + FREE

        masters = np.full(len(self._masters), -1.0)
        for conductor, row in zip(self._own, self._own_rows, strict=True):
            # A coarse node that the master coincides with would have no other fine node.
            masters[conductor] = columns[
                starts[row] + weights[starts[row] : starts[row + 1]].argmax()
            ]
        coarse = Constraints(comm, labels, reduced(comm, masters, MPI.MAX).astype(np.int64))

        is_foreign = (columns < first) | (columns >= last)
        at_columns = np.empty(len(columns), labels.dtype)
        at_columns[~is_foreign] = labels[columns[~is_foreign] - first]
        at_columns[is_foreign] = RowAccess(comm, last - first, columns[is_foreign]).get(labels)
        tied = np.flatnonzero(at_columns >= 0)
        targets = columns.astype(np.int64)
        targets[tied] = coarse._masters[at_columns[tied]]
        # Idle rows and columns keep to themselves, so that the coarse matrix stays regular.
        is_idle = self.is_idle[rows]
        is_kept = np.where(
            is_idle, (at_columns == FIXED) | (targets != columns), at_columns != FIXED
        )
        targets = np.where(is_idle, columns, targets)
        entries = self._first + rows[is_kept], targets[is_kept], weights[is_kept]
        return workspace.summed(prolongation, *entries), coarse
