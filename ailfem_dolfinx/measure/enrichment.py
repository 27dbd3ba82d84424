"""The solution and the dual solutions in the next higher degree, on the same mesh.

All of them share one matrix and its multigrid. Only an equation without an energy needs a second
one, for the adjoint.
"""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..base import simplex
from ..base.errors import ConvergenceError
from ..base.parallel import Array
from ..estimate.residual import Estimate
from ..fem.discretisation import Discretisation
from ..fem.setup import Setup
from ..forms.weak import Operator
from ..solvers.linear.solver import LinearSolver, PetscOptions
from ..solvers.nonlinear.iteration import iterate
from ..solvers.nonlinear.methods import Method, PreviousLevel
from .modes import Modes
from .two_degrees import TwoDegrees

# The rtol of a linear solve. Each quantity asks for further solves if it needs more digits.
_RTOL = 1e-2
# Newton's step has to shrink the residual to this share, or else the damped iteration takes over,
_CONTRACTION = 0.3
# and goes on to this share of the estimator. Both are judgements.
_LAM = 1e-3
# The residual estimator is about 7 times the error at degree 2. A cell's error counts as at least
# this share of its indicator, in case the next degree happens to see none of it.
_SHARE_OF_INDICATOR = 0.03
# A residual within this many times the rounding errors cannot be made smaller. A margin.
_NOISE_MARGIN = 10


class Enriched(ExitStack):
    """A solved level, once more in the next higher degree. Use it as a context manager.

    Nodal arrays are as in `TwoDegrees`. Residuals hold the Dirichlet nodes too.

    Args:
        low: The level.
        setup: The problem in the next degree.
        estimate: The estimate of the level's solution.
        options: PETSc options.

    Attributes:
        high: The discrete problem in the next degree. `solve` moves its `u`.
        raised: The level's solution in that degree.
        boundary_change: What that degree changes of the Dirichlet values.
        low_residual: The level's own residual.
        first_residual: The residual in the next degree, with its Dirichlet values.
        residual: That of the present `high.u`,
        error: and its dual norm.
    """

    def __init__(
        self, low: Discretisation, setup: Setup, estimate: Estimate, options: PetscOptions
    ) -> None:
        super().__init__()
        self.low = low
        self.estimate = estimate
        self.comm = low.comm
        self.grid = low.grid
        self._options = options
        self.spaces = TwoDegrees(low.grid, low.forms.degree, low.forms.shape)
        self.raised = self.spaces.raised(low.u.x.array.reshape(-1, low.space.dofmap.bs))
        u = fem.Function(low.grid.space(setup.forms.degree, setup.forms.shape))
        u.x.array[:] = self.raised.ravel()
        self.high = Discretisation(setup, replace(low.state, functions=(u,)), low.data)
        self.u = u.x.array.reshape(self.raised.shape)
        self.low_residual = self._whole_residual(low)

    def solve(self) -> None:
        """Solve in the next degree: by one step of Newton's method, if that contracts."""
        high = self.high
        high.impose_boundary_values()
        self.boundary_change = self.u - self.raised
        start = self.u.copy()
        self.first_residual = self.residual = self._whole_residual(high)
        self.solver = self.enter_context(LinearSolver(self.comm, self._options))
        self.solver.assemble(high, Operator.JACOBIAN)
        self._noise = _NOISE_MARGIN * self.solver.noise(high.values(high.u))
        if not self._step(_RTOL):
            self.u[:] = start
            method = Method(lam=_LAM, petsc_options=self._options)
            iterate(high, self.solver, method, PreviousLevel(estimator=self.estimate.sampled))
            self.solver.assemble(high, Operator.JACOBIAN)
            self._measure_residual()

    def improve(self, wanted: float) -> bool:
        """Take a further step, if `error` is above what is wanted. Say whether it has fallen."""
        if self.error <= max(wanted, self._noise):
            return False
        before = self.u.copy()
        if self._step(min(_RTOL, max(wanted, self._noise) / self.error)):
            return True
        self.u[:] = before
        self._measure_residual()
        self._noise = math.inf  # so that no other quantity tries again
        return False

    def solve_dual(self, load: Array, rtol: float) -> Array:
        """The dual solution for a load, as vectors that are zero at the Dirichlet nodes."""
        solution = self.adjoint.solve(load, rtol)
        if self.adjoint.is_indefinite:
            raise ConvergenceError("The solution is not stable in the next degree.")
        return solution if self.high.mean is None else self.high.mean.centred(solution)

    def free(self, functional: Array) -> Array:
        """A functional's vector, on the changes of `u` that its Dirichlet values or mean allow."""
        vector = self.high.without_boundary(functional.ravel()[: self.size].copy())
        return vector if self.high.mean is None else self.high.mean.balanced(vector)

    @property
    def size(self) -> int:
        """The length of a vector in the next degree."""
        return self.spaces.high.owned * self.u.shape[1]

    @cached_property
    def adjoint(self) -> LinearSolver:
        """The solver of the dual problems."""
        if self.high.setup.equation.has_energy:
            return self.solver
        solver = self.enter_context(LinearSolver(self.comm, self._options))
        solver.assemble(self.high, Operator.ADJOINT)
        return solver

    @cached_property
    def modes(self) -> list[Modes]:
        """The expansion of each component of the present solution."""
        forms = self.low.forms
        share = _SHARE_OF_INDICATOR * (1 if forms.weighs_degree else min(2 / forms.degree, 1))
        return self.modes_of(self.u, least_tops=share * np.sqrt(self.estimate.by_component))

    @cached_property
    def exponents(self) -> list[Array]:
        """For each component, the decay of its expansion around each vertex."""
        return [modes.exponents() for modes in self.modes]

    @cached_property
    def conductances(self) -> list[Array]:
        """For each component, each cell's `a h^(d - 2)`."""
        factors = simplex.volumes(self.grid.corners()) ** (1 - 2 / self.grid.dimension)
        return [diffusion * factors for diffusion in self.estimate.diffusion]

    @cached_property
    def inconsistency(self) -> Array:
        """What the next degree's quadrature and Dirichlet values change of the level's residual."""
        return self.spaces.restricted(self.first_residual) - self.low_residual

    def modes_of(
        self, values: Array, in_cells: Array | float = 0.0, least_tops: Array | None = None
    ) -> list[Modes]:
        """The expansion of each component of a function of the next degree, plus one by cell."""
        by_cell = values[self.spaces.high.by_cell] + in_cells
        return [
            Modes(
                self.grid, by_cell[..., i], diffusion, 0.0 if least_tops is None else least_tops[i]
            )
            for i, diffusion in enumerate(self.estimate.diffusion)
        ]

    def _step(self, rtol: float) -> bool:
        """Take a step with the present matrix, and say whether it has contracted."""
        high = self.high
        update = self.solver.solve(self.free(self.residual), rtol)
        if high.mean is not None:
            update = high.mean.centred(update)
        high.assign(high.u, high.values(high.u) + update)
        if high.mean is not None:
            high.mean.restore()
        self._measure_residual()
        return self.error <= _CONTRACTION * self.solver.norm(update) + self._noise

    def _measure_residual(self) -> None:
        for stale in ("modes", "exponents"):
            vars(self).pop(stale, None)
        self.residual = self._whole_residual(self.high)
        vector = self.free(self.residual)
        is_finite = math.isfinite(self.solver.dot(vector, vector))
        self.error = self.solver.dual_norm(vector) if is_finite else math.inf

    def _whole_residual(self, discrete: Discretisation) -> Array:
        return self.spaces.nodal(discrete.nodes, discrete.whole_residual())
