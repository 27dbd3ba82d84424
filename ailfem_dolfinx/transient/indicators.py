"""The error of `u` in each cell, in its own units.

It comes from the decay of the solution's expansion in orthogonal polynomials, and from fluxes
that do not fit. It only steers the mesh: the verdict rests on the difference of two solutions.
"""

import math
from functools import cache
from itertools import pairwise

import numpy as np

from ..base import simplex
from ..base.parallel import Array, anywhere
from ..estimate.residual import facet_squares
from ..mesh.overlay import cell_means
from .laws import Laws
from .stepper import Stepper

# The error is about this share of the next term of the expansion, at its largest. A measurement.
_SHARE_OF_TERM = 0.5
# The expansion is not trusted to decay faster than this from one degree to the next.
_FASTEST_DECAY = 0.1
# A flux's misfit across a cell, over the squared degree, counts this much. Where that is the
# layer's width, the expansion shows it too.
_SHARE_OF_JUMP = 0.15
# Beside a jump, a polynomial overshoots by up to this many times its `expansion_errors`.
_OVERSHOOT = 4
# By dimension, the share of the body's diameter around a jump of the Dirichlet values in which the
# tolerance does not hold. No mesh follows such a jump.
JUMP_RADIUS = {1: 0.0, 2: 0.02, 3: 0.05}


def expansion_errors(values: Array, dimension: int) -> Array:
    """By cell and component, the next term of the expansion of some `cell_values`."""
    terms = _last_terms(dimension, simplex.degree_with(dimension, values.shape[1]))
    count = values.shape[1]
    parts = np.abs(simplex.applied(terms, values - values[:, :1]))
    sizes = [parts[:, i : i + count].max(axis=1) for i in range(0, len(terms), count)]
    decays = [np.clip(a / (b + 1e-300), _FASTEST_DECAY, 1) for a, b in pairwise(sizes)]
    found = sizes[0] * decays[0]
    if len(decays) > 1:  # the highest term vanishes where the solution is symmetric
        found = np.maximum(found, sizes[1] * decays[1] ** 2 * _FASTEST_DECAY)
    return _SHARE_OF_TERM * found


@np.errstate(all="ignore")
def layer_errors(stepper: Stepper, laws: Laws, duration: float) -> Array:
    """By cell and component, the height of the layer that a flux which does not fit would build.

    A layer that is far thinner than its cell hardly shows in the expansion.
    """
    dimension = stepper.grid.dimension
    sizes = simplex.volumes(stepper.grid.corners())[:, None] ** (1 / dimension)
    squares = facet_squares(stepper.discrete, stepper.stage.flux_estimator)
    widths = np.sqrt(laws.diffusion * duration / laws.capacity)
    shares = np.fmin(_SHARE_OF_JUMP / stepper.stage.degree**2, widths / sizes)
    return np.nan_to_num(shares * np.sqrt(squares * sizes ** (2 - dimension)), posinf=0)


def sure_range(stepper: Stepper, values: Array) -> tuple[Array, Array]:
    """Each component's range, without what a polynomial overshoots where it cannot follow."""
    dimension = stepper.grid.dimension
    margins = _OVERSHOOT * expansion_errors(values, dimension)
    means = cell_means(dimension, stepper.stage.degree) @ values
    low = np.minimum(values.min(axis=1) + margins, means)
    high = np.maximum(values.max(axis=1) - margins, means)
    return stepper.discrete.bounds(np.vstack([low, high]))


@cache
def _last_terms(dimension: int, degree: int) -> Array:
    """The maps from nodal values to the highest terms of their expansion, one below the other."""
    basis = simplex.orthonormal_basis(degree, simplex.nodes(dimension, degree)[:, 1:])
    inverse = np.linalg.inv(basis)
    ends = [math.comb(k + dimension, dimension) for k in range(degree + 1)]
    count = min(3 if dimension == 1 else 2, degree)
    terms = [slice(ends[k - 1], ends[k]) for k in range(degree, degree - count, -1)]
    return np.vstack([basis[:, term] @ inverse[term] for term in terms])


def away_from_jumps(stepper: Stepper, switches: Array | None) -> Array | None:
    """By cell, a weight that falls to zero towards jumps of the Dirichlet values; None without any.

    `switches` flags the cells in whose facets such values may switch.
    """
    discrete = stepper.discrete
    grid = stepper.grid
    if grid.dimension == 1 or not discrete.setup.equation.has_boundary_values:
        return None
    corners = grid.corners()
    radius = JUMP_RADIUS[grid.dimension] * discrete.setup.start.diameter
    is_jump = discrete.boundary_jumps().any(axis=1)[discrete.nodes.by_cell]
    cells, places = np.nonzero(is_jump)
    nodes = simplex.nodes(grid.dimension, stepper.stage.degree)
    points = np.einsum("pv,pvd->pd", nodes[places], corners[cells])
    if switches is not None:
        is_small = switches & (simplex.diameters(corners) < radius / 4)
        points = np.vstack([points, corners[is_small].mean(axis=1)])
    if not anywhere(grid.comm, len(points)):
        return None
    from scipy.spatial import KDTree  # it takes long to load

    tree = KDTree(np.vstack(grid.comm.allgather(np.unique(points, axis=0))))
    distances = tree.query(corners.reshape(-1, grid.dimension))[0].reshape(corners.shape[:2])
    return np.minimum(distances.max(axis=1, initial=0) / radius, 1) ** 3
