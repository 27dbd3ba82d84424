"""`degree="auto"`: which degree a run starts with, and which ones it may go on to.

Each new degree costs the time to set its forms up, so a run takes few of them.
"""

import math

from ..analysis.snapshot import Snapshot
from ..model.problem import Problem
from .limits import Limits

# By dimension, the digits of relative accuracy from which each higher degree can pay. They come
# from races of fixed degrees.
_DIGITS = {
    1: {3: 0.0, 4: 1.5, 6: 2.5, 8: 4.5},
    2: {3: 0.7, 4: 1.5, 5: 2.3, 6: 3.2, 7: 4.2, 8: 5.2},
    3: {3: 0.8, 4: 1.8, 5: 2.8, 6: 3.8},
}
# The highest degree to start with, and the most unknowns that it may give the start mesh.
_FIRST, _MOST_AT_FIRST = {1: 4, 2: 4, 3: 3}, 20_000
# A higher degree pays if the estimator still has to fall by this factor,
_FAR = 3
# and if what the data or a free boundary add to its square is no more than this share.
_ROUGH = 0.3


def first_degree(problem: Problem, limits: Limits) -> int:
    """That of the first level."""
    topology = problem.domain.mesh.topology
    dimension, cells = topology.dim, topology.index_map(topology.dim).size_global
    relative = max(limits.rtol or 0, 7 * (limits.bound_rtol or 0))
    wanted = _paying(dimension, relative) if relative else math.inf
    degree = int(min(wanted, _FIRST[dimension]))
    while degree > 2 and (
        problem.has_range or cells * degree**dimension > _MOST_AT_FIRST * math.factorial(dimension)
    ):
        degree -= 1
    return degree


def highest_degree(snapshot: Snapshot, gain: float) -> int:
    """The highest for the next level, if `eta` still has to fall by a factor `gain`."""
    primal, degree = snapshot.primal, snapshot.setup.forms.degree
    added = primal.value**2 - primal.sampled**2
    is_rough = added > _ROUGH * primal.value**2 or primal.smoothing > 0
    if is_rough or snapshot.unseen.has_blind_cells or gain < _FAR or not primal.value < primal.norm:
        return degree
    return max(degree, _paying(snapshot.state.grid.dimension, primal.value / primal.norm / gain))


def _paying(dimension: int, accuracy: float) -> int:
    return max([2, *(p for p, digits in _DIGITS[dimension].items() if accuracy < 10**-digits)])
