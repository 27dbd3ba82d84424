"""The sequence of coarser linear spaces that multigrid runs over."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .. import simplex
from ..parallel import Array, Comm, Lookup, global_numbers
from .grid import Grid

# A level this small is solved directly, so nothing below it is kept.
COARSEST_SIZE = 1500
# Each kept level is this much larger than the one below, so a cycle costs linear time.
_LEAST_GROWTH = 2.0


@dataclass(frozen=True)
class Prolongation:
    """A map from a coarser space, as plain arrays: it holds no mesh and no communicator.

    Attributes:
        rows: This rank's rows, with global columns.
        columns_here: How many of the coarse nodes this rank owns.
    """

    rows: csr_array
    columns_here: int

    @staticmethod
    def from_weights(
        weights: Array, vertices: Array, vertex_map: Any, fixed: Array, fixed_vertices: Array
    ) -> "Prolongation":
        """The interpolation of linear functions, in which fixed and free nodes do not couple.

        Args:
            weights: For each owned fine node, its barycentric coordinates in a coarse cell.
            vertices: The local vertices of that cell.
            vertex_map: Their index map.
            fixed: Whether the fine node has a Dirichlet value.
            fixed_vertices: The same for each local vertex.
        """
        keep = (np.abs(weights) > 1e-12) & (fixed_vertices[vertices] == fixed[:, None])
        starts = np.append(0, np.cumsum(keep.sum(axis=1)))
        columns = global_numbers(vertex_map)[vertices[keep]]
        rows = csr_array((weights[keep], columns, starts), (len(weights), vertex_map.size_global))
        return Prolongation(rows, vertex_map.size_local)

    def after(self, comm: Comm, coarser: "Prolongation") -> "Prolongation":
        """The map that applies `coarser` first."""
        needed, columns = np.unique(self.rows.indices, return_inverse=True)
        compact = csr_array(
            (self.rows.data, columns, self.rows.indptr), (self.rows.shape[0], len(needed))
        )
        return Prolongation(compact @ _rows_of(comm, coarser.rows, needed), coarser.columns_here)


Hierarchy = tuple[Prolongation, ...]


def extended(comm: Comm, hierarchy: Hierarchy, newest: Prolongation) -> Hierarchy:
    """The hierarchy with one more mesh. The one before it stays only if it earns its cost."""
    previous_size = newest.rows.shape[1]
    if previous_size <= COARSEST_SIZE:
        return (newest,)
    if hierarchy and previous_size < _LEAST_GROWTH * hierarchy[-1].rows.shape[1]:
        return (*hierarchy[:-1], newest.after(comm, hierarchy[-1]))
    return (*hierarchy, newest)


def node_places(dofmap: Any) -> tuple[Array, Array]:
    """For each owned node, a cell that holds it and its place in that cell."""
    cells = dofmap.list
    position = np.empty(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, np.intp)
    position[cells.ravel()] = np.arange(cells.size)
    return np.divmod(position[: dofmap.index_map.size_local], cells.shape[1])


def from_linears(grid: Grid, degree: int, fixed_codes: list[int]) -> Prolongation:
    """The embedding of the linear functions in the space of a degree on the same grid."""
    dofmap = grid.space(degree).dofmap
    cells, places = node_places(dofmap)
    nodes = simplex.lagrange(grid.dimension, degree).basix_element.points
    return Prolongation.from_weights(
        simplex.barycentric(nodes)[places],
        grid.vertices.list[cells],
        grid.vertices.index_map,
        grid.nodes_on(dofmap, fixed_codes)[: len(cells)],
        grid.nodes_on(grid.vertices, fixed_codes),
    )


def _rows_of(comm: Comm, rows: csr_array, indices: Array) -> csr_array:
    """The rows with these global numbers, from whichever ranks hold them."""
    row_lookup = Lookup(comm, rows.shape[0], indices)
    lengths = row_lookup.get(np.diff(rows.indptr).astype(np.int64))
    firsts = row_lookup.get(rows.indptr[:-1].astype(np.int64) + (comm.exscan(rows.nnz) or 0))
    starts = np.append(0, np.cumsum(lengths))
    entries = Lookup(
        comm, rows.nnz, np.repeat(firsts - starts[:-1], lengths) + np.arange(starts[-1])
    )
    values, columns = entries.get(rows.data), entries.get(rows.indices.astype(np.int64))
    return csr_array((values, columns, starts), (len(indices), rows.shape[1]))
