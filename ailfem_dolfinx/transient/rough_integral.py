"""Integrals whose density jumps or peaks within cells, such as the volume above a temperature.

The mesh follows `u` and not the density, so those cells are integrated on ever smaller pieces.
"""

import math
from dataclasses import replace

import numpy as np

from .. import tuning
from ..base import simplex
from ..base.parallel import Array, Comm, largest, total
from ..estimate.quadrature_bounds import pieces_of
from ..interval.dense_rules import Rule
from ..interval.evaluation import sample
from ..interval.inspection import inspect
from ..interval.pieces import Pieces
from ..measure.enrichment import Enriched
from ..measure.integrals import Integral

# The quadrature may take this share of the tolerance.
_SHARE = 0.5
# After each bisection, the pieces that are left alone have at most this share of that.
_SHARE_LEFT = 0.05
# The most pieces at once: at a requested time, and after other steps.
_MOST_PIECES = 60_000
_FEW_PIECES = 500
_MOST_BISECTIONS = 40  # for each dimension
# Among more pieces than this, the errors cancel in part.
_UNCANCELLED = 4


class RoughIntegral(Integral):
    """An integral in a run in time.

    Attributes:
        rtol: The run's. It holds for a quantity without a tolerance.
        is_requested: Whether the present time is a requested one.
        missed: What the quadrature of the last `value` may have missed.
    """

    rtol = 0.0
    is_requested = False
    missed = 0.0

    @np.errstate(all="ignore")
    def value(self, enriched: Enriched) -> float:
        if not self._varying.groups:
            return super().value(enriched)
        comm = enriched.comm
        (group,) = self._varying.groups
        rule = Rule(group.degree, enriched.high.forms.degree)
        pieces = pieces_of(self._assembler, group, np.ones(enriched.grid.cell_count, bool))
        pieces = replace(pieces, encloses_tightly=True)
        most = _MOST_PIECES if self.is_requested else _FEW_PIECES
        settled = settled_error = 0.0
        for bisections in range(_MOST_BISECTIONS * enriched.grid.dimension):
            errors = self._errors(pieces, rule)
            self.missed = settled_error + _added_up(comm, errors)
            if self.missed == bisections == 0:
                return super().value(enriched)
            integrals = self._integrals(pieces, rule)
            value = settled + total(comm, integrals)
            allowed = _SHARE * self._tolerance(value)
            is_cut = errors * total(comm, errors > 0) > _SHARE_LEFT * allowed
            if self.missed <= allowed or not 0 < total(comm, is_cut) < most:
                break
            settled += total(comm, integrals[~is_cut])
            settled_error += _added_up(comm, errors[~is_cut])
            pieces = pieces[is_cut].bisected() if is_cut.any() else pieces[is_cut]
        return value

    def _tolerance(self, value: float) -> float:
        if self.quantity.tol is None and self.quantity.rtol is None:
            return self.rtol * abs(value)
        return self.quantity.tolerance(value, 0.0)

    def _errors(self, pieces: Pieces, rule: Rule) -> Array:
        if len(pieces.cells) == 0:
            return np.zeros(0)
        outputs = self._varying.groups[0].outputs
        found = inspect(self._varying.program, outputs, pieces, rule, math.inf)
        return found.mean.sum(axis=0) * pieces.measures

    def _integrals(self, pieces: Pieces, rule: Rule) -> Array:
        points, weights = simplex.quadrature(pieces.shape[0] - 1, rule.degree)
        places = simplex.barycentric(points)
        length = max(tuning.POINTS_PER_CHUNK // len(points), 1)
        chunks = (pieces[first : first + length] for first in range(0, len(pieces.cells), length))
        means = [
            weights @ sample(self._varying.program, self._varying.density, chunk, places)[0]
            for chunk in chunks
        ]
        return np.concatenate([[], *means]) * pieces.measures


def _added_up(comm: Comm, errors: Array) -> float:
    """About the error of a sum, from bounds for its terms."""
    whole = total(comm, errors)
    return min(whole, max(whole / 2, _UNCANCELLED * largest(comm, errors)))
