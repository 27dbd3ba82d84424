"""Built-in domains.

Sides are named `left` and `right` along x, `bottom` and `top` along y, and `back` and `front`
along z. The L-shape and the Fichera corner also have the part `reentrant`.
"""

import math
from itertools import permutations, product

from mpi4py import MPI

import numpy as np

from . import simplex
from .errors import ProblemError
from .model.domain import Domain
from .model.meshing import UNTAGGED, distributed_domain
from .parallel import Array, Comm

__all__ = ["fichera", "interval", "l_shape", "unit_cube", "unit_square"]

_SIDES = ["left", "right", "bottom", "top", "back", "front"]


def interval(a: float = 0.0, b: float = 1.0, *, comm: Comm = MPI.COMM_WORLD) -> Domain:
    """The interval (a, b), in four cells."""
    if not (math.isfinite(a) and math.isfinite(b) and a < b):
        raise ProblemError(f"An interval needs finite ends with a < b, not a={a} and b={b}.")
    ends = np.linspace(a, b, 5)
    return _named(comm, np.stack([ends[:-1], ends[1:]], axis=1)[:, :, None])


def unit_square(*, comm: Comm = MPI.COMM_WORLD) -> Domain:
    """(0, 1)^2 in eight triangles, with edges along x + y = 1/2, 1 and 3/2."""
    boxes = [_box((x + 0.5, y), (-0.5, 0.5)) for x, y in product((0, 0.5), repeat=2)]
    return _named(comm, np.concatenate(boxes))


def unit_cube(*, comm: Comm = MPI.COMM_WORLD) -> Domain:
    """(0, 1)^3 in 48 tetrahedra."""
    boxes = [_box((0.5, 0.5, 0.5), way) for way in product((-0.5, 0.5), repeat=3)]
    return _named(comm, np.concatenate(boxes))


def l_shape(*, comm: Comm = MPI.COMM_WORLD) -> Domain:
    """(-1, 1)^2 without [0, 1] x [-1, 0], in six triangles."""
    return _notched(comm, (1, -1))


def fichera(*, comm: Comm = MPI.COMM_WORLD) -> Domain:
    """(-1, 1)^3 without [0, 1]^3, in 42 tetrahedra."""
    return _notched(comm, (1, 1, 1))


def _notched(comm: Comm, notch: tuple[int, ...]) -> Domain:
    ways = [way for way in product((-1, 1), repeat=len(notch)) if way != notch]
    return _named(comm, np.concatenate([_box((0,) * len(notch), way) for way in ways]), notch)


def _box(corner: tuple[float, ...], diagonal: tuple[float, ...]) -> Array:
    """The corners of the simplices that share a box's diagonal (Kuhn's triangulation)."""
    steps = np.diag(np.array(diagonal, float))
    orders = permutations(range(len(corner)))
    return np.array([np.cumsum([corner, *steps[list(order)]], axis=0) for order in orders])


def _named(comm: Comm, corners: Array, notch: tuple[int, ...] | None = None) -> Domain:
    dimension = corners.shape[2]
    points, cells = np.unique(corners.reshape(-1, dimension), axis=0, return_inverse=True)
    facets = corners[:, simplex.facet_vertices(dimension)]
    ends = np.stack([points.min(axis=0), points.max(axis=0)], axis=1)
    parts = {
        side: (facets[..., i // 2] == ends.flat[i]).all(axis=2)
        for i, side in enumerate(_SIDES[: 2 * dimension])
    }
    if notch is not None:
        parts["reentrant"] = (facets * notch >= 0).all(axis=(2, 3))
    facet_tags = np.full(facets.shape[:2], UNTAGGED)
    for tag, members in enumerate(parts.values(), start=1):
        facet_tags[members] = tag
    return distributed_domain(
        comm,
        points,
        cells.reshape(-1, dimension + 1),
        np.full(len(corners), UNTAGGED),
        facet_tags,
        cell_names={},
        facet_names={name: tag for tag, name in enumerate(parts, start=1)},
    )
