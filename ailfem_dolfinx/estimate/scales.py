"""Weights that hold each component of a system to its own scale, whatever its units.

With the *scale* `s_i` of each component, the weighted estimator is `|||u||| max_i eta_i / s_i`, and
its indicators are in proportion to `sum_i (eta_i(T) / s_i)^2`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.parallel import Array, reduced
from ..fem.discretisation import Discretisation
from ..fem.setup import Peaks

# A scale is at least this share of the norm of a function that varies by the component's size.
_LEAST_VARIATION = 1e-6
# An estimator below this share of such a norm, times the root of the nodes, is rounding. A margin.
_ROUNDING = 1e-13
# A component has no correct digit while its estimator exceeds this share of its norm.
_NO_DIGIT = 0.5
# Its scale is then at least this share of what the terms in other components could cause.
_SHARE_OF_CAUSED = 1e-2
# A component may be what is left of a cancellation if its span is below this share of the largest.
_SUSPECT = 1e-4
# The relative change of a component by which its effect on the others is measured. It is so
# small that it shows the rounding of terms which cancel exactly.
_PROBE = 1e-13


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
    is the largest norm that it had on earlier levels, or a share of what the others could cause.
    One at rounding is left out.
    """
    floors = _LEAST_VARIATION * found.unit_norms * np.maximum(found.sizes, peaks.sizes)
    norms = np.maximum(found.norms, floors)
    has_no_digit = found.estimators > _NO_DIGIT * found.norms
    of_zero = np.maximum(peaks.norms, _SHARE_OF_CAUSED * found.unit_norms * peaks.caused)
    scales = np.where(has_no_digit, np.maximum(norms, of_zero), norms)
    noise = _ROUNDING * np.sqrt(found.nodes) * found.unit_norms * found.sizes
    counts = (found.estimators > noise) & (scales > 0)
    errors = np.where(counts, found.estimators / scales, 0)
    norm = float(np.linalg.norm(norms))
    value = max(norm * errors.max(), float(np.linalg.norm(found.estimators[counts])))
    weights = np.where(counts, value / np.linalg.norm(errors) / scales, 0) ** 2
    scales = np.where(scales > 0, scales, norm or 1.0)
    if not (peaks.weigh_errors and counts.any() and np.isfinite([weights, found.estimators]).all()):
        return Scaling.plain(found.norms)._replace(scales=scales)
    return Scaling(scales, weights, norm)


class PeakWatch:
    """Keeps `Peaks.sizes` up to date over the steps on one mesh.

    A component that is the difference of large terms in the others has only as many digits as they
    leave. So its size counts as what those terms would cause without cancelling.
    """

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete = discrete
        self._probed: Array | float = 0.0

    def update(self, unit_norms: Array | None) -> None:
        """Take in the present iterate. Without `unit_norms`, cancellation is not looked for."""
        discrete = self._discrete
        if (peaks := discrete.setup.peaks) is None:
            return
        least, most = discrete.bounds(discrete.values(discrete.u))
        sizes = np.maximum(most, -least)
        peaks.sizes = np.maximum(peaks.sizes, sizes)
        is_suspect = (most - least < _SUSPECT * sizes.max()) & (sizes < sizes.max())
        if unit_norms is not None and is_suspect.any() and (sizes > 2 * self._probed).any():
            self._probed = np.where(is_suspect, sizes.max(), sizes)
            with np.errstate(all="ignore"):
                caused = np.nan_to_num(self._gross_loads() / unit_norms**2, posinf=0)
            peaks.caused = np.minimum(caused, sizes.max()) * is_suspect
            peaks.sizes = np.maximum(peaks.sizes, peaks.caused)

    def _gross_loads(self) -> Array:
        """By component, the sum of the absolute loads that each of the others puts on it."""
        discrete = self._discrete
        start = discrete.values(discrete.u).copy()
        residual = discrete.residual()
        count = discrete.space.dofmap.bs
        loads = np.zeros(count)
        for unit in np.eye(count):
            discrete.assign(discrete.u, start * (1 - _PROBE * np.resize(unit, len(start))))
            change = np.abs(discrete.residual() - residual).reshape(-1, count)
            loads += np.where(unit, 0, change.sum(axis=0)) / _PROBE
        discrete.assign(discrete.u, start)
        return reduced(discrete.comm, loads)
