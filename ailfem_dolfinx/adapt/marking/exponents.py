"""How strong a singularity can be at a ridge: a corner in the plane, or an edge in space."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ... import tuning
from ...base import simplex
from ...base.parallel import Array, reduced
from ...mesh.grid import Grid


@dataclass(frozen=True)
class MaterialLayout:
    """What shapes the singularities on a grid.

    Attributes:
        outer: The codes of the facets with boundary conditions,
        fixed: and of those with Dirichlet values.
        diffusion: Each cell's mean.
        is_rough: Whether the data may jump within each cell, if they vary at all.
        curved: Whether each cell is curved; by default none is.
    """

    outer: list[int]
    fixed: list[int]
    diffusion: Array
    is_rough: Array | None = None
    curved: Array | None = None


def ridge_spans(dimension: int) -> Array:
    """The vertices of each of a cell's ridges."""
    return np.arange(3)[:, None] if dimension == 2 else simplex.edge_vertices(3)


def ridge_gains(grid: Grid, makeup: MaterialLayout) -> tuple[Array, Array]:
    """The cells that may touch a singular ridge; and by ridge twice its exponent, or infinity."""
    vertices = grid.vertices.by_cell
    levels = np.log(np.clip(np.nan_to_num(makeup.diffusion), 1e-300, 1e300))[:, None]
    ends = reduced(grid.comm, np.max([levels, -levels], axis=1, initial=-np.inf), MPI.MAX)
    has_materials = bool(ends.sum() > np.log(tuning.MATERIAL_CONTRAST))
    is_near = grid.vertices.touching(grid.sides(makeup.outer))
    if has_materials:
        count, first, second = grid.vertices.sum_at(vertices, 1, levels, levels**2).T
        is_near |= (
            second / count - (first / count) ** 2 > np.log(tuning.MATERIAL_CONTRAST) ** 2 / 20
        )
    cells = np.flatnonzero(grid.vertices.in_cells(is_near))
    fans = _Fans(grid, cells, makeup)
    exponents = fans.on_boundary()
    if has_materials:
        is_rough = False if makeup.is_rough is None else makeup.is_rough[cells, None]
        exponents = np.minimum(exponents, fans.between_materials(levels[cells], is_rough))
    return cells, 2 * exponents


class _Fans:
    """The cells around the ridges of some cells. Arrays are by cell and ridge."""

    def __init__(self, grid: Grid, cells: Array, makeup: MaterialLayout) -> None:
        dimension = grid.dimension
        self._ridges = grid.ridges
        self._numbers = grid.ridges.by_cell[cells]
        # The two facets that meet in a ridge lack one of the other two vertices each.
        others = [sorted({*range(dimension + 1)} - {*span}) for span in ridge_spans(dimension)]
        first, second = np.array(others).T
        normals = simplex.barycentric_gradients(grid.corners(cells))
        normals /= np.sqrt(np.square(normals).sum(axis=1, keepdims=True))
        self._angles = np.arccos(np.clip(-(normals[first] * normals[second]).sum(axis=1), -1, 1)).T
        self._inwards = (normals[first] + normals[second]).transpose(1, 2, 0)
        codes = grid.facet_codes[cells][:, np.argsort(simplex.opposite_vertices(dimension))]
        flags = (np.isin(codes, chosen).astype(float) for chosen in (makeup.outer, makeup.fixed))
        sides = (flag[:, first] + flag[:, second] for flag in flags)
        curved = 0.0 if makeup.curved is None else makeup.curved[cells, None]
        self._angle, self._outer_sides, self._fixed_sides, self._curved_cells = self._sums(
            self._angles, *sides, curved
        )

    def on_boundary(self) -> Array:
        """The exponents where two outer facets meet."""
        exponents = np.pi / self._angle / np.where(self._fixed_sides == 1, 2, 1)
        # Whole exponents are those of polynomials, but for a source in a held right angle.
        is_singular = (np.abs(exponents - np.rint(exponents)) > tuning.LEAST_BEND) & (exponents < 2)
        is_singular |= (self._fixed_sides == 2) & (np.abs(exponents - 2) <= tuning.LEAST_BEND)
        bend = np.abs(self._angle / np.pi - 1)
        is_singular &= (self._curved_cells == 0) | (bend > tuning.LEAST_CURVED_BEND)
        return np.where(is_singular & (self._outer_sides == 2), exponents, np.inf)

    @np.errstate(all="ignore")
    def between_materials(self, levels: Array, is_rough: Array | bool) -> Array:
        """The exponents where an interface bends or crosses another, from `log(diffusion)`."""
        angles = self._angles
        whole = self._angle
        above = levels - self._sums(angles * levels)[0] / whole
        is_stiff = above > 1e-9
        stiff, excess, variance, rough_cells, *moment = self._sums(
            angles * is_stiff,
            angles * above * is_stiff,
            angles * above**2,
            is_rough,
            *self._inwards * is_stiff,
        )
        jump = excess * whole / (stiff * (whole - stiff))
        is_interface = (jump > np.log(tuning.MATERIAL_CONTRAST)) & (
            jump * excess > tuning.MATERIAL_DISTINCTNESS * variance
        )
        is_interface &= (self._outer_sides == 0) & (whole > 1.99 * np.pi) & (rough_cells == 0)

        # For two sectors, sin(pi e) = tanh(jump / 2) sin(pi e bend).
        bend = np.abs(stiff / np.pi - 1)
        strength = np.tanh(jump / 2)
        exponents = 1 / (1 + strength * bend)
        for _ in range(4):
            exponents = 1 - np.arcsin(strength * np.sin(np.pi * exponents * bend)) / np.pi
        is_bent = bend > np.where(
            self._curved_cells > 0, tuning.LEAST_CURVED_BEND, tuning.LEAST_BEND
        )
        # A stiff part in several sectors has a shorter moment. Take it for Kellogg's checkerboard.
        is_split = np.linalg.norm(moment, axis=0) < 1.9 * np.sin(stiff / 2)
        exponents = np.where(is_split, 4 / np.pi * np.arctan(np.exp(-jump / 2)), exponents)
        return np.where(is_interface & (is_bent | is_split), np.maximum(exponents, 0.1), np.inf)

    def _sums(self, *columns: Array | float) -> Array:
        sums = self._ridges.sum_at(self._numbers, *columns)
        return np.moveaxis(sums[self._numbers], 2, 0)
