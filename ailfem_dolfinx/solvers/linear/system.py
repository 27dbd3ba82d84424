"""Assembles a level's operator, in the cheapest way that it allows."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ... import tuning
from ...base.parallel import Array, largest
from ...base.timing import phase
from ...fem.discretisation import Discretisation
from ...forms.weak import Operator
from ...jit.kernel import Kernel
from ...mesh.hierarchy import Hierarchy, from_linears
from .cell_loops import MOST_ENTRIES, CellLoops
from .cell_matrices import Numbering, cell_matrices, on_linears
from .condensation import Condensation
from .matrix import Workspace


@dataclass(frozen=True)
class System:
    """A symmetric matrix, with what its solver needs.

    Attributes:
        fixed: Whether each of its nodes has a Dirichlet value.
        hierarchy: The prolongations that lead up to its nodes.
        coarser: Its restriction by the last of them and that one's fixed nodes, if it is at hand.
        condensation: What leads from all nodes to the matrix's, if some are eliminated.
        is_linear: Whether its nodes are the mesh's vertices.
        is_hard: Whether Gauss-Seidel is known to be too weak a smoother for it.
    """

    matrix: PETSc.Mat
    fixed: Array
    hierarchy: Hierarchy
    coarser: tuple[PETSc.Mat, Array] | None = None
    condensation: Condensation | None = None
    is_linear: bool = False
    is_hard: bool = False


@phase("matrix")
def symmetric_system(
    workspace: Workspace, discrete: Discretisation, operator: Operator, may_condense: bool
) -> System:
    """The assembled system of a symmetric operator at the current iterate."""
    grid = discrete.grid
    dofmap = discrete.space.dofmap
    degree = discrete.forms.degree
    sampled = discrete.forms.sampled_operator(operator)
    nodes = dofmap.list.shape[1]
    if sampled is None or largest(grid.comm, grid.cell_count) * nodes**2 > MOST_ENTRIES:
        matrix = _by_forms(workspace, discrete, operator)
        return System(
            matrix, discrete.fixed_nodes, _hierarchy(discrete, matrix), is_linear=degree == 1
        )
    loops = CellLoops(grid.comm)
    matrices = cell_matrices(discrete, sampled)
    condensation = None
    outer = nodes - len(dofmap.dof_layout.entity_dofs(grid.dimension, 0))
    if may_condense and grid.dimension > 1 and nodes - outer >= tuning.LEAST_INNER_SHARE * outer:
        condensation = Condensation(loops, discrete.nodes, discrete.fixed_nodes, matrices, outer)
        if not condensation.is_sound:
            matrices = cell_matrices(discrete, sampled)
            condensation = None
    if condensation is None:
        numbering = Numbering(discrete.nodes, discrete.fixed_nodes)
        outer = nodes
    else:
        numbering = condensation.numbering
    matrix = numbering.summed(workspace, loops, dofmap.list[:, :outer], matrices)
    hierarchy = _hierarchy(discrete, matrix, numbering.owned)
    coarser = None
    if sampled.on_boundary is not None:
        rows = PETSc.LGMap().create(numbering.numbers.astype(PETSc.IntType), comm=grid.comm)
        matrix.setLGMap(workspace.own(rows), rows)
        _add(matrix, discrete, sampled.on_boundary)
    elif degree > 1 and hierarchy:
        vertices = Numbering(grid.vertices, discrete.fixed_vertices)
        linear = on_linears(matrices, grid.dimension, degree, outer)
        coarser = vertices.summed(workspace, loops, grid.vertices.by_cell, linear), vertices.fixed
    return System(matrix, numbering.fixed, hierarchy, coarser, condensation, degree == 1)


@phase("matrix")
def whole_matrix(workspace: Workspace, discrete: Discretisation, operator: Operator) -> PETSc.Mat:
    """The matrix of any operator, on all nodes."""
    return _by_forms(workspace, discrete, operator)


def _by_forms(workspace: Workspace, discrete: Discretisation, operator: Operator) -> PETSc.Mat:
    dofmap = discrete.space.dofmap
    per_facet = len(dofmap.dof_layout.entity_closure_dofs(discrete.grid.dimension - 1, 0))
    matrix = workspace.empty_matrix(discrete.nodes, dofmap.bs, per_facet, discrete.fixed_nodes)
    _add(matrix, discrete, discrete.forms.operator(operator))
    return matrix


def _add(matrix: PETSc.Mat, discrete: Discretisation, kernel: Kernel) -> None:
    from dolfinx.fem.petsc import assemble_matrix  # it takes long to load

    for form in discrete.assembler.forms(kernel, discrete.space, discrete.space):
        assemble_matrix(matrix, form)
    matrix.assemble()


def _hierarchy(
    discrete: Discretisation, matrix: PETSc.Mat, nodes: Array | slice = np.s_[:]
) -> Hierarchy:
    """The prolongations up to some of the level's nodes; none if these are few."""
    if matrix.getSize()[0] <= tuning.COARSEST_SIZE:
        return ()
    if discrete.forms.degree == 1:
        return discrete.state.hierarchy
    fixed = discrete.fixed_nodes, discrete.fixed_vertices
    top = from_linears(discrete.grid, discrete.forms.degree, *fixed, nodes)
    return (*discrete.state.hierarchy, top)
