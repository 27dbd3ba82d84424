"""The width of the regularisation at the ends of `u_range`, which narrows as `eta` falls.

Within that width of an end, a nonlinear term is replaced by its chord.
"""

import math

import numpy as np

from ...estimate.residual import Estimate
from ...fem.discretisation import Discretisation
from .methods import PreviousLevel

# The chords' width at first, as a share of the solution's reach into the range.
_FIRST = 1e-2
# The regularisation error may be this share of the estimator, and is aimed at half. A judgement.
_SHARE = 0.2
# Where the solution lies on a chord, the iteration follows a narrowing of this factor.
_AT_ONCE = 0.03
# The width goes with this power of the squared error, or a lower one.
_POWER = 2 / 3


def prepare_regularisation(discrete: Discretisation, previous: PreviousLevel) -> None:
    """Choose the width for the estimator that is expected on this mesh."""
    width = discrete.state.regularisation_width
    if width == 0:
        low, high = discrete.setup.equation.traits.ends
        discrete.regularise(_FIRST * (_reach(discrete) or min(high - low, 1.0)))
        return
    share = 1.0
    if previous.regularisation_error > 0:
        aim = (_SHARE / 2 * previous.estimator) ** 2
        share = min(aim / previous.regularisation_error, 1.0) ** _POWER
    if previous.regularisation_excess > 0:  # a quantity's error may go with the width's root
        share = min(share, (_SHARE * previous.gain / previous.regularisation_excess) ** 2)
    if share < 1:
        _narrow(discrete, width * share)


def narrow_regularisation(discrete: Discretisation, estimate: Estimate) -> bool:
    """Narrow the regularisation if its error matters beside the rest of `eta`; say if so."""
    equation = discrete.setup.equation
    width = discrete.state.regularisation_width
    rest = max(estimate.value**2 - estimate.regularisation_error, (1e-14 * estimate.norm) ** 2)
    wanted = 2 * _FIRST * _reach(discrete) or width
    if estimate.regularisation_error > 0:
        wanted = min(wanted, width * (_SHARE**2 * rest / estimate.regularisation_error) ** _POWER)
    # The estimate does not count what the chords do to a diffusion, or to another component's term.
    if (equation.stated.has_diffusion_of_u or equation.components > 1) and estimate.norm > 0:
        wanted = min(wanted, _least_reach(discrete) * rest / estimate.norm**2 or width)
    if wanted < width:
        _narrow(discrete, wanted / 2)
    return discrete.state.regularisation_width < width


def narrow_for_goal(discrete: Discretisation, primal: Estimate, dual: Estimate) -> bool:
    """Narrow the regularisation if its error in the goal matters beside the product; say if so."""
    width = discrete.state.regularisation_width
    scaled = primal.value * dual.norm / primal.norm if primal.norm > 0 else 0.0
    tolerated = _SHARE * primal.value * math.hypot(scaled, dual.value)
    if dual.regularisation_error > tolerated:
        # The goal's error goes with the root of the width, or a higher power.
        _narrow(discrete, width * (tolerated / dual.regularisation_error) ** 2 / 2)
    return discrete.state.regularisation_width < width


def _narrow(discrete: Discretisation, wanted: float) -> None:
    (least, most) = discrete.extremes()
    (low, high) = discrete.setup.equation.traits.ends
    width = discrete.state.regularisation_width
    if min(least - low, high - most) < width:
        wanted = max(wanted, _AT_ONCE * width)
    ends = [abs(end) for end in (low, high) if math.isfinite(end)]
    discrete.regularise(
        min(width, max(wanted, 1e-13 * max(ends), 1e-24 * _reach(discrete), 1e-200))
    )


def _reach(discrete: Discretisation) -> float:
    """How far the iterate gets into `u_range`, measured from its ends."""
    (least, most) = discrete.extremes()
    (low, high) = discrete.setup.equation.traits.ends
    return max(min(most - low, high - least), 0.0)


def _least_reach(discrete: Discretisation) -> float:
    """The same for the component that gets least far, among those that leave the ends."""
    (least, most) = discrete.bounds(discrete.values(discrete.u))
    (low, high) = discrete.setup.equation.traits.ends
    reaches = np.minimum(most - low, high - least)
    return float(min(reaches[reaches > 0], default=0.0))
