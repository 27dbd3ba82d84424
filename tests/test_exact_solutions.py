"""Optimal rates against exact solutions. On every level the certificate must hold too."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.polynomial import legendre
from problems import (
    BOXES,
    bump,
    cubic,
    experiment_1,
    manufactured,
    singular_l_shape,
    skew_system,
    tagged_box,
    two_layers,
)
from support import certified, rate, solve
from ufl import conditional, cos, div, dot, exp, grad, pi

from ailfem_dolfinx import Problem, domains

KELLOGG = 161.4476387975881  # the contrast for which the solution is like r^0.1


def assert_optimal(result, degree, span=10):
    dimension = result.domain.mesh.topology.dim
    assert rate(result.levels, "error", "dofs", span) > 0.9 * degree / dimension
    assert 1 < result.estimator / result.error < 25


@pytest.mark.parametrize(
    ("dimension", "degree", "max_dofs"),
    [
        pytest.param(1, 1, 1000, marks=pytest.mark.parallel),
        (2, 3, 1e4),
        (3, 1, 5e4),
        pytest.param(3, 2, 1e5, marks=pytest.mark.parallel),
    ],
)
def test_smooth_solution(dimension, degree, max_dofs):
    problem = manufactured(BOXES[dimension](), bump)
    assert certified(problem, degree=degree, max_dofs=min(max_dofs, 1e4)).dofs > 100
    result = solve(problem, degree=degree, max_dofs=max_dofs)
    assert_optimal(result, degree)
    # In 3D the error's constant swings by a quarter within each halving of the edges, so that
    # slope depends on where the run ends. This check does not.
    constants = [level.error * level.dofs ** (degree / dimension) for level in result.levels[2:]]
    assert max(constants[-3:]) < 1.35 * min(constants)


def least_error(cells, degree):
    """That of `bump` on the best mesh of so many cells that bisection makes of the interval."""
    points, weights = legendre.leggauss(20)

    def squared_error(cell):
        start, width = cell
        slope = np.pi * np.cos(np.pi * (start + width * (points + 1) / 2))
        fit = legendre.legfit(points, slope, degree - 1, w=np.sqrt(weights))
        return width / 2 * weights @ (slope - legendre.legval(points, fit)) ** 2

    mesh = [(start / 4, 1 / 4) for start in range(4)]
    while len(mesh) < cells:
        mesh.sort(key=squared_error)
        start, width = mesh.pop()
        mesh += [(start, width / 2), (start + width / 2, width / 2)]
    return math.sqrt(sum(map(squared_error, mesh)))


def test_smooth_solution_at_a_high_degree_in_1d():
    result = certified(manufactured(domains.interval(), bump), degree=4, max_dofs=150)
    assert result.dofs > 100
    assert_optimal(result, 4)
    # Even on the best meshes the constant swings twofold within a halving, so compare with them.
    for level in result.levels:
        assert 0.999 < level.error / least_error(level.cells, 4) < 1.35


def test_singular_solution_in_1d():
    # The load x^-1.3 is not square integrable, so it enters as a flux.
    problem = Problem(
        domains.interval(),
        reaction=cubic,
        flux_source=lambda x: 0.7 * x[0] ** -0.3,
        source=lambda x: (x[0] ** 0.7 - x[0]) ** 3,
        exact=lambda x: x[0] ** 0.7 - x[0],
    )
    assert_optimal(certified(problem, degree=1, theta=0.5, max_dofs=1000), 1)


def test_singular_solution_in_3d():
    def exact(x):
        return dot(x, x) ** 0.125

    problem = manufactured(domains.fichera(), exact, dirichlet=exact)
    # The source is like r^-1.75, so the bound is an estimate that happens to hold.
    result = certified(problem, caveat="square integrable", degree=1, theta=0.5, max_dofs=1e4)
    assert_optimal(result, 1)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("problem", [experiment_1, singular_l_shape])
def test_bound_is_sharp(problem, degree):
    result = certified(problem(), degree=degree, max_dofs=1e4)
    assert_optimal(result, degree)
    certificate = result.certify()
    assert certificate.guaranteed and certificate.bound < 1.4 * result.error


@pytest.mark.parallel
def test_variable_matrix_diffusion_with_mass():
    def diffusion(x):
        return ufl.as_matrix([[2 + x[0], x[1] / 2], [x[1] / 2, 1]])

    problem = manufactured(domains.unit_square(), bump, diffusion=diffusion, mass=30)
    assert_optimal(certified(problem, max_dofs=5000), 2)


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.parallel)])
def test_system_with_unsymmetric_jacobian(degree):
    result = certified(skew_system(), degree=degree, max_dofs=2e4)
    assert_optimal(result, degree)
    assert result.energy is None and result.levels[-1].steps <= 3


def test_system_with_dominant_coupling():
    assert_optimal(solve(skew_system(500), max_dofs=2e4), 2)


def wave(x):
    return exp(x[0]) * cos(2 * x[1] + 0.3)


def outflows(sides, robin=lambda u, x: 0):
    normals = {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}

    def outflow(axis, sign):
        return lambda x: sign * grad(wave(x))[axis] + robin(wave(x), x)

    return {side: outflow(*normals[side]) for side in sides}


def radiation(u, x):
    return 0.5 * u + 0.02 * u**3


SIDES = ["left", "right", "bottom", "top"]
CONDITIONS = {
    "dirichlet": {"dirichlet": wave},
    "neumann": {"neumann": outflows(SIDES)},
    "mixed": {
        "dirichlet": wave,
        "neumann": outflows(["top"]) | outflows(["right"], radiation),
        "robin": {"right": radiation},
    },
}


@pytest.mark.parallel
@pytest.mark.parametrize("kind", CONDITIONS)
def test_boundary_conditions_converge_and_fluxes_balance(kind):
    problem = manufactured(domains.unit_square(), wave, lambda u, x: 2 * u, **CONDITIONS[kind])
    result = certified(problem, max_dofs=5000)
    assert_optimal(result, 2)
    assert result.flux("right") == pytest.approx(math.e * (math.sin(2.3) - math.sin(0.3)) / 2, 1e-5)
    u, x = result.polished.u, ufl.SpatialCoordinate(result.domain.mesh)
    load = fem.assemble_scalar(fem.form((5 * wave(x) - 2 * u) * ufl.dx(degree=8)))
    net = sum(map(result.flux, SIDES)) + result.domain.mesh.comm.allreduce(load)
    assert abs(net) < 1e-9


@pytest.mark.parametrize(
    "options", [{"method": "practical"}, {"method": "idealized", "delta": 0.2}]
)
def test_paper_methods_take_boundary_conditions(options):
    problem = manufactured(domains.unit_square(), wave, lambda u, x: 2 * u, **CONDITIONS["mixed"])
    assert_optimal(solve(problem, max_dofs=5000, **options), 2)


@pytest.mark.parallel
def test_jumping_diffusion_with_neumann_data():
    def exact(x):
        kink = conditional(x[0] < 0.5, x[0], 0.5 + (x[0] - 0.5) / 100)
        return kink * cos(pi * x[1])

    problem = Problem(
        two_layers(),
        diffusion={"soft": 1, "hard": 100},
        source={"soft": lambda x: pi**2 * exact(x), "hard": lambda x: 100 * pi**2 * exact(x)},
        dirichlet={"left": 0},
        neumann={"right": lambda x: cos(pi * x[1])},
        exact=exact,
    )
    result = certified(problem, max_dofs=5000)
    assert_optimal(result, 2)
    assert result.certify().guaranteed


def checkerboard(way):
    gamma, rho, sigma = 0.1, pi / 4, -14.92256510455152

    def exact(x):
        def piece(quadrant, size, shift):
            # The angle from the quadrant's middle: a cut near the quadrant would void the bound.
            middle = (quadrant + 0.5) * pi / 2
            c, s = cos(middle), math.sin(middle)
            angle = middle + ufl.atan2(c * x[1] - s * x[0], c * x[0] + s * x[1])
            return cos(size * gamma) * cos((angle - shift) * gamma)

        pieces = [
            piece(0, pi / 2 - sigma, pi / 2 - rho),
            piece(1, rho, pi - sigma),
            piece(2, sigma, pi + rho),
            piece(3, pi / 2 - rho, 3 * pi / 2 + sigma),
        ]
        upper = conditional(x[0] > 0, pieces[0], pieces[1])
        lower = conditional(x[0] > 0, pieces[3], pieces[2])
        return dot(x, x) ** (gamma / 2) * conditional(x[1] > 0, upper, lower)

    regions = {"hard": lambda x: x[0] * x[1] > 0, "soft": lambda x: x[0] * x[1] < 0}
    domain = tagged_box([-1, -1], [1, 1], 4, regions)
    function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    function.interpolate(lambda x: np.where(x[0] * x[1] > 0, KELLOGG, 1))
    diffusion = {
        "tags": {"hard": KELLOGG, "soft": 1},
        "function": function,
        "conditional": lambda x: conditional(x[0] * x[1] > 0, KELLOGG, 1),
    }
    return Problem(domain, diffusion=diffusion[way], dirichlet=exact, exact=exact)


def test_kellogg_checkerboard():
    assert certified(checkerboard("tags"), degree=1, theta=0.5, max_dofs=1e4).dofs > 1e4
    assert_optimal(solve(checkerboard("tags"), degree=1, theta=0.5, max_dofs=1e5), 1)


@pytest.mark.parallel
def test_checkerboard_estimator_is_the_same_however_the_coefficient_is_given():
    first, *others = (
        [
            x.estimator
            for x in solve(checkerboard(way), degree=1, marking="uniform", max_dofs=1000).levels
        ]
        for way in ("tags", "function", "conditional")
    )
    for estimators in others:
        assert estimators == pytest.approx(first, rel=1e-9)


@pytest.mark.parallel
def test_quasilinear_diffusion():
    def mu(t, x):
        return 1 + exp(-t)

    def source(x):
        slope = grad(bump(x))
        return -div(mu(dot(slope, slope), x) * slope) + bump(x) ** 3

    problem = Problem(domains.unit_square(), mu=mu, reaction=cubic, source=source, exact=bump)
    result = certified(problem, monotonicity=1 - 2 * math.exp(-1.5), max_dofs=1e4)
    assert_optimal(result, 2)
    assert not result.certify().guaranteed
