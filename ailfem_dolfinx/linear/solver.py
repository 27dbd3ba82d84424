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
from .differences import KEPT_SHIFT, in_differences, sums_to_zero
from .matrix import SHIFT, Workspace
from .multigrid import set_up_factorisation, set_up_multigrid

TIGHT = 1e-10
PetscOptions = Mapping[str, Any] | None
_MOST_ITERATIONS, _BEFORE_FACTORISING = 2000, 80
# By dimension, the most unknowns for which a factorisation stands in for a failing multigrid.
LARGEST_FACTORISED = {1: 10**7, 2: 3 * 10**6, 3: 2 * 10**5}
# Rounding pins the solution if it takes this share of some update.
_PINNED = 0.02
# The squares of smaller norms lose their digits.
_UNDERFLOW = 1e-140
REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}
_prefixes = (f"ailfem{number}_" for number in itertools.count())


class LinearSolver:
    """Conjugate gradients with multigrid, for a symmetric positive definite matrix.

    Use it as a context manager; `set_up` supplies the matrix.

    Args:
        comm: The communicator.
        options: PETSc options. With them every solve is tight, and they have the last word.

    Attributes:
        iterations: The number of Krylov iterations so far.
        is_reliable: False if the contrast is so high that solutions may be far too small.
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

    def assemble(self, discrete: Discretisation, operator: Operator) -> None:
        """Set up for one of the level's operators, at its current iterate."""
        self.workspace.close()
        is_whole = operator in (Operator.JACOBIAN, Operator.ADJOINT)
        matrices = [self._assembled(discrete, Operator.TANGENT if is_whole else operator)]
        if is_whole and not discrete.setup.equation.has_energy:
            matrices.append(self._assembled(discrete, operator))
        with phase("linear solver"):
            self.set_up(discrete, discrete.fixed_nodes, discrete.hierarchy, *matrices)

    @phase("matrix")
    def _assembled(self, discrete: Discretisation, operator: Operator) -> PETSc.Mat:
        dofmap, space = discrete.space.dofmap, discrete.space
        per_facet = len(dofmap.dof_layout.entity_closure_dofs(discrete.grid.dimension - 1, 0))
        matrix = self.workspace.empty_matrix(
            dofmap.index_map, dofmap.bs, dofmap.list, per_facet, discrete.fixed_nodes
        )
        for form in discrete.assembler.forms(discrete.forms.operator(operator), space, space):
            assemble_matrix(matrix, form)
        matrix.assemble()
        return matrix

    def set_up(
        self,
        discrete: Discretisation,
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
        self._operator = matrix if unsymmetric is None else unsymmetric
        affordable = matrix.getSize()[0] <= LARGEST_FACTORISED[discrete.grid.dimension]
        self._can_factorise = affordable and not self._options
        self._experience = discrete.setup.experience
        is_hard = discrete.setup.distortion.defeats_multigrid or self._experience.multigrid_failed
        self._in_differences: PETSc.Mat | None = None
        self._start(None if is_hard and self._can_factorise else hierarchy)
        self.is_reliable = True
        self._undo_pinning(discrete.grid.dimension)

    def _undo_pinning(self, dimension: int) -> None:
        """Multiply in differences if the matrix's rounding errors hold the solution back."""
        springs, size = SHIFT * self._diagonal, self._matrix.getSize()[0]
        weakest = -largest(self._comm, -self._diagonal[self._diagonal > 0])
        if total(self._comm, springs) * (size if dimension == 1 else 10) < _PINNED * weakest:
            return
        springs *= sums_to_zero(self._operator, self.workspace)
        if largest(self._comm, self.roughly(springs)[1]) > _PINNED:
            self._in_differences = in_differences(self.workspace, self._operator)
            self._ksp.setOperators(self._in_differences, self._ksp.getOperators()[1])
            self._inexact = False
            self.is_reliable = largest(self._comm, self.solve(springs)) < 0.01 / KEPT_SHIFT

    def _start(self, hierarchy: Hierarchy | None) -> None:
        """Make the Krylov solver; without a hierarchy, around a factorisation."""
        self._can_factorise &= hierarchy is not None
        self._ksp = ksp = self.workspace.own(PETSc.KSP().create(self._comm))
        self._prefix = next(_prefixes)
        ksp.setOptionsPrefix(self._prefix)
        preconditioned = self._operator if hierarchy is None else self._matrix
        ksp.setOperators(self._in_differences or self._operator, preconditioned)
        ksp.setType("cg" if self._symmetric else "gmres")
        patience = _BEFORE_FACTORISING if self._can_factorise else _MOST_ITERATIONS
        ksp.setTolerances(rtol=TIGHT, atol=0, max_it=patience)
        self._inexact = self._symmetric and not self._options and not self._in_differences
        self._least_eigenvalue = 1.0
        if self._inexact:
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setComputeSingularValues(True)
        if hierarchy is None:
            set_up_factorisation(ksp.getPC(), self._symmetric)
        elif "pc_type" not in self._options:
            set_up_multigrid(self.workspace, ksp.getPC(), self._matrix, hierarchy)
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
        reason = self._run(rtol, atol * math.sqrt(self._scale) / size)
        if reason < 0 and self._can_factorise:
            self._experience.multigrid_failed = True
            self._start(None)
            reason = self._run(rtol, atol * math.sqrt(self._scale) / size)
        ksp = self._ksp
        if reason < 0:
            raise ConvergenceError(
                f"The linear solver failed ({REASONS.get(reason, reason)}). A direct one may do: "
                "petsc_options={'pc_type': 'lu', 'pc_factor_mat_solver_type': 'mumps'}."
            )
        if self._inexact and ksp.getIterationNumber() > 0:
            self._least_eigenvalue = min(
                self._least_eigenvalue, ksp.computeExtremeSingularValues()[1]
            )
        return self._x.array_r * (size / self._scale)

    def dual_norm(self, functional: Array) -> float:
        """Estimate a functional's dual norm."""
        return self.roughly(functional)[0]

    def roughly(self, rhs: Array) -> tuple[float, Array]:
        """That norm and the solution, from one cycle, allowing for the cycle's weakness."""
        if self._options or self._in_differences:
            solution = LinearSolver.solve(self, rhs)
            return math.sqrt(abs(self.dot(rhs, solution))), solution
        with phase("linear solver"):
            size = self._load(rhs)
            self._ksp.getPC().apply(self._b, self._x)
            scale = self._scale * self._least_eigenvalue
            norm = size * math.sqrt(abs(self._b.dot(self._x)) / scale)
            return norm, self._x.array_r * (size / scale)

    def slope(self, rhs: Array, solution: Array) -> float:
        """The squared norm of a solution."""
        return self.dot(rhs, solution)

    def apply(self, vector: Array) -> Array:
        """The matrix times a vector without Dirichlet values."""
        self._b.array[:] = vector
        (self._in_differences or self._matrix).mult(self._b, self._x)
        return self._x.array_r * self._scale

    def norm(self, vector: Array) -> float:
        """The norm that the matrix defines, of such a vector."""
        return math.sqrt(abs(self.dot(vector, self.apply(vector))))

    def noise(self, vector: Array) -> float:
        """How far rounding alone can move a vector in that norm."""
        size = math.sqrt(self.dot(self._diagonal * vector, vector))
        return max(4 * float(np.finfo(float).eps) * size, _UNDERFLOW)

    def dot(self, first: Array, second: Array) -> float:
        """The global sum of products."""
        with np.errstate(all="ignore"):
            return total(self._comm, first @ second)

    def _run(self, rtol: float, atol: float) -> int:
        if self._inexact:
            self._ksp.setConvergenceTest(_Tolerance(rtol, atol))
        self._ksp.solve(self._b, self._x)
        self.iterations += self._ksp.getIterationNumber()
        return self._ksp.getConvergedReason()

    def _load(self, rhs: Array) -> float:
        """Put the right-hand side, scaled to size one, into PETSc's vector."""
        size = largest(
            self._comm, np.abs(np.nan_to_num(rhs, nan=np.inf, posinf=np.inf, neginf=np.inf))
        )
        if not math.isfinite(size):
            raise ConvergenceError(
                "The residual is not finite: the nonlinearity overflows or is undefined at the "
                "iterate. Define it for negative u too (u * abs(u)**0.5 for u**1.5) or give "
                "u_range, rescale the unknown, or reach the data in smaller stages with initial=."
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
            # A small level is solved directly, so only a later one reads the V-cycle's options.
            is_direct = "pc_type" not in self._options and self._ksp.getPC().getType() != "mg"
            due = [k for k in self._options if not (is_direct and k.startswith(("mg_", "pc_mg_")))]
            unused = [key for key in due if not database.used(self._prefix + key)]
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
