"""Weights that hold each component of a system to its own scale, whatever its units.

With the *scale* `s_i` of each component, the weighted estimator is `|||u||| max_i eta_i / s_i`, and
its indicators are in proportion to `sum_i (eta_i(T) / s_i)^2`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.parallel import Array
from ..fem.setup import Peaks

# A scale is at least this share of the norm of a function that varies by the component's size.
_LEAST_VARIATION = 1e-6
# An estimator below this share of such a norm, times the root of the nodes, is rounding. A margin.
_ROUNDING = 1e-13
# A component has no correct digit while its estimator exceeds this share of its norm.
_NO_DIGIT = 0.5


@dataclass(frozen=True)
class Components:
    """Numbers for each component of a function.

    Attributes:
        estimators, norms: Its `eta`, and its `|||.|||` without any offset.
        sizes: Its largest absolute value.
        unit_norms: The norm of a function that varies by one across the domain.
        nodes: The number of nodes.
    """

    estimators: Array
    norms: Array
    sizes: Array
    unit_norms: Array
    nodes: int


class Scaling(NamedTuple):
    """Each component's scale, the factor on its squared indicators, and the norm of them all."""

    scales: Array
    weights: Array
    norm: float

    @staticmethod
    def plain(norms: Array) -> "Scaling":
        """That of components which share one scale."""
        return Scaling(np.ones(len(norms)), np.ones(len(norms)), float(np.linalg.norm(norms)))


@np.errstate(all="ignore")
def own_scaling(found: Components, peaks: Peaks) -> Scaling:
    """The scaling that holds each component to its own norm.

    A component whose exact solution is zero never gains a digit. So while one has none, its scale
    is the largest norm that it has had on earlier levels. One at rounding is left out.
    """
    floors = _LEAST_VARIATION * found.unit_norms * np.maximum(found.sizes, peaks.sizes)
    norms = np.maximum(found.norms, floors)
    has_no_digit = found.estimators > _NO_DIGIT * found.norms
    scales = np.where(has_no_digit, np.maximum(norms, peaks.norms), norms)
    noise = _ROUNDING * np.sqrt(found.nodes) * found.unit_norms * found.sizes
    counts = (found.estimators > noise) & (scales > 0)
    errors = np.where(counts, found.estimators / scales, 0)
    norm = float(np.linalg.norm(norms))
    value = max(norm * errors.max(), float(np.linalg.norm(found.estimators[counts])))
    weights = np.where(counts, value / np.linalg.norm(errors) / scales, 0) ** 2
    scales = np.where(scales > 0, scales, norm or 1.0)
    if not (counts.any() and np.isfinite([weights, found.estimators]).all()):
        return Scaling.plain(found.norms)._replace(scales=scales)
    return Scaling(scales, weights, norm)
