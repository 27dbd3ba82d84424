"""Values at points, means and fluxes, as functionals of the solution."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..base import simplex
from ..base.errors import ProblemError
from ..base.parallel import Array, anywhere, total
from ..fem.assembler import Assembler
from ..fem.setup import Setup
from ..forms.point_sources import DEFAULT_RADIUS
from ..mesh.grid import Grid
from ..mesh.points import as_rows, located
from ..problem.quantity import Quantity
from . import layers
from .enrichment import Enriched
from .flux import Surface, Wall
from .hidden import HiddenData

# A point lies on a Dirichlet wall if the other nodes have less weight there: a margin for rounding.
_ON_WALL = 1e-12
_MOVE_INSIDE = "On a curved boundary, move it inwards a little."
ON_POINT_SOURCE = (
    "It lies on a point source, where u is infinite. Give point_source the radius of the real "
    "source, or ask for a value away from it."
)
_ON_JOINT = "It lies on a joint, where u has two values. Move it a little to one side."
_AT_JUMP = (
    "The dirichlet values jump at the edge of this boundary, so its flux is infinite. Make the "
    "values agree there, or use a film coefficient."
)


@dataclass(frozen=True, eq=False)
class Linearized:
    """A functional near the solution of the next degree.

    Attributes:
        load: Its derivative, as a vector of that degree.
        lifting: The nodal array to add to its dual solution, which gives that Dirichlet values.
        own_errors: By cell, errors that the dual solution does not see.
        on_walls: The part of `load` that reads `u` on facets, where a thin layer may hide.
        in_cells: A lifting that jumps at a region's border, by cell, node and component.
    """

    load: Array
    lifting: Array | float = 0.0
    own_errors: Array | float = 0.0
    on_walls: Array | None = None
    in_cells: Array | float = 0.0


class Functional:
    """A quantity of one problem. Creating it checks the quantity; `bind` takes it to a level.

    Attributes:
        place: Where an extreme lies on the present level.
        obstacle: Why no error bar can be given on any mesh, if that is so.
        is_extensive: Whether it grows with the body's size, as an integral does.
        is_corrected: Whether its value takes the dual solution's correction for the iteration.
        needs_visible_data: Whether its derivative may be far off while the mesh misses the data.
    """

    place: tuple[float, ...] | None = None
    obstacle = ""
    is_extensive = False
    is_corrected = True
    needs_visible_data = False

    def __init__(self, quantity: Quantity, setup: Setup) -> None:
        self.quantity = quantity
        self.component = _component(quantity, setup.equation.components)

    def bind(self, enriched: Enriched) -> float:
        """Prepare for a level that is not enriched yet, and return the value on that level."""
        raise NotImplementedError

    def linearized(self, enriched: Enriched, hidden: HiddenData) -> Linearized:
        """The derivative at the solution of the next degree."""
        raise NotImplementedError

    def value(self, enriched: Enriched) -> float:
        """The value for the solution of the next degree."""
        raise NotImplementedError

    def release(self) -> None:
        """Let go of the level's mesh, so that it is freed before the next one is solved."""


class _Average(Functional):
    """A weighted mean of nodal values."""

    def bind(self, enriched: Enriched) -> float:
        weights = self._weights(enriched)
        whole = total(enriched.comm, weights)
        if not whole > 0:
            raise ProblemError(
                f"The boundary {self.quantity.boundary!r} lies on the axis, so it has no area. Ask "
                "for a value or an extreme there."
            )
        self._shares = weights / whole
        return self.value(enriched)

    def linearized(self, enriched: Enriched, hidden: HiddenData) -> Linearized:
        load = np.zeros((len(self._shares), enriched.u.shape[1]))
        load[:, self.component] = self._shares
        on_walls = None if self.quantity.boundary is None else load.ravel()
        return Linearized(load.ravel(), 0.0, self._own_errors(enriched, hidden), on_walls)

    def value(self, enriched: Enriched) -> float:
        return total(enriched.comm, self._shares @ enriched.u[: len(self._shares), self.component])

    def _weights(self, enriched: Enriched) -> Array:
        """The weight of each owned node of the next degree."""
        raise NotImplementedError

    def _own_errors(self, enriched: Enriched, hidden: HiddenData) -> Array | float:
        return 0.0


class PointValue(_Average):
    """The value at a point."""

    def __init__(self, quantity: Quantity, setup: Setup) -> None:
        super().__init__(quantity, setup)
        assert quantity.point is not None
        dimension = setup.equation.dimension
        self._points = as_rows([quantity.point], dimension)[0]
        self.obstacle = source_obstacle(setup, self._points[0])

    def _weights(self, enriched: Enriched) -> Array:
        high = enriched.high
        _, self._cells, places = located(high.setup.start, high.grid, self._points, _MOVE_INSIDE)
        basis = simplex.basis_values(high.forms.degree, places)
        if high.contact is not None and _lies_on_joint(high.grid, self._cells, places):
            self.obstacle = _ON_JOINT
        is_fixed = high.is_fixed[high.nodes.by_cell[self._cells], self.component]
        self._on_wall = np.abs(basis * is_fixed).sum(axis=1)
        self._off_wall = np.abs(basis * ~is_fixed).sum(axis=1)
        return high.nodes.sum_at(high.nodes.by_cell[self._cells], basis)[: high.nodes.owned, 0]

    def _own_errors(self, enriched: Enriched, hidden: HiddenData) -> Array:
        """The dual solution sees no rough data or layer at the point, and no wall under it."""
        errors = np.zeros(enriched.grid.cell_count)
        changes = enriched.boundary_change[enriched.spaces.high.by_cell[self._cells]]
        errors[self._cells] = self._on_wall * np.abs(changes[..., self.component]).max(axis=1)
        errors[self._cells] += hidden.in_values(self.component)[self._cells]
        in_layers = layers.in_values(enriched, self.component)[self._cells]
        # The dual load fades towards a Dirichlet wall, but the error in a layer there does not.
        tops = enriched.modes[self.component].top / np.sqrt(enriched.conductances[self.component])
        in_layers += np.maximum(1 - self._off_wall, 0) * tops[self._cells]
        errors[self._cells] += (self._off_wall > _ON_WALL) * in_layers
        return errors / total(enriched.comm, len(self._cells))


class Mean(_Average):
    """The mean over a region or a boundary."""

    def __init__(self, quantity: Quantity, setup: Setup) -> None:
        super().__init__(quantity, setup)
        self._where = Selection(quantity, setup)

    def _weights(self, enriched: Enriched) -> Array:
        high = enriched.high
        forms = high.forms.functionals
        assembler = Assembler(high.grid, dict(high.assembler.functions), [self._where.codes])
        if self._where.codes:
            kernel = forms.facet_weights
        else:
            kernel = forms.region_weights
            assembler.set_parameter(forms.indicator, self._where.cells(enriched))
        return assembler.vector(kernel, high.space)[:: enriched.u.shape[1]].copy()


class Flux(Functional):
    """The flux through a boundary or an inner surface."""

    is_extensive = True

    def __init__(self, quantity: Quantity, setup: Setup) -> None:
        super().__init__(quantity, setup)
        self._surface = Surface(setup.equation, setup.start, quantity.boundary, quantity.region)

    def bind(self, enriched: Enriched) -> float:
        low = enriched.low
        self._wall = Wall(low, self._surface, self.component)
        self._shares = enriched.spaces.raised(self._wall.shares[:, None])[:, 0]
        if self._wall.shares_nodes:
            is_shared = self._wall.shares % 1 > 0
            if anywhere(low.comm, is_shared & low.boundary_jumps()[:, self.component]):
                self.obstacle = _AT_JUMP
        return self._wall.flux(low, self._wall.shares, enriched.low_residual[: low.nodes.owned])

    def linearized(self, enriched: Enriched, hidden: HiddenData) -> Linearized:
        wall = self._wall
        lifting = np.zeros_like(enriched.u)
        lifting[:, self.component] = -self._shares
        on_walls, at_open = wall.derivatives(enriched.high, self._shares)
        load = enriched.high.without_boundary(on_walls + at_open)
        if wall.inside is None:
            own_errors = hidden.in_loads(self.component, wall.prescribed.any(axis=1))
            return Linearized(load, lifting, own_errors, on_walls)
        in_cells = lifting[enriched.spaces.high.by_cell] * wall.inside[:, None, None]
        is_read = wall.prescribed.any(axis=1) | in_cells.any(axis=(1, 2))
        return Linearized(load, 0.0, hidden.in_loads(self.component, is_read), on_walls, in_cells)

    def value(self, enriched: Enriched) -> float:
        residual = enriched.residual[: enriched.high.nodes.owned]
        return self._wall.flux(enriched.high, self._shares, residual)


class Selection:
    """The region or the boundary that a quantity is taken over.

    Attributes:
        codes: The boundary's facet codes; none for a region.
    """

    def __init__(self, quantity: Quantity, setup: Setup) -> None:
        labels = setup.equation.labels
        self.codes = () if quantity.boundary is None else tuple(labels.codes_of(quantity.boundary))
        self._has_label = np.ones(labels.regions.count, bool)
        if quantity.region is not None:
            self._has_label = labels.regions.assign("region", [quantity.region]) == 0

    def cells(self, enriched: Enriched) -> Array:
        """Whether each cell belongs to the region."""
        return self._has_label[enriched.low.setup.start.regions(enriched.grid)]


def _lies_on_joint(grid: Grid, cells: Array, places: Array) -> bool:
    """Whether a point, given by its place in each cell that holds it, lies on a joint."""
    heights = simplex.barycentric(places)[:, simplex.opposite_vertices(grid.dimension)]
    return anywhere(grid.comm, (heights < _ON_WALL) & (grid.facet_codes[cells] < 0))


def source_obstacle(setup: Setup, point: Array) -> str:
    """Why the value at a point has no meaning, if a source without a radius lies there."""
    sources = singular_sources(setup)
    is_on_source = any(np.linalg.norm(point - centre) < radius for centre, radius in sources)
    return ON_POINT_SOURCE if is_on_source else ""


def singular_sources(setup: Setup) -> Iterator[tuple[Array, float]]:
    """The centre and the stand-in radius of each point source at which `u` is infinite."""
    equation = setup.equation
    for *centre, radius in equation.symbols.used_bumps:
        is_on_axis = equation.traits.coordinates != "cartesian" and centre[0] < radius
        is_singular = equation.dimension > 1 or is_on_axis
        if is_singular and np.isclose(radius, DEFAULT_RADIUS * setup.start.diameter, 1e-3, 0):
            yield np.array(centre), radius


def _component(quantity: Quantity, count: int) -> int:
    if quantity.component is None and count > 1 and quantity.goal is None:
        raise ProblemError(
            f"The problem has {count} components. Say which one the {quantity.kind} is of, with "
            f"component=0 to {count - 1}."
        )
    if (quantity.component or 0) >= count:
        raise ProblemError(
            f"There is no component {quantity.component}: the problem has {count}, counted from 0."
        )
    return int(quantity.component or 0)
