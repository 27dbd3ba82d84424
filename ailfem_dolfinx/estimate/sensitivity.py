"""How far the linearization enlarges errors, where it has no sign that would tell.

A drift can enlarge a load hugely far from any fold: towards a closed wall, the solution grows like
an exponential, and a small error upstream changes all of it. The error along the response `w` that
has grown most is `(e, w) = residual(z)`, where `z` solves the adjoint equation for the load `w`. It
is at most the sum of the cells' products `eta(T) zeta(T)`.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..base.parallel import Array, largest, total
from ..fem.discretisation import Discretisation
from ..forms.weak import Operator
from ..solvers.linear.solver import LinearSolver
from .residual import Estimate, Squares, estimate

# An eigenvalue this small cannot be told from zero.
NEUTRAL = 1e-10
# Inverse iterations that look for an eigenvalue near zero.
_INVERSE_ITERATIONS = 3
# The estimator exceeds the error by about this factor, so a smaller growth is covered.
_HARMLESS_GROWTH = 5
# Below this relative estimator, finer meshes do not change a harmless growth. A judgement.
_RESOLVED = 0.15


class RelativeNorm:
    """The tangent's norm, with each component in units of its scale."""

    def __init__(self, solver: LinearSolver, scales: Array) -> None:
        self._solver = solver
        self._scales = scales / scales.max() if len(scales) > 1 else np.ones(1)

    def __call__(self, vector: Array) -> float:
        return self._solver.norm(vector / np.resize(self._scales, len(vector)))

    def balancing(self, vector: Array) -> Array | float:
        """Factors on a vector's entries that give each of its components the same norm."""
        count = len(self._scales)
        if count == 1:
            return 1.0
        norms = np.array([self(vector * np.resize(unit, len(vector))) for unit in np.eye(count)])
        return np.resize(np.divide(1, norms, np.zeros(count), where=norms > 0), len(vector))


class Growth(NamedTuple):
    """One over the growth in each step of an inverse iteration, and the most grown response."""

    sizes: list[float]
    response: Array


def waves(discrete: Discretisation) -> Array:
    """A vector without any symmetry, which does not depend on the partition."""
    count = discrete.space.dofmap.bs
    diameter = discrete.setup.start.diameter
    places = discrete.space.tabulate_dof_coordinates() @ np.sqrt([2.0, 3.0, 5.0]) / diameter
    phases = places[:, None] * (3 + np.arange(count))
    values = (1 + np.sin(phases) + np.sin(1e3 * phases)).ravel()
    return discrete.tied(discrete.without_boundary(values[: len(discrete.values(discrete.u))]))


def inverse_iteration(discrete: Discretisation, solver: LinearSolver, norm: RelativeNorm) -> Growth:
    """Rough sizes, up to one, of the Jacobian's eigenvalue nearest to zero."""
    vector = solver.precondition(waves(discrete))[1]
    vector *= norm.balancing(vector)
    sizes = [1.0]
    response = vector
    for _ in range(_INVERSE_ITERATIONS):
        if (size := norm(vector)) == 0:
            break
        vector = solver.solve(solver.apply(vector / size), 0.1)
        sizes.append(max(1 / largest(discrete.comm, [1, norm(vector)]), NEUTRAL))
        if sizes[-1] == min(sizes):
            response = vector
    return Growth(sizes, response)


def coupled_sensitivity(
    discrete: Discretisation, solver: LinearSolver, primal: Estimate
) -> tuple[float, Squares | None]:
    """With terms in the gradient: the margin to a fold, and the error that they enlarge."""
    history = discrete.setup.solver_history
    if history.harmless_margin is not None:
        return history.harmless_margin, None
    solver.assemble(discrete, Operator.JACOBIAN)
    sizes, response = inverse_iteration(discrete, solver, RelativeNorm(solver, primal.scales))
    if min(sizes) * _HARMLESS_GROWTH < 1:
        return sizes[-1], _error_along(discrete, primal, response)
    if primal.value < _RESOLVED * primal.norm:
        history.harmless_margin = sizes[-1]
    return sizes[-1], None


def _error_along(discrete: Discretisation, primal: Estimate, response: Array) -> Squares | None:
    """Squared indicators for the error's part along a vector, in the estimator's weighted norm."""
    forms = discrete.setup.stability_forms
    weights = np.resize(primal.weights, len(response))
    with LinearSolver(discrete.comm) as solver:
        solver.assemble(discrete, Operator.ADJOINT)
        if not (size := solver.norm(np.sqrt(weights) * response)) > 0:
            return None
        direction = weights * response / size
        dual = solver.solve(solver.apply(direction), 1e-6)
    for symbol, values in ((forms.direction, direction), (forms.mode, dual)):
        function = discrete.assembler.functions[symbol] = fem.Function(discrete.space)
        discrete.assign(function, values)
    found = estimate(discrete, forms.adjoint_estimator, is_linearized=True)
    products = np.sqrt(primal.by_component * found.by_component).sum(axis=0)
    error = total(discrete.comm, products)
    return Squares(error * products, error**2)
