"""Layered meshes: any slicing of any base grid is a conforming mesh of the same body."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from support import WORLD

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import domains
from ailfem_dolfinx.adapt.layers.profiles import above, covering, finer
from ailfem_dolfinx.base import simplex
from ailfem_dolfinx.base.parallel import total
from ailfem_dolfinx.checks.preparation import prepare
from ailfem_dolfinx.mesh.construction import UNTAGGED, distributed_domain
from ailfem_dolfinx.mesh.layers.base_grid import BaseGrid, refined_base
from ailfem_dolfinx.mesh.layers.slicing import Sliced
from ailfem_dolfinx.mesh.plan import Plan
from ailfem_dolfinx.mesh.state import State

pytestmark = pytest.mark.parallel


def tetrahedron():
    """All its vertices, edges and facets lie on the wall."""
    tags = np.arange(1, 5)[None]
    return distributed_domain(WORLD, np.eye(4, 3), np.arange(4)[None], np.array([UNTAGGED]), tags)


SHAPES = [domains.interval, domains.unit_square, domains.l_shape, domains.disk]
SHAPES += [domains.unit_cube, domains.fichera, tetrahedron]


def facet_areas(grid):
    corners = grid.corners()
    gradients = simplex.barycentric_gradients(corners)[simplex.opposite_vertices(grid.dimension)]
    return (grid.dimension * simplex.volumes(corners) * np.linalg.norm(gradients, axis=1)).T


def measures(grid):
    """The volume, and the area with each facet code."""
    areas = np.bincount(grid.facet_codes.ravel(), facet_areas(grid).ravel(), 64)[1:]
    return WORLD.allreduce(np.append(simplex.volumes(grid.corners()).sum(), areas))


def random_layers(base, common, own):
    """More walls, on the boundary and inside; other widths; and new profiles."""
    grid = base.grid
    facets = grid.facets
    is_chosen = own.random(grid.facet_codes.shape) < np.where(
        grid.facet_codes, common.random(), 0.03
    )
    walls = facets.flagged(facets.by_cell[is_chosen])[facets.by_cell] | base.layers.walls
    profiles = [np.cumsum(3.0 ** common.uniform(-2, 4, common.integers(1, 4))) for _ in range(3)]
    return replace(
        base.layers,
        walls=walls,
        widths=np.minimum(base.layers.widths, 10 ** own.uniform(-2.5, -1.5, grid.cell_count)),
        stages=np.maximum(base.layers.stages, own.integers(1, 4, grid.cell_count, np.int8)),
        profiles=tuple(profiles[: grid.dimension]),
    )


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_slices_fit_together_and_carry_polynomials(shape, seed):
    common = np.random.default_rng(seed)
    own = np.random.default_rng([seed, WORLD.rank])
    slopes = common.uniform(-1, 1, (2, 3))

    def polynomial(x):
        return np.prod(1 + slopes @ x, axis=0)

    start = prepare(ailfem.Problem(shape()), None, 2).start.grid
    state = State(start, (fem.Function(start.space(2)),))
    state.u.interpolate(polynomial)
    for _ in range(2 if start.dimension == 3 else 3):
        base = BaseGrid.of(state)
        plan = Plan.once(own.random(base.grid.cell_count) < 0.2) if state.layering else None
        grid, layers, ancestors = refined_base(base.grid, random_layers(base, common, own), plan)
        sliced = Sliced(grid, layers, np.zeros(grid.cell_count, bool))
        state = sliced.state(state, base, ancestors, [], 2)

        fine = state.grid
        assert sliced.cell_count == fine.global_cell_count
        assert simplex.volumes(fine.corners()).min(initial=1) > 1e-18
        assert measures(fine) == pytest.approx(measures(start), rel=1e-9)
        cells_at_facets = fine.facets.sum_at(fine.facets.by_cell, 1)[fine.facets.by_cell, 0]
        assert (cells_at_facets == 2 - fine.facet_codes % 2).all()
        expected = polynomial(state.u.function_space.tabulate_dof_coordinates().T)
        assert np.abs(state.u.x.array - expected).max(initial=0) < 1e-3
    assert total(WORLD, state.layering.slices.is_cut) > 0


@given(
    degree=st.integers(1, 8),
    stage=st.integers(0, 2),
    digits=st.floats(0, 14),
    spread=st.floats(1, 1e6),
    seed=st.integers(0, 10**6),
)
def test_profiles_rise_and_only_grow(degree, stage, digits, spread, seed):
    first = covering(np.zeros(0), degree, 10**-digits, spread)
    assert first[0] < degree and first[-1] >= spread
    pieces = np.random.default_rng(seed).uniform(1, 4, len(first) + 1)
    second = finer(first, pieces, degree, stage)
    assert len(second) > len(first) and second[0] < first[0] and second[-1] > first[-1]
    assert np.diff(second, prepend=0).min() > 0
    assert np.diff(above(second, first[0]), prepend=0).min() >= first[0] * (1 - 1e-9)
