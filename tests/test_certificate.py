"""The bound for poor iterates, its caveats, and stopping on it. See also test_exact_solutions."""

import numpy as np
import pytest
import ufl
from problems import BOXES, bump, experiment_1, manufactured, polar
from support import WORLD, certified, solve

from ailfem_dolfinx import Problem, ProblemError, domains

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(("dimension", "degree"), [(1, 1), (2, 3), (3, 1)])
def test_holds_for_unconverged_iterates(dimension, degree):
    result = solve(manufactured(BOXES[dimension](), bump), degree=degree, max_dofs=300)
    level, random = result._snapshot.discretisation(), np.random.default_rng(WORLD.rank)
    converged = level.values(level.u).copy()
    for factor, noise in [(0, 0), (0.9, 0), (-3, 0), (1, 1e-3), (1, 1)]:
        level.assign(level.u, factor * converged + noise * random.normal(size=len(converged)))
        level.impose_boundary_values()
        assert level.error() <= result.certify().bound < 3 * level.error()


def test_parts_cover_the_bound():
    c = solve(experiment_1(), degree=1, max_dofs=500).certify()
    assert c.guaranteed and c.caveats == ()
    assert c.flux <= c.bound <= c.flux + c.oscillation + c.neumann + c.dirichlet + c.numerics


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"dirichlet": lambda x: ufl.conditional(x[0] < 1 / 3, x[0], 1 / 3)}, "conditional"),
        ({"dirichlet": lambda x: ufl.conditional(x[0] < 1 / 2, 1, 0)}, "jump"),
        ({"source": lambda x: x[0] ** -0.6}, "square integrable"),
        ({"source": 1, "diffusion": lambda x: x[0]}, "vanishes"),
    ],
)
def test_claims_no_guarantee_where_an_assumption_fails(data, words):
    problem = Problem(domains.unit_square(), **data)
    certificate = solve(problem, degree=1, max_dofs=300).certify()
    assert not certificate.guaranteed and words in " ".join(certificate.caveats)
    with pytest.raises(ProblemError, match=words):
        solve(problem, degree=1, bound_tol=10)


def harmonic(x):
    return ufl.exp(2 * x[0]) * ufl.sin(2 * x[len(x) - 1])


def corner_function(x):
    radius, angle = polar(x)
    return radius ** (2 / 3) * ufl.sin(2 * angle / 3)


@pytest.mark.parametrize(
    ("domain", "exact", "degree"),
    [
        (domains.unit_square, harmonic, 1),
        (domains.unit_square, harmonic, 3),
        (domains.l_shape, corner_function, 2),
        (domains.unit_cube, harmonic, 1),
    ],
)
def test_covers_dirichlet_values_that_the_space_misses(domain, exact, degree):
    result = certified(
        Problem(domain(), dirichlet=exact, exact=exact), degree=degree, max_dofs=2000
    )
    certificate = result.certify()
    assert certificate.guaranteed and 0 < certificate.dirichlet < certificate.bound
    assert certificate.bound <= 2 * result.error


def test_covers_a_jump_of_the_source_inside_cells():
    def exact(x):
        return ufl.conditional(x[0] < 1 / 3, 0, (x[0] - 1 / 3) ** 2 / 2) - 2 / 9 * x[0]

    problem = Problem(
        domains.interval(), source=lambda x: ufl.conditional(x[0] < 1 / 3, 0, -1), exact=exact
    )
    result = solve(problem, bound_rtol=1e-6)
    assert (result.stop_reason, result.converged) == ("bound_rtol", True)
    assert result.error <= result.levels[-1].bound <= 1e-6 * result.levels[-1].norm


def test_stops_on_the_bound_and_computes_it_late():
    result = solve(experiment_1(), degree=1, bound_tol=0.03)
    assert (result.stop_reason, result.converged) == ("bound_tol", True)
    assert 0.02 < result.error <= result.levels[-1].bound <= 0.03
    assert sum(level.bound is not None for level in result.levels) <= 3
