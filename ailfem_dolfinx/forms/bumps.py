"""The bump of a point source, and its integral over the body."""

import math
from collections.abc import Callable

import numpy as np
import ufl

from .. import simplex
from ..errors import ProblemError
from ..parallel import Array, Comm, largest, total
from .calculus import Expr

_POWER = 4
DEFAULT_RADIUS = 1e-3


def shape(x: Expr, point: Array, radius: float) -> Expr:
    """One at the point, and zero beyond the radius. It has three continuous derivatives."""
    square = sum(((x[i] - float(c)) / radius) ** 2 for i, c in enumerate(point))
    return ufl.max_value(1 - square, 0) ** _POWER


def placed(comm: Comm, corners: Array, given: tuple[float, ...]) -> Array:
    """The point's coordinates, if it lies in one of the cells."""
    dimension = corners.shape[2]
    if len(given) < dimension or any(given[dimension:]):
        raise ProblemError(f"The point source at {list(given)} needs {dimension} coordinates.")
    point = np.array(given[:dimension])
    places = simplex.pull_back(corners, np.broadcast_to(point, (len(corners), dimension)))
    if largest(comm, simplex.barycentric(places).min(axis=1)) < -1e-6:
        raise ProblemError(
            f"The point source at {point.tolist()} lies outside the domain. Check its coordinates "
            "and their units."
        )
    return point


def integral(
    comm: Comm, corners: Array, point: Array, radius: float, weight: Callable[[Array], Array]
) -> float:
    """The bump's integral over the cells, with a weight that is at most quadratic."""
    dimension = len(point)
    first, second = np.triu_indices(dimension + 1, 1)
    places, weights = simplex.quadrature(dimension, 2 * _POWER + 2)
    parts, found = (corners - point) / radius, 0.0
    while len(parts):
        lengths = np.linalg.norm(parts[:, first] - parts[:, second], axis=2)
        distances = np.linalg.norm(parts, axis=2)
        near = distances.min(axis=1) < 1 + lengths.max(axis=1)
        done = (distances.max(axis=1) <= 1) | (
            lengths.max(axis=1) < [0.01, 0.1, 0.4][dimension - 1]
        )
        x = simplex.barycentric(places) @ parts[near & done]
        values = np.maximum(1 - np.square(x).sum(axis=2), 0) ** _POWER * weight(point + radius * x)
        found += float(simplex.volumes(parts[near & done]) @ (values @ weights))
        parts, longest = parts[near & ~done], lengths[near & ~done].argmax(axis=1)
        parts = simplex.bisected(parts, first[longest], second[longest])
    return total(comm, found) * math.pow(radius, dimension)
