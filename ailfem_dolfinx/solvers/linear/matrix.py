"""PETSc matrices with a lifetime."""

from typing import Any, TypeVar

import numpy as np
from petsc4py import PETSc

from ...base.errors import ConvergenceError
from ...base.parallel import Array, Comm, reduced
from ...mesh.nodes import Nodes

T = TypeVar("T")
# Added to the diagonal: a huge reaction at one point can round a cell's block to a singular one.
SHIFT = 1e-14


class Workspace:
    """Owns PETSc objects, and destroys them on all ranks at once while their mesh still lives."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self._objects: list[Any] = []

    def own(self, petsc_object: T) -> T:
        """Destroy this object on `close`."""
        self._objects.append(petsc_object)
        return petsc_object

    def close(self) -> None:
        """Destroy everything."""
        while self._objects:
            self._objects.pop().destroy()
        PETSc.garbage_cleanup(self.comm)

    def empty_matrix(
        self, nodes: Nodes, block_size: int, per_facet: int, fixed: Array
    ) -> PETSc.Mat:
        """A matrix for cell-wise assembly that ignores the rows and columns of fixed nodes.

        Room comes from a bound on the rows' lengths, which is cheaper than a sparsity pattern.

        Args:
            nodes: Those of the space.
            block_size: The unknowns for each node.
            per_facet: How many nodes two cells with a common facet share.
            fixed: Whether each local node has a Dirichlet value.
        """
        owned = nodes.owned
        count = nodes.count
        cells = nodes.by_cell
        patches = np.zeros((count, 2))
        patches[:, 0] = np.bincount(cells.ravel(), minlength=count)
        if count > owned:
            patches[cells[cells.max(axis=1) >= owned], 1] = 1
        patch_size, near_ghost = nodes.add_to_owners(patches)[:owned].T
        room = per_facet + patch_size * (cells.shape[1] - per_facet)
        on_rank = np.minimum(room, owned) * block_size
        off_rank = np.minimum(room * (near_ghost > 0), nodes.global_count - owned) * block_size

        size = (owned * block_size, nodes.global_count * block_size)
        matrix = self.own(PETSc.Mat().create(self.comm))
        matrix.setSizes((size, size), block_size)
        matrix.setType("aij")
        matrix.setPreallocationNNZ(
            [n.astype(PETSc.IntType).repeat(block_size) for n in (on_rank, off_rank)]
        )
        # The bound fails only where cells touch in no more than a vertex or an edge.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        numbers = np.where(fixed, -1, nodes.global_numbers).astype(PETSc.IntType)
        numbering = self.own(PETSc.LGMap().create(numbers, block_size, self.comm))
        matrix.setLGMap(numbering, numbering)
        rows = (
            np.flatnonzero(fixed[:owned].repeat(block_size))
            + nodes.index_map.local_range[0] * block_size
        )
        if len(rows):
            rows = rows.astype(PETSc.IntType)[:, None]
            matrix.setValuesRCV(rows, rows, np.zeros(rows.shape), PETSc.InsertMode.ADD)
        return matrix

    def summed(self, like: PETSc.Mat, rows: Array, columns: Array, values: Array) -> PETSc.Mat:
        """A matrix of the shape of another, from entries that add up. Negative places are none."""
        matrix = self.own(PETSc.Mat().create(self.comm))
        matrix.setSizes(like.getSizes(), like.getBlockSizes())
        matrix.setType("aij")
        matrix.setPreallocationCOO(*(np.ravel(n).astype(PETSc.IntType) for n in (rows, columns)))
        matrix.setValuesCOO(np.ravel(values).astype(float))
        return matrix

    def normalise(
        self, matrix: PETSc.Mat, fixed: Array, scale: float | None = None
    ) -> tuple[float, Array]:
        """Finish a matrix: divide it by its typical diagonal entry, and put ones in fixed rows.

        PETSc's tests for zero pivots are absolute, so the user's units must not reach them.
        `fixed` has a flag for each row. With a given `scale`, the matrix need not be definite.

        Returns:
            The divisor and the former diagonal.
        """
        matrix.assemble()
        vector = self.own(matrix.getDiagonal())
        diagonal = vector.array_r.copy()
        free = ~fixed
        with np.errstate(all="ignore"):
            sizes = diagonal[free] if scale is None else np.abs(diagonal[free]) + scale
            logarithms, count = reduced(self.comm, [np.log(sizes).sum(), free.sum()])
        if not np.isfinite(logarithms):
            raise ConvergenceError(
                "The matrix is not positive definite, or not finite. Check the coefficients, and "
                "rescale the unknown if the nonlinearity overflows."
            )
        scale = scale or float(np.exp(logarithms / max(count, 1)))
        matrix.scale(1 / scale)
        vector.array[:] = np.where(free, diagonal / scale * (1 + SHIFT), 1)
        matrix.setDiagonal(vector)
        return scale, diagonal
