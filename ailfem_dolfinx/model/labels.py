"""A domain's tags as small integers that travel with the cells."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import MeshTags

from ..parallel import Array, add_shared, local_count, reduced
from .domain import Domain, Groups
from .meshing import cell_facets


class Labels:
    """Labels for the owned cells of a domain, and a code for each facet of each of them.

    A facet's code is twice its label, plus one if it lies on the outer boundary. So only
    untagged inner facets have code 0.
    """

    def __init__(self, domain: Domain) -> None:
        mesh = domain.mesh
        topology, dimension = mesh.topology, mesh.topology.dim
        self.regions = Groups(mesh.comm, "region", domain.cell_tags, domain.cell_names)
        self.boundaries = Groups(mesh.comm, "boundary", domain.facet_tags, domain.facet_names)

        owned = topology.index_map(dimension).size_local
        facets = cell_facets(mesh)[:owned]
        facet_map = topology.index_map(dimension - 1)
        # DOLFINx's own test takes the point where two ranks' intervals meet for an outer one.
        cells_around = np.bincount(facets.ravel(), minlength=local_count(facet_map))
        codes = 2 * _spread(facet_map, domain.facet_tags, self.boundaries)
        codes += add_shared(facet_map, cells_around.astype(float)) == 1
        self.facet_codes = codes[facets]
        self.cells = _spread(topology.index_map(dimension), domain.cell_tags, self.regions)[:owned]

        def present(values: Array, count: int) -> Array:
            return np.flatnonzero(reduced(mesh.comm, np.bincount(values, minlength=count), MPI.MAX))

        self.codes_in_use = present(self.facet_codes.ravel(), 2 * self.boundaries.count)
        self.regions_in_use = present(self.cells, self.regions.count)

    def codes_of(self, boundary: object) -> list[int]:
        """The facet codes of a named part."""
        labels = self.boundaries.find(boundary)
        return [code for code in self.codes_in_use.tolist() if code // 2 in labels]


def is_outer(code: int) -> bool:
    """Whether a facet code belongs to the outer boundary."""
    return code % 2 == 1


def _spread(index_map: object, tags: MeshTags | None, groups: Groups) -> Array:
    """Every local entity's label, also where only another rank has tagged it."""
    label_and_count = np.zeros((local_count(index_map), 2))
    if tags is not None:
        label_and_count[tags.indices, 0] = groups.labels(tags.values)
        label_and_count[tags.indices, 1] = 1
    sums, counts = add_shared(index_map, label_and_count).T
    return (sums / np.maximum(counts, 1)).astype(np.int32)
