"""Whether a solution of a problem with a falling reaction is stable, and the way out if not."""

import math
from dataclasses import dataclass

import numpy as np

from ..discrete.discretisation import Discretisation
from ..errors import ConvergenceError
from ..forms.weak import Operator
from ..linear.derivative import DerivativeSolver
from ..parallel import Array, anywhere, largest, reduced

_MOST_ITERATIONS, _ACCURACY = 200, 0.03
# An eigenvalue this small cannot be told from zero.
_NEUTRAL = 1e-10


@dataclass(frozen=True, eq=False)
class Stability:
    """What the linearization at a solution shows.

    Attributes:
        is_stable: None where it is unknown: for a system without an energy.
        margin: The derivative's least eigenvalue, relative to the tangent; zero at a fold.
        mode: With an energy, its eigenvector.
    """

    is_stable: bool | None
    margin: float
    mode: Array | None = None


def find_stability(discrete: Discretisation, solver: DerivativeSolver) -> Stability:
    """Linearize at the iterate."""
    solver.assemble(discrete, Operator.JACOBIAN)
    if discrete.setup.equation.has_energy:
        margin, mode = _least_eigenpair(discrete, solver)
        return Stability(margin > -_NEUTRAL, max(abs(margin), _NEUTRAL), mode)
    # A scalar equation is stable if and only if a positive load raises its solution.
    weights = discrete.assembler.vector(discrete.forms.volume_weights, discrete.space)
    load = discrete.without_boundary(weights)
    response, plain = solver.solve(load, 1e-2), solver.cycle(load)
    margin = min(1.0, solver.norm(plain) / (solver.norm(response) or 1.0)) or 1.0
    if discrete.setup.equation.components > 1:
        return Stability(None, margin)
    falls = anywhere(discrete.comm, response < -0.2 * largest(discrete.comm, np.abs(response)))
    return Stability(not falls, margin)


def leave_saddle(discrete: Discretisation, mode: Array) -> bool:
    """Move along a direction of negative curvature while the energy falls; say if it has."""
    start = discrete.values(discrete.u).copy()
    push = reduced(discrete.comm, [discrete.residual() @ mode, mode.sum()])
    step = mode * math.copysign(1, push[0] or push[1]) / largest(discrete.comm, np.abs(mode))
    length, best, least = 1e-10 * (largest(discrete.comm, np.abs(start)) or 1e-10), 0.0, 0.0
    while length < 1e30 and (change := discrete.energy_change(start, length * step)) <= least:
        best, least, length = length, change, 2 * length
    discrete.assign(discrete.u, start + best * step)
    return least < 0


def _least_eigenpair(discrete: Discretisation, solver: DerivativeSolver) -> tuple[float, Array]:
    """Knyazev's LOBPCG. Its start has no symmetry, and does not depend on the partition."""
    count, diameter = discrete.space.dofmap.bs, discrete.setup.start.diameter
    places = discrete.space.tabulate_dof_coordinates() @ np.sqrt([2.0, 3.0, 5.0]) / diameter
    phases = places[:, None] * (3 + np.arange(count))
    waves = (1 + np.sin(phases) + np.sin(1e3 * phases)).ravel()
    vector = discrete.without_boundary(waves[: len(discrete.values(discrete.u))])
    if not anywhere(discrete.comm, vector):
        return 1.0, vector

    def with_images(direction: Array) -> Array:
        images = np.array([direction, solver.derivative(direction), solver.apply(direction)])
        return images / (math.sqrt(solver.dot(images[0], images[2])) or 1.0)

    current, value = with_images(vector), math.inf
    previous: list[Array] = []
    for iteration in range(_MOST_ITERATIONS):
        value = solver.dot(current[0], current[1])
        residual = current[1] - value * current[2]
        search = solver.cycle(residual)
        error = math.sqrt(abs(solver.dot(residual, search)))
        if not math.isfinite(error):
            raise ConvergenceError("The linearization overflows at the iterate.")
        if error <= _NEUTRAL or (iteration >= 6 and error <= _ACCURACY * abs(value)):
            break
        basis = np.array([current, with_images(search), *previous])
        hessian, gram = reduced(discrete.comm, [basis[:, 0] @ basis[:, i].T for i in (1, 2)])
        sizes, axes = np.linalg.eigh(gram)
        whitening = axes[:, sizes > 1e-12] / np.sqrt(sizes[sizes > 1e-12])
        mix = whitening @ np.linalg.eigh(whitening.T @ hessian @ whitening)[1][:, 0]
        current, change = np.tensordot(mix, basis, 1), np.tensordot(mix[1:], basis[1:], 1)
        previous = [change / (math.sqrt(abs(solver.dot(change[0], change[2]))) or 1.0)]
    return value, current[0]
