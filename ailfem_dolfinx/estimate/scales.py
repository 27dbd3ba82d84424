"""Weights that hold each component of a system to its own scale, whatever its units.

With the *scale* `s_i` of each component, the weighted estimator is `|||u||| max_i eta_i / s_i`, and
its indicators are in proportion to `sum_i (eta_i(T) / s_i)^2`.
"""

from dataclasses import dataclass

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


@np.errstate(all="ignore")
def component_weights(found: Components, peaks: Peaks) -> Array:
    """The factor on each component's squared indicators.

    The scale is the component's norm. But one whose exact solution is zero never gains a digit. So
    while it has none, its scale is the largest norm that it has had on earlier levels.
    """
    ones = np.ones(len(found.norms))
    floors = _LEAST_VARIATION * found.unit_norms * np.maximum(found.sizes, peaks.sizes)
    scales = np.maximum(found.norms, floors)
    has_no_digit = found.estimators > _NO_DIGIT * found.norms
    scales = np.where(has_no_digit, np.maximum(scales, peaks.norms), scales)
    noise = _ROUNDING * np.sqrt(found.nodes) * found.unit_norms * found.sizes
    counts = (found.estimators > noise) & (scales > 0)
    errors = np.where(counts, found.estimators / scales, 0)
    weights = (np.linalg.norm(found.norms) * errors.max() / np.linalg.norm(errors) / scales) ** 2
    weights = np.where(counts, weights, 1)
    is_larger = found.estimators @ found.estimators < weights @ found.estimators**2 < np.inf
    return weights if is_larger and np.isfinite(weights).all() else ones
