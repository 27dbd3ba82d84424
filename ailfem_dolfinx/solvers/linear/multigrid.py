"""The preconditioner: one V-cycle over the adaptive hierarchy."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ... import tuning
from ...base.environment import direct_solver
from ...mesh.hierarchy import Hierarchy
from .constraints import Constraints
from .matrix import Workspace
from .patches import set_up_patches
from .without_mumps import set_up_other_factorisation

# A control of MUMPS, and one of its values.
_ORDERING = 7
_APPROXIMATE_MINIMUM_FILL = 2


def set_up_multigrid(
    workspace: Workspace,
    pc: PETSc.PC,
    matrix: PETSc.Mat,
    hierarchy: Hierarchy,
    coarser: PETSc.Mat | None = None,
    with_patches: bool = False,
    is_linear: bool = True,
    constraints: Constraints | None = None,
) -> None:
    """Make `pc` a V-cycle with Galerkin coarse matrices and symmetric Gauss-Seidel smoothing.

    `coarser` is the first of those matrices, if it is at hand. `with_patches` asks for the patch
    smoother instead, which has to know whether the matrix `is_linear`, as in `System`.
    `constraints` are those that have been imposed on the matrix.
    """
    block_size = matrix.getBlockSize()
    if not hierarchy or matrix.getSize()[0] <= tuning.COARSEST_SIZE:
        _set_up_coarsest(pc, matrix)
        return
    pc.setType("mg")
    pc.setMGLevels(len(hierarchy) + 1)
    for level in range(len(hierarchy), 0, -1):
        prolongation = workspace.own(hierarchy[level - 1].matrix(workspace.comm, block_size))
        if constraints is not None:
            prolongation, constraints = constraints.coarser(workspace, prolongation)
        pc.setMGInterpolation(level, prolongation)
        smoother = pc.getMGSmoother(level)
        smoother.setOperators(matrix)
        coarser = coarser or workspace.own(matrix.ptap(prolongation))
        is_top = level == len(hierarchy)
        if with_patches:
            smoother.setType("chebyshev")
            # Too low an estimate of the largest eigenvalue would make the cycle indefinite.
            with _option(smoother.getOptionsPrefix() + "ksp_chebyshev_esteig", "0,0.3,0,1.4"):
                smoother.setFromOptions()
            smoother.setTolerances(max_it=1)
            if is_top and not is_linear:
                set_up_patches(workspace, smoother.getPC(), coarser, prolongation)
            else:
                set_up_patches(workspace, smoother.getPC(), matrix, None)
        else:
            smoother.setType("richardson")
            # Below the top a second sweep is cheap, and makes up for the seams between ranks.
            smoother.setTolerances(max_it=1 if is_top else 2)
            smoother.getPC().setType("sor")
        matrix = coarser
        coarser = None
    coarsest = pc.getMGCoarseSolve()
    coarsest.setOperators(matrix)
    _set_up_coarsest(coarsest.getPC(), matrix)


def set_up_factorisation(pc: PETSc.PC, symmetric: bool, dimension: int) -> None:
    """Make `pc` a direct solver, for matrices on which the V-cycle fails."""
    if (solver := direct_solver()) != "mumps":
        set_up_other_factorisation(pc, solver)
        return
    pc.setType("cholesky" if symmetric else "lu")
    pc.setFactorSolverType("mumps")
    if dimension < 3:  # there, finding a nested dissection takes longer than the factors
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(_ORDERING, _APPROXIMATE_MINIMUM_FILL)


def _set_up_coarsest(pc: PETSc.PC, matrix: PETSc.Mat) -> None:
    if matrix.getSize()[0] > tuning.LARGEST_COARSE_FACTORISATION * matrix.getBlockSize():
        pc.setType("gamg")
    else:
        set_up_redundant(pc)


def set_up_redundant(pc: PETSc.PC, ordering: str = "nd") -> None:
    """Make `pc` PETSc's own factorisation, whole on each rank. It is the quickest to apply."""
    is_parallel = pc.getComm().size > 1
    prefix = pc.getOptionsPrefix() + "redundant_" * is_parallel
    pc.setType("redundant" if is_parallel else "lu")
    # Stiff terms spread the diagonal over many decades, and no pivot is too small then.
    with (
        _option(prefix + "pc_factor_zeropivot", 0),
        _option(prefix + "pc_factor_mat_ordering_type", ordering),
    ):
        pc.setFromOptions()
        pc.setUp()


@contextmanager
def _option(name: str, value: object) -> Iterator[None]:
    """Have an entry in PETSc's database, for a setting that petsc4py has no method for."""
    options = PETSc.Options()
    options[name] = value
    yield
    options.delValue(name)
