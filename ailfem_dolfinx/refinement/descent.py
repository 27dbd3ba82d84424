"""Where the cells of a refined grid lie in the grid that they came from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import simplex
from ..discrete.grid import Grid
from ..parallel import Array

# For so few cells it does not pay to invert all coarse ones.
_FEW = 500


@dataclass(frozen=True)
class Descent:
    """A grid and a refinement of it.

    Attributes:
        ancestors: For each fine cell, the coarse cell that holds it.
        passes: The most halvings that any edge has had.
    """

    coarse: Grid
    fine: Grid
    ancestors: Array
    passes: int

    def of_cells(self, cells: Array | slice) -> Array:
        """Fine cells' vertices in their ancestors, by barycentric coordinate, vertex and cell."""
        nodes = self.fine.mesh.geometry.dofmaps[0][cells].T
        return self._barycentric(self.ancestors[cells], nodes)

    def of_vertices(self, cells: Array, vertices: Array) -> Array:
        """The same for one local vertex of each cell, by coordinate and cell."""
        nodes = self.fine.mesh.geometry.dofmaps[0].take(
            cells * (self.fine.dimension + 1) + vertices
        )
        return self._barycentric(self.ancestors[cells], nodes[None])[:, 0]

    def inherit_facet_codes(self) -> None:
        """A fine facet lies in a coarse one if its vertices have no weight at the opposite one."""
        coarse, dimension = self.coarse, self.coarse.dimension
        has_code = np.zeros(coarse.cell_count, bool)
        has_code[np.flatnonzero(coarse.facet_codes) // (dimension + 1)] = True
        cells = np.flatnonzero(has_code[self.ancestors])
        in_facet = self.of_cells(cells)[simplex.opposite_vertices(dimension)] == 0
        contained = in_facet[:, simplex.facet_vertices(dimension)].all(axis=2)
        codes = coarse.facet_codes[self.ancestors[cells]].T
        self.fine.facet_codes[cells] = (contained * codes[:, None]).sum(axis=0).T

    @cached_property
    def _maps(self) -> tuple[Array, Array]:
        return _affine_maps(self.coarse.corners())

    def _barycentric(self, ancestors: Array, nodes: Array) -> Array:
        if len(ancestors) < min(_FEW, self.coarse.cell_count):
            origins, inverses = _affine_maps(self.coarse.corners(ancestors))
        else:
            origins, inverses = (part.take(ancestors, -1) for part in self._maps)
        points = self.fine.mesh.geometry.x.ravel()
        offsets = np.array([points[axis:].take(3 * nodes) - at for axis, at in enumerate(origins)])
        weights = np.empty((len(offsets) + 1, *nodes.shape))
        np.einsum("ijc,jvc->ivc", inverses, offsets, out=weights[1:])
        # Vertices are dyadic points of their coarse cell, so rounding makes their places exact.
        weights[1:] = np.rint(weights[1:] * 2.0**self.passes) * 0.5**self.passes
        weights[0] = 1 - weights[1:].sum(axis=0)
        return weights


def _affine_maps(corners: Array) -> tuple[Array, Array]:
    """Cells' first vertices and inverse Jacobians, with the cells last."""
    return np.ascontiguousarray(corners[:, 0].T), simplex.inverse_jacobians(corners)
