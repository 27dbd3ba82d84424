"""Errors of `evolve` that its two solutions share, so that their difference cannot show them."""

import math

import numpy as np
import pytest
import ufl
from scipy.special import erfcinv, erfinv
from support import evolve, halves, solve

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import Goal, Problem, domains, quantities

pytestmark = pytest.mark.parallel


def bell(z, width):
    return ufl.exp(-((z / width) ** 2)) / (width * math.sqrt(math.pi))


def band(x, inside, outside):
    return ufl.conditional(abs(x[0] - 0.4321) < 1e-3, inside, outside)


def insulated(**data):
    return Problem(domains.interval(), **{"capacity": 1, "dirichlet": {}} | data)


def test_thin_barrier_resists():
    data = {"dirichlet": {"left": 1, "right": 0}, "diffusion": lambda x: band(x, 2e-3, 1)}
    run = evolve(Problem(domains.interval(), capacity=1, **data), initial=0, times=[5], rtol=1e-2)
    assert run.converged and run.last.evaluate(0.4) == pytest.approx(1 - 0.4 / 1.998, abs=1e-2)


@pytest.mark.parametrize("times", [[1000], [0.01, 1000]])
def test_weak_narrow_source_adds_up_in_an_insulated_body(times):
    problem = insulated(source=lambda x: 1e-3 * bell(x[0] - 0.4321, 1e-3))
    run = evolve(problem, initial=lambda x: x[0], times=times, rtol=1e-2)
    assert run.converged and run.last.evaluate(0.5) == pytest.approx(1.5, abs=1.5e-2)


def test_narrow_sink_holds_an_insulated_body():
    problem = insulated(diffusion=1e3, source=1, mass=lambda x: band(x, 500, 0))
    run = evolve(problem, initial=0, times=[20], rtol=1e-2)
    assert run.converged and run.last.evaluate(0.5) == pytest.approx(1, abs=1e-2)


def test_quantity_sees_a_source_that_is_too_weak_for_rtol():
    problem = insulated(source=lambda x: 1 + 2e-4 * bell(x[0] - 0.4321, 1e-4))
    run = evolve(problem, initial=0, times=[1], quantities={"mean": quantities.mean(tol=1e-6)})
    assert run.converged and run.last.quantities["mean"].value == pytest.approx(1.0002, abs=1e-6)


def test_quantity_sees_the_blur_of_a_latent_peak():
    problem = insulated(capacity=lambda u, x: 1 + 100 * bell(u - 1, 1e-5), source=1)
    asked = {"u": quantities.value(0.5, tol=1e-5)}
    run = evolve(problem, initial=0, times=[11, 200], quantities=asked)
    found = run.solutions[0].quantities["u"].value
    assert run.converged and found == pytest.approx(1 + 1e-5 * erfinv(-0.8), abs=1e-5)


def test_latent_heat_by_region_is_integrated():
    laws = {"a": lambda u, x: 1 + 5 * bell(u - 1, 1e-4), "b": lambda u, x: 1 + bell(u - 2, 1e-4)}
    problem = Problem(halves(domains.interval()), capacity=laws, dirichlet={}, source=3)
    run = evolve(problem, initial=0, times=[4], rtol=1e-2)
    assert run.converged and run.last.evaluate(0.5) == pytest.approx(12 - 3, rel=1e-2)


def test_integrals_with_rough_weights():
    def square(x):
        return (x[0] - 0.4) ** 2 + (x[1] - 0.45) ** 2

    goals = {
        0.03**2: Goal(weight=lambda x: ufl.conditional(square(x) < 0.03**2, 1, 0)),
        0.003**2: Goal(weight=lambda x: ufl.exp(-square(x) / 0.003**2)),
        0.002 / math.pi: Goal(weight=lambda x: band(x, 1, 0), boundary="top"),
    }
    asked = {str(size): quantities.integral(goal, rtol=1e-2) for size, goal in goals.items()}
    problem = Problem(domains.unit_square(), capacity=1, dirichlet={}, source=1)
    run = evolve(problem, initial=0, times=[1], quantities=asked, degree=4)
    assert run.converged
    for size, found in zip(goals, run.last.quantities.values(), strict=True):
        assert abs(found.value - math.pi * size) <= found.error <= 1e-2 * found.value


def test_depth_above_a_temperature():
    goal = Goal(density=lambda u, grad_u, x: ufl.conditional(u > 0.5, 1, 0))
    asked = {"depth": quantities.integral(goal, rtol=1e-3)}
    run = evolve(insulated(dirichlet={"left": 1}), initial=0, times=[0.002], quantities=asked)
    exact = 2 * math.sqrt(0.002) * erfcinv(0.5)
    assert run.converged and run.last.quantities["depth"].value == pytest.approx(exact, rel=1e-3)


def test_guess_without_a_capacity_is_no_part_of_the_span():
    body = halves(domains.interval())
    problem = Problem(body, capacity={"a": 1, "b": 0}, dirichlet={"left": 301, "right": 300})
    run = evolve(problem, initial={"a": 300, "b": 0}, times=[1], rtol=1e-2)
    assert run.converged and run.span == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("capacity", "walls", "reaction"),
    [
        ([0, 1], [5, 0], lambda u, grad_u, x: [0, -(grad_u[0, 0] ** 2)]),
        ([1, 1, 0], [1, 1, 0], lambda u, x: [0, 0, u[1] - u[0]]),
    ],
)
def test_component_may_be_zero_but_for_rounding(capacity, walls, reaction):
    data = {"capacity": capacity, "dirichlet": walls, "reaction": reaction, "monotone": False}
    problem = Problem(domains.interval(), components=len(walls), **data)
    run = evolve(problem, initial=0, times=[0.1], rtol=1e-2)
    assert run.converged and abs(run.last.evaluate(0.5)[-1]) < 1e-12


def test_tiny_stiff_component_is_no_noise():
    def reaction(u, x):
        return [0, 1e9 * (u[1] - 1e-12 * u[0])]

    problem = insulated(components=2, source=[1, 0], reaction=reaction, monotone=False)
    run = evolve(problem, initial=[300, 0], times=[100], rtol=1e-2)
    assert run.converged and run.span == pytest.approx([100, 4e-10], rel=0.02, abs=0)


def test_leaving_u_range_is_an_error():
    problem = insulated(source=-1, reaction=lambda u, x: ufl.sqrt(u), u_range=(0, None))
    with pytest.raises(ailfem.ProblemError, match="At time 3: The solution leaves u_range"):
        evolve(problem, initial=1, times=[3], rtol=1e-2)
    with pytest.raises(ailfem.ProblemError, match="leaves u_range"):
        solve(problem)


def test_solution_at_time_zero_has_the_initial_values():
    problem = Problem(domains.interval(), capacity=1, dirichlet={"left": 1, "right": 0})
    first = evolve(problem, initial=lambda x: 1 - x[0], times=[0, 1], rtol=1e-2).solutions[0]
    assert np.allclose([first.evaluate(0), first.flux("left")], 1, 1e-9)


def test_resume_refuses_another_integral(folder):
    def run(weight, end):
        asked = {"heat": quantities.integral(Goal(weight=weight))}
        options = {"initial": 0, "times": [1, 2][:end], "quantities": asked, "resume": True}
        return evolve(insulated(source=1), out=folder / "out", **options)

    run(1, end=1)
    with pytest.raises(ailfem.ProblemError, match="differs in the quantity 'heat'"):
        run(1000, end=2)
    assert run(1, end=2).last.quantities["heat"].value == pytest.approx(2)
