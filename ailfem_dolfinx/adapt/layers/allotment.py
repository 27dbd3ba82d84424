"""Shares a level's work out between thinner slabs and a finer base grid.

Dividing a slab into `m` pieces lowers its squared error by `m^(2p)`. The base grid counts as one
more slab, with `m^(2p / d)`. One Lagrange multiplier gives the cheapest `m` for an error.
"""

from dataclasses import dataclass

import numpy as np

from ... import tuning
from ...base.parallel import Array, Comm, reduced
from ...mesh.layers.records import UNCUT
from ..marking.default import Aim

# The multiplier is sought in this range of octaves, by so many bisections.
_OCTAVES = 400.0
_BISECTIONS = 14


@dataclass(frozen=True)
class Allotment:
    """What the next level gets.

    Attributes:
        degree: Its degree.
        pieces: By stage and slab, the `m`.
        base: The `m` of the base grid.
        growth: The forecast factor on the number of cells.
    """

    degree: int
    pieces: list[Array]
    base: float
    growth: float


class SlabErrors:
    """The squared error and the number of cells of each slab, and of the base grid, on all ranks.

    Args:
        comm: The communicator.
        profiles: The stages' cuts.
        slabs, in_slabs: By cell and stage, its slab and its error there.
        in_base: The base grid's error on this rank.
    """

    def __init__(
        self, comm: Comm, profiles: tuple[Array, ...], slabs: Array, in_slabs: Array, in_base: float
    ) -> None:
        self._dimension = len(profiles)
        self._ends = np.cumsum([len(cuts) + 1 for cuts in profiles])
        is_cut = slabs != UNCUT
        rows = (slabs + np.append(0, self._ends[:-1]))[is_cut]
        errors = np.append(np.bincount(rows, in_slabs[is_cut], self._ends[-1]), in_base)
        counts = np.append(np.bincount(rows, minlength=self._ends[-1]), len(slabs))
        self._errors, self._counts = reduced(comm, [errors, counts])
        self._cells = self._counts[-1]
        # A layer that is cut off too early spoils its last slab. If not, one more is soon exact.
        tails = self._ends[[len(cuts) > 0 for cuts in profiles]] - 1
        moved = tuning.LAST_SLAB_IN_TAIL * self._errors[tails - 1]
        self._errors[tails] += moved
        self._errors[tails - 1] -= moved
        self._counts[-1] *= tuning.BASE_SHARE_REFINED

    def allotted(self, aim: Aim, wanted: float, caution: float) -> Allotment:
        """The cheapest way to the `wanted` error, or a step towards it.

        A `caution` below one is a power on the growth that the limits allow.
        """
        present = aim.degrees[0]

        def cost(degree: int) -> float:
            growth = self._solved(present, degree, wanted, np.inf).growth
            per_cell = tuning.cost_per_cell(self._dimension, degree)
            return self._cells * growth * per_cell + tuning.COST_PER_NEW_DEGREE * (degree > present)

        degree = min(aim.degrees, key=cost) if len(aim.degrees) > 1 else present
        limit = min(tuning.BUDGET_SAFETY * aim.budget(degree), aim.room(degree)) / self._cells
        most = min(max(limit, tuning.LEAST_GROWTH), tuning.LAST_GROWTH) ** caution
        return self._solved(present, degree, wanted, most)

    def halved(self, degree: int) -> Allotment:
        """Two pieces for each slab that has any error."""
        return self._record(degree, 1.0 + (self._errors > 0))

    @np.errstate(divide="ignore")
    def _solved(self, present: int, degree: int, wanted: float, most_growth: float) -> Allotment:
        whole = self._errors.sum() or 1.0
        errors = self._errors / whole / tuning.LAYER_GAIN_PER_DEGREE ** (2 * (degree - present))
        powers = np.full(len(errors), 2.0 * degree)
        powers[-1] /= self._dimension
        powers[self._ends - 1] = tuning.TAIL_POWER
        most = np.full(len(errors), np.inf if np.isinf(most_growth) else tuning.MOST_PIECES)
        most[-1] = np.inf
        worth = np.log2(powers * errors / np.maximum(self._counts, 1))

        def pieces(octaves: float) -> Array:
            return np.clip(np.exp2((worth + octaves) / (powers + 1)), 1, most)

        low = 0.0
        high = _OCTAVES
        for _ in range(_BISECTIONS):
            m = pieces((low + high) / 2)
            # Where the limit holds some slabs back, refining the others is in vain.
            held_back = errors @ (m**-powers * (m >= most))
            enough = max(wanted / whole, tuning.BESIDE_HELD_BACK * held_back)
            if errors @ m**-powers <= enough or self._growth(m) >= most_growth:
                high = (low + high) / 2
            else:
                low = (low + high) / 2
        return self._record(degree, pieces(high))

    def _growth(self, pieces: Array) -> float:
        added = self._counts * (pieces - 1) / self._cells
        return float(np.prod([1 + part.sum() for part in np.split(added, self._ends)]))

    def _record(self, degree: int, pieces: Array) -> Allotment:
        *by_stage, base = np.split(pieces, self._ends)
        return Allotment(degree, by_stage, float(base[0]), self._growth(pieces))
