from dataclasses import replace
from math import pi

import pytest
import ufl
from problems import bump, experiment_1, manufactured, skew_system, two_layers
from support import rate, solve

from ailfem_dolfinx import Goal, Problem, domains

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("goal", "value"),
    [
        (Goal(density=lambda u, grad_u, x: u**2), 1 / 4),
        (Goal(density=lambda u, grad_u, x: ufl.dot(grad_u, grad_u)), pi**2 / 2),
    ],
)
def test_quadratic_goal_converges_at_twice_the_rate(goal, value):
    result = solve(experiment_1(), degree=1, goal=goal, max_dofs=1e4)
    misses = [replace(level, error=value - level.goal) for level in result.levels]
    assert rate(misses, "error", "dofs") > 0.9
    assert 0.5 < result.estimate_goal_error() / (value - result.goal) < 2


def test_goal_on_a_boundary_with_a_robin_condition():
    def exact(x):
        return ufl.exp(x[0]) * ufl.sin(pi * x[1])

    problem = manufactured(
        domains.unit_square(),
        exact,
        dirichlet=exact,
        robin={"right": lambda u, x: u**3},
        neumann={"right": lambda x: exact(x) + exact(x) ** 3},
    )
    goal = Goal(density=lambda u, grad_u, x: u**2, boundary="right")
    result = solve(problem, degree=1, goal=goal, max_dofs=5000)
    miss = ufl.exp(2.0) / 2 - result.goal
    assert rate(result.levels, against="dofs") > 0.9 and abs(miss) < result.estimator
    assert 0.5 < result.estimate_goal_error() / miss < 2


def test_goal_on_a_region_is_a_weight_by_tag():
    problem = manufactured(two_layers(), bump)
    for goal in (Goal(1, region="soft"), Goal({"soft": 1})):
        result = solve(problem, goal=goal, tol=1e-4)
        assert result.converged and result.estimator <= 1e-4
        assert result.goal == pytest.approx(2 / pi**2, abs=1e-5)


def test_dual_solution_of_a_system_uses_the_transpose():
    # -u'' + J u = f with J a rotation: for the goal (1, u[0]), z[1] has the sign of -J[0, 1].
    problem = Problem(
        domains.interval(), components=2, reaction=lambda u, x: [3 * u[1], -3 * u[0]], source=[0, 1]
    )
    result = solve(problem, goal=Goal([1, 0]), rtol=1e-8)
    z = result.dual.x.array.reshape(-1, 2)
    assert (z[:, 0] >= 0).all() and (z[:, 1] <= 0).all() and result.goal < 0


def test_goal_of_a_nonlinear_system():
    result = solve(skew_system(), goal=Goal([1, 0]), max_dofs=5000)
    assert result.goal == pytest.approx(4 / pi**2, abs=result.estimator / 10)
