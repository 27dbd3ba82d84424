"""Where a stage's cuts lie: a first guess, and finer profiles that even out the slabs' errors."""

import math

import numpy as np

from ... import tuning
from ...base.parallel import Array


def covering(profile: Array, degree: int, accuracy: float, spread: float) -> Array:
    """A profile, extended or begun such that it should resolve a layer.

    Args:
        profile: The cuts so far, in units of the width at the wall.
        degree: That of the elements.
        accuracy: The relative estimator to aim at.
        spread: The layer's largest width, in the same unit.
    """
    accuracy = min(max(accuracy, 1e-12), 1)
    reached = tuning.LAYER_ESTIMATOR * tuning.LAYER_GAIN_PER_DEGREE**-degree
    fineness = np.clip((reached / accuracy) ** (1 / degree), *tuning.FIRST_FINENESS)
    ratio = tuning.SLAB_RATIO ** (1 / fineness)
    first = tuning.FIRST_CUT_PER_DEGREE * degree / fineness
    last = spread * (1 - math.log(accuracy))
    cuts = list(profile) or [first]
    while cuts[0] > ratio * first:
        cuts.insert(0, cuts[0] / ratio)
    while cuts[-1] < last:
        cuts.append(cuts[-1] * ratio)
    return np.array(cuts)


def finer(profile: Array, pieces: Array, degree: int, stage: int) -> Array:
    """The profile in which each slab has become about so many pieces.

    The last entry of `pieces` is for all that lies beyond the last cut.
    """
    *closed, beyond = pieces
    if sum(closed) > len(closed) + tuning.LEAST_ADDED_SLABS:
        profile = _equidistributed(profile, np.array(closed), degree, stage)
    if beyond > 1:
        ratio = profile[-1] / profile[-2] if len(profile) > 1 else tuning.SLAB_RATIO
        ratio = min(max(ratio**2, 1.5), tuning.SLAB_RATIO)
        profile = np.append(profile, profile[-1] * ratio ** np.arange(1, math.ceil(beyond)))
    return profile


def _equidistributed(profile: Array, pieces: Array, degree: int, stage: int) -> Array:
    """Cuts that divide the sum of `pieces` evenly. They are spaced evenly in `log(x + offset)`."""
    offset = profile[0]
    if stage > 0:  # at a singularity, a slab's squared error goes only with its size squared
        pieces[0] = 1 + degree * math.log(pieces[0], tuning.SLAB_RATIO)
    if stage > 0 or degree > tuning.LOW_DEGREE:
        offset /= tuning.SLAB_RATIO ** pieces[0] - 1
    sums = np.append(0, np.cumsum(pieces))
    wanted = np.linspace(0, sums[-1], math.ceil(sums[-1]) + 1)[1:]
    return np.exp(np.interp(wanted, sums, np.log(np.append(0, profile) + offset))) - offset


def above(profile: Array, least: float) -> Array:
    """The profile without those cuts that would leave a slab thinner than `least`."""
    kept = [0.0]
    for cut in np.maximum(profile, least):
        if cut >= kept[-1] + least:
            kept.append(cut)
    return np.array(kept[1:])
