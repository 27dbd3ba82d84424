"""The contact term `(h [u], [v])` on joints, where `[u]` is the jump of `u`.

A form sees one cell at a time, and the two cells of a facet may lie on different ranks. So the term
is summed here from samples of `h`. Each side of a facet adds half of it.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..base import simplex
from ..base.errors import ProblemError
from ..base.parallel import Array, anywhere, reduced
from ..jit.kernel import Kernel
from ..mesh.nodes import Nodes
from .assembler import Assembler


def sampled_conductances(assembler: Assembler, kernels: Mapping[int, Kernel]) -> Array:
    """`h` times the facet's area, by side on a joint, quadrature point and component.

    Raises:
        ProblemError: If it is negative anywhere.
    """
    found = {i: assembler.sample_sides(kernel, assembler.sides[i]) for i, kernel in kernels.items()}
    sides = np.concatenate([assembler.sides[i] for i in found])
    samples = np.concatenate([*found.values()])[np.lexsort(sides.T[::-1])]
    if anywhere(assembler.grid.comm, ~((samples >= 0) & (samples < np.inf))):
        raise ProblemError(
            "contact is negative or not finite somewhere. It is a conductance, the flux for each "
            "unit of the jump: give zero for a gap, and leave it out where u does not jump."
        )
    return samples


class Contact:
    """The contact term in one space. Nodal arrays have a row for each local node.

    Args:
        nodes: The space's split nodes.
        sides: The pairs (cell, local facet) on joints.
        conductances: As from `sampled_conductances`.
        degree: That of their quadrature.
        basis: By local facet and quadrature point, the basis functions of the nodes on the facet.
    """

    def __init__(
        self, nodes: Nodes, sides: Array, conductances: Array, degree: int, basis: Array
    ) -> None:
        assert nodes.twins is not None
        self.nodes = nodes
        self.sides = sides
        self.conductances = conductances
        self.weights = simplex.quadrature(len(basis) - 2, degree)[1]
        self.own = nodes.on_sides(sides)[1]
        self.twins = nodes.twins
        self._basis = basis

    @staticmethod
    def of_lagrange(
        nodes: Nodes, sides: Array, conductances: Array, degree: int, space_degree: int
    ) -> "Contact":
        """The term in the Lagrange space of `space_degree`."""
        points = simplex.facet_points(len(nodes.on_facets) - 1, degree)
        pairs = zip(points, nodes.on_facets, strict=True)
        basis = np.array(
            [simplex.basis_values(space_degree, at)[:, places] for at, places in pairs]
        )
        return Contact(nodes, sides, conductances, degree, basis)

    def jumps(self, nodal: Array) -> Array:
        """A function's value less that across the joint, by side, point and component."""
        steps = nodal[self.own] - nodal[self.twins]
        found = np.empty(self.conductances.shape)
        for facet, basis in enumerate(self._basis):
            chosen = self.sides[:, 1] == facet
            found[chosen] = basis @ steps[chosen]
        return found

    def inflows(self, nodal: Array) -> Array:
        """What each side gains across the joint, `-h [u]` times the area, likewise."""
        return -self.conductances * self.jumps(nodal)

    def load(self, nodal: Array, chosen: Array | None = None) -> Array:
        """`-(h [u], [v])` for each owned node's `v`; or the gains of the `chosen` sides alone."""
        steps = nodal[self.own] - nodal[self.twins]
        gains = -np.einsum("sikl,sli->ski", self.matrices, steps)
        found = np.zeros(nodal.shape)
        if chosen is None:
            np.add.at(found, self.own, gains)
            np.subtract.at(found, self.twins, gains)
        else:
            np.add.at(found, self.own[chosen], 2 * gains[chosen])
        return self.nodes.add_to_owners(found)[: self.nodes.owned]

    def adjoint_load(self, test: Array, chosen: Array) -> Array:
        """The derivative by `u` of the `chosen` sides' gains, tested with a nodal array."""
        own = self.own[chosen]
        slopes = -2 * np.einsum("sikl,sli->ski", self.matrices[chosen], test[own])
        found = np.zeros(test.shape)
        np.add.at(found, own, slopes)
        np.subtract.at(found, self.twins[chosen], slopes)
        return self.nodes.add_to_owners(found)[: self.nodes.owned]

    def products(self, first: Array, second: Array) -> Array:
        """By side, its half of `(h [first], [second])`."""
        values = self.conductances * self.jumps(first) * self.jumps(second)
        return values.sum(axis=2) @ self.weights / 2

    def product(self, first: Array, second: Array) -> float:
        """`(h [first], [second])` over all ranks."""
        return float(reduced(self.nodes.comm, self.products(first, second).sum()))

    @cached_property
    def matrices(self) -> Array:
        """By side and component, half of `(h v, w)` for the basis functions on its facet."""
        count = self._basis.shape[2]
        weighted = self.conductances.transpose(0, 2, 1) * self.weights / 2
        found = np.empty((*weighted.shape[:2], count * count))
        for facet, basis in enumerate(self._basis):
            chosen = self.sides[:, 1] == facet
            found[chosen] = weighted[chosen] @ np.einsum("qk,ql->qkl", basis, basis).reshape(
                len(basis), -1
            )
        return found.reshape(*found.shape[:2], count, count)
