"""Checks that need a solution: it keeps to `u_range`, its diffusion is positive, loads balance.

A coarse solution may overshoot, so a fault at first only keeps the run going. It becomes an error
once it has lasted through a refinement of a mesh that resolves the solution.
"""

import math
from collections.abc import Callable

import numpy as np
import ufl

from .. import tuning
from ..base import simplex
from ..base.errors import ProblemError
from ..base.parallel import Array, largest, reduced
from ..base.ufl_internals import Expr
from ..fem.discretisation import Discretisation
from ..fem.varying_data import eigenvalue_range
from ..forms.shapes import components
from ..interval.evaluation import sample
from ..mesh.grid import cell_values

# These thresholds are judgements. A fault below them is no error, but still blocks convergence.
# A mesh resolves the solution if the relative estimator is at most this,
_RESOLVED = 0.05
# or if the norm has changed by less than this share since the last level.
_SETTLED = 0.005
# Below this relative estimator a solution counts as exact, so its fault is certain.
_EXACT = 1e-6
# A fault is also certain if it has not halved while the unknowns grew by this factor,
_GROWTH = 3
# or over more than this many levels.
_MOST_LEVELS = 6

# A solution may leave `u_range` by this many times its relative estimator. A margin.
_OVERSHOOT = 3
# Loads balance if their sum is at most this share of their sizes. A judgement.
_BALANCED = 1e-6
# Their sum may also be this many times the quadrature's error. A margin.
_QUADRATURE_MARGIN = 10
# A diffusion that may vanish is sampled on a lattice of this order, by dimension. A judgement.
_LATTICE_ORDER = {1: 8, 2: 8, 3: 5}
# The lattice keeps this barycentric distance from the cell's boundary, where data may vanish.
_INSET = 1e-9

# The size of a fault, and its message.
Fault = tuple[float, str]


class Plausibility:
    """Follows a solution's faults from level to level, until they vanish or are certain."""

    def __init__(self) -> None:
        # The number of unknowns and the fault's size, on the level since which it has not halved.
        self._first: tuple[int, float] | None = None
        self._levels = 0
        self._norm = 0.0

    def is_in_doubt(self, discrete: Discretisation, estimator: float, norm: float) -> bool:
        """Whether the solution shows a fault.

        Raises:
            ProblemError: If the fault is certain.
        """
        accuracy = estimator / norm if norm > 0 else 0.0
        if discrete.setup.equation.traits.has_range:
            least, most = discrete.extremes()
            if most - least <= _EXACT * abs(most):  # a constant's norm is all rounding
                accuracy = min(accuracy, _RESOLVED)
        fault = beyond_range(discrete, accuracy) or lost_diffusion(discrete)
        # Where a diffusion vanishes the estimator stays large, but the norm still settles.
        has_settled = abs(norm - self._norm) < _SETTLED * self._norm
        self._norm = norm
        if fault is None or not (accuracy <= _RESOLVED or has_settled):
            self._first = None
            return fault is not None
        size, message = fault
        if self._first is None or size < self._first[1] / 2:
            self._first = (discrete.state.dofs, size)
            self._levels = 0
        self._levels += 1
        has_lasted = discrete.state.dofs >= _GROWTH * self._first[0] or self._levels > _MOST_LEVELS
        if accuracy < _EXACT or has_lasted:
            raise ProblemError(message)
        return True


def require_balance(
    discrete: Discretisation, quadrature_errors: Callable[[Discretisation], Array]
) -> None:
    """Refuse a pure Neumann problem whose loads miss each other by more than quadrature can."""
    mean = discrete.mean
    if mean is None or (np.abs(mean.misfit) <= _BALANCED * mean.size).all():
        return
    errors = quadrature_errors(discrete)
    for i in np.flatnonzero(
        np.abs(mean.misfit) > _BALANCED * mean.size + _QUADRATURE_MARGIN * errors
    ):
        which = f" of component {i}" if len(errors) > 1 else ""
        raise ProblemError(
            f"The neumann data{which} do not balance the source: their integrals add up to "
            f"{mean.misfit[i]:.6g} instead of 0, so there is no steady solution. Correct one of "
            "them, or give a dirichlet or robin condition instead of mean."
        )


def lost_diffusion(discrete: Discretisation) -> Fault | None:
    """The fault, if a diffusion that depends on `u` is not positive at the iterate."""
    equation = discrete.setup.equation
    if not equation.stated.has_diffusion_of_u:
        return None
    u = components(discrete.forms.u)
    values = []
    for stated in equation.stated.diffusion:
        clamped = stated if equation.range is None else equation.range.clamped(stated)
        diffusion = equation.at(clamped, u)
        least, _ = eigenvalue_range(*discrete.ranges(diffusion))
        may_vanish = ~(least > 0)
        for first in range(0, len(may_vanish), tuning.PIECES_PER_CHUNK):
            cells = first + np.flatnonzero(may_vanish[first : first + tuning.PIECES_PER_CHUNK])
            if len(cells):
                values += _where_not_positive(discrete, diffusion, cells)
    value = largest(discrete.comm, values)
    if not math.isfinite(value):
        return None
    return 1.0, (
        f"diffusion is not positive at u = {value:.4g}, which the solution reaches. Make it "
        "positive there, or check the sources and boundary values that lead so far."
    )


def _where_not_positive(discrete: Discretisation, diffusion: Expr, cells: Array) -> list[float]:
    """The value of `u` at the sample where a diffusion has only just failed, if it fails at any."""
    varying_data = discrete.setup.varying_data
    vertices = discrete.grid.dimension + 1
    points = np.array(simplex.lattice(vertices, _LATTICE_ORDER[discrete.grid.dimension]), float)
    points = _INSET + points / points[0].sum() * (1 - _INSET * vertices)
    u = ufl.as_ufl(components(discrete.forms.u)[0])
    outputs = varying_data.translate(diffusion) + varying_data.translate(u)
    samples = sample(varying_data.program, outputs, discrete.assembler.pieces(cells), points)
    samples = samples.reshape(len(outputs), -1)
    entries = samples[:-1]
    values = samples[-1]
    least, _ = eigenvalue_range(entries, entries)
    fails = ~(least > 0)
    return values[fails][np.argsort(-least[fails])[:1]].tolist()


def beyond_range(discrete: Discretisation, accuracy: float) -> Fault | None:
    """The fault, if `u` leaves `u_range` by more than the relative estimator `accuracy` allows."""
    problem = discrete.setup.equation.traits
    if not problem.has_range:
        return None
    values = cell_values(discrete.u)
    volumes = simplex.volumes(discrete.grid.corners())
    offset = np.clip(0, *problem.ends)  # as of temperatures in kelvin
    squares = [
        volumes @ np.square(part).sum(axis=(1, 2))
        for part in (values - np.clip(values, *problem.ends), values - offset, values)
    ]
    excess, variation, size = np.sqrt(reduced(discrete.comm, squares))
    if excess <= _OVERSHOOT * accuracy * variation + _EXACT * size:
        return None
    least, most = discrete.extremes()
    low, high = problem.ends
    return excess, (
        f"The solution leaves u_range={tuple(problem.u_range or ())}: it reaches "
        f"{least if low - least > most - high else most:.4g}. u_range states where the solution "
        "lies, and is no constraint. Widen it, or check the signs of the source and the reaction. "
        "A rate that must stop where u ends needs a switch, such as ufl.conditional(u > 0, 1, 0)."
    )
