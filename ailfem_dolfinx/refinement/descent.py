"""Where the cells of a refined grid lie in the grid that they came from."""

from dataclasses import dataclass

import numpy as np

from .. import simplex
from ..discrete.grid import Grid
from ..parallel import Array

# What is left of a float's digits after the sums in a midpoint and in its place.
_DIGITS = 2.0**46


@dataclass(frozen=True)
class Descent:
    """A grid and a refinement of it.

    Attributes:
        ancestors: For each fine cell, the coarse cell that holds it.
        passes: The most halvings that any edge has had.
        maps: The `affine_maps` of the coarse grid.
    """

    coarse: Grid
    fine: Grid
    ancestors: Array
    passes: int
    maps: tuple[Array, Array]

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

    @property
    def is_exact(self) -> bool:
        """Whether the coordinates' rounding errors are too small to misplace any vertex."""
        sizes = np.abs(np.ascontiguousarray(self.coarse.corners().T)).max(axis=(0, 1))
        errors = np.abs(self.maps[1]).sum(axis=(0, 1)) * sizes
        return errors.max(initial=0) * 2.0**self.passes < _DIGITS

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

    def _barycentric(self, ancestors: Array, nodes: Array) -> Array:
        origins, inverses = (part.take(ancestors, -1) for part in self.maps)
        points = self.fine.mesh.geometry.x.ravel()
        offsets = np.array([points[axis:].take(3 * nodes) - at for axis, at in enumerate(origins)])
        weights = np.empty((len(offsets) + 1, *nodes.shape))
        np.einsum("ijc,jvc->ivc", inverses, offsets, out=weights[1:])
        # Vertices are dyadic points of their coarse cell, so rounding makes their places exact.
        weights[1:] = np.rint(weights[1:] * 2.0**self.passes) * 0.5**self.passes
        weights[0] = 1 - weights[1:].sum(axis=0)
        return weights


def affine_maps(grid: Grid) -> tuple[Array, Array]:
    """The cells' first vertices and inverse Jacobians, with the cells last."""
    corners = grid.corners()
    return np.ascontiguousarray(corners[:, 0].T), simplex.inverse_jacobians(corners)
