"""The cells' own matrices, and their sum as a PETSc matrix."""

import math
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...base import simplex
from ...base.parallel import Array, sent
from ...fem.discretisation import Discretisation
from ...forms.sampled_operator import SampledOperator, table
from ...mesh.nodes import Nodes
from .cell_loops import CellLoops
from .matrix import SHIFT, Workspace


def unknowns_of(nodes: Nodes, count: int, is_coupled: bool) -> Nodes:
    """The unknowns of `count` components at some nodes, in the cells of `cell_matrices`."""
    if count == 1:
        return nodes
    numbers = nodes.by_cell[:, :, None] * count + np.arange(count, dtype=np.int32)
    if is_coupled:
        return nodes.expanded(count, numbers.reshape(len(numbers), numbers.shape[1] * count))
    return nodes.expanded(count, np.concatenate(numbers.transpose(2, 0, 1)))


@np.errstate(all="ignore")  # the solver refuses a matrix that is not finite
def cell_matrices(discrete: Discretisation, operator: SampledOperator) -> Array:
    """The lower triangle of each cell's matrix, without boundary terms.

    If the components are not coupled, each has cells of its own, which follow each other.
    """
    assembler = discrete.assembler
    dimension = discrete.grid.dimension
    count = discrete.space.dofmap.bs
    nodes = discrete.space.dofmap.list.shape[1]

    def products(has_constant_diffusion: bool) -> Array:
        return table(dimension, discrete.forms.degree, operator.rule, has_constant_diffusion)

    def multiply(samples: Array, has_constant_diffusion: bool, out: Array | None = None) -> Array:
        diffusion = samples[:, : 1 if has_constant_diffusion else None, :-1]
        factors = np.hstack([diffusion.reshape(len(samples), -1), samples[:, :, -1]])
        return np.matmul(factors, products(has_constant_diffusion), out=out)

    per_component = 1 + math.comb(dimension + 1, 2)
    blocks = count * (count + 1) // 2 if operator.is_coupled else count
    matrices = np.empty((blocks, discrete.grid.cell_count, nodes * (nodes + 1) // 2))
    assert operator.samples.points is not None
    points = len(operator.samples.points)
    for chunk in assembler.chunks(4 * points * operator.samples.shape[0]):
        samples = assembler.sample(operator.samples, np.arange(chunk.start, chunk.stop))
        for i in range(count):
            own = samples[..., i * per_component : (i + 1) * per_component]
            multiply(own, operator.has_constant_diffusion, matrices[i, chunk])
            if (
                operator.has_constant_diffusion
                and operator.samples.straight
                and (bent := assembler.curved[chunk]).any()
            ):
                matrices[i, chunk][bent] = multiply(own[bent], False)
        if operator.is_coupled:
            masses = samples[..., count * per_component :].transpose(2, 0, 1)
            matrices[count:, chunk] = masses @ products(operator.has_constant_diffusion)[-points:]
    if not operator.is_coupled:
        return matrices.reshape(-1, matrices.shape[2])
    which, places = _interleaving(nodes, count)
    return np.ascontiguousarray(matrices[which, :, places].T)


@cache
def _interleaving(nodes: int, count: int) -> tuple[Array, Array]:
    """For each entry of a system's triangle, its block and its place in that block's triangle."""
    (a, b), (i, j) = np.divmod(np.tril_indices(nodes * count), count)
    high = np.maximum(i, j)
    blocks = np.where(i == j, i, count + high * (high - 1) // 2 + np.minimum(i, j))
    return blocks, a * (a + 1) // 2 + b


def on_linears(matrices: Array, dimension: int, degree: int, nodes: int) -> Array:
    """What the matrices on each cell's first nodes are for linear functions."""
    restriction = _restriction(dimension, degree, nodes)
    with np.errstate(all="ignore"):
        return matrices[:, : len(restriction)] @ restriction


@cache
def _restriction(dimension: int, degree: int, nodes: int) -> Array:
    hats = simplex.nodes(dimension, degree)
    (i, j) = np.tril_indices(nodes)
    (a, b) = np.tril_indices(dimension + 1)
    both = hats[i][:, a] * hats[j][:, b] + hats[j][:, a] * hats[i][:, b]
    return both * np.where(i == j, (1 + SHIFT) / 2, 1)[:, None]


class Numbering:
    """Numbers some nodes as the rows of a matrix.

    Args:
        nodes: All nodes.
        fixed: Whether each local node has a Dirichlet value. Its row stays empty.
        kept: Whether it gets a row; by default all do.

    Attributes:
        owned: This rank's rows, as an index into its nodes.
        numbers: The global row of each local node, or -1 if it is fixed or left out.
    """

    def __init__(self, nodes: Nodes, fixed: Array, kept: Array | None = None) -> None:
        self.comm = nodes.comm
        size = nodes.owned
        self.owned: Any = slice(size) if kept is None else np.flatnonzero(kept[:size])
        self.fixed = fixed[self.owned]
        self._ends = np.cumsum(self.comm.allgather(len(self.fixed)))
        self._first = int(self._ends[self.comm.rank]) - len(self.fixed)
        rows = np.zeros(nodes.count)
        rows[self.owned] = np.arange(1, 1 + len(self.fixed)) + self._first
        self.numbers = np.where(fixed, -1, nodes.copy_to_ghosts(rows).astype(np.int64) - 1)

    def summed(
        self,
        workspace: Workspace,
        loops: CellLoops,
        cells: Array,
        matrices: Array,
        block_size: int = 1,
    ) -> PETSc.Mat:
        """The sum of the leading blocks of cells' matrices, for cells with these nodes."""
        rows = len(self.fixed)
        if self.comm.size == 1:
            nodes = self.numbers.astype(np.int32).take(cells)
            csr = _indices(*loops.summed(nodes, matrices, np.zeros(1), rows, range(rows)))
        else:
            csr = self._blocks(loops, cells, matrices)
        size = (rows, int(self._ends[-1]))
        matrix = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=workspace.comm)
        matrix.setBlockSize(block_size)
        return workspace.own(matrix)

    def _blocks(self, loops: CellLoops, cells: Array, matrices: Array) -> tuple[Any, Any]:
        """This rank's rows, in its own columns and in the others'."""
        rows = len(self.fixed)
        width = cells.shape[1]
        seam = np.unique(np.flatnonzero(self._is_foreign(self.numbers).take(cells)) // width)
        at_seam = matrices[seam, : width * (width + 1) // 2]
        seam_numbers = self.numbers[cells[seam]]
        borrowed, more = self._borrowed(seam_numbers, at_seam)
        numbers = np.vstack([seam_numbers, borrowed])
        is_foreign = self._is_foreign(numbers)
        local = (numbers - self._first).astype(np.int32)
        foreign, place = np.unique(numbers[is_foreign], return_inverse=True)
        local[is_foreign] = rows + place
        starts, columns, values = loops.summed(
            local, at_seam, more, rows, range(rows, rows + len(foreign))
        )
        # The loops pass over any node outside the block, so foreign ones need no new number here.
        own = (self.numbers - self._first).astype(np.int32).take(cells)
        inner = loops.summed(
            np.vstack([own, local[len(seam) :]]), matrices, more, rows, range(rows)
        )
        return _indices(*inner), _indices(starts, foreign[columns - rows], values)

    def _is_foreign(self, numbers: Array) -> Array:
        return (numbers >= 0) & (
            (numbers < self._first) | (numbers >= self._first + len(self.fixed))
        )

    def _borrowed(self, numbers: Array, matrices: Array) -> list[Array]:
        """Lend cells to the ranks to whose rows they add. Returns those that this rank gets."""
        cells, places = np.nonzero(self._is_foreign(numbers))
        owners = np.searchsorted(self._ends, numbers[cells, places], side="right")
        lent, ranks = np.divmod(np.unique(cells * self.comm.size + owners), self.comm.size)
        return sent(self.comm, ranks, numbers[lent], matrices[lent])


def _indices(starts: Array, columns: Array, values: Array) -> Any:
    return np.asarray(starts, PETSc.IntType), np.asarray(columns, PETSc.IntType), values
