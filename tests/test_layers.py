"""Thin layers: their answers against closed forms, their cost, and all that they combine with."""

import math

import numpy as np
import pytest
import ufl
from scipy.special import i0e, i1e
from support import WORLD, certified, rate, solve

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import Problem, domains, quantities, tuning
from ailfem_dolfinx.solvers.linear import multigrid

pytestmark = pytest.mark.parallel
WALL = 3.0


def double_layer(width, domain=domains.unit_square, sides=("left",)):
    """Gouy and Chapman's layer. With one side, it is the exact solution."""

    def exact(x):
        fading = math.tanh(WALL / 4) * ufl.exp(-x[0] / width)
        return 2 * ufl.ln((1 + fading) / (1 - fading))

    return Problem(
        domain(),
        reaction=lambda u, x: ufl.sinh(u) / width**2,
        dirichlet=WALL if sides is None else dict.fromkeys(sides, WALL),
        exact=exact if sides == ("left",) else None,
    )


def wall_flux(width):
    return 2 * math.sinh(WALL / 2) / width


def layered(problem, **options):
    limit = {} if {"tol", "quantities"} & set(options) else {"rtol": 0.01}
    return solve(problem, **{"degree": "auto", "max_dofs": 1e5} | limit | options)


@pytest.mark.parametrize("domain", [domains.interval, domains.unit_square, domains.unit_cube])
@pytest.mark.parametrize("width", [1e-3, 1e-7])
@pytest.mark.large
def test_cost_does_not_grow_as_the_layer_thins(domain, width):
    result = layered(double_layer(width, domain), rtol=0.03)
    last = result.levels[-1]
    assert result.converged and result.dofs < 100 * 9 ** (
        result.u.function_space.mesh.topology.dim - 1
    )
    assert last.error < last.estimator < 20 * last.error
    assert result.flux("left") == pytest.approx(wall_flux(width), rel=1e-4)
    fading = math.tanh(WALL / 4) / math.e
    point = [width, 0.3, 0.6][: result.u.function_space.mesh.topology.dim]
    assert result.evaluate(point) == pytest.approx(4 * math.atanh(fading), rel=5e-3)


@pytest.mark.parametrize("width", [1e-3, 1e-8])
def test_corners_and_a_sharp_bound(width):
    """The energy is that of four walls, less one constant for each corner."""
    energies = [layered(double_layer(w, sides=None), rtol=1e-5).energy for w in (1e-2, 3e-3)]
    walls = [16 * (math.cosh(WALL / 2) - 1) / w for w in (1e-2, 3e-3, width)]
    assert walls[0] - energies[0] == pytest.approx(walls[1] - energies[1], rel=1e-6)
    result = layered(double_layer(width, sides=None), rtol=0.01)
    error = math.sqrt(2 * (result.energy - walls[2] + walls[0] - energies[0]))
    certificate = result.certify()
    assert result.dofs < 6000 and error < result.estimator
    assert certificate.guaranteed and error <= certificate.bound < 3 * error


def test_bound_credits_the_slope_on_ordinary_meshes():
    result = certified(double_layer(1e-3), degree=3, max_dofs=3000)
    assert result.certify().bound < 10 * result.levels[-1].error


def test_bound_takes_no_credit_for_a_system_that_is_stiff_in_one_direction():
    """A fast reversible reaction leaves the error along its equilibrium alone."""
    problem = Problem(
        domains.interval(),
        components=2,
        diffusion=[1, 1e-3],
        potential=lambda u, x: 5e7 * (u[0] - u[1] / 2) ** 2,
        source=lambda x: 81 * ufl.sin(9 * x[0]) * ufl.as_vector([1, 2e-3]),
        dirichlet=lambda x: ufl.sin(9 * x[0]) * ufl.as_vector([1, 2]),
        exact=lambda x: ufl.sin(9 * x[0]) * ufl.as_vector([1, 2]),
    )
    result = solve(problem, degree=2, layers=True, rtol=1e-2)
    certificate = result.certify()
    assert certificate.guaranteed
    assert result.error <= certificate.bound <= result.estimator


def test_bound_takes_no_credit_for_a_slope_that_ends():
    """The reaction is steep at zero, but cannot absorb the source in a narrow strip."""

    def exact(x):
        return ufl.exp(-(((x[0] - 0.4) / 0.02) ** 2)) + 0.01 * ufl.exp(-x[0] / 1e-3)

    def reaction(u, x):
        return 1e3 * ufl.tanh(1e3 * u)

    def source(x):
        return reaction(exact(x), x) - ufl.div(ufl.grad(exact(x)))

    problem = Problem(
        domains.interval(), reaction=reaction, source=source, dirichlet=exact, exact=exact
    )
    levels = []
    result = layered(problem, rtol=0.01, callback=levels.append)
    assert result.converged and result.levels[-1].error < result.estimator
    for level in levels:
        certificate = level.solution.certify()
        assert certificate.bound >= level.error or not certificate.guaranteed


@pytest.mark.parametrize("degree", [1, 2])
def test_low_degrees_beat_the_optimal_rate_of_the_plane(degree):
    result = solve(double_layer(1e-5), degree=degree, layers=True, max_dofs=3000)
    assert rate(result.levels, "error", "dofs", span=30) > 0.55 * degree
    assert all(level.error < level.estimator for level in result.levels)


def test_thin_slices_do_not_hide_an_error_along_the_wall():
    width = 1e-4

    def rate_of(x):
        return (2 + ufl.sin(9 * x[1])) / width

    def exact(x):
        return ufl.exp(-x[0] * rate_of(x))

    problem = Problem(
        domains.unit_square(),
        reaction=lambda u, x: rate_of(x) ** 2 * u,
        dirichlet={"left": 1},
        exact=exact,  # but for a relative `width`
    )
    result = solve(problem, degree=2, layers=True, rtol=0.01, max_dofs=1e5)
    assert result.converged and all(level.error < level.estimator for level in result.levels)


def test_curved_walls():
    thiele = 3e4
    disk = layered(Problem(domains.disk(), reaction=lambda u, x: thiele**2 * u, dirichlet=1))
    assert disk.converged and disk.dofs < 5000
    assert disk.flux("outer") == pytest.approx(2 * np.pi * thiele * i1e(thiele) / i0e(thiele), 1e-4)
    assert disk.evaluate([0.6 * (1 - 1 / thiele), 0.8 * (1 - 1 / thiele)]) == pytest.approx(
        1 / math.e, 0.01
    )


@pytest.mark.parametrize("film", [0, 1e2, 1e7])
def test_neumann_and_robin_walls(film):
    width = 1e-5
    problem = Problem(
        domains.unit_square(),
        reaction=lambda u, x: u / width**2,
        dirichlet={},
        neumann={"left": 1 / width + film},
        robin={"left": lambda u, x: film * u},
        exact=lambda x: ufl.exp(-x[0] / width),
    )
    result = layered(problem, rtol=1e-3)
    certificate = result.certify()
    assert result.converged and result.dofs < 5000 and result.levels[-1].error < result.estimator
    assert certificate.guaranteed and 1 <= certificate.bound / result.levels[-1].error < 10


def test_interface_between_materials():
    width = 1e-5
    halves = {"fluid": lambda x: x[0] < 0.51, "solid": lambda x: x[0] > 0.49}
    problem = Problem(
        domains.unit_square().named(regions=halves),
        reaction={"fluid": 0, "solid": lambda u, x: u / width**2},
        source={"fluid": 0, "solid": 1 / width**2},
        dirichlet={"left": 1e5},
    )
    result = layered(problem, rtol=1e-4)
    assert result.converged and result.dofs < 5000
    excess = (1e5 - 1) * width / (0.5 + width)
    assert result.evaluate([0.5 + width, 0.4]) == pytest.approx(1 + excess / math.e, rel=1e-3)


def test_outflow():
    width = 1e-6
    problem = Problem(
        domains.unit_square(),
        diffusion=width,
        convection=[1, 0],
        source=1,
        dirichlet={"left": 0, "right": 0},
        exact=lambda x: x[0] - ufl.exp((x[0] - 1) / width),
    )
    result = layered(problem, rtol=1e-3)
    assert result.converged and result.dofs < 20_000
    assert result.levels[-1].error < 1e-3 * result.levels[-1].norm


def test_system_with_two_widths():
    problem = Problem(
        domains.unit_square(),
        components=2,
        reaction=lambda u, x: ufl.as_vector([1e6 * u[0], 1e12 * u[1]]),
        dirichlet={"left": [1, 0.1]},
        exact=lambda x: ufl.as_vector([ufl.exp(-1e3 * x[0]), 0.1 * ufl.exp(-1e6 * x[0])]),
    )
    result = layered(problem, rtol=1e-3)
    assert result.converged and result.dofs < 10_000 and result.levels[-1].error < result.estimator


def test_dead_core_behind_a_thin_skin():
    stiffness = 1e8
    problem = Problem(
        domains.unit_square(),
        reaction=lambda u, x: stiffness * ufl.sqrt(u),
        dirichlet={"left": 1},
        u_range=(0, None),
    )
    result = layered(problem, rtol=0.01)
    assert result.converged and result.dofs < 20_000
    assert result.flux("left") == pytest.approx(math.sqrt(4 / 3 * stiffness), rel=1e-3)


def test_a_solution_without_a_layer_is_not_sliced():
    def exact(x):
        return ufl.sin(3 * x[0] + x[1])

    problem = Problem(
        domains.unit_square(), mass=1e8, source=lambda x: (1e8 + 10) * exact(x), dirichlet=exact
    )
    with_layers, without = (layered(problem, layers=choice) for choice in (True, False))
    assert [level.dofs for level in with_layers.levels] == [level.dofs for level in without.levels]


@pytest.mark.parametrize("depth", [3, 5, 7])
def test_bars_hold_the_tail_beyond_the_last_cut(depth):
    width = 1e-6
    problem = Problem(domains.unit_square(), mass=width**-2, dirichlet={"left": 1})
    asked = {
        "flux": quantities.flux("left", rtol=2e-4),
        "value": quantities.value([depth * width, 0.3], tol=1e-3),
    }
    found = layered(problem, degree=3, layers=True, quantities=asked).quantities
    assert abs(found["flux"].value - 1 / width) <= found["flux"].error
    assert abs(found["value"].value - math.exp(-depth)) <= found["value"].error


def test_ranks_without_stiff_cells_take_part():
    result = layered(double_layer(1e-5, domains.interval), rtol=1e-4)
    assert result.converged and result.error <= result.estimator


def test_flux_where_u_rests_on_a_kink():
    def reaction(u, x):
        return 1e10 * ufl.max_value(u, 0)

    result = layered(Problem(domains.interval(), reaction=reaction, dirichlet={"left": 1}))
    assert result.flux("left") == pytest.approx(1e5, rel=1e-4)


def test_quantities_and_goals():
    width = 1e-6
    asked = {
        "flux": quantities.flux("left", rtol=1e-5),
        "value": quantities.value([width, 0.3], tol=1e-3),
        "mean": quantities.mean(tol=1e-9),
        "most": quantities.maximum(),
    }
    fading = math.tanh(WALL / 4)
    mean = 4 * width * sum(fading ** (2 * k + 1) / (2 * k + 1) ** 2 for k in range(99))
    exact = {
        "flux": wall_flux(width),
        "value": 4 * math.atanh(fading / math.e),
        "mean": mean,
        "most": WALL,
    }
    result = layered(double_layer(width), quantities=asked)
    assert result.converged and result.dofs < 20_000
    for name, found in result.quantities.items():
        assert abs(found.value - exact[name]) <= found.error + 1e-13 * exact[name], name
    aimed = layered(double_layer(width), goal=ailfem.Goal(1), tol=1e-5 * mean)
    assert aimed.converged and aimed.dofs < 20_000 and aimed.goal == pytest.approx(mean, rel=1e-5)


def test_checkpoints_saved_results_and_initial(folder):
    problem = double_layer(1e-4, sides=None)
    path = folder / "run.ailfem"
    rough = layered(problem, rtol=0.02, checkpoint=path)
    again = layered(problem, rtol=0.02, checkpoint=path, resume=True)
    assert again.estimator == pytest.approx(rough.estimator) and again.dofs == rough.dofs
    resumed = layered(problem, rtol=1e-3, checkpoint=path, resume=True)
    assert resumed.levels[0].dofs == rough.levels[0].dofs
    rough.save(folder / "saved", pictures=False)
    loaded = ailfem.load(folder / "saved")
    assert loaded.evaluate([1e-4, 0.5]) == pytest.approx(rough.evaluate([1e-4, 0.5]))
    for result in [resumed, *(layered(problem, rtol=1e-3, initial=x) for x in (rough, loaded))]:
        assert result.converged and result.dofs < 30_000
        assert result.energy == pytest.approx(resumed.energy, rel=1e-6)


def test_initial_with_other_walls_or_without_layers():
    earlier = layered(double_layer(1e-4))
    other = layered(double_layer(1e-6, sides=("top",)), initial=earlier)
    assert other.converged and other.flux("top") == pytest.approx(wall_flux(1e-6), rel=1e-3)
    plain = solve(double_layer(0.05), initial=earlier, method="practical", rtol=0.2)
    assert plain.converged and plain.levels[0].cells < 50


@pytest.mark.parametrize(
    "marking", [{"theta": 0.6}, {"marking": "uniform"}, {"marking": "maximum"}]
)
def test_marking_strategies(marking):
    result = solve(double_layer(1e-5), layers=True, rtol=0.02, max_dofs=1e5, **marking)
    assert result.converged and result.levels[-1].error < result.estimator


def test_budget_limits_the_slices():
    result = layered(double_layer(1e-3, domains.unit_cube, None), rtol=1e-3, max_dofs=15_000)
    assert result.stop_reason == "max_dofs" and result.dofs < 40_000


def test_a_layer_below_rounding_ends_the_run():
    with pytest.warns(ailfem.AilfemWarning) if WORLD.rank == 0 else np.errstate():
        result = layered(double_layer(1e-15, sides=("right",)))
    assert result.stop_reason in ("resolution", "rounding") and result.dofs < 20_000


def test_bad_input():
    with pytest.raises(ailfem.ProblemError, match="bisection alone"):
        solve(double_layer(0.1), layers=True, method="practical")
    with pytest.raises(ailfem.ProblemError, match="layers must be True or False"):
        solve(double_layer(0.1), layers=5)


@pytest.mark.parametrize("domain", [domains.interval, domains.disk])
def test_picture_gets_a_profile(domain):
    def picture(width):
        return layered(Problem(domain(), mass=width**-2, dirichlet=1)).plot_solution()

    thin, thick = picture(1e-5), picture(0.05)
    if WORLD.rank == 0:
        assert len(thin.axes) == len(thick.axes) + 1
        distances, values = thin.axes[-1].lines[0].get_data()
        assert values == pytest.approx(np.exp(-distances / 1e-5), abs=0.01) and values[-1] < 0.01


@pytest.mark.parametrize(
    "problem",
    [
        lambda: Problem(domains.box((0, 0, 0), (1, 0.1, 1e-4)), source=1, dirichlet={"left": 0}),
        lambda: Problem(domains.unit_cube(), diffusion=np.diag([1, 1e-4, 1e-4]), source=1),
    ],
)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.large
def test_patch_smoother_needs_no_factorisation(problem, degree, monkeypatch):
    options = {"degree": degree, "marking": "uniform", "max_dofs": 7000 // degree}
    direct = solve(problem(), **options)
    calls = []
    set_up = multigrid.set_up_patches
    monkeypatch.setattr(multigrid, "set_up_patches", lambda *a: calls.append(set_up(*a)))
    monkeypatch.setitem(tuning.LARGEST_FACTORISED, 3, 0)
    monkeypatch.setattr(tuning, "CG_BEFORE_FALLBACK", 1)  # Gauss-Seidel copes with the smallest
    result = solve(problem(), **options)
    assert calls and max(step.linear_iterations for step in result.steps) < 25
    assert result.energy == pytest.approx(direct.energy, rel=1e-3)
