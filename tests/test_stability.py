"""Problems with `monotone=False`: which solution is found, and whether it is called stable."""

from math import cosh, pi, sin, sqrt

import pytest
import ufl
from scipy.integrate import quad
from scipy.optimize import brentq
from support import solve

from ailfem_dolfinx import AilfemWarning, ConvergenceError, Goal, Problem, ProblemError, domains

parallel = pytest.mark.parallel
pytestmark = pytest.mark.filterwarnings("ignore:The solution is not stable")
# The least Dirichlet eigenvalue of the L-shape, from Fox, Henrici and Moler (1967).
L_SHAPE_EIGENVALUE = 9.6397238


def allen_cahn(factor):
    rate = factor * L_SHAPE_EIGENVALUE
    return Problem(domains.l_shape(), reaction=lambda u, x: u**3 - rate * u, monotone=False)


@parallel
@pytest.mark.parametrize("factor", [1.01, 1.07])
def test_mode_that_only_a_finer_mesh_holds_is_followed(factor):
    result = solve(allen_cahn(factor), rtol=0.03)
    assert result.converged and result.stable and result.energy < 0


def test_zero_is_stable_below_the_eigenvalue():
    result = solve(allen_cahn(0.97), rtol=0.03)
    assert result.converged and result.stable and result.energy == 0


def test_mesh_that_cannot_tell_says_so():
    assert solve(allen_cahn(1.01), max_dofs=1).stable is None


@parallel
@pytest.mark.parametrize("flow", [None, 2])
@pytest.mark.parametrize(("depth", "stable"), [(3000, True), (60_000, False)])
def test_narrow_pocket(flow, depth, stable):
    """A well of the strength q at x = a binds a mode once q a (1 - a) exceeds about one."""

    def pocket(u, x):
        return -depth * ufl.exp(-(((x[0] - 0.81) / 4e-4) ** 2)) * u

    problem = Problem(domains.interval(), convection=flow, reaction=pocket, monotone=False)
    assert solve(problem).stable is stable


@pytest.mark.parametrize(("rate", "stable"), [(0.9, True), (1.1, False)])
def test_falling_robin_term_with_a_diffusion_of_u(rate, stable):
    problem = Problem(
        domains.interval(),
        diffusion=lambda u, x: 1 + u**2,
        dirichlet={"left": 0},
        robin={"right": lambda u, x: -rate * u},
        monotone=False,
    )
    assert solve(problem).stable is stable


@parallel
@pytest.mark.parametrize("dimension", [1, 2])
def test_linear_indefinite_problem_has_its_solution(dimension):
    def exact(x):
        return ufl.sin(7 * x[0] + 1)

    domain = domains.box([0] * dimension, [1] * dimension)
    problem = Problem(
        domain, reaction=lambda u, x: -49 * u, dirichlet=exact, exact=exact, monotone=False
    )
    result = solve(problem, rtol=3e-3, degree=3)
    assert result.converged and result.stable is False and result.error < result.estimator
    assert result.polished.evaluate([0.4] * dimension) == pytest.approx(sin(3.8), abs=1e-3)


@parallel
def test_upper_branch_without_descent(recwarn):
    """Bratu's problem has `u = 2 log(cosh(t / 4) / cosh(t (x - 1/2) / 2))`."""
    t = brentq(lambda t: t - sqrt(4) * cosh(t / 4), 5, 20)
    mean = quad(lambda x: 2 * ufl.ln(cosh(t / 4) / cosh(t * (x - 0.5) / 2)), 0, 1)[0]
    problem = Problem(domains.interval(), reaction=lambda u, x: -2 * ufl.exp(u), monotone=False)
    start = {"initial": lambda x: 3 * ufl.sin(pi * x[0]), "descend": False}
    result = solve(problem, goal=Goal(1), tol=1e-6, **start)
    assert result.converged and result.stable is False
    assert not [str(w.message) for w in recwarn if w.category is AilfemWarning]
    assert result.goal == pytest.approx(mean, abs=1e-6)
    assert result.flux("left") == pytest.approx(-t * ufl.tanh(t / 4), rel=1e-5)
    with pytest.raises(ProblemError, match="descends"):
        solve(problem, linearization="kacanov", **start)


@parallel
@pytest.mark.large
def test_ignited_system_agrees_with_its_scalar_form():
    """Prater's relation `T = 1 + beta (1 - c)` leaves one equation, which has an energy."""

    def rate(c, temperature):
        return 3 * c * ufl.exp(18 * (1 - 1 / temperature))

    def rates(u, x):
        return ufl.as_vector([1, -0.5]) * rate(u[0], u[1])

    common = {"coordinates": "cylindrical", "dirichlet": {"right": 1}, "monotone": False}
    system = solve(Problem(domains.interval(), components=2, reaction=rates, **common))
    scalar = Problem(domains.interval(), reaction=lambda u, x: rate(u, 1.5 - 0.5 * u), **common)
    assert system.converged and system.stable is None and system.evaluate(0)[1] > 1.49
    assert system.flux("right")[0] == pytest.approx(solve(scalar).flux("right"), rel=1e-4)


@pytest.mark.parametrize("flow", [None, 1])
def test_neutral_constant_is_not_stable(flow):
    data = {"convection": flow, "dirichlet": {}, "monotone": False}
    assert solve(Problem(domains.interval(), reaction=lambda u, x: -(u**3), **data)).stable is None


@parallel
def test_restarts_end_at_the_time_limit():
    runaway = Problem(domains.interval(), reaction=lambda u, x: -9 * ufl.exp(u), monotone=False)
    with pytest.raises(ConvergenceError, match="time_limit has passed"):
        solve(runaway, time_limit=1e-6)
