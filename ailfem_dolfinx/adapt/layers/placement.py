"""Adds layers to a base grid: on newly found walls, and along their ridges."""

from dataclasses import replace

import numpy as np

from ... import tuning
from ...base import simplex
from ...base.parallel import Array, anywhere, largest, total
from ...fem.setup import Setup
from ...mesh.grid import Grid
from ...mesh.layers.base_grid import BaseGrid
from ...mesh.layers.records import Layers
from ...mesh.layers.skeleton import Skeleton
from ...mesh.state import State
from .detection import Found
from .profiles import above, covering

# No slab is thinner than this share of its coordinates, which leaves its thickness four digits.
_THINNEST = 1e-12


def thinnest_slab(grid: Grid, layers: Layers) -> float:
    """The least thickness that floating point allows, in units of the width."""
    return _THINNEST * largest(grid.comm, np.abs(grid.corners()).max(axis=(1, 2)) / layers.widths)


def within_rounding(grid: Grid, layers: Layers) -> Layers:
    """The layers without any slab that is thinner than that."""
    least = thinnest_slab(grid, layers)
    return replace(layers, profiles=tuple(above(cuts, least) for cuts in layers.profiles))


class Placement:
    """Changes the layers of a base grid.

    Args:
        setup: The problem, in the next level's degree.
        base: The base grid.
        accuracy: The relative estimator to aim at.
    """

    def __init__(self, setup: Setup, base: BaseGrid, accuracy: float) -> None:
        self._setup = setup
        self._base = base
        self._grid = base.grid
        self._accuracy = accuracy
        self._sizes = simplex.volumes(base.grid.corners()) ** (1 / base.grid.dimension)

    @np.errstate(divide="ignore", invalid="ignore")
    def with_walls(self, state: State, found: Found) -> tuple[Layers, Array]:
        """The layers with those that a state's cells have found; and the cells that get them."""
        grid = self._grid
        layers = self._base.layers
        sharpness, wide = (self._on_base_facets(state, x) for x in (1 / found.thin, found.wide))
        facets = grid.facets.by_cell
        sharpness = grid.facets.largest_at(facets, sharpness)[facets, 0] * ~layers.walls
        is_stiff = self._base.reduced(found.is_stiff, np.maximum) > 0

        # All cells around a wall's vertices are sliced, except those of a material without layers.
        vertices = grid.vertices.by_cell
        on_facets = vertices[:, simplex.facet_vertices(grid.dimension)]
        is_outer = grid.facet_codes % 2 == 1
        on_any, on_outer = (
            grid.vertices.largest_at(
                on_facets, sharpness[..., None], (sharpness * is_outer)[..., None]
            )[vertices]
            .max(axis=1)
            .T
        )
        widths = np.reciprocal(np.where(is_stiff, on_any, on_outer))
        widths = np.maximum(widths, _THINNEST * np.abs(grid.corners()).max(axis=(1, 2)))
        is_new = np.isfinite(widths)
        if not anywhere(grid.comm, is_new):
            return layers, is_new
        widths = np.minimum(widths, layers.widths)

        reach = np.minimum(wide.max(axis=1), self._sizes)
        if not self._has_credit():
            reach = self._sizes
        spread = largest(grid.comm, (reach / widths)[is_new])
        degree = self._setup.forms.degree
        walls, *others = layers.profiles
        is_free = (sharpness > 0) & ~np.isin(grid.facet_codes, self._setup.equation.fixed_codes)
        layers = replace(
            layers,
            walls=layers.walls | (sharpness > 0),
            widths=widths,
            is_held=layers.is_held
            & ~grid.vertices.in_cells(grid.vertices.touching(np.argwhere(is_free))),
            profiles=(covering(walls, degree, self._accuracy, spread), *others),
        )
        return layers, is_new

    def with_likely_ridges(self, layers: Layers, is_new: Array) -> Layers:
        """The layers with those ridges and corners that are expected to matter."""
        grid = self._grid
        skeleton = Skeleton(grid, layers.walls, self._setup.start.is_curved(grid))
        reach = layers.profiles[0].max(initial=0) * layers.widths
        for stage in range(1, grid.dimension):
            # A ridge's share of the layer's energy goes with the layer's share of its cells.
            shares = tuning.RIDGE_SHARE * np.minimum(reach / self._sizes, 1)
            is_near = skeleton.touches(stage, only_sharp=True) & is_new
            share = total(grid.comm, shares[is_near] ** stage) / (total(grid.comm, is_new) or 1)
            if not share > self._accuracy**2:
                break
            layers = self._deepened(layers, is_near, stage, self._accuracy / share**0.5)
        return layers

    def with_shown_ridges(
        self, layers: Layers, across: Array, wanted: float
    ) -> tuple[Layers, Array]:
        """The layers with the ridges at which jumps along the wall matter; and the cells there."""
        grid = self._grid
        is_deepened = np.zeros(grid.cell_count, bool)
        if not total(grid.comm, across) > tuning.RIDGE_WORTH_SLICING * wanted:
            return layers, is_deepened
        skeleton = Skeleton(grid, layers.walls, self._setup.start.is_curved(grid))
        is_thick = self._sizes > tuning.LEAST_LAYER_RATIO * layers.widths
        for stage in reversed(range(1, grid.dimension)):
            is_near = skeleton.touches(stage) & (layers.stages == stage) & is_thick
            error = total(grid.comm, across[is_near])
            if error > tuning.RIDGE_WORTH_SLICING * wanted:
                least = tuning.RIDGE_WORTH_SLICING * wanted / total(grid.comm, is_near)
                is_large = grid.vertices.flagged(grid.vertices.by_cell[is_near & (across > least)])
                is_near &= grid.vertices.in_cells(is_large)
                accuracy = (tuning.RIDGE_WORTH_SLICING * wanted / error) ** 0.5
                layers = self._deepened(layers, is_near, stage, accuracy)
                is_deepened |= is_near
        return layers, is_deepened

    def _deepened(self, layers: Layers, cells: Array, stage: int, accuracy: float) -> Layers:
        """The layers with a stage at some cells, which reaches as far as the walls' does."""
        spread = layers.profiles[0].max(initial=0) / (1 - np.log(self._accuracy))
        profiles = list(layers.profiles)
        profiles[stage] = covering(profiles[stage], self._setup.forms.degree, accuracy, spread)
        stages = np.where(cells, np.maximum(layers.stages, stage + 1), layers.stages)
        return replace(layers, stages=stages.astype(np.int8), profiles=tuple(profiles))

    def _has_credit(self) -> bool:
        """Whether the estimator takes credit for what makes the layer.

        Otherwise it is sharp only if the slabs grow steadily up to the cells' size.
        """
        equation = self._setup.equation
        has_sink = self._setup.forms.layers.has_slope or equation.stated.has_mass
        return has_sink and not equation.stated.has_convection

    def _on_base_facets(self, state: State, values: Array) -> Array:
        """For each facet of the base grid, the largest value on the state's facets in it."""
        if state.layering is None:
            return values
        faces = state.layering.slices.faces
        by_face = np.zeros(values.shape)
        cells, facets = np.nonzero(faces >= 0)
        by_face[cells, faces[cells, facets]] = values[cells, facets]
        return self._base.reduced(by_face, np.maximum)
