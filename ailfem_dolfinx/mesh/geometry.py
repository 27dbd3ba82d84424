"""What every grid inherits from the start mesh, whatever the problem: its shape and its names."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from ..base.parallel import Array, Comm, RowAccess
from .construction import UNTAGGED, tagged_domain
from .curved_map import CurvedMap
from .domain import Domain
from .grid import Grid


class Geometry:
    """Plain data, which hold no mesh and can be stored.

    Attributes:
        arrays: This rank's even share of the start cells' `regions`, and `nodes` if any is curved.
            Checkpoints of the first release have neither.
        facts: `diameter`, the diagonal of the bounding box; `fingerprint`, which is equal for equal
            meshes with equal facet tags; and the `tags` and `names` of cells and of facets.
        geometric_error, mean_geometric_error: As in `Domain`. They are among the facts if known.
    """

    def __init__(self, comm: Comm, arrays: dict[str, Array], facts: dict[str, Any]) -> None:
        self.comm = comm
        self.arrays = arrays
        self.facts = facts
        self.diameter: float = facts["diameter"]
        self.fingerprint: list[int] = facts["fingerprint"]
        self.geometric_error: float | None = facts.get("geometric_error")
        self.mean_geometric_error: float | None = facts.get("mean_geometric_error")

    def inherited(self, stored: Array, grid: Grid) -> Array:
        """For each cell of a grid, the stored value of its start cell."""
        return RowAccess(grid.comm, len(stored), grid.roots).get(stored)[grid.root]

    def regions(self, grid: Grid) -> Array:
        """The label of each cell."""
        if "regions" not in self.arrays:
            return np.zeros(grid.cell_count, int)
        return self.inherited(self.arrays["regions"], grid)

    def curves(self, grid: Grid) -> CurvedMap | None:
        """The map of a grid onto the body, unless all cells are straight."""
        if (nodes := self.arrays.get("nodes")) is None:
            return None
        return CurvedMap(grid, RowAccess(grid.comm, len(nodes), grid.roots).get(nodes))

    def is_curved(self, grid: Grid) -> Array:
        """Whether each of a grid's cells is curved."""
        curves = self.curves(grid)
        return np.zeros(grid.cell_count, bool) if curves is None else curves.is_curved[grid.root]

    def positions(self, grid: Grid, places: Array, cells: Array | None = None) -> Array:
        """Where the same barycentric places of some cells, or of all, lie in the body."""
        curves = self.curves(grid)
        cells = np.arange(grid.cell_count) if cells is None else cells
        return places @ grid.corners(cells) if curves is None else curves.positions(places, cells)

    def domain(self, grid: Grid, mesh: Mesh) -> Domain:
        """A mesh on a grid's topology, with the tags and names of the start mesh."""
        regions, sides = (
            np.append(UNTAGGED, t).astype(int) for t in self.facts.get("tags", ([], []))
        )
        names = [
            {name: tuple(tags) if isinstance(tags, list) else tags for name, tags in pairs}
            for pairs in self.facts.get("names", ([], []))
        ]
        labels = np.abs(grid.facet_codes) // 2 % len(sides)
        domain = tagged_domain(mesh, regions[self.regions(grid)], sides[labels], *names)
        return replace(
            domain,
            geometric_error=self.geometric_error,
            mean_geometric_error=self.mean_geometric_error,
        )

    def release_communicators(self) -> None:
        """Let go of whatever holds a communicator."""
