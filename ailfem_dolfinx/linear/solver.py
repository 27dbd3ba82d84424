"""Krylov solves with one matrix."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from ..discrete.discretisation import Discretisation
from ..discrete.hierarchy import Hierarchy
from ..errors import ConvergenceError, ProblemError
from ..forms.weak import Operator
from ..parallel import Array, Comm, largest, total
from ..timing import phase
from .matrix import Workspace
from .multigrid import set_up_multigrid

TIGHT = 1e-10
PetscOptions = Mapping[str, Any] | None
_MOST_ITERATIONS = 2000
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}
_prefixes = (f"ailfem{number}_" for number in itertools.count())


class LinearSolver:
    """Conjugate gradients with multigrid, for a symmetric positive definite matrix.

    Use it as a context manager; `set_up` supplies the matrix.

    Args:
        comm: The communicator.
        options: PETSc options. With them every solve is tight, and they have the last word.

    Attributes:
        iterations: The number of Krylov iterations so far.
    """

    def __init__(self, comm: Comm, options: PetscOptions = None) -> None:
        self.workspace = Workspace(comm)
        self.iterations = 0
        self._comm = comm
        self._options = {str(key).lstrip("-"): value for key, value in (options or {}).items()}

    def __enter__(self) -> "LinearSolver":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # An interrupt reaches the ranks at different places, where a collective call would hang.
        if kind is None or issubclass(kind, Exception | GeneratorExit):
            self.workspace.close()

    def assemble(self, level: Discretisation, operator: Operator) -> None:
        """Set up for one of the level's operators, at its current iterate."""
        self.workspace.close()
        dofmap = level.space.dofmap
        per_facet = len(dofmap.dof_layout.entity_closure_dofs(level.grid.dimension - 1, 0))

        @phase("matrix")
        def assembled(kind: Operator) -> PETSc.Mat:
            matrix = self.workspace.empty_matrix(
                dofmap.index_map, dofmap.bs, dofmap.list, per_facet, level.fixed_nodes
            )
            form = level.assembler.form(level.forms.operator(kind), level.space, level.space)
            assemble_matrix(matrix, form)
            matrix.assemble()
            return matrix

        if (
            operator in (Operator.JACOBIAN, Operator.ADJOINT)
            and not level.model.equation.has_energy
        ):
            matrices = [assembled(Operator.TANGENT), assembled(operator)]
        else:
            symmetric = (
                Operator.TANGENT if operator in (Operator.JACOBIAN, Operator.ADJOINT) else operator
            )
            matrices = [assembled(symmetric)]
        with phase("linear solver"):
            self.set_up(level.fixed_nodes, level.hierarchy, *matrices)

    def set_up(
        self,
        fixed: Array,
        hierarchy: Hierarchy,
        matrix: PETSc.Mat,
        unsymmetric: PETSc.Mat | None = None,
    ) -> None:
        """Take over a matrix from the workspace.

        With `unsymmetric`, that one is solved by GMRES and `matrix`, its symmetric part, serves
        the preconditioner.
        """
        own = self.workspace.own
        self._scale, self._diagonal = self.workspace.normalise(matrix, fixed)
        self._matrix, self._symmetric = matrix, unsymmetric is None
        if unsymmetric is not None:
            self.workspace.normalise(unsymmetric, fixed, self._scale)
        self._x, self._b = map(own, matrix.createVecs())
        self._ksp = ksp = own(PETSc.KSP().create(self._comm))
        self._prefix = next(_prefixes)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(matrix if unsymmetric is None else unsymmetric, matrix)
        ksp.setType("cg" if self._symmetric else "gmres")
        ksp.setTolerances(rtol=TIGHT, atol=0, max_it=_MOST_ITERATIONS)
        self._inexact = self._symmetric and not self._options
        self._least_eigenvalue = 1.0
        if self._inexact:
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setComputeSingularValues(True)
        if "pc_type" not in self._options:
            set_up_multigrid(self.workspace, ksp.getPC(), matrix, hierarchy)
        if self._options:
            self._apply_options()
        else:
            ksp.setUp()

    @phase("linear solver")
    def solve(self, rhs: Array, rtol: float = TIGHT, atol: float = math.inf) -> Array:
        """Solve until the error in the matrix's norm is below both tolerances."""
        size = self._load(rhs)
        if size == 0:
            return np.zeros_like(rhs)
        ksp = self._ksp
        if self._inexact:
            ksp.setConvergenceTest(_Tolerance(rtol, atol * math.sqrt(self._scale) / size))
        ksp.solve(self._b, self._x)
        self.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            raise ConvergenceError(
                f"The linear solver failed ({_REASONS.get(reason, reason)}). A direct one may do: "
                "petsc_options={'pc_type': 'lu', 'pc_factor_mat_solver_type': 'mumps'}."
            )
        if self._inexact and ksp.getIterationNumber() > 0:
            self._least_eigenvalue = min(
                self._least_eigenvalue, ksp.computeExtremeSingularValues()[1]
            )
        return self._x.array_r * (size / self._scale)

    def dual_norm(self, functional: Array) -> float:
        """Estimate a functional's dual norm with one cycle, allowing for the cycle's weakness."""
        if self._options:
            return math.sqrt(abs(self.dot(functional, self.solve(functional))))
        with phase("linear solver"):
            size = self._load(functional)
            self._ksp.getPC().apply(self._b, self._x)
            return size * math.sqrt(
                abs(self._b.dot(self._x)) / self._scale / self._least_eigenvalue
            )

    def apply(self, vector: Array) -> Array:
        """The matrix times a vector without Dirichlet values."""
        self._b.array[:] = vector
        self._matrix.mult(self._b, self._x)
        return self._x.array_r * self._scale

    def norm(self, vector: Array) -> float:
        """The norm that the matrix defines, of such a vector."""
        return math.sqrt(abs(self.dot(vector, self.apply(vector))))

    def noise(self, vector: Array) -> float:
        """How far rounding alone can move a vector in that norm."""
        return 4 * float(np.finfo(float).eps) * math.sqrt(self.dot(self._diagonal * vector, vector))

    def dot(self, first: Array, second: Array) -> float:
        """The global sum of products."""
        with np.errstate(all="ignore"):
            return total(self._comm, first @ second)

    def _load(self, rhs: Array) -> float:
        """Put the right-hand side, scaled to size one, into PETSc's vector."""
        size = largest(
            self._comm, np.abs(np.nan_to_num(rhs, nan=np.inf, posinf=np.inf, neginf=np.inf))
        )
        if not math.isfinite(size):
            raise ConvergenceError(
                "The residual is not finite: the nonlinearity overflows or is undefined at the "
                "iterate. Define it for negative u too (u * abs(u)**0.5 for u**1.5), rescale the "
                "unknown, or reach the data in smaller stages with initial=."
            )
        self._b.array[:] = rhs / size if size else 0
        return size

    def _apply_options(self) -> None:
        database = PETSc.Options(self._prefix)
        try:
            for key, value in self._options.items():
                database[key] = value
            self._ksp.setFromOptions()
            self._b.set(1)
            self._ksp.setUp()
            self._ksp.getPC().apply(self._b, self._x)  # nested solvers read their options late
            unused = [key for key in self._options if not database.used(self._prefix + key)]
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise ProblemError(f"PETSc refuses petsc_options={self._options}: {cause}") from None
        finally:
            for key in self._options:
                database.delValue(key)
        if unused:
            raise ProblemError(
                f"PETSc does not use the petsc_options {unused}. Check their spelling."
            )


class _Tolerance:
    """PETSc's own test stops at the looser of two tolerances; this one stops at the stricter."""

    def __init__(self, rtol: float, atol: float) -> None:
        self._rtol, self._atol = rtol, atol

    def __call__(self, _: PETSc.KSP, iteration: int, norm: float) -> int:
        reasons = PETSc.KSP.ConvergedReason
        if iteration == 0:
            self._target = max(min(self._rtol * norm, self._atol), TIGHT * norm)
        if not math.isfinite(norm):
            return reasons.DIVERGED_NANORINF
        return reasons.CONVERGED_RTOL if norm <= self._target else reasons.ITERATING
