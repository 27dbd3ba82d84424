"""The sequence of coarser linear spaces that multigrid runs over."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .. import tuning
from ..base import simplex
from ..base.parallel import Array, Comm
from .grid import Grid
from .nodes import Nodes


@dataclass(frozen=True)
class Prolongation:
    """A map from a coarser space, as plain arrays: it holds no mesh and no communicator.

    Attributes:
        starts, columns, weights: This rank's rows, compressed, with global columns.
        coarse_nodes: How many of them this rank owns, and how many there are.
    """

    starts: Array
    columns: Array
    weights: Array
    coarse_nodes: tuple[int, int]

    @staticmethod
    def from_weights(
        weights: Array, vertices: Array, all_vertices: Nodes, fixed: Array, fixed_vertices: Array
    ) -> "Prolongation":
        """The interpolation of linear functions, in which fixed and free nodes do not couple.

        Args:
            weights: For each owned fine node, its barycentric coordinates in a coarse cell.
            vertices: The local vertices of that cell.
            all_vertices: Those of the coarse grid.
            fixed: Whether the fine node has a Dirichlet value.
            fixed_vertices: The same for each local vertex.
        """
        keep = (np.abs(weights) > 1e-12) & (fixed_vertices.take(vertices) == fixed[:, None])
        starts = np.zeros(len(keep) + 1, PETSc.IntType)
        entries = np.flatnonzero(keep)
        starts[1:] = np.cumsum(keep, dtype=starts.dtype)[keep.shape[1] - 1 :: keep.shape[1]]
        columns = all_vertices.global_numbers.astype(starts.dtype).take(vertices.take(entries))
        sizes = all_vertices.owned, all_vertices.global_count
        return Prolongation(starts, columns, weights.take(entries), sizes)

    def matrix(self, comm: Comm, block_size: int = 1) -> PETSc.Mat:
        """The prolongation as a matrix, alike for each component. The caller destroys it."""
        starts = self.starts
        columns = self.columns
        weights = self.weights
        if block_size > 1:
            lengths = np.diff(starts).repeat(block_size)
            firsts = starts[:-1].repeat(block_size)
            starts = np.append(0, np.cumsum(lengths))
            entries = np.arange(starts[-1]) + (firsts - starts[:-1]).repeat(lengths)
            components = (np.arange(len(lengths)) % block_size).repeat(lengths)
            columns = columns[entries] * block_size + components
            weights = weights[entries]
        sizes = (len(starts) - 1, None), tuple(n * block_size for n in self.coarse_nodes)
        csr = np.asarray(starts, PETSc.IntType), np.asarray(columns, PETSc.IntType), weights
        return PETSc.Mat().createAIJ(sizes, block_size, csr=csr, comm=comm)

    def after(self, comm: Comm, coarser: "Prolongation") -> "Prolongation":
        """The map that applies `coarser` first."""
        matrices = [self.matrix(comm), coarser.matrix(comm)]
        matrices.append(matrices[0].matMult(matrices[1]))
        starts, columns, weights = matrices[2].getValuesCSR()
        for matrix in reversed(matrices):
            matrix.destroy()
        return Prolongation(starts, columns, weights, coarser.coarse_nodes)


Hierarchy = tuple[Prolongation, ...]


def extended(comm: Comm, hierarchy: Hierarchy, newest: Prolongation) -> Hierarchy:
    """The hierarchy with one more mesh. The one before it stays only if it earns its cost."""
    previous_size = newest.coarse_nodes[1]
    if previous_size <= tuning.COARSEST_SIZE:
        return (newest,)
    if hierarchy and previous_size < tuning.LEAST_MULTIGRID_GROWTH * hierarchy[-1].coarse_nodes[1]:
        return (*hierarchy[:-1], newest.after(comm, hierarchy[-1]))
    return (*hierarchy, newest)


def from_linears(
    grid: Grid, degree: int, fixed: Array, fixed_vertices: Array, chosen: Array | slice
) -> Prolongation:
    """The linear functions at some owned nodes of the space of a degree on the same grid."""
    nodes = grid.nodes(degree)
    cells, places = nodes.holders(chosen)
    return Prolongation.from_weights(
        simplex.nodes(grid.dimension, degree).take(places, 0),
        grid.nodes(1).by_cell.take(cells, 0),
        grid.nodes(1),
        fixed[: nodes.owned][chosen],
        fixed_vertices,
    )
