"""A domain's tags as small integers that travel with the cells."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from ..base import simplex
from ..base.errors import ProblemError
from ..base.parallel import Array, largest, reduced
from .construction import cell_facets
from .domain import Domain
from .groups import REST, Groups
from .nodes import Nodes

# A radius below this share of the largest one is zero. It is a margin over rounding errors.
_ON_AXIS = 1e-12
_CODES_PER_LABEL = 4  # inner or outer, and on the axis or off it


class Labels:
    """Labels for the owned cells of a domain, and a code for each facet of each of them.

    A facet's code is twice its label, plus one if it lies on the outer boundary. So only
    untagged inner facets have code 0. With `has_axis`, the labels of the facets at `x[0] = 0` are
    raised by the number of labels. The code of a facet on a joint is negative.

    Args:
        domain: The mesh with its tags.
        has_axis: Whether `x[0]` is a radius.
        named: The keys of all boundary conditions. `"rest"` is the outer boundary without them.
        joints: The keys of the surfaces across which functions jump.
    """

    def __init__(
        self,
        domain: Domain,
        has_axis: bool = False,
        named: Sequence[object] | None = None,
        joints: Sequence[object] = (),
    ) -> None:
        self._named = named
        mesh = domain.mesh
        topology = mesh.topology
        dimension = mesh.topology.dim
        self.regions = Groups(mesh.comm, "region", domain.cell_tags, domain.cell_names)
        self.boundaries = Groups(mesh.comm, "boundary", domain.facet_tags, domain.facet_names)

        owned = topology.index_map(dimension).size_local
        by_cell = cell_facets(mesh)[:owned]
        facets = Nodes(topology.index_map(dimension - 1), by_cell)
        # DOLFINx's own test takes the point where two ranks' intervals meet for an outer one.
        is_outer = facets.sum_at(by_cell, 1)[:, 0] == 1
        codes = 2 * _spread(facets, domain.facet_tags, self.boundaries) + is_outer
        self.facet_codes = codes[by_cell]
        if has_axis:
            self.facet_codes += 2 * self.boundaries.count * _on_axis(mesh, owned)
        cells = Nodes(topology.index_map(dimension), np.arange(owned)[:, None])
        self.cells = _spread(cells, domain.cell_tags, self.regions)[:owned]

        def present(values: Array, count: int) -> Array:
            """Which of the numbers below `count` occur on any rank."""
            return np.flatnonzero(reduced(mesh.comm, np.bincount(values, minlength=count), MPI.MAX))

        self.codes_in_use = present(
            self.facet_codes.ravel(), _CODES_PER_LABEL * self.boundaries.count
        )
        self.regions_in_use = present(self.cells, self.regions.count)
        self.regions.in_use = self.regions_in_use
        if joints:
            self._mark_joints(joints)

    def _mark_joints(self, keys: Sequence[object]) -> None:
        self.boundaries.assign_named("contact", list(keys))  # it refuses unknown names
        chosen = []
        for key in keys:
            chosen += self.codes_of(key)
            if any(map(is_outer, chosen)):
                raise ProblemError(
                    f"contact[{key!r}] lies on the outer boundary, where it has no other side. "
                    "Name an inner surface that two bodies share. Contact with a body at a known "
                    "value belongs in robin, as h * (u - value)."
                )
        for codes in (self.facet_codes, self.codes_in_use):
            codes[np.isin(codes, chosen)] *= -1

    def codes_of(self, boundary: object) -> list[int]:
        """The facet codes that a key selects: a name, a number, `"rest"`, or a tuple of these."""
        codes = self._codes_named_by([boundary])
        if self.boundaries.has_rest(boundary):
            codes |= self.codes_of_rest()
        return sorted(codes)

    def codes_of_rest(self) -> set[int]:
        """The codes of the outer facets that no boundary condition names. The axis is no side."""
        if self._named is None:
            raise ProblemError(f"{REST!r} has no meaning without boundary conditions.")
        outer = {c for c in self.codes_in_use.tolist() if is_outer(c) and not self.is_on_axis(c)}
        rest = outer - self._codes_named_by(self._named)
        if not rest:
            raise ProblemError(
                f"The boundary {REST!r} is empty: dirichlet, neumann and robin name every outer "
                "side. Remove it, or name the sides that you mean."
            )
        return rest

    def _codes_named_by(self, keys: Sequence[object]) -> set[int]:
        """The facet codes of the names and numbers in some keys."""
        names = [name for key in keys for name in self.boundaries.names_in(key)]
        labels = {label for name in names for label in self.boundaries.find(name)}
        return {code for code in self.codes_in_use.tolist() if self.label(code) in labels}

    def label(self, code: Any) -> Any:
        """The label in a facet code, or in each of an array."""
        return abs(code) // 2 % self.boundaries.count

    def is_on_axis(self, code: int) -> bool:
        """Whether a facet code belongs to the axis, which is no boundary of the body."""
        return code >= 2 * self.boundaries.count


def is_outer(code: int) -> bool:
    """Whether a facet code belongs to the outer boundary."""
    return code % 2 == 1


def _on_axis(mesh: Mesh, owned: int) -> Array:
    """For each facet of each cell, whether its radius is zero."""
    dimension = mesh.topology.dim
    radii = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned, : dimension + 1], 0]
    rounding = _ON_AXIS * largest(mesh.comm, np.abs(radii))
    least = -largest(mesh.comm, -radii)
    if least < -rounding:
        raise ProblemError(
            f"The radius x[0] is negative on the mesh, down to {least:.4g}. Mesh only the half of "
            "the section with x[0] >= 0."
        )
    return (radii[:, simplex.facet_vertices(dimension)] <= rounding).all(axis=2)


def _spread(entities: Nodes, tags: MeshTags | None, groups: Groups) -> Array:
    """Every local entity's label, also where only another rank has tagged it."""
    label_and_count = np.zeros((entities.count, 2))
    if tags is not None:
        label_and_count[tags.indices, 0] = groups.labels(tags.values)
        label_and_count[tags.indices, 1] = 1
    sums, counts = entities.add_shared(label_and_count).T
    return (sums / np.maximum(counts, 1)).astype(np.int32)
