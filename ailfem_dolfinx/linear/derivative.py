"""Solves with a derivative that no scalar product is close to.

That is so with convection, a diffusion that depends on `u`, or a falling reaction. The tangent's
multigrid still preconditions, and its norm measures the updates.
"""

import math

import numpy as np
from petsc4py import PETSc

from ..discrete.discretisation import Discretisation
from ..discrete.hierarchy import COARSEST_SIZE
from ..errors import ConvergenceError
from ..forms.weak import Operator
from ..parallel import Array
from ..timing import phase
from .multigrid import set_up_factorisation
from .solver import LARGEST_FACTORISED, REASONS, TIGHT, LinearSolver, PetscOptions
from .system import whole_matrix

_RESTART, _MOST_ITERATIONS = 60, 3000
# GMRES sees the preconditioned residual, which can fall this much faster than the error.
_CAUTION = 1e-2
_ROUGH = 0.1


def solver_for(discrete: Discretisation, options: PetscOptions = None) -> LinearSolver:
    """The kind of solver that an equation needs."""
    kind = LinearSolver if discrete.setup.equation.is_monotone else DerivativeSolver
    return kind(discrete.comm, options)


class DerivativeSolver(LinearSolver):
    """Conjugate gradients if there is an energy; else GMRES, around an LU factorisation if need be.

    Attributes:
        is_indefinite: Whether conjugate gradients have met negative curvature. They then solve
            with the tangent instead, so that the energy still falls along the solution.
    """

    is_indefinite = _may_condense = False

    def assemble(self, discrete: Discretisation, operator: Operator) -> None:
        """As in `LinearSolver`."""
        is_whole = operator.is_whole
        self._derivative, self._gmres, self.is_indefinite = None, None, False
        self._has_energy = discrete.setup.equation.has_energy
        super().assemble(discrete, Operator.TANGENT if is_whole else operator)
        if is_whole:
            self._derivative = whole_matrix(self.workspace, discrete, operator)
            self.workspace.normalise(self._derivative, discrete.fixed_nodes, self._scale)
            self._in, self._out = map(self.workspace.own, self._derivative.createVecs())
            size = self._derivative.getSize()[0]
            self._fits = size <= LARGEST_FACTORISED[discrete.grid.dimension]
            # In 3D a factorisation costs far more cycles than in the plane.
            self._patience = 30 if self._fits and discrete.grid.dimension < 3 else 3 * _RESTART
            self._is_small = size <= COARSEST_SIZE or discrete.grid.dimension == 1

    def solve(self, rhs: Array, rtol: float = TIGHT, atol: float = math.inf) -> Array:
        """As in `LinearSolver`."""
        if self._derivative is not None and not self._has_energy:
            return self._by_gmres(rhs, max(_CAUTION * rtol, TIGHT))
        if self._derivative is not None and not self.is_indefinite:
            solution = self._by_gradients(rhs, rtol, atol)
            if solution is not None:
                return solution
            self.is_indefinite = True
        return super().solve(rhs, rtol, atol)

    def roughly(self, rhs: Array) -> tuple[float, Array]:
        """A rough solution, and before it its norm."""
        if self._derivative is None:
            return super().roughly(rhs)
        solution = self.solve(rhs, _ROUGH)
        return self.norm(solution), solution

    def slope(self, rhs: Array, solution: Array) -> float:
        """As in `LinearSolver`. With an energy, that is the rate at which it falls."""
        return self.dot(rhs, solution) if self._has_energy else self.norm(solution) ** 2

    def derivative(self, vector: Array) -> Array:
        """The derivative times a vector without Dirichlet values."""
        assert self._derivative is not None
        self._in.array[:] = vector
        self._derivative.mult(self._in, self._out)
        return self._out.array_r * self._scale

    def cycle(self, rhs: Array) -> Array:
        """One application of the tangent's preconditioner."""
        return super().roughly(rhs)[1]

    @np.errstate(all="ignore")
    def _by_gradients(self, rhs: Array, rtol: float, atol: float) -> Array | None:
        solution, direction, residual = np.zeros_like(rhs), self.cycle(rhs), rhs.copy()
        square = self.dot(residual, direction)
        # Soft modes make the error larger than the preconditioned residual.
        target = max(_ROUGH**2 * min(rtol**2 * square, atol * atol), TIGHT**2 * square)
        for _ in range(_MOST_ITERATIONS):
            if square <= target:
                break
            image = self.derivative(direction)
            curvature = self.dot(direction, image)
            if not 0 < curvature < math.inf:
                return None
            solution += square / curvature * direction
            residual -= square / curvature * image
            smoothed, before = self.cycle(residual), square
            square = self.dot(residual, smoothed)
            direction = smoothed + square / before * direction
            self.iterations += 1
        return solution

    @phase("linear solver")
    def _by_gmres(self, rhs: Array, rtol: float) -> Array:
        size = self._load(rhs)
        if size == 0:
            return np.zeros_like(rhs)
        self._b.copy(self._in)
        while True:
            is_cycle = not (self._is_small or self._experience.flow_dominates)
            self._gmres = ksp = self._gmres or self._new_gmres(is_cycle)
            ksp.setTolerances(
                rtol=rtol, atol=0, max_it=self._patience if is_cycle else _MOST_ITERATIONS
            )
            ksp.solve(self._in, self._out)
            self.iterations += ksp.getIterationNumber()
            if (reason := ksp.getConvergedReason()) > 0:
                return self._out.array_r * (size / self._scale)
            if not is_cycle:
                raise ConvergenceError(
                    f"The linear solver failed ({REASONS.get(reason, reason)}): the linearized "
                    "equation is singular, or nearly so. Check that the flow enters where u has "
                    "a dirichlet or robin condition, or start closer with initial=."
                )
            self._experience.flow_dominates, self._gmres = True, None

    def _new_gmres(self, is_cycle: bool) -> PETSc.KSP:
        ksp = self.workspace.own(PETSc.KSP().create(self._comm))
        ksp.setOperators(self._derivative)
        ksp.setType("gmres")
        ksp.setGMRESRestart(_RESTART)
        if is_cycle:
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(_Borrowed(self._ksp.getPC()))
        elif self._fits:
            set_up_factorisation(ksp.getPC(), False, self._dimension)
        else:
            ksp.getPC().setType("asm")  # incomplete factors, which follow a flow well
        return ksp


class _Borrowed:
    def __init__(self, pc: PETSc.PC) -> None:
        self._pc = pc

    def apply(self, _: PETSc.PC, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        self._pc.apply(vector, result)
