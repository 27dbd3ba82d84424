"""The interface: limits, options, special cases."""

import math

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem
from problems import BENCHMARK_ENERGY, benchmark, cubic, skew_system, two_layers
from support import WORLD, rate, solve

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import Problem, domains

pytestmark = pytest.mark.parallel


def is_accurate(result):
    return 0 < result.energy - BENCHMARK_ENERGY < (result.estimator / 4) ** 2


@pytest.mark.parametrize(
    ("limits", "reason", "is_met"),
    [
        ({}, "rtol", lambda level: level.estimator <= 1e-2 * level.norm),
        ({"tol": 0.3, "max_dofs": 1e5}, "tol", lambda level: level.estimator <= 0.3),
        ({"tol": 1e-6, "max_dofs": 2000}, "max_dofs", lambda level: level.dofs >= 2000),
    ],
)
def test_stops_at_the_first_limit(limits, reason, is_met):
    result = solve(benchmark(), **limits)
    assert (result.stop_reason, result.converged) == (reason, reason != "max_dofs")
    assert [is_met(level) for level in result.levels[-2:]] == [False, True]
    assert is_accurate(result)


def test_records_agree_on_all_ranks_and_add_up():
    seen = []
    result = solve(benchmark(), max_dofs=1000, callback=lambda level: seen.append(level.index))
    assert seen == list(range(len(result.levels)))
    assert all(levels == result.levels for levels in WORLD.allgather(result.levels))
    assert result.levels[-1].work == sum(level.cells * level.steps for level in result.levels)
    assert WORLD.allreduce(np.sum(result.indicators**2)) == pytest.approx(result.estimator**2)


def test_generator_runs_until_the_caller_stops():
    level = next(level for level in ailfem.iterate(benchmark()) if level.dofs > 500)
    assert level.u.function_space.dofmap.index_map.size_global == level.dofs
    assert level.stop_reason is None


def test_only_rank_0_prints_plain_lines(capsys):
    result = ailfem.solve(benchmark(), max_dofs=100)
    text = capsys.readouterr().out
    assert len(text.splitlines()) == (len(result.levels) + 3 if WORLD.rank == 0 else 0)
    assert "\x1b" not in text


def test_zero_right_hand_side():
    result = solve(Problem(domains.l_shape(), reaction=cubic))
    assert result.converged and len(result.levels) == 1
    assert not result.u.x.array.any()


@pytest.mark.parametrize("method", ["auto", "practical"])
def test_solution_in_the_start_space(method):
    result = solve(Problem(domains.interval(), source=2), method=method, max_dofs=1e4)
    assert (result.stop_reason, len(result.levels)) == ("exact", 1)
    assert result.evaluate([0.3, 0.5]) == pytest.approx([0.21, 0.25], abs=1e-13)


def test_start_mesh_without_interior_node():
    result = solve(
        Problem(dolfinx.mesh.create_unit_square(WORLD, 1, 1), source=1), degree=1, rtol=0.1
    )
    assert result.evaluate([0.5, 0.5]) == pytest.approx(0.0736713533, rel=5e-3)


def test_large_start_mesh_takes_algebraic_multigrid():
    mesh = dolfinx.mesh.create_unit_square(WORLD, 120, 120)
    result = solve(Problem(mesh, source=1), degree=1, max_dofs=3e4)
    assert result.evaluate([0.5, 0.5]) == pytest.approx(0.0736713533, rel=2e-4)
    assert max(step.linear_iterations for step in result.steps) <= 12


def test_potential_gives_the_same_as_its_derivative():
    problem = Problem(domains.l_shape(), potential=lambda u, x: u**4 / 4, source=20)
    results = [solve(p, marking="uniform", max_dofs=500) for p in (problem, benchmark())]
    assert results[0].energy == pytest.approx(results[1].energy, rel=1e-10)


def test_function_data_follow_the_mesh_and_stay_unchanged():
    mesh = dolfinx.mesh.create_unit_square(WORLD, 3, 3)
    source = fem.Function(fem.functionspace(mesh, ("P", 2)))
    source.interpolate(lambda x: 2 * x[0] * (1 - x[0]) + 2 * x[1] * (1 - x[1]))
    values, points = source.x.array.copy(), mesh.geometry.x.copy()
    result = solve(Problem(mesh, source=source), rtol=2e-3)
    assert result.evaluate([0.3, 0.6]) == pytest.approx(0.21 * 0.24, rel=1e-4)
    assert (source.x.array == values).all() and (mesh.geometry.x == points).all()


def test_dirichlet_value_on_an_inner_line():
    result = solve(Problem(two_layers(), dirichlet={"left": 0, "seam": 2, "right": 1}))
    assert result.evaluate([[0.25, 0.1], [0.5, 0.7], [0.75, 0.3]]) == pytest.approx([1, 2, 1.5])
    assert [result.flux(name) for name in ("left", "seam", "right")] == pytest.approx([-4, 6, -2])


@pytest.mark.parametrize(
    "options",
    [
        {
            "petsc_options": {
                "ksp_type": "preonly",
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "mumps",
            }
        },
        {"petsc_options": {"pc_type": "gamg"}},
        {"petsc_options": {"ksp_rtol": 1e-4}},
        {"stopping": "energy"},
        {"stopping": "energy_only"},
        {"stopping": "norm"},
        {"linearization": "newton"},
        {"stopping": lambda trial: trial.residual_norm < 0.01 * trial.estimator},
    ],
)
def test_options_reach_the_same_solution(options):
    assert is_accurate(solve(benchmark(), max_dofs=3000, **options))


def test_own_damping_strategy():
    def cautious(update):
        return next(d for d in 0.8 * 0.5 ** np.arange(30) if update.at(d).energy_change < 0)

    result = solve(benchmark(), max_dofs=2000, damping=cautious)
    assert result.levels[-1].delta == 0.8 and is_accurate(result)


def test_idealized_method_without_energy():
    result = solve(skew_system(), method="idealized", delta=0.7, max_dofs=3000)
    assert result.error < result.estimator / 4


def test_default_never_raises_the_energy():
    steps = solve(benchmark(1e5), max_dofs=2000).steps
    changes = np.diff([step.energy for step in steps])
    assert (changes[np.diff([step.level for step in steps]) == 0] < 0).all()


def test_linearizations_agree_on_quasilinear_diffusion():
    problem = Problem(domains.l_shape(), mu=lambda t, x: 1 + ufl.exp(-t), source=5)
    results = [
        solve(problem, linearization=name, theta=0.5, max_dofs=8000)
        for name in ("zarantonello", "kacanov", "newton")
    ]
    for result in results:
        assert rate(result.levels, against="dofs") > 0.9
        assert result.energy == pytest.approx(results[0].energy, abs=(result.estimator / 4) ** 2)


def test_fractional_order_stays_where_it_is_defined():
    # u = x^-4 solves u'' = 20 u^1.5.
    data = {"dirichlet": lambda x: x[0] ** -4, "exact": lambda x: x[0] ** -4}
    result = solve(Problem(domains.interval(1, 2), reaction=lambda u, x: 20 * u**1.5, **data))
    assert result.converged and result.error < result.estimator


def test_sweep_reuses_mesh_and_solution():
    first = solve(benchmark(19), rtol=0.02)
    values = first.u.x.array.copy()
    second = solve(benchmark(20), rtol=0.02, initial=first)
    assert second.levels[0].dofs == first.levels[-1].dofs
    assert len(second.levels) <= 2 and second.levels[0].steps <= 2 and is_accurate(second)
    assert (first.u.x.array == values).all()


def test_memory_limit_ends_the_run_cleanly(recwarn):
    limit = WORLD.allreduce(psutil.Process().memory_info().rss, MPI.MAX) + 30e6
    result = solve(benchmark(), tol=1e-9, max_memory=limit)
    assert any("memory" in str(warning.message) for warning in recwarn) == (WORLD.rank == 0)
    assert (result.stop_reason, result.converged) == ("memory", False)
    assert math.isfinite(result.estimator)


def test_time_limit_keeps_the_last_finished_level():
    result = solve(benchmark(), tol=1e-9, time_limit=1e-6)
    assert (result.stop_reason, result.converged, len(result.levels)) == ("time_limit", False, 1)
