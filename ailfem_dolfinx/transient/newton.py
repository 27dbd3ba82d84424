"""Solves an implicit stage by Newton's method, which keeps its matrix while that contracts."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..base.errors import ConvergenceError
from ..base.parallel import Array
from ..fem.discretisation import Discretisation
from ..forms.weak import Operator
from ..solvers.linear.solver import LinearSolver
from .model import Model

_MOST_ITERATIONS = 40
# A stage of a growing solution may have no root. It is given up after so many growing updates.
_MOST_DIVERGING = 4
# Beyond the first contraction a new matrix is worth its cost; beyond the second, a line search.
_SLOW = 0.15
_STALLED = 0.5
# A contraction is believed only for updates up to this many tolerances, unless it is exact.
_TRUSTED_UPDATE = 30
# A line search ends once the residual along its line has fallen to this share.
_SEARCHED = 0.3
_MOST_SEARCHES = 30
# An inexact linear solve aims at this share of the tolerance.
_LINEAR_SHARE = 0.1
# A stage that was not checked may turn out to have this many times its tolerance as its error.
_MARGIN = 4
# Updates below this share of `u` are rounding errors.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Tolerance:
    """The iteration's error may be a share of each component's scale, or of its span if larger."""

    share: float
    scales: Array


class Newton:
    """The solver of the stages on one grid.

    Args:
        discrete: The stage's problem. Its `u` is the first guess, and then the solution.
        solver: The linear solver to use.
        residual: Assembles the residual of `u`.
        model: The problem in time.
    """

    def __init__(
        self,
        discrete: Discretisation,
        solver: LinearSolver,
        residual: Callable[[], Array],
        model: Model,
    ) -> None:
        self._discrete = discrete
        self._solver = solver
        self._residual = residual
        self._is_affine = model.is_affine
        # Otherwise an old matrix cannot be trusted to tell that an update is small.
        self._is_smooth = model.has_linear_content
        may_fold = model.may_grow and model.has_linear_content and all(model.stores)
        self._most_diverging = _MOST_DIVERGING if may_fold else _MOST_ITERATIONS
        self.has_matrix = False
        self._contraction = 1.0
        self._expected = 1e3
        self._unchecked = 0.0

    def was_hasty(self) -> bool:
        """Whether the last contraction shows that an update since the last call was too few."""
        unchecked = self._unchecked
        self._unchecked = 0.0
        return self._contraction * unchecked > _MARGIN

    @np.errstate(all="ignore")
    def solve(self, tolerance: Tolerance, may_trust: bool) -> bool:
        """Iterate until each component's error is below its tolerance. Say whether that worked.

        With `may_trust`, an earlier stage's contraction may show that one update is enough.
        """
        try:
            if self._iterate(tolerance, self._is_affine or (may_trust and self._is_smooth)):
                return True
        except ConvergenceError:
            pass
        self.has_matrix = False
        return False

    def _iterate(self, tolerance: Tolerance, may_trust: bool) -> bool:
        discrete = self._discrete
        if not self.has_matrix:
            self._assemble()
            # A step's last stage checks what an earlier matrix has shown, unless all is affine.
            self._contraction = 1.0 if self._is_affine else self._contraction
        residual = self._residual()
        update = self._update(residual, self._expected)
        diverging = 0
        for iteration in range(_MOST_ITERATIONS):
            start = discrete.values(discrete.u).copy()
            discrete.assign(discrete.u, start + update)
            (size,) = self._sizes(tolerance, update)
            if iteration == 0:
                self._expected = max(size, 1.0)
            if not math.isfinite(size):
                break
            if may_trust and iteration == 0 and self._contraction * size <= 1:
                self._unchecked = max(self._unchecked, 0.0 if self._is_affine else size)
                return True
            new_residual = self._residual()
            try:
                new_update = self._update(new_residual, 10.0)
                size, new_size = self._sizes(tolerance, update, new_update)
            except ConvergenceError:  # the update has gone to where a law overflows
                new_size = math.inf
            ratio = new_size / (size + 1e-300)
            if iteration == 0 and size > 1:  # below, the ratio may be one of rounding errors
                self._contraction = min(ratio + self._linear_error, 1.0)
            trusted = math.inf if self._is_affine else _TRUSTED_UPDATE
            is_close = ratio < _STALLED and new_size <= min(trusted, (1 - ratio) / (ratio + 1e-300))
            if is_close or new_size < _LINEAR_SHARE / _TRUSTED_UPDATE:
                discrete.assign(discrete.u, start + update + new_update)
                return True
            diverging += not ratio < 1
            if diverging > self._most_diverging:
                break
            if not ratio < _STALLED:
                new_residual = self._searched(start, update, residual, new_residual)
            # After so large an update, the old matrix would turn rounding into errors that count.
            if not ratio < _SLOW or _ROUNDING * size > 1:
                self._assemble()
                new_update = self._update(new_residual, size)
            residual = new_residual
            update = new_update
        return False

    def _assemble(self) -> None:
        self._solver.assemble(self._discrete, Operator.JACOBIAN)
        self.has_matrix = True

    def _update(self, residual: Array, expected: float) -> Array:
        """Newton's update. `expected` is a guess of its size, in tolerances."""
        if self._solver.is_direct:
            self._linear_error = 0.0
            return self._solver.solve(residual, 1.0)
        self._linear_error = min(
            max(_LINEAR_SHARE / expected, 1e-9 if self._is_affine else 1e-3), 1e-2
        )
        return self._solver.solve(residual, self._linear_error)

    def _sizes(self, tolerance: Tolerance, *updates: Array) -> list[float]:
        """The largest entry of each update, over its component's tolerance at the present `u`."""
        discrete = self._discrete
        values = discrete.values(discrete.u)
        rows = np.array([values, -values, *updates])
        np.abs(rows[2:], out=rows[2:])
        count = len(tolerance.scales)
        ends = np.empty((len(rows), count))
        for i in range(count):
            rows[:, i::count].max(axis=1, initial=-np.inf, out=ends[:, i])
        ends[np.isnan(ends)] = np.inf
        discrete.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        allowed = tolerance.share * np.maximum(tolerance.scales, ends[0] + ends[1])
        allowed += _ROUNDING * np.maximum(ends[0], ends[1])
        return (ends[2:] / allowed).max(axis=1).tolist()

    def _searched(self, start: Array, update: Array, first: Array, last: Array) -> Array:
        """Shorten an update that has gone too far. Returns the residual where it ends."""
        discrete = self._discrete
        slope = abs(self._solver.dot(first, update))
        ends = [0.0, 1.0]
        found = self._solver.dot(last, update)
        for _ in range(_MOST_SEARCHES):
            is_short = found > _SEARCHED * slope and ends[1] < 1
            if math.isfinite(found) and found >= -_SEARCHED * slope and not is_short:
                break
            length = sum(ends) / 2
            discrete.assign(discrete.u, start + length * update)
            last = self._residual()
            found = self._solver.dot(last, update)
            ends[0 if 0 < found < math.inf else 1] = length
        return last
