"""Terms in the gradient, conditions by component, and fields of different units."""

import math

import numpy as np
import pytest
import ufl
from support import certified, rate, solve

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import Problem, ProblemError, domains, quantities

pytestmark = pytest.mark.parallel
LORENZ = 2.44e-8


def wave(x):
    return ufl.sin(2 * x[0] + x[1])


def pair(x):
    return ufl.as_vector([wave(x), 2 + ufl.cos(x[0] - 2 * x[1])])


def drift(u, grad_u, x):
    return [-u[1] * grad_u[1, :] / 16, -u[1] * grad_u[0, :]]


TERMS = {
    "reaction": (wave, {"reaction": lambda u, grad_u, x: u + ufl.dot(grad_u, grad_u) / 2}),
    "flux_source": (
        wave,
        {"flux_source": lambda u, grad_u, x: ufl.as_vector([u**2, grad_u[0] / 3])},
    ),
    "convection": (wave, {"convection": lambda u, x: ufl.as_vector([2 * u, 1])}),
    "drift": (pair, {"flux_source": drift, "components": 2}),
}


def with_source(exact, terms):
    def source(x):
        u = exact(x)
        gradient = ufl.grad(u)
        load = -ufl.div(gradient)
        if "reaction" in terms:
            load += terms["reaction"](u, gradient, x)
        if "flux_source" in terms:
            load += ufl.div(ufl.as_tensor(terms["flux_source"](u, gradient, x)))
        if "convection" in terms:
            load += ufl.dot(terms["convection"](u, x), gradient)
        return load

    return Problem(domains.unit_square(), source=source, dirichlet=exact, exact=exact, **terms)


@pytest.mark.parametrize("name", TERMS)
def test_optimal_rate_without_a_guarantee(name):
    result = solve(with_source(*TERMS[name]), max_dofs=8000)
    assert rate(result.levels, "error", "dofs") > 0.85
    assert 1 < result.estimator / result.error < 25
    certificate = result.certify()
    assert result.others_may_exist and not certificate.guaranteed
    assert "gradient of u" in certificate.caveats[0]


def test_goal_and_quantity_with_a_term_in_the_gradient():
    problem = with_source(*TERMS["flux_source"])
    mean = (math.sin(2) + math.sin(1) - math.sin(3)) / 2
    assert solve(problem, goal=ailfem.Goal(1), tol=1e-6).goal == pytest.approx(mean, abs=1e-6)
    found = solve(problem, quantities={"mean": quantities.mean(tol=1e-6)}).quantities["mean"]
    assert abs(found.value - mean) <= found.error <= 1e-6


def copper(domain, conditions, zero=0.0):
    """Wiedemann and Franz's law in SI units. The temperature is counted from `zero`."""

    def sigma(u):
        return 400 / (LORENZ * (u[1] + zero))

    return Problem(
        domain,
        components=2,
        diffusion=lambda u, x: [sigma(u), 400],
        reaction=lambda u, grad_u, x: [0, -sigma(u) * ufl.dot(grad_u[0, :], grad_u[0, :])],
        **conditions,
    )


@pytest.mark.parametrize(("voltage", "zero"), [(1e-4, 0), (0.1, 0), (0.1, 300), (0.4, 0)])
def test_kohlrausch(voltage, zero):
    ends = {"left": [0, 300 - zero], "right": [voltage, 300 - zero]}
    problem = copper(domains.l_shape(), {"dirichlet": ends}, zero)
    hottest = quantities.maximum(component=1, rtol=1e-3)
    found = solve(problem, quantities={"hot": hottest}).quantities["hot"]
    wanted = math.sqrt(300**2 + voltage**2 / (4 * LORENZ))
    assert abs(found.value + zero - wanted) <= found.error <= 1.1e-3 * (wanted - 300)


def test_current_through_a_floating_terminal_with_a_film():
    conditions = {
        "dirichlet": {"left": [0, None]},
        "floating": {"right": [4000, None]},
        "robin": {("left", "right"): [None, lambda u, x: 5e4 * (u - 300)]},
    }
    result = solve(copper(domains.box((0, 0), (0.1, 2e-4)), conditions))
    current, heat = result.flux(("left", "right"))
    voltage = result.evaluate([0.1, 1e-4])[0]
    assert result.converged and abs(current) < 1e-6
    assert -heat == pytest.approx(4000 * voltage, rel=1e-6)


@pytest.mark.parametrize("wall", [1, 8])
def test_ions_at_equilibrium(wall):
    """In SI units and particles for each cubic metre. Gouy and Chapman's solution is the check."""
    thermal, bulk, charge, permittivity, mobility = 0.0257, 6e24, 1.602e-19, 6.94e-10, 2e-9
    debye = math.sqrt(permittivity * thermal / (2 * bulk * charge))

    def drift(u, grad_u, x):
        field = mobility / thermal * grad_u[0, :]
        return [0 * field, -u[1] * field, u[2] * field]

    problem = Problem(
        domains.interval(0, 20 * debye),
        components=3,
        diffusion=[permittivity, mobility, mobility],
        flux_source=drift,
        reaction=lambda u, x: [charge * (u[2] - u[1]), 0, 0],
        dirichlet={"left": [wall * thermal, None, None], "right": [0, bulk, bulk]},
    )
    result = solve(problem, rtol=1e-3)
    distances = np.array([0, 0.01, 0.1, 1, 3])
    potential = 4 * np.arctanh(math.tanh(wall / 4) * np.exp(-distances))
    found = result.evaluate(distances[:, None] * debye)
    assert result.converged and found[:, 0] / thermal == pytest.approx(potential, rel=1e-3)
    assert found[:, 2] / bulk == pytest.approx(np.exp(potential), rel=2e-3)


def test_conditions_by_component_keep_rate_and_bound():
    def outflow(x):
        return ufl.grad(pair(x))[1, 0] + 2 * pair(x)[1]

    problem = Problem(
        domains.unit_square(),
        components=2,
        source=lambda x: -ufl.div(ufl.grad(pair(x))),
        dirichlet={"right": lambda x: [wave(x), None], "rest": pair},
        neumann={"right": [None, outflow]},
        robin={"right": lambda u, x: [None, 2 * u[1]]},
        exact=pair,
    )
    result = certified(problem, max_dofs=12_000)
    assert rate(result.levels, "error", "dofs") > 0.85
    assert result.certify().bound < 2 * result.error
    assert max(step.linear_iterations for step in result.steps) <= 8
    wanted = [2 * (math.sin(3) - math.sin(2)), (math.cos(1) - math.cos(-1)) / 2]
    assert result.flux("right") == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_no_field_hides_another(size):
    def peak(x):
        return size * ufl.exp(-200 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2))

    problem = Problem(
        domains.unit_square(),
        components=2,
        source=lambda x: [0, -ufl.div(ufl.grad(peak(x)))],
        dirichlet=lambda x: [300 + 50 * x[0], peak(x)],
    )
    result = solve(problem, rtol=2e-2)
    assert result.converged and result.dofs < 20_000
    assert result.evaluate([0.3, 0.6])[1] == pytest.approx(size, rel=2e-3)


@pytest.mark.parametrize(
    "terms",
    [
        {"source": [1, 0], "reaction": lambda u, x: [u[0] + u[1], 3 * u[1]]},
        {"source": [1, 0], "dirichlet": [0, 300]},
        {
            "source": [10, 0],
            "reaction": lambda u, x: [(u[0] + u[1]) ** 3 + s * (u[0] - u[1]) ** 3 for s in (1, -1)],
        },
        {
            "source": lambda x: [5 * wave(x), wave(x)],
            "dirichlet": lambda x: [wave(x), 0],
            "reaction": lambda u, x: [u[0] - wave(x), u[0] + u[1]],
        },
    ],
)
def test_component_without_any_variation_lets_a_run_end(terms):
    result = solve(
        Problem(domains.unit_square(), components=2, **terms), max_dofs=50_000, rtol=1e-2
    )
    assert result.converged


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"dirichlet": {"left": [0, 1]}, "neumann": {"left": [None, 1]}}, "None for component 1"),
        ({"dirichlet": {"left": [0, None]}}, "constant of component 1"),
        ({"dirichlet": {"left": [0, None, 1]}}, "2 components"),
        ({"source": [1, None]}, "NoneType"),
        ({"convection": lambda x, y: [1, 0]}, "x is the whole position"),
        ({"reaction": lambda u, x, y: u}, "x is the whole position"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises(ProblemError, match=words):
        solve(Problem(domains.unit_square(), components=2, **keywords))


@pytest.mark.large
def test_thermal_runaway_is_no_solution():
    """A given current needs a voltage that grows without bound, beyond `pi k / sqrt(L)` amperes."""
    conditions = {"dirichlet": {"left": [0, 300], "right": [None, 300]}}
    conditions["floating"] = {"right": [1.2 * math.pi * 400 / math.sqrt(LORENZ), None]}
    with pytest.raises(ailfem.ConvergenceError, match="thermal runaway"):
        solve(copper(domains.interval(), conditions))


@pytest.mark.parametrize(("dimension", "speed"), [(1, 14), (1, 20), (2, 10)])
def test_drift_against_a_closed_wall(dimension, speed):
    """An error upstream, where the solution is tiny, changes all of it."""
    problem = Problem(
        domains.interval() if dimension == 1 else domains.unit_square(),
        flux_source=lambda u, grad_u, x: [speed * u, 0][:dimension],
        dirichlet={"left": 1},
    )
    result = solve(problem)
    assert result.converged
    assert result.evaluate([1, 0.5][:dimension]) == pytest.approx(math.exp(speed), rel=2e-3)


def test_potential_that_cancels_lets_a_run_end():
    problem = Problem(
        domains.unit_square(),
        components=3,
        flux_source=lambda u, g, x: [0 * g[0, :], -u[1] * g[0, :], u[2] * g[0, :]],
        reaction=lambda u, x: [100 * (u[2] - u[1]), 0, 0],
        dirichlet=lambda x: [0, 2 + wave(x), 2 + wave(x)],
    )
    assert solve(problem, rtol=1e-2, max_dofs=50_000).converged


def test_absolute_tolerance_is_for_the_plain_sum():
    alone = solve(Problem(domains.unit_square(), source=1), tol=1e-2)
    both = solve(Problem(domains.unit_square(), components=2, source=[1, 1e-6]), tol=1e-2)
    assert both.estimator == pytest.approx(alone.estimator, rel=0.2)


@pytest.mark.large
def test_kohlrausch_in_a_solid():
    ends = {"left": [0, 300], "right": [0.1, 300]}
    problem = copper(domains.fichera(), {"dirichlet": ends})
    found = solve(problem, quantities={"hot": quantities.maximum(component=1)}).quantities["hot"]
    assert abs(found.value - math.sqrt(300**2 + 0.1**2 / (4 * LORENZ))) <= found.error <= 1.5
