"""Maxima and minima.

The exact solution lies in a band around that of the next degree. Each cell in which the band
reaches above its highest lower edge may hold the true peak, however far it is from the present one.
Such *rivals* share the dual problem's load, and their band is part of the error bar.
"""

import numpy as np

from ..base import simplex
from ..base.parallel import Array, largest, total
from ..fem.setup import Setup
from ..problem.quantity import Quantity
from . import layers
from .enrichment import Enriched
from .functionals import (
    ON_POINT_SOURCE,
    Functional,
    Linearized,
    Selection,
    singular_sources,
    source_obstacle,
)
from .hidden import HiddenData
from .highest import Patches, Peaks, find_peaks
from .modes import LEAST_EXPONENT, tail

# The band is between these multiples of what the next degree has changed at a node. That change
# also holds errors from afar, whose decay a cell cannot show. Judgements, tested by the campaign.
_LEAST_BAND = 0.3
_MOST_BAND = 2.0
# A node's own change may vanish by chance, so up to this share of that in its cells counts.
_BETWEEN_NODES = 0.5
_NEXT_TO_NOTHING = 1e-300
# The values on a point source are compared with those between these multiples of its radius.
_RING = (2, 8)
# A node lies on a facet if its other barycentric coordinate is below this: a margin for rounding.
_ON_PATCH = 1e-12


class Extreme(Functional):
    """The maximum or the minimum over a region or a boundary."""

    # So the value is one that the solution really has.
    is_corrected = False

    def __init__(self, quantity: Quantity, setup: Setup) -> None:
        super().__init__(quantity, setup)
        self._where = Selection(quantity, setup)
        self._sign = 1 if quantity.kind == "maximum" else -1

    def bind(self, enriched: Enriched) -> float:
        low = enriched.low
        self._patches = self._patches_of(enriched)
        values = low.u.x.array[self.component :: enriched.u.shape[1]]
        values = self._sign * values[low.nodes.by_cell[self._patches.cells]]
        peaks = find_peaks(low.comm, self._patches, values, low.forms.degree)
        self.place = self._place_of(enriched, peaks)
        self.obstacle = source_obstacle(low.setup, np.array(self.place))
        if self._has_peak_at_source(enriched, values):
            self.obstacle = ON_POINT_SOURCE
        return self._sign * peaks.highest

    def linearized(self, enriched: Enriched, hidden: HiddenData) -> Linearized:
        high = enriched.high
        cells = self._patches.cells
        band = self._band(enriched, hidden)
        middle, upper, lower = (self._peaks(enriched, sign * band) for sign in (0, 1, -1))
        weights = np.maximum(upper.values - lower.highest, 0)
        if not total(high.comm, weights) > 0:
            weights = (upper.values == upper.highest).astype(float)
        weights /= total(high.comm, weights)
        rivals = np.flatnonzero(weights)
        basis = simplex.basis_values(high.forms.degree, upper.places[rivals, 1:])
        nodal = high.nodes.sum_at(high.nodes.by_cell[cells[rivals]], weights[rivals, None] * basis)
        load = np.zeros((high.nodes.owned, enriched.u.shape[1]))
        load[:, self.component] = nodal[: high.nodes.owned, 0]
        # Rounding can swap the peaks of a very narrow band.
        width = max(abs(upper.highest - middle.highest), abs(middle.highest - lower.highest))
        own_errors = np.bincount(cells, width * weights, enriched.grid.cell_count)
        return Linearized(load.ravel(), own_errors=own_errors)

    def value(self, enriched: Enriched) -> float:
        return self._sign * self._peaks(enriched, 0.0).highest

    def _has_peak_at_source(self, enriched: Enriched, values: Array) -> bool:
        """Whether the patches' nodal values peak at a point source, however low its stand-in is."""
        setup = enriched.low.setup
        places = simplex.nodes(enriched.grid.dimension, enriched.low.forms.degree)
        is_in_patch = (~self._patches.spans).astype(float) @ places.T < _ON_PATCH
        for centre, radius in singular_sources(setup):
            positions = setup.start.positions(enriched.grid, places, self._patches.cells)
            radii = np.linalg.norm(positions - centre, axis=2) / radius
            ring = (radii > _RING[0]) & (radii < _RING[1])
            inner = largest(enriched.comm, values[is_in_patch & (radii < 1)])
            if inner > largest(enriched.comm, values[is_in_patch & ring]) > -np.inf:
                return True
        return False

    def _peaks(self, enriched: Enriched, added: Array | float) -> Peaks:
        nodes = enriched.spaces.high.by_cell[self._patches.cells]
        values = self._sign * enriched.u[nodes, self.component] + added
        return find_peaks(enriched.comm, self._patches, values, enriched.high.forms.degree)

    def _band(self, enriched: Enriched, hidden: HiddenData) -> Array:
        """Half the band's width, at the nodes of each patch's cell."""
        cells = self._patches.cells
        nodes = enriched.spaces.high.by_cell[cells]
        degree = enriched.high.forms.degree
        exponents = enriched.exponents[self.component][enriched.grid.vertices.by_cell[cells]]
        factors = tail(exponents.min(axis=1) + LEAST_EXPONENT, degree)
        factors = np.clip(factors, _LEAST_BAND, _MOST_BAND)[:, None]
        change = np.abs(enriched.u - enriched.raised)[:, self.component]
        nearby = _least_around(enriched, change)[nodes]
        inside = np.maximum(factors * change[nodes], np.minimum(factors, _BETWEEN_NODES) * nearby)
        on_wall = np.abs(enriched.boundary_change[nodes, self.component]).max(axis=1, keepdims=True)
        inside += layers.in_values(enriched, self.component)[cells, None]
        band = np.where(enriched.high.is_fixed[nodes, self.component], factors * on_wall, inside)
        return band + hidden.in_values(self.component)[cells, None]

    def _patches_of(self, enriched: Enriched) -> Patches:
        grid = enriched.grid
        if not self._where.codes:
            cells = np.flatnonzero(self._where.cells(enriched))
            return Patches(cells, np.ones((len(cells), grid.dimension + 1), bool))
        cells, facets = grid.sides(self._where.codes).T
        opposite = simplex.opposite_vertices(grid.dimension)[facets]
        return Patches(cells, np.arange(grid.dimension + 1) != opposite[:, None])

    def _place_of(self, enriched: Enriched, peaks: Peaks) -> tuple[float, ...]:
        """The highest point in the body. Among equally high ones, the first rank's first."""
        best = np.flatnonzero(peaks.values == peaks.highest)[:1]
        places = peaks.places[best] if len(best) else np.eye(1, enriched.grid.dimension + 1)
        geometry = enriched.low.setup.start
        positions = geometry.positions(enriched.grid, places, self._patches.cells[best])
        offered = enriched.comm.allgather(tuple(positions.ravel().tolist()))
        return next(place for place in offered if place)


def _least_around(enriched: Enriched, sizes: Array) -> Array:
    """For each node, the harmonic mean over its cells of their largest nodal size.

    The error is continuous, so a conductor's small one holds up to its border with an insulator.
    """
    nodes = enriched.spaces.high
    by_cell = np.maximum(sizes[nodes.by_cell].max(axis=1, keepdims=True), _NEXT_TO_NOTHING)
    counts, inverses = nodes.sum_at(nodes.by_cell, 1, 1 / by_cell).T
    return np.maximum(counts / inverses - 2 * _NEXT_TO_NOTHING, 0)
