"""The error of a functional that is due to the mesh's distance from a CAD model.

Only the errors of volumes and areas are known. A wrong volume changes the terms in the cells by its
share, and a wrong area those on the boundary. The dual solution weighs both.

Where the errors `e_i` lie is not known, only their largest value and their mean. With the pieces'
measures `a_i` and weights `w_i`, every density `t` gives a bound on their worst placement:
`sum e_i w_i <= mean * t * sum a_i + largest * sum max(w_i - t a_i, 0)`.
"""

import numpy as np

from ..base import simplex
from ..base.parallel import Array, Comm, reduced
from ..mesh.grid import Grid
from .enrichment import Enriched
from .flux import on_facets
from .modes import Modes

# As multiples of the mean density. Any choice gives a bound.
_TRIED_DENSITIES = np.array([0, 1, 1.03, 1.1, 1.2, 1.4, 2, 3, 5, 10, 30, 100, 1000])


def geometric_error(enriched: Enriched, dual: Array, modes: list[Modes], extent: float) -> float:
    """The estimate for a functional with this dual solution. `extent` is its value, if it is an
    integral itself."""
    high = enriched.high
    grid = enriched.grid
    largest = high.setup.start.geometric_error
    if not largest:
        return 0.0
    mean = high.setup.start.mean_geometric_error
    mean_share = 1.0 if mean is None else mean / largest
    conduction = sum(
        np.einsum("cdm,cdm->c", u.gradients, z.gradients)
        for u, z in zip(enriched.modes, modes, strict=True)
    )
    codes = high.setup.equation.boundary_codes
    loads = on_facets(high, high.forms.functionals.prescribed_flux, grid.facet_codes != 0)
    if high.contact is not None:
        loads += high.contact.load(enriched.u)
    on_boundary = enriched.spaces.nodal(high.nodes, loads) * dual
    by_vertex = enriched.spaces.at_vertices(np.zeros_like(enriched.low_residual), on_boundary)
    owned = grid.vertices.owned
    by_vertex = np.abs(by_vertex[:owned]).sum(axis=1)
    in_cells = _weight(grid.comm, np.abs(conduction), simplex.volumes(grid.corners()), mean_share)
    on_faces = _weight(grid.comm, by_vertex, _areas(grid, codes)[:owned], mean_share)
    return largest * max(in_cells + on_faces, abs(extent))


def _weight(comm: Comm, weights: Array, measures: Array, mean_share: float) -> float:
    """The most that `sum e_i w_i` can be, over the largest error."""
    weight, measure = reduced(comm, [weights.sum(), measures.sum()])
    densities = _TRIED_DENSITIES * weight / (measure or 1.0)
    above = reduced(comm, [np.maximum(weights - t * measures, 0).sum() for t in densities])
    return float(np.min(mean_share * densities * measure + above))


def _areas(grid: Grid, codes: list[int]) -> Array:
    """For each vertex, the area of the straight facets with some codes around it."""
    sides = grid.sides(codes)
    corners = grid.corners(sides[:, 0])
    opposite = simplex.opposite_vertices(grid.dimension)[sides[:, 1]]
    inwards = simplex.barycentric_gradients(corners)[opposite, :, np.arange(len(sides))]
    areas = grid.dimension * simplex.volumes(corners) * np.linalg.norm(inwards, axis=1)
    return grid.vertices.sum_at(grid.vertices.on_sides(sides)[1], areas[:, None])[:, 0]
