"""Equations beyond the paper's: against reference values and manufactured solutions."""

import math

import numpy as np
import pytest
import ufl
from support import certified, rate, solve

from ailfem_dolfinx import ConvergenceError, Goal, Problem, point_source, table
from ailfem_dolfinx.domains import interval, unit_cube, unit_square

ENDS = {"left": 0, "right": 1}


def bratu(domain, factor):
    return Problem(domain, reaction=lambda u, x: -factor * ufl.exp(u), monotone=False)


def kinetics(reaction):
    return Problem(interval(), reaction=reaction, dirichlet={"right": 1}, u_range=(0, None))


def tutorial():
    return Problem(
        unit_square(),
        diffusion=lambda u, x: 1 + u**2,
        source=lambda x: -10 * (1 + x[0] + 2 * x[1]),
        dirichlet=lambda x: 1 + x[0] + 2 * x[1],
    )


# A problem, a point or a side for the flux, and the value there with all its known digits.
REFERENCES = {
    "conductivity": (
        lambda: Problem(interval(), diffusion=lambda u, x: 1 + u**2, dirichlet=ENDS),
        0.5,
        "0.596072",
    ),
    "tutorial": (tutorial, [0.3, 0.4], "2.100000"),
    "convection": (lambda: Problem(interval(), convection=5, source=1), 0.5, "0.084828"),
    "bratu 1D": (lambda: bratu(interval(), 1), 0.5, "0.1405392"),
    "bratu 2D": (lambda: bratu(unit_square(), 1), [0.5, 0.5], "0.07810102"),
    "monod": (lambda: kinetics(lambda u, x: 10 * u / (0.1 + u)), "right", "3.89925"),
    "half order": (lambda: kinetics(lambda u, x: 36 * ufl.sqrt(u)), "right", "6.928203"),
    "zero order": (
        lambda: kinetics(lambda u, x: ufl.conditional(u > 0, 36, 0)),
        "right",
        "8.485281",
    ),
    "point": (
        lambda: Problem(unit_square(), source=point_source([0.5, 0.5])),
        [0.5, 0.25],
        "0.12164",
    ),
}


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.parallel
def test_reference_value(name):
    make, where, digits = REFERENCES[name]
    problem = make()
    is_line = problem.domain.mesh.topology.dim == 1
    options = {"degree": 4, "rtol": 1e-5} if name == "bratu 2D" else {}  # it has eight digits
    result = solve(problem, **{"rtol": 1e-4} if is_line else options)
    value = result.flux(where) if isinstance(where, str) else result.evaluate(where)
    assert result.converged
    assert value == pytest.approx(float(digits), abs=10.0 ** -len(digits.split(".")[1]))


@pytest.mark.parametrize(
    ("coordinates", "centre", "flux", "energy"),
    [
        ("cylindrical", 2.4972808405, -45.793796374, -55.155763470),
        ("spherical", 2.2824787948, -73.554298531, -48.409530681),
    ],
)
@pytest.mark.parallel
def test_disk_and_ball_in_one_dimension(coordinates, centre, flux, energy):
    problem = Problem(interval(), coordinates=coordinates, reaction=lambda u, x: u**3, source=20)
    result = solve(problem, degree=4, rtol=1e-8)
    found = result.evaluate(0), result.flux("right"), result.energy
    assert found == pytest.approx((centre, flux, energy), abs=1e-7)
    assert result.flux("left") == 0


def exact(x):
    return 2 + ufl.cos(math.pi * x[0]) * ufl.cos(math.pi * x[1])


KNOTS = np.linspace(0.5, 3.5, 7)
KINDS = {
    "conductivity": {"diffusion": lambda u, x: 1 + u**2},
    "convection": {"convection": lambda x: ufl.as_vector([20 * x[1], -10 * x[0]]), "mass": 1},
    "falling": {"reaction": lambda u, x: -ufl.exp(u), "monotone": False},
    "range": {"reaction": lambda u, x: 30 * ufl.sqrt(u), "u_range": (0, None)},
    "table": {"reaction": lambda u, x: table(KNOTS, KNOTS**3)(u)},
    "cylinder": {"coordinates": "cylindrical", "reaction": lambda u, x: u**3},
    "mean": {"dirichlet": {}, "mean": 2},
    "mean and conductivity": {"dirichlet": {}, "mean": 2, "diffusion": lambda u, x: 1 + u**2},
}
UNPROVED = {"conductivity", "falling", "mean and conductivity"}


def manufactured(kind):
    given = KINDS[kind]

    def source(x):
        u = exact(x)
        flux = given.get("diffusion", lambda u, x: 1)(u, x) * ufl.grad(u)
        load = (
            -ufl.div(flux) + given.get("mass", 0) * u + given.get("reaction", lambda u, x: 0)(u, x)
        )
        if "convection" in given:
            load += ufl.dot(given["convection"](x), ufl.grad(u))
        return load - flux[0] / x[0] if "coordinates" in given else load

    return Problem(unit_square(), source=source, exact=exact, **{"dirichlet": exact} | given)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_optimal_rate_in_few_steps(kind, degree):
    result = solve(manufactured(kind), degree=degree, max_dofs=12_000)
    assert rate(result.levels, "error", "dofs") > 0.9 * degree / 2
    assert max(level.steps for level in result.levels if level.dofs > 1000) <= 3
    certificate = result.certify()
    assert certificate.guaranteed == (kind not in UNPROVED)
    assert certificate.caveats or result.error <= certificate.bound < 2 * result.error
    assert result.evaluate([0.25, 0.25]) == pytest.approx(2.5, abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parallel
def test_goal_and_checkpoint(kind, folder):
    problem, goal = manufactured(kind), Goal(lambda x: x[0] * x[1])
    # The integral of x y (2 + cos(pi x) cos(pi y)), in the cylinder with the weight 2 pi x.
    value = 2 * math.pi * (1 / 3 + 4 / math.pi**4) if kind == "cylinder" else 0.5 + 4 / math.pi**4
    options = {"goal": goal, "checkpoint": folder / "run.ailfem", "resume": True}
    first = solve(problem, tol=1e-3, **options)
    result = solve(problem, tol=1e-4, **options)
    assert result.converged and abs(result.goal - value) < 1e-4
    assert [level.dofs for level in result.levels][: len(first.levels)] == [
        level.dofs for level in first.levels
    ]
    assert result.estimate_goal_error() == pytest.approx(value - result.goal, rel=0.3, abs=2e-8)


@pytest.mark.parametrize(
    ("conductivity", "flux"),
    [
        (lambda u, x: 1 + 999 * u**2, 334),
        (lambda u, x: ufl.exp(-math.log(1000) * u), 0.999 / math.log(1000)),
        (lambda u, x: 1 + 999 * (1 + ufl.tanh((u - 0.5) / 0.05)) / 2, 500.5),
        # No quadrature point of the start mesh sees this peak.
        (lambda u, x: 1 + 10 * ufl.exp(-(((u - 0.43) / 0.002) ** 2)), 1 + 0.02 * math.pi**0.5),
    ],
)
def test_steep_conductivity(conductivity, flux):
    result = solve(Problem(interval(), diffusion=conductivity, dirichlet=ENDS))
    assert result.converged and result.flux("right") == pytest.approx(flux, rel=1e-4)


def layer(domain, peclet):
    dimension = domain.mesh.topology.dim

    def profile(s):
        return s - (ufl.exp(peclet * (s - 1)) - math.exp(-peclet)) / (1 - math.exp(-peclet))

    return Problem(
        domain,
        diffusion=1 / peclet,
        convection=[1] * dimension,
        source=1 if dimension == 1 else lambda x: profile(x[0]) + profile(x[1]),
        exact=lambda x: math.prod(profile(x[i]) for i in range(dimension)),
    )


@pytest.mark.parametrize(
    ("domain", "peclet", "rtol"), [(interval, 1e6, 1e-3), (unit_square, 1e2, 5e-2)]
)
@pytest.mark.parallel
def test_boundary_layer(domain, peclet, rtol):
    result = solve(layer(domain(), peclet), rtol=rtol)
    certificate = result.certify()
    assert result.converged and result.error <= rtol * result.levels[-1].norm
    assert certificate.guaranteed and result.error <= certificate.bound
    assert result.u.x.array.min(initial=0) > -0.01


def test_flow_in_three_dimensions():
    def solution(x):
        return ufl.sin(2 * x[0] + x[1] - x[2])

    def source(x):
        return 6 * solution(x) + 200 * solution(x).dx(0)

    problem = Problem(
        unit_cube(), convection=[200, 0, 0], source=source, dirichlet=solution, exact=solution
    )
    result = solve(problem, rtol=0.1)
    assert result.converged and result.error < 0.1 * result.levels[-1].norm


@pytest.mark.parametrize(
    "flow",
    [
        {"convection": 3, "dirichlet": {"right": 0}},
        {"convection": lambda x: 3 * x[0], "dirichlet": {"left": 0}},
        {"convection": lambda x: ufl.conditional(x[0] < 0.5, 1, 3)},
    ],
)
@pytest.mark.parallel
def test_flow_that_feeds_the_error_has_no_guarantee(flow):
    certificate = solve(Problem(interval(), source=1, **flow)).certify()
    assert not certificate.guaranteed and "convection" in certificate.caveats[0]


def test_bratu_near_ignition():
    result = solve(bratu(unit_square(), 0.98 * 6.808))
    assert result.converged and result.stable and result.others_may_exist
    assert 1 < result.evaluate([0.5, 0.5]) < 1.39  # the value at the fold
    with pytest.raises(ConvergenceError, match="may be no solution"):
        solve(bratu(unit_square(), 1.05 * 6.808))


@pytest.mark.parallel
def test_coarse_mesh_without_a_solution_is_not_blamed_on_the_problem():
    def heating(u, x):  # the start mesh's quadrature takes this narrow source for a far wider one
        return -3.4 * ufl.exp(u - ((x[0] - 0.3325) / 0.01) ** 2) * 25

    result = solve(Problem(interval(), reaction=heating, monotone=False), degree=1)
    assert result.converged and result.stable and result.levels[0].dofs > 5


@pytest.mark.parametrize(("initial", "sign"), [(None, None), (-0.3, -1), (lambda x: x[0], 1)])
@pytest.mark.parallel
def test_allen_cahn_descends_to_a_minimiser(initial, sign):
    problem = Problem(interval(), diffusion=1e-3, reaction=lambda u, x: u**3 - u, monotone=False)
    result = solve(problem, initial=initial, rtol=1e-3)
    assert result.converged and result.stable
    assert result.energy == pytest.approx(-1 / 4 + math.sqrt(8e-3) / 3, rel=1e-5)
    assert result.evaluate(0.5) == pytest.approx(sign or np.sign(result.evaluate(0.5)), abs=1e-4)


def test_falling_reaction_in_a_flow_is_stable():
    problem = Problem(interval(), convection=2, reaction=lambda u, x: -ufl.exp(u), monotone=False)
    result = solve(problem)
    assert result.converged and result.stable and result.energy is None


@pytest.mark.parallel
def test_dead_core_is_certified():
    def solution(x):
        return 18 * ufl.max_value(0.6 * x[0] + 0.8 * x[1] - 0.7, 0) ** 2

    problem = Problem(
        unit_square(),
        reaction=lambda u, x: 36,
        u_range=(0, None),
        dirichlet=solution,
        exact=solution,
    )
    result = certified(problem)
    assert result.converged and result.certify().guaranteed


@pytest.mark.parallel
def test_point_sources_add_up_and_keep_their_strength_on_the_boundary():
    source = 2 * point_source([0.3, 0.6], radius=0.02) + point_source([0, 0], 3, 0.05) + 1
    result = solve(Problem(unit_square(), source=source, dirichlet={"top": 0}), rtol=0.03)
    assert result.flux("top") == pytest.approx(-6, rel=1e-4)


def test_source_and_sink_in_an_insulated_body():
    source = point_source([0.25, 0.5], radius=0.02) - point_source([0.75, 0.5], radius=0.02)
    result = solve(Problem(unit_square(), source=source, dirichlet={}, mean=7), rtol=0.03)
    assert result.converged and result.evaluate([0.5, 0.3]) == pytest.approx(7, abs=1e-3)
