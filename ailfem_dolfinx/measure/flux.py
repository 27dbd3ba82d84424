"""The flux through a surface: what the body, or a region of it, gains there.

Where the flux is prescribed it is the data's integral. Elsewhere the facet is *open*: it has
Dirichlet values, floats, or parts the region from the rest. At the nodes of open facets the flux is
what the equation leaves over (the reaction), which converges twice as fast as the gradient does. A
node that two open surfaces share gives each the flux of the gradient through it, and a share of the
rest in proportion to the surface's facets at the node.
"""

import numpy as np
from dolfinx import fem

from ..base.errors import ProblemError
from ..base.parallel import Array, anywhere, total
from ..fem.assembler import Assembler
from ..fem.discretisation import Discretisation
from ..fem.start_mesh import StartMesh
from ..forms.calculus import is_zero
from ..forms.equation import Equation
from ..jit.kernel import Kernel
from ..mesh.grid import Grid


class Surface:
    """The facets of a boundary or of an inner surface, and the region whose gain is asked for.

    Raises:
        ProblemError: If a flux through them has no meaning.
    """

    def __init__(
        self, equation: Equation, start: StartMesh, boundary: object, region: object
    ) -> None:
        self.codes = equation.labels.codes_of(boundary)
        self._start = start
        self._has_label = None
        sources = equation.codes_where(
            lambda part: (
                not part.is_inner
                or part.dirichlet is not None
                or any(part.conductors)
                or not all(map(is_zero, [*part.neumann, *part.robin]))
            )
        )
        has_gain = set(self.codes) <= set(sources)
        if region is None and not has_gain:
            raise ProblemError(
                f"{boundary!r} lies inside the domain, where a flux has no outward direction. Give "
                "the region on one side of it as region, to get what that region gains."
            )
        if region is not None:
            self._has_label = equation.labels.regions.assign("region", [region]) == 0
            self._require_border(start.grid, sources, f"{boundary!r}", f"the region {region!r}")

    def inside(self, grid: Grid) -> Array | None:
        """Whether each cell lies in the region; None for the whole body."""
        return None if self._has_label is None else self._has_label[self._start.regions(grid)]

    def _require_border(self, grid: Grid, sources: list[int], surface: str, region: str) -> None:
        inside = self.inside(grid)
        assert inside is not None
        own = np.isin(grid.facet_codes, self.codes) & inside[:, None]
        if not anywhere(grid.comm, own):
            raise ProblemError(f"{surface} does not touch {region}. Name a region beside it.")
        if anywhere(
            grid.comm, own & _is_within(grid, inside) & ~np.isin(grid.facet_codes, sources)
        ):
            raise ProblemError(
                f"{surface} has {region} on both sides, so a flux through it has no direction. "
                "Name the cells on one side, as with Domain.named(regions=...)."
            )


def boundary_flux(discrete: Discretisation, surface: Surface) -> Array | float:
    """The flux of an exact discrete solution through a surface."""
    walls = (Wall(discrete, surface, i) for i in range(discrete.setup.equation.components))
    fluxes = [wall.flux(discrete, wall.shares) for wall in walls]
    return np.array(fluxes) if discrete.forms.shape else fluxes[0]


class Wall:
    """A surface on one grid, for one component. Sets of sides are flags by cell and local facet.

    Attributes:
        inside: As in `Surface`.
        prescribed: The wall's sides with a prescribed flux.
        shares: For each local node, the share of its reaction that belongs to the wall.
        shares_nodes: Whether it meets other open facets.
    """

    def __init__(self, discrete: Discretisation, surface: Surface, component: int) -> None:
        grid = discrete.grid
        codes = grid.facet_codes
        self._component = component
        self.inside = surface.inside(grid)
        self._sides = np.isin(codes, surface.codes)
        self._all_open = np.isin(codes, discrete.setup.equation.held_codes(component))
        if self.inside is not None:
            self._all_open |= (codes % 2 == 0) & (codes >= 0) & ~_is_within(grid, self.inside)
            self._all_open &= self.inside[:, None]
            self._sides &= self.inside[:, None]
        self._open = self._sides & self._all_open
        self.prescribed = self._sides & ~self._open
        own, whole = (_facets_at_nodes(discrete, sides) for sides in (self._open, self._all_open))
        self.shares = own / np.maximum(whole, 1)
        self._is_open = anywhere(grid.comm, self._open)
        self._has_loads = not set(surface.codes) <= set(discrete.setup.equation.fixed_codes)
        self.shares_nodes = anywhere(grid.comm, self.shares % 1)

    def flux(self, discrete: Discretisation, shares: Array, residual: Array | None = None) -> float:
        """The flux.

        Args:
            discrete: A problem on the wall's grid, in any degree.
            shares: The wall's, as a function of that degree.
            residual: That of the problem at all its owned nodes, if it is at hand.
        """
        forms = discrete.forms.functionals
        owned = discrete.nodes.owned
        shares = shares[:owned].reshape(owned, 1)
        by_node = np.zeros((owned, discrete.space.dofmap.bs))
        if self._has_loads:
            by_node += on_facets(discrete, forms.prescribed_flux, self._sides)
            by_node += _through_joints(discrete, self._sides)
        if self._is_open:
            by_node -= shares * self._residual(discrete, residual).reshape(by_node.shape)
        if self.shares_nodes:
            by_node += _by_gradient(discrete, self._open)
            by_node -= shares * _by_gradient(discrete, self._all_open)
        return total(discrete.comm, by_node[:, self._component])

    def derivatives(self, discrete: Discretisation, shares: Array) -> Array:
        """The derivatives of the prescribed flux and of the reaction, as two rows.

        That of the gradient's flux at shared nodes is left out.
        """
        forms = discrete.forms.functionals
        test = fem.Function(discrete.space)
        values = discrete.nodal(test)
        functions = discrete.assembler.functions | {discrete.forms.z: test}
        found = np.zeros((2, discrete.nodes.owned, values.shape[1]))
        if self._has_loads:
            values[:, self._component] = 1
            found[0] = on_facets(discrete, forms.boundary_adjoint, self._sides, functions)
            found[0] += _change_through_joints(discrete, values, self._sides)
        if self._is_open:
            values[:, self._component] = shares
            assembler = self._on_region(discrete, functions)
            kernel = forms.adjoint if self.inside is None else forms.region_adjoint
            found[1] -= assembler.vector(kernel, discrete.space).reshape(found[1].shape)
            found[1] -= _change_through_joints(discrete, values, self._region_sides(discrete))
        return found.reshape(2, -1)

    def _residual(self, discrete: Discretisation, whole: Array | None) -> Array:
        """The residual of the region's cells and their sides."""
        if self.inside is None:
            return discrete.whole_residual() if whole is None else whole
        assembler = self._on_region(discrete, dict(discrete.assembler.functions))
        vector = assembler.vector(discrete.forms.functionals.region_residual, discrete.space)
        return vector + np.ravel(_through_joints(discrete, self._region_sides(discrete)))

    def _region_sides(self, discrete: Discretisation) -> Array:
        inside = True if self.inside is None else self.inside[:, None]
        return np.broadcast_to(inside, discrete.grid.facet_codes.shape)

    def _on_region(self, discrete: Discretisation, functions: dict) -> Assembler:
        assembler = discrete.assembler.on_sides(self._region_sides(discrete), functions)
        if self.inside is not None:
            assembler.set_parameter(discrete.forms.functionals.indicator, self.inside)
        return assembler


def on_facets(
    discrete: Discretisation, kernel: Kernel | None, sides: Array, functions: dict | None = None
) -> Array:
    """A form on the parts, over the flagged sides, by owned node and component."""
    shape = (discrete.nodes.owned, discrete.space.dofmap.bs)
    if kernel is None:
        return np.zeros(shape)
    assembler = discrete.assembler.on_sides(sides, functions)
    return assembler.vector(kernel, discrete.space).reshape(shape)


def _by_gradient(discrete: Discretisation, sides: Array) -> Array:
    """What the gradient's flux through some sides exceeds their loads by, likewise."""
    forms = discrete.forms.functionals
    assembler = Assembler(discrete.grid, discrete.assembler.functions, [])
    assembler.sides = [np.argwhere(sides).astype(np.int32)]
    loads = on_facets(discrete, forms.prescribed_flux, sides)
    return assembler.vector(forms.gradient_flux, discrete.space).reshape(loads.shape) - loads


def _through_joints(discrete: Discretisation, sides: Array) -> Array | float:
    """What the flagged sides gain by contact, likewise."""
    contact = discrete.contact
    if contact is None:
        return 0.0
    return contact.load(discrete.nodal(discrete.u), sides[tuple(contact.sides.T)])


def _change_through_joints(discrete: Discretisation, test: Array, sides: Array) -> Array | float:
    """The derivative of that gain, tested with a nodal array."""
    contact = discrete.contact
    return 0.0 if contact is None else contact.adjoint_load(test, sides[tuple(contact.sides.T)])


def _is_within(grid: Grid, inside: Array) -> Array:
    """By cell and local facet, whether two cells of a region meet there."""
    return grid.facets.sum_at(grid.facets.by_cell, inside[:, None])[grid.facets.by_cell, 0] == 2


def _facets_at_nodes(discrete: Discretisation, sides: Array) -> Array:
    """For each local node, the number of flagged sides that hold it."""
    return discrete.nodes.sum_at(discrete.nodes.on_sides(np.argwhere(sides))[1], 1)[:, 0]
