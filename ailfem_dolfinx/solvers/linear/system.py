"""Assembles a level's operator, in the cheapest way that it allows."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ... import tuning
from ...base.parallel import Array, largest
from ...base.timing import phase
from ...fem.contact import Contact
from ...fem.discretisation import Discretisation
from ...forms.weak import Operator
from ...jit.kernel import Kernel
from ...mesh.hierarchy import Hierarchy, from_linears
from .cell_loops import MOST_ENTRIES, CellLoops
from .cell_matrices import Numbering, cell_matrices, on_linears, unknowns_of
from .condensation import Condensation
from .matrix import Workspace


@dataclass(frozen=True)
class System:
    """A symmetric matrix, with what its solver needs.

    Attributes:
        fixed: Whether each of its rows on this rank belongs to one of the `fixed_nodes`.
        hierarchy: The prolongations that lead up to its nodes.
        coarser: Its restriction by the last of them and that one's fixed rows, if it is at hand.
        condensation: What leads from all nodes to the matrix's, if some are eliminated.
        is_linear: Whether its nodes are the mesh's vertices.
        is_hard: Whether Gauss-Seidel is known to be too weak a smoother for it.
        labels: The labels of its rows, as in `Constraints`; None if all are free.
    """

    matrix: PETSc.Mat
    fixed: Array
    hierarchy: Hierarchy
    coarser: tuple[PETSc.Mat, Array] | None = None
    condensation: Condensation | None = None
    is_linear: bool = False
    is_hard: bool = False
    labels: Array | None = None


@phase("matrix")
def symmetric_system(
    workspace: Workspace, discrete: Discretisation, operator: Operator, may_condense: bool
) -> System:
    """The assembled system of a symmetric operator at the current iterate."""
    grid = discrete.grid
    dofmap = discrete.space.dofmap
    degree = discrete.forms.degree
    count = dofmap.bs
    sampled = discrete.forms.sampled_operator(operator)
    nodes = dofmap.list.shape[1]
    fixed = discrete.fixed_nodes.repeat(count)
    labels = None if discrete.labels is None else discrete.labels.ravel()
    if sampled is None or largest(grid.comm, grid.cell_count) * (count * nodes) ** 2 > MOST_ENTRIES:
        matrix = _by_forms(workspace, discrete, operator)
        rows = np.s_[: discrete.nodes.owned * count]
        hierarchy = _hierarchy(discrete, matrix)
        labels = None if labels is None else labels[rows]
        return System(matrix, fixed[rows], hierarchy, is_linear=degree == 1, labels=labels)
    loops = CellLoops(grid.comm)
    unknowns = unknowns_of(discrete.nodes, count, sampled.is_coupled)
    width = unknowns.by_cell.shape[1]
    matrices = cell_matrices(discrete, sampled)
    condensation = None
    outer = width - width // nodes * len(dofmap.dof_layout.entity_dofs(grid.dimension, 0))
    if may_condense and grid.dimension > 1 and width - outer >= tuning.LEAST_INNER_SHARE * outer:
        condensation = Condensation(loops, unknowns, fixed, matrices, outer)
        if not condensation.is_sound:
            matrices = cell_matrices(discrete, sampled)
            condensation = None
    if condensation is None:
        numbering = Numbering(unknowns, fixed)
        outer = width
    else:
        numbering = condensation.numbering
    matrix = numbering.summed(workspace, loops, unknowns.by_cell[:, :outer], matrices, count)
    kept = np.s_[:] if condensation is None else numbering.owned[::count] // count
    hierarchy = _hierarchy(discrete, matrix, kept)
    coarser = None
    if sampled.on_boundary is not None:
        blocks = (numbering.numbers[::count] // count).astype(PETSc.IntType)
        by_node = workspace.own(PETSc.LGMap().create(blocks, count, grid.comm))
        matrix.setLGMap(by_node, by_node)
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)  # of uncoupled components
        _add(matrix, discrete, sampled.on_boundary)
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, False)
    elif (
        degree > 1 and hierarchy and labels is None and not (sampled.is_coupled or grid.has_joints)
    ):
        linears = unknowns_of(grid.nodes(1), count, is_coupled=False)
        vertices = Numbering(linears, discrete.fixed_vertices.repeat(count))
        linear = on_linears(matrices, grid.dimension, degree, outer)
        coarser = vertices.summed(workspace, loops, linears.by_cell, linear, count), vertices.fixed
    add_contact(workspace, matrix, discrete.contact, numbering.numbers.reshape(-1, count))
    labels = None if labels is None else labels[numbering.owned]
    return System(
        matrix, numbering.fixed, hierarchy, coarser, condensation, degree == 1, labels=labels
    )


@phase("matrix")
def whole_matrix(workspace: Workspace, discrete: Discretisation, operator: Operator) -> PETSc.Mat:
    """The matrix of any operator, on all nodes."""
    return _by_forms(workspace, discrete, operator)


def _by_forms(workspace: Workspace, discrete: Discretisation, operator: Operator) -> PETSc.Mat:
    dofmap = discrete.space.dofmap
    per_facet = len(dofmap.dof_layout.entity_closure_dofs(discrete.grid.dimension - 1, 0))
    matrix = workspace.empty_matrix(discrete.nodes, dofmap.bs, per_facet, discrete.fixed_nodes)
    _add(matrix, discrete, discrete.forms.operator(operator))
    if discrete.contact is not None and operator is not Operator.MASS:
        rows = discrete.nodes.global_numbers[:, None] * dofmap.bs + np.arange(dofmap.bs)
        rows[discrete.fixed_nodes] = -1
        add_contact(workspace, matrix, discrete.contact, rows)
    return matrix


def add_contact(
    workspace: Workspace, matrix: PETSc.Mat, contact: Contact | None, rows: Array
) -> None:
    """Add a contact term, given the global row of each local node and component, or -1."""
    if contact is None:
        return
    both = rows[np.hstack([contact.own, contact.twins])].transpose(0, 2, 1)
    values = np.kron([[1, -1], [-1, 1]], contact.matrices)
    first, second = np.broadcast_arrays(both[..., None], both[..., None, :])
    matrix.axpy(1.0, workspace.summed(matrix, first, second, values))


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
