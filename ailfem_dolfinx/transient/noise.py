"""A component whose exact solution is zero has no span to measure its errors by, only noise."""

import numpy as np

from ..base import simplex
from ..base.parallel import Array, reduced
from .laws import sampled_laws
from .stepper import Stepper

# A component may be all noise if it is below this share of the largest one.
_SMALL = 1e-8
# The rounding of the others, with a margin, as a share of their size.
_RIPPLE = 1e-12


@np.errstate(all="ignore")
def rounding_noise(stepper: Stepper, duration: float) -> Array:
    """By component, about what the rounding of the others makes of it, if it is far smaller."""
    comm = stepper.grid.comm
    count = len(stepper.model.stores)
    if count == 1:
        return np.zeros(1)
    values = stepper.values()
    stepper.discrete.impose_boundary_values()  # initial values need not have them
    low, high = stepper.discrete.bounds(stepper.values())
    stepper.set_values(values)
    sizes = np.maximum(high, -low)
    is_small = sizes < _SMALL * sizes.max()
    if not is_small.any():
        return np.zeros(count)
    ripple = np.sin(stepper.discrete.nodes.global_numbers[:, None] ** 2.0 + np.arange(count))
    loads = stepper.change_of_loads(_RIPPLE * ripple * sizes * ~is_small)
    weight, diffusion, capacity, _, slopes = sampled_laws(stepper)
    holds = capacity / duration + diffusion / stepper.stage.setup.start.diameter**2
    holds += np.maximum(slopes[..., :: count + 1], 0)
    holds = simplex.volumes(stepper.grid.corners()) @ (weight * holds).mean(axis=1)
    caused = reduced(comm, np.abs(loads).sum(axis=0)) / reduced(comm, holds)
    return np.clip(np.nan_to_num(caused), 0, _RIPPLE * sizes.max()) * is_small
