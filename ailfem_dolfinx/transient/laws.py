"""The sizes of the equation's terms in each cell, which set the scales of time and length."""

from dataclasses import dataclass

import numpy as np

from ..base.errors import ProblemError
from ..base.parallel import Array, anywhere, largest
from .stepper import Stepper


@dataclass(frozen=True)
class Laws:
    """Means over each cell, and rates over the whole body.

    Attributes:
        weight: The body's volume for each volume of the mesh.
        diffusion, capacity: By component.
        growth: The greatest rate at which the reaction alone could let a disturbance grow.
        pace: The greatest rate of a change that does not die away: of growth, of an oscillation,
            or of a flow through the body. A long step would damp such a change without a trace.
    """

    weight: Array
    diffusion: Array
    capacity: Array
    growth: float
    pace: float


def sampled_laws(stepper: Stepper) -> list[Array]:
    """The five parts of `Stage.laws`, each by cell, point and entry."""
    ends = 1 + len(stepper.model.stores) * np.arange(4)
    return np.split(stepper.sample(stepper.stage.laws), ends, 2)


@np.errstate(all="ignore")
def laws_of(stepper: Stepper) -> Laws:
    """The laws at a stepper's present `u` and time.

    Raises:
        ProblemError: If the capacity is negative.
    """
    comm = stepper.grid.comm
    count = len(stepper.model.stores)
    weight, diffusion, capacity, flow, slopes = sampled_laws(stepper)
    if anywhere(comm, ~((capacity >= 0) & (capacity < np.inf))):
        least, most = stepper.discrete.extremes()
        raise ProblemError(
            f"capacity is negative or not finite somewhere, with u from {least:.6g} to {most:.6g}. "
            "It must be zero or positive. If it holds only for some u, give u_range."
        )
    growth = 0.0
    paces = np.where(capacity > 0, flow / capacity, 0) / stepper.stage.setup.start.diameter
    pace = max(largest(comm, paces), 0.0)
    if slopes.shape[2]:
        rates = _rates(slopes.reshape(*capacity.shape, count), capacity)
        growth = max(largest(comm, rates.real), 0.0) * stepper.model.may_grow
        lasting = np.abs(rates) * (np.abs(rates.imag) > -rates.real)
        pace = max(pace, largest(comm, lasting))
    return Laws(
        weight.mean(axis=(1, 2)), diffusion.mean(axis=1), capacity.mean(axis=1), growth, pace
    )


def _rates(slopes: Array, capacity: Array) -> Array:
    """The eigenvalues of the reaction at some points. Components without capacity stand still."""
    matrices = np.nan_to_num(-slopes / capacity[..., None], posinf=0, neginf=0)
    if matrices.shape[2] == 1:
        return matrices[..., 0]
    return np.linalg.eigvals(np.clip(matrices[:, 0], -1e100, 1e100))
