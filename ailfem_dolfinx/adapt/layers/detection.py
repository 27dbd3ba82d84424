"""Finds the facets on which a thin layer lies, and its width.

The coefficients say how thin a layer would be: `sqrt(a / c)` with the reaction's slope `c`, and
`a / (beta . n)` at an outflow. The data and the indicators say whether there is one.
"""

import math
from dataclasses import dataclass

import numpy as np
import ufl.classes as uc

from ... import tuning
from ...base import simplex
from ...base.parallel import Array, anywhere, largest
from ...base.timing import phase
from ...estimate.residual import Estimate
from ...fem.discretisation import Discretisation
from ...forms.calculus import contains, is_zero
from ...forms.equation import Equation
from ...mesh.grid import cell_values
from ...mesh.layers.records import UNCUT
from .attribution import edge_modes

# The change of `u` across a layer is sought within so many octaves, by so many bisections.
_OCTAVES = 48
_BISECTIONS = 11
# Data differ across a facet if they do so by this share of their size.
_JUMP = 1e-3
# Before the first solve, a wall's residual counts from this share of the largest.
_FIRST_EVIDENCE = 0.01
# A cell has not resolved `u` if the part of the highest degree is this share of its variation.
_UNRESOLVED = 0.03


@dataclass(frozen=True)
class Evidence:
    """What a solved level tells of layers.

    Attributes:
        estimate: Its estimate.
        is_significant: Whether each cell's error matters.
        negligible: The energy below which all layers together do not.
    """

    estimate: Estimate
    is_significant: Array
    negligible: float


@dataclass(frozen=True)
class Found:
    """The layers that the cells are too thick for.

    Attributes:
        thin: By cell and facet, the layer's width at the wall; infinite without a layer.
        wide: Likewise, its width where it fades. That is larger if the reaction is nonlinear.
        is_stiff: Whether each cell's own coefficients allow a layer.
    """

    thin: Array
    wide: Array
    is_stiff: Array


def may_have_layers(equation: Equation) -> bool:
    """Whether the equation has a length of its own, which may be far below the cells' size."""
    stated = equation.stated
    has_sink = not all(map(is_zero, [*stated.mass, *stated.reaction]))
    return has_sink or stated.has_convection or any(a.ufl_shape for a in stated.diffusion)


@phase("slicing")
@np.errstate(all="ignore")  # what is not finite shows no layer
def find_layers(discrete: Discretisation, evidence: Evidence | None) -> Found | None:
    """The layers of a level, or without evidence those of the first iterate; None without any."""
    grid = discrete.grid
    equation = discrete.setup.equation
    has_interfaces = evidence is not None and (
        equation.symbols.is_piecewise(equation.stated.together)
        or contains(equation.stated.together, lambda node: isinstance(node, uc.Condition))
    )
    cells = np.arange(grid.cell_count)
    if not has_interfaces:
        cells = np.unique(grid.sides(equation.boundary_codes)[:, 0])
    thin = np.full(grid.facet_codes.shape, np.inf)
    wide = np.zeros(thin.shape)
    is_stiff = np.full(grid.cell_count, not has_interfaces)
    for component in range(equation.components):
        walls = _Walls(discrete, cells, component, has_interfaces)
        is_layer = walls.is_thin & walls.are_shown(evidence)
        thin[cells] = np.where(is_layer, np.minimum(thin[cells], walls.thin), thin[cells])
        wide[cells] = np.where(is_layer, np.maximum(wide[cells], walls.wide), wide[cells])
        is_stiff[cells] |= walls.is_thin.any(axis=1)
    return Found(thin, wide, is_stiff) if anywhere(grid.comm, np.isfinite(thin)) else None


class _Walls:
    """One component's layers at the facets of some cells. Arrays are by cell and facet.

    Attributes:
        thin, wide: As in `Found`, whether or not there is a layer.
        is_thin: Whether the cell would be too thick for it.
    """

    def __init__(
        self, discrete: Discretisation, cells: Array, component: int, has_interfaces: bool
    ) -> None:
        self._discrete = discrete
        self._cells = cells
        self._component = component
        equation = discrete.setup.equation
        grid = discrete.grid
        d = grid.dimension
        samples = self._samples(cells, 0.0)
        self._loads = samples[..., 1]
        codes = grid.facet_codes[cells]
        self._is_fixed = np.isin(codes, equation.held_codes(component))
        is_outer = np.isin(codes, equation.boundary_codes)
        self._is_natural = is_outer & ~self._is_fixed
        if (layering := discrete.state.layering) is not None:
            # Where a layer ends on a free wall, the flux's misfit is that layer's own error.
            slabs = layering.slices.slabs[cells, :1]
            self._is_natural &= (slabs == UNCUT) | (slabs == len(layering.profiles[0]))
        self._is_interface = np.zeros_like(is_outer)
        if has_interfaces:
            self._is_interface = self._data_jump(samples[..., 1:3] / samples[..., :1]) & ~is_outer

        inwards = simplex.barycentric_gradients(grid.corners(cells))[simplex.opposite_vertices(d)]
        heights = 1 / np.linalg.norm(inwards, axis=1).T
        normals = -inwards.transpose(2, 0, 1) * heights[..., None]
        diffusion = samples[:, : d + 1, 3 + d :].reshape(len(cells), d + 1, d, d)
        self._a = np.einsum("cfi,cfij,cfj->cf", normals, diffusion, normals)
        thickest = heights / max(
            tuning.LEAST_LAYER_RATIO, tuning.LAYER_RATIO_PER_DEGREE * discrete.forms.degree
        )

        # A flow along the wall, or a far stronger diffusion along it, acts like a reaction.
        flow = samples[:, : d + 1, 3 : 3 + d]
        outflow = (flow * normals).sum(axis=2)
        length = discrete.setup.start.diameter
        along = np.linalg.norm(flow, axis=2) / length
        along += np.trace(diffusion, axis1=2, axis2=3) * (math.pi / length) ** 2
        carried = np.maximum(np.sqrt(along / self._a), outflow / self._a)
        self._is_carried = (carried * thickest > 1) & (outflow > -np.sqrt(along * self._a))

        is_wall = is_outer | self._is_interface
        steep, flat, self._change = self._slopes(samples[..., 2], is_wall, self._a / thickest**2)
        self._c = steep
        inflow = np.maximum(-outflow, 0) / self._a  # it widens a reaction's layer
        rates = [np.sqrt(inflow**2 / 4 + c / self._a) - inflow / 2 for c in (steep, flat)]
        self.thin, self.wide = (1 / np.fmax(rate, carried * self._is_carried) for rate in rates)
        self.is_thin = self.thin < thickest

    def are_shown(self, evidence: Evidence | None) -> Array:
        """Whether the data, or the solution, show that a layer lies on each facet."""
        discrete = self._discrete
        grid = discrete.grid
        at_walls = np.abs(self._on_facets(self._loads)).max(axis=2)
        if evidence is None:
            is_clear = at_walls > _FIRST_EVIDENCE * largest(grid.comm, np.abs(self._loads))
            is_large = self._change > _FIRST_EVIDENCE * largest(
                grid.comm, np.abs(discrete.u.x.array)
            )
            return self._is_fixed & is_clear & is_large
        estimate = evidence.estimate
        cells = self._cells
        negligible = evidence.negligible / discrete.setup.start.diameter ** (grid.dimension - 1)
        change = self._change * at_walls / (at_walls * self._is_fixed).max(axis=1, keepdims=True)
        is_shown = self._is_fixed & (np.sqrt(self._a * self._c) * change**2 > negligible)

        values = cell_values(discrete.u, cells)[:, :, self._component]
        is_rough = edge_modes(values, grid.dimension)[1].max(axis=1) > _UNRESOLVED * np.ptp(
            values, 1
        )
        is_shown |= self._is_fixed & self._is_carried & is_rough[:, None]

        # The estimator weighs a flux's misfit with the cell's size, and a layer with its width.
        sizes = simplex.volumes(grid.corners(cells))[:, None] ** (1 / grid.dimension)
        misfits = np.broadcast_to(estimate.neumann, grid.cell_count)[cells, None]
        mass = estimate.mass[self._component]
        reach = sizes if mass is None else np.fmin(sizes, np.sqrt(self._a / mass[cells, None]))
        energies = misfits * np.minimum(self.wide / reach, 1) / sizes ** (grid.dimension - 1)
        is_shown |= self._is_natural & (energies > negligible)
        return (is_shown | self._is_interface) & evidence.is_significant[cells, None]

    def _samples(self, cells: Array, shift: Array | float) -> Array:
        """The component's part of `LayerForms.at_walls`, with a shift for each of some cells."""
        discrete = self._discrete
        forms = discrete.forms.layers
        shifts = np.zeros(discrete.grid.cell_count)
        shifts[cells] = shift
        discrete.assembler.set_parameter(forms.shift, shifts)
        return discrete.assembler.sample(forms.at_walls, cells)[:, :, self._component]

    def _points(self) -> Array:
        """For each facet, the places of its centre and its vertices among the samples."""
        d = self._discrete.grid.dimension
        return np.column_stack([np.arange(d + 1), d + 1 + simplex.facet_vertices(d)])

    def _on_facets(self, samples: Array) -> Array:
        return samples[:, self._points()]

    def _data_jump(self, data: Array) -> Array:
        """Whether any of some samples, taken in all cells, differs across each facet."""
        facets = self._discrete.grid.facets
        own = data[:, : facets.by_cell.shape[1]]
        sizes = np.broadcast_to(np.abs(data).max(axis=1, keepdims=True), own.shape)
        sums = facets.sum_at(facets.by_cell, *np.moveaxis(np.dstack([own, sizes]), 2, 0))
        both, sizes = np.split(sums[facets.by_cell], 2, axis=2)
        return (np.abs(2 * own - both) > _JUMP * sizes).any(axis=2)

    def _slopes(self, slopes: Array, is_wall: Array, stiff: Array) -> tuple[Array, Array, Array]:
        """The reaction's slope at the wall and where the layer fades, and the change of `u`.

        Across a layer, `u` changes until its reaction balances the source. Each cell finds that
        change at the point of its walls where the balance is worst.
        """
        at_wall = np.maximum(self._on_facets(slopes).max(axis=2), 0)
        each = np.arange(len(self._cells))
        imbalance = np.abs(self._on_facets(self._loads)) * is_wall[..., None]
        point = self._points().ravel()[imbalance.reshape(-1, self._points().size).argmax(axis=1)]
        load = self._loads[each, point]
        if self._discrete.forms.layers.is_affine:
            return at_wall, at_wall, np.abs(load / slopes[each, point])[:, None]

        def beyond(rows: Array, change: Array) -> Array:
            return self._samples(self._cells[rows], change)[np.arange(len(rows)), point[rows]]

        # A larger change than this would show a reaction too weak for a layer.
        change = 4 * load / np.where(is_wall, stiff, np.inf).min(axis=1)
        rows = np.flatnonzero(np.abs(change) > 0)
        rows = rows[~(beyond(rows, change[rows])[:, 1] * load[rows] > 0)]
        secant, far = np.zeros((2, len(each), 1))
        if len(rows):
            change[rows] *= 2.0 ** (-_OCTAVES / 2)
            for step in _OCTAVES / 2.0 ** np.arange(2, _BISECTIONS + 2):
                there = beyond(rows, change[rows])
                change[rows] *= 2.0 ** np.where(there[:, 1] * load[rows] > 0, step, -step)
            secant[rows, 0] = load[rows] / change[rows]
            far[rows, 0] = np.maximum(there[:, 2], 0)
        steep = np.maximum(at_wall, np.clip(np.sqrt(secant * far), secant, 4 * secant))
        flat = np.where(secant > 0, np.minimum(secant, far), at_wall)
        return steep, flat, np.abs(change)[:, None]
