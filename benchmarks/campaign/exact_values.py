"""The exact solution in NumPy: its values, its flux, its mean and its goal.

No mesh and no code of the package enters. Gradients come from complex steps.
"""

import math

import numpy as np

from .cases import NUMERIC, SIDES

STEP = 1e-40
# Along each direction of a line or of an area; enough for the kink at the edge of a dead core.
PANELS = {1: 20_000, 2: 150}


def radial_weight(case, x):
    return [1, 2 * math.pi * x[0], 4 * math.pi * x[0] ** 2][case.turns]


def stepped(function, x):
    """A function's value, and its derivatives along a new first axis."""
    steps = 1j * STEP * np.eye(len(x)).reshape(len(x), len(x), *[1] * (x.ndim - 1))
    found = np.array([function(x + step) for step in steps])
    return found[0].real, found.imag / STEP


def sampled(case, x):
    """By field, the values and the gradients of the exact solution without its offset."""
    values, gradients = stepped(lambda z: [exact(z, NUMERIC) for exact in case.fields], x)
    return values, gradients.swapaxes(0, 1)


def conducted(case, x, u, gradients):
    """By field, `A(u)` times a gradient."""
    a = case.coefficient("diffusion", x, NUMERIC)

    def times(gradient):
        if not isinstance(a, list):
            return a * gradient
        return np.array([sum(e * g for e, g in zip(row, gradient, strict=True)) for row in a])

    factors = case.conductivities(u, NUMERIC)
    return np.array([k * times(g) for k, g in zip(factors, gradients, strict=True)])


def quadrature(case, side=None):
    """Points and weights for the body or for a side, from Gauss rules on the unit box."""
    d = case.dimension
    across, end = divmod(SIDES.index(side), 2) if side else (None, None)
    along = [i for i in range(d) if i != across]
    count = PANELS.get(len(along), 1)
    points, weights = np.polynomial.legendre.leggauss(4)
    line = (np.arange(count)[:, None] + (points + 1) / 2).ravel() / count
    axes = [line if i in along else [float(end)] for i in range(d)]
    shares = [np.tile(weights, count) / (2 * count) if i in along else [1.0] for i in range(d)]
    x, tangents = stepped(case.place, np.reshape(np.meshgrid(*axes), (d, -1)))
    metric = np.einsum("aip,bip->pab", tangents[along], tangents[along])
    measure = math.prod(np.meshgrid(*shares)).ravel() * np.sqrt(np.linalg.det(metric))
    return x, measure * radial_weight(case, x)


def means(case):
    """That of each field, without the offset."""
    x, measure = quadrature(case)
    return sampled(case, x)[0] @ measure / measure.sum()


def total_flux(case, side):
    """What each field gains through a side."""
    x, measure = quadrature(case, side)
    u, gradients = sampled(case, x)
    drifts = np.array([case.drift(v, x) for v in u])
    return _normal_flux(case, side, x, _flux(case, x, u, gradients) - drifts) @ measure


def _flux(case, x, u, gradients):
    mu = case.mu(np.square(gradients).sum(axis=(0, 1))) if case.mu else 1
    return mu * conducted(case, x, u, gradients)


def _normal_flux(case, side, x, flux):
    return sum(n * flux[:, i] for i, n in enumerate(case.normal(side, x, NUMERIC)))


def goal_value(case):
    """The exact goal, on the unit box."""
    goal = case.goal
    if goal.value is not None:
        return goal.value
    x, measure = quadrature(case, goal.side)
    u, gradients = sampled(case, x)
    integrand = np.zeros_like(u)
    if goal.weight:
        integrand += goal.weight(x, NUMERIC) * (case.offset + u)
    if goal.density:
        integrand += [goal.density(v, g, NUMERIC) for v, g in zip(u, gradients, strict=True)]
    if goal.has_flux:
        integrand += _normal_flux(case, goal.side, x, _flux(case, x, u, gradients))
    return float(np.sum(measure * integrand))
