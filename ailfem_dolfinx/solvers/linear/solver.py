"""The linear solver of a level.

It always holds the *tangent*, a symmetric positive definite matrix with its multigrid. That
measures updates and residuals. Where the Jacobian is nonsymmetric or may be indefinite, the solver
holds that too and solves with it, and the tangent's multigrid is the preconditioner.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ... import tuning
from ...base.environment import direct_options
from ...base.errors import ConvergenceError
from ...base.parallel import Array, Comm, largest, total, warn
from ...base.timing import phase
from ...fem.discretisation import Discretisation
from ...forms.weak import Operator
from .constraints import Constraints
from .differences import KEPT_SHIFT, in_differences, sums_to_zero
from .krylov import TIGHT, Krylov, Preconditioner, Reason, borrowed, needs_symmetry
from .matrix import SHIFT, Workspace
from .multigrid import set_up_factorisation, set_up_multigrid, set_up_redundant
from .system import System, symmetric_system, whole_matrix

PetscOptions = Mapping[str, Any] | None

# A step that asks no more than this of a factorisation takes it unchecked: the next residual tells.
_UNCHECKED = 0.1
# With the Jacobian, the error can exceed the preconditioned residual. So tolerances are tightened
# by these factors.
_CG_CAUTION = 0.1
_GMRES_CAUTION = 0.01
# The relative tolerance of a solve that only has to give a norm.
_ROUGH = 0.1
# Rounding pins the solution if it takes this share of some update.
_PINNED = 0.02
# The squares of smaller norms lose their digits.
_UNDERFLOW = 1e-140
_REASONS = {value: name for name, value in vars(Reason).items() if name.startswith("DIVERGED")}
# PETSc's preconditioners that need a definite matrix, and so are built from the tangent.
_MULTIGRIDS = {"gamg", "mg", "hypre", "ml"}


class OptionsFailed(ConvergenceError):
    """The solver that `petsc_options` ask for has failed, so the equation is not to blame."""


class LinearSolver:
    """Solves with one of a level's operators. Use it as a context manager.

    Args:
        comm: The communicator.
        options: PETSc options. With them every solve is tight, and they have the last word.
        is_reused: Whether each matrix serves many solves, so that factorising it pays sooner.

    Attributes:
        iterations: The number of Krylov iterations so far.
        is_reliable: False if the contrast is so high that solutions may be far too small.
        is_indefinite: Whether a descent has met negative curvature. Solves then use the tangent
            instead, so that the energy still falls along their solution.
    """

    def __init__(self, comm: Comm, options: PetscOptions = None, is_reused: bool = False) -> None:
        self._is_reused = is_reused
        self.workspace = Workspace(comm)
        self.iterations = 0
        self.is_indefinite = False
        self._comm = comm
        self._options = {str(key).lstrip("-"): value for key, value in (options or {}).items()}

    def __enter__(self) -> "LinearSolver":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # An interrupt reaches the ranks at different places, where a collective call would hang.
        if kind is None or issubclass(kind, Exception | GeneratorExit):
            self.workspace.close()

    @property
    def is_direct(self) -> bool:
        """Whether solves use the factors of the tangent."""
        return self._whole is None and self._tangent.is_direct

    @property
    def _is_harmless(self) -> bool:
        return self._solver_history.harmless_margin is not None

    def assemble(
        self,
        discrete: Discretisation,
        operator: Operator,
        added: tuple[float, PETSc.Mat] | None = None,
    ) -> None:
        """Set up for an operator at the current iterate. A Jacobian may get a multiple of a
        matrix `added`."""
        self.workspace.close()
        equation = discrete.setup.equation
        solver_history = discrete.setup.solver_history
        discrete.update_gradient_floor()
        jacobian = None
        if operator.is_whole and not (equation.has_energy and equation.is_monotone):
            jacobian = whole_matrix(self.workspace, discrete, operator)
            if added is not None:
                jacobian.axpy(*added)
        needs_all_nodes = jacobian is not None or self._options or solver_history.rounding_may_pin
        system = symmetric_system(
            self.workspace,
            discrete,
            Operator.TANGENT if operator.is_whole else operator,
            may_condense=equation.is_monotone and not needs_all_nodes,
        )
        with phase("linear solver"):
            self.set_up(discrete, system, jacobian)
        if system.condensation is not None and self._may_be_pinned():
            solver_history.rounding_may_pin = True
            self.assemble(discrete, operator)

    def set_up(
        self, discrete: Discretisation, system: System, jacobian: PETSc.Mat | None = None
    ) -> None:
        """Take over a tangent from the workspace, and perhaps a Jacobian on the same nodes."""
        self._equation = discrete.setup.equation
        self._solver_history = discrete.setup.solver_history
        self._dimension = discrete.grid.dimension
        self._condensation = system.condensation
        self._constraints = None
        if system.labels is not None:
            self._constraints = Constraints(self._comm, system.labels)
            system = replace(
                system,
                matrix=self._constraints.imposed(self.workspace, system.matrix),
                fixed=system.fixed | self._constraints.is_idle,
            )
            jacobian = jacobian and self._constraints.imposed(self.workspace, jacobian)
        self._system = system
        self._matrix = system.matrix
        self._jacobian = jacobian
        self._normalise(system, None if jacobian is None else _units(discrete))
        self._x, self._b = map(self.workspace.own, system.matrix.createVecs())
        self._least_eigenvalue = 1.0
        self._in_differences: PETSc.Mat | None = None
        self.is_reliable = True
        self.is_indefinite = False

        suits_jacobian = self._equation.descends or not needs_symmetry(self._options)
        suits_jacobian &= not self._solver_history.options_fail_on_jacobian
        steers_jacobian = jacobian is not None and suits_jacobian
        options = {} if steers_jacobian else self._options
        is_hard = (
            discrete.setup.distortion.defeats_multigrid or self._solver_history.multigrid_failed
        )
        preconditioners = self._for_tangent(system, is_hard or system.is_hard, options)
        self._tangent = Krylov(self.workspace, system.matrix, True, preconditioners, options)
        self._whole: Krylov | None = None
        if jacobian is not None:
            options = self._options if steers_jacobian else {}
            self._set_up_jacobian(options)
        if self._condensation is None and self._may_be_pinned():
            self._undo_pinning()

    @phase("linear solver")
    def solve(self, rhs: Array, rtol: float = TIGHT, atol: float = math.inf) -> Array:
        """Solve until the error in the tangent's norm is below both tolerances."""
        if self._whole is not None and not self.is_indefinite:
            solution = self._solve_jacobian(self._whole, rhs, rtol, atol)
            if solution is not None:
                return solution
            self.is_indefinite = True
        return self._solve_tangent(rhs, rtol, atol)

    def dual_norm(self, functional: Array) -> float:
        """Estimate a functional's dual norm."""
        return self.roughly(functional)[0]

    def roughly(self, rhs: Array) -> tuple[float, Array]:
        """Solve inexactly; return the solution's norm and the solution.

        With a monotone operator the tangent's solution bounds the Jacobian's, and stands for it.
        So it does where the Jacobian has been seen to enlarge no load by much.
        """
        if self._whole is None or self._equation.is_monotone or self._is_harmless:
            return self.precondition(rhs)
        solution = self.solve(rhs, _ROUGH)
        return self.norm(solution), solution

    @phase("linear solver")
    def precondition(self, rhs: Array) -> tuple[float, Array]:
        """The estimated norm of the tangent's solution, and one multigrid cycle towards it."""
        if not self._tangent.is_inexact:
            solution = self._solve_tangent(rhs, TIGHT, math.inf)
            return math.sqrt(abs(self.dot(rhs, solution))), solution
        if self._condensation is None:
            return self._cycle(rhs)
        outer, inner, inner_rhs = self._condensation.reduce(rhs)
        norm, outer = self._cycle(outer)
        norm = math.hypot(norm, math.sqrt(abs(self.dot(inner, inner_rhs))))
        return norm, self._condensation.extend(outer, inner)

    def slope(self, rhs: Array, solution: Array) -> float:
        """The squared norm of a solution. In a descent it is the rate of the energy's fall."""
        if self._equation.is_monotone or self._equation.descends:
            return self.dot(rhs, solution)
        return self.norm(solution) ** 2

    def apply(self, vector: Array) -> Array:
        """The tangent times a vector without Dirichlet values."""
        by_tangent = partial(self._multiply, self._in_differences or self._matrix)
        if self._condensation is None:
            return by_tangent(vector)
        return self._condensation.multiply(vector, by_tangent)

    def apply_jacobian(self, vector: Array) -> Array:
        """The Jacobian times a vector without Dirichlet values."""
        assert self._jacobian is not None
        return self._multiply(self._jacobian, vector)

    def apply_operator(self, vector: Array) -> Array:
        """The matrix that `solve` inverts, times such a vector."""
        return self.apply(vector) if self._jacobian is None else self.apply_jacobian(vector)

    def norm(self, vector: Array) -> float:
        """The norm that the tangent induces, of a vector without Dirichlet values."""
        return math.sqrt(abs(self.dot(vector, self.apply(vector))))

    def noise(self, vector: Array) -> float:
        """How far rounding alone can move a vector in that norm."""
        size = math.sqrt(self.dot(self._diagonal * vector, vector))
        return max(4 * float(np.finfo(float).eps) * size, _UNDERFLOW)

    def dot(self, first: Array, second: Array) -> float:
        """The global sum of products."""
        with np.errstate(all="ignore"):
            return total(self._comm, first @ second)

    def _normalise(self, system: System, units: Array | None) -> None:
        """Scale the matrices. With `units`, each component is measured in its own."""
        self._units: Array | float = 1.0
        if units is not None:
            self._units = np.resize(units, len(system.fixed))
            for matrix in filter(
                None, (system.matrix, self._jacobian, system.coarser and system.coarser[0])
            ):
                factors = self.workspace.own(matrix.createVecRight())
                factors.array[:] = np.resize(units, factors.local_size)
                matrix.diagonalScale(factors, factors)
        self._scale, self._diagonal = self.workspace.normalise(system.matrix, system.fixed)
        self._diagonal /= self._units**2
        if system.condensation is not None:
            self._diagonal = system.condensation.diagonal(self._diagonal)
        if self._jacobian is not None:
            self.workspace.normalise(self._jacobian, system.fixed, self._scale)
        if system.coarser is not None:
            self.workspace.normalise(*system.coarser, self._scale)

    def _multigrid(self, system: System, with_patches: bool = False) -> Any:
        coarser = None if system.coarser is None else system.coarser[0]
        return lambda pc: set_up_multigrid(
            self.workspace,
            pc,
            system.matrix,
            system.hierarchy,
            coarser,
            with_patches,
            system.is_linear,
            self._constraints,
        )

    def _factorisation(self, matrix: PETSc.Mat, is_symmetric: bool) -> Preconditioner | None:
        if matrix.getSize()[0] > tuning.LARGEST_FACTORISED[self._dimension]:
            return None
        size = matrix.getSize()[0] * self._comm.size**2
        if self._is_reused and size <= tuning.LARGEST_REDUNDANT[self._dimension]:
            has_metis = self._dimension > 1 and PETSc.Sys.hasExternalPackage("metis")
            ordering = "metisnd" if has_metis and size > tuning.COARSEST_SIZE else "qmd"
            set_up = partial(set_up_redundant, ordering="rcm" if self._dimension == 1 else ordering)
            return Preconditioner(matrix, set_up, is_direct=True)
        set_up = partial(set_up_factorisation, symmetric=is_symmetric, dimension=self._dimension)
        return Preconditioner(matrix, set_up, is_direct=True)

    def _for_tangent(
        self, system: System, is_hard: bool, options: Mapping[str, Any]
    ) -> list[Preconditioner]:
        direct = self._factorisation(system.matrix, is_symmetric=True)
        if options:
            return [Preconditioner(system.matrix, self._multigrid(system))]
        cycle = Preconditioner(system.matrix, self._multigrid(system), tuning.CG_BEFORE_FALLBACK)
        robust = direct or Preconditioner(system.matrix, self._multigrid(system, with_patches=True))
        return [robust] if is_hard or self._factors_pay(system.matrix) else [cycle, robust]

    def _factors_pay(self, matrix: PETSc.Mat) -> bool:
        return self._is_reused and matrix.getSize()[0] <= tuning.LARGEST_REUSED[self._dimension]

    def _set_up_jacobian(self, options: Mapping[str, Any]) -> None:
        assert self._jacobian is not None
        preconditioners = self._for_jacobian(self._system, self._jacobian, options)
        is_symmetric = self._equation.descends
        self._whole = Krylov(self.workspace, self._jacobian, is_symmetric, preconditioners, options)
        self._options_steer_jacobian = bool(options)

    def _for_jacobian(
        self, system: System, jacobian: PETSc.Mat, options: Mapping[str, Any]
    ) -> list[Preconditioner]:
        if options:
            on_tangent = str(options.get("pc_type", "mg")) in _MULTIGRIDS
            return [
                Preconditioner(system.matrix if on_tangent else jacobian, self._multigrid(system))
            ]
        cycle = borrowed(self._tangent)
        if self._equation.descends:
            return [Preconditioner(system.matrix, cycle)]
        direct = self._factorisation(jacobian, is_symmetric=False)
        # Incomplete factors follow a flow well.
        last = direct or Preconditioner(jacobian, lambda pc: pc.setType("asm"))
        is_small = jacobian.getSize()[0] <= tuning.COARSEST_SIZE or self._dimension == 1
        if is_small or self._solver_history.flow_dominates or self._factors_pay(jacobian):
            return [last]
        # In 3D a factorisation costs far more cycles than in the plane.
        is_cheap = direct is not None and self._dimension < 3
        iterations = tuning.GMRES_BEFORE_FACTORISING if is_cheap else 3 * tuning.GMRES_RESTART
        return [Preconditioner(system.matrix, cycle, iterations), last]

    def _may_be_pinned(self) -> bool:
        """Whether the matrix's rounding errors are strong enough to hold the solution back."""
        springs = total(self._comm, SHIFT * self._diagonal)
        weakest = -largest(self._comm, -self._diagonal[self._diagonal > 0])
        # In 1D the springs act through a chain of all nodes; elsewhere through few.
        compliance = self._matrix.getSize()[0] if self._dimension == 1 else 10
        return not springs * compliance < _PINNED * weakest

    def _undo_pinning(self) -> None:
        """If the rounding of row sums matters, apply `A` as `sum a_ij (x_j - x_i)`."""
        springs = SHIFT * self._diagonal * sums_to_zero(self._matrix, self.workspace)
        if largest(self._comm, self.precondition(springs)[1]) <= _PINNED:
            return
        self._in_differences = in_differences(self.workspace, self._matrix)
        self._tangent.replace_operator(self._in_differences)
        if self._whole is not None:
            self._whole.replace_operator(in_differences(self.workspace, self._jacobian))
        response = self._solve_tangent(springs, TIGHT, math.inf)
        self.is_reliable = largest(self._comm, response) < 0.01 / KEPT_SHIFT

    def _solve_tangent(self, rhs: Array, rtol: float, atol: float) -> Array:
        if self._condensation is None:
            return self._iterate(rhs, rtol, atol)
        outer, inner, _ = self._condensation.reduce(rhs)
        return self._condensation.extend(self._iterate(outer, rtol, atol), inner)

    def _iterate(self, rhs: Array, rtol: float, atol: float) -> Array:
        krylov = self._tangent
        if krylov.is_direct and krylov.is_inexact and rtol >= _UNCHECKED:
            norm, solution = self._cycle(rhs)
            self.iterations += 1
            if math.isfinite(norm):
                return solution
        had_fallen_back = krylov.has_fallen_back
        reason, solution = self._run(krylov, rhs, rtol, atol)
        if krylov.has_fallen_back and not had_fallen_back:
            self._solver_history.multigrid_failed = True
            self._least_eigenvalue = 1.0
        if reason < 0:
            raise self._failure(reason, f"A direct one may do: petsc_options={direct_options()}.")
        self._least_eigenvalue = min(self._least_eigenvalue, krylov.least_eigenvalue())
        return solution

    def _solve_jacobian(self, krylov: Krylov, rhs: Array, rtol: float, atol: float) -> Array | None:
        """None if a descent meets negative curvature."""
        if self._equation.descends:
            reason, solution = self._run(krylov, rhs, _CG_CAUTION * rtol, _CG_CAUTION * atol)
            if reason == Reason.DIVERGED_MAX_IT and self._options:
                raise self._failure(reason, "")
            return solution if reason > 0 and self.dot(rhs, solution) >= 0 else None
        caution = 1.0 if self._is_harmless else _GMRES_CAUTION
        reason, solution = self._run(krylov, rhs, caution * rtol, math.inf)
        self._solver_history.flow_dominates |= krylov.has_fallen_back
        if reason < 0 and self._options_steer_jacobian and "ksp_max_it" not in self._options:
            return self._solve_without_options(reason, rhs, rtol, atol)
        if reason < 0:
            raise self._failure(
                reason,
                "The linearized equation is singular, or nearly so. Check that any flow enters "
                "where u has a dirichlet or robin condition, or start closer with initial=.",
            )
        return solution

    def _solve_without_options(
        self, reason: int, rhs: Array, rtol: float, atol: float
    ) -> Array | None:
        """Options that suit the tangent may fail where a flow dominates. The run goes on."""
        warn(
            self._comm,
            f"With petsc_options={self._options} the solve with the nonsymmetric Jacobian failed "
            f"({_REASONS.get(reason, reason)}). From now on they steer only solves with its "
            "symmetric part. Leave them out to save time.",
        )
        self._solver_history.options_fail_on_jacobian = True
        self._set_up_jacobian({})
        assert self._whole is not None and self._jacobian is not None
        if self._in_differences is not None:
            self._whole.replace_operator(in_differences(self.workspace, self._jacobian))
        return self._solve_jacobian(self._whole, rhs, rtol, atol)

    def _failure(self, reason: int, remedy: str) -> ConvergenceError:
        message = f"The linear solver failed ({_REASONS.get(reason, reason)})"
        if self._options:
            return OptionsFailed(
                f"{message} with petsc_options={self._options}. Leave them out, or give "
                f"{direct_options()} for a direct solve."
            )
        return ConvergenceError(f"{message}. {remedy}")

    def _run(self, krylov: Krylov, rhs: Array, rtol: float, atol: float) -> tuple[int, Array]:
        size = self._load(rhs)
        if size == 0:
            return Reason.CONVERGED_ATOL, np.zeros_like(rhs)
        atol *= math.sqrt(self._scale) / size
        reason, iterations = krylov.solve(self._b, self._x, rtol, atol)
        self.iterations += iterations
        with np.errstate(all="ignore"):  # callers refuse what is not finite
            return reason, self._solution(size / self._scale)

    @np.errstate(all="ignore")  # callers refuse what is not finite
    def _cycle(self, rhs: Array) -> tuple[float, Array]:
        size = self._load(rhs)
        self._tangent.pc.apply(self._b, self._x)
        scale = self._scale * self._least_eigenvalue
        norm = size * math.sqrt(abs(self._b.dot(self._x)) / scale)
        return norm, self._solution(size / scale)

    def _multiply(self, matrix: PETSc.Mat, vector: Array) -> Array:
        self._b.array[:] = vector / self._units
        if self._constraints is not None:
            self._b.array[self._constraints.is_idle] = 0
        matrix.mult(self._b, self._x)
        return self._x.array_r * (self._scale / self._units)

    def _solution(self, factor: float) -> Array:
        """The function in PETSc's vector, times a factor."""
        solution = self._x.array_r * (factor * self._units)
        return solution if self._constraints is None else self._constraints.spread(solution)

    def _load(self, rhs: Array) -> float:
        """Put the right-hand side, scaled to size one, into PETSc's vector."""
        if self._constraints is not None or np.ndim(self._units):
            rhs = rhs * self._units
        if self._constraints is not None:
            self._constraints.collected(rhs)
        size = largest(self._comm, np.abs(rhs).max(initial=0))
        if not math.isfinite(size):
            raise ConvergenceError(
                "The residual is not finite: the nonlinearity overflows or is undefined at the "
                "iterate. Define it for negative u too (u * abs(u)**0.5 for u**1.5) or give "
                "u_range, rescale the unknown, or reach the data in smaller stages with initial=."
            )
        self._b.array[:] = rhs / size if size else 0
        return size


def _units(discrete: Discretisation) -> Array | None:
    """A power of two near each component's variation, since GMRES adds the squares of all."""
    if discrete.setup.peaks is None:
        return None
    variations = discrete.variations(discrete.values(discrete.u))
    return np.exp2(np.clip(np.rint(np.log2(variations / variations.max())), -200, 0))
