"""The bound for poor iterates, its caveats, and stopping on it. See also test_exact_solutions."""

import numpy as np
import pytest
import ufl
from problems import BOXES, bump, experiment_1, manufactured
from support import WORLD, solve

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
        ({"dirichlet": lambda x: ufl.exp(x[0])}, "Dirichlet"),
        ({"source": lambda x: ufl.conditional(x[0] < 1 / 3, 1, 0)}, "conditional"),
    ],
)
def test_claims_no_guarantee_where_an_assumption_fails(data, words):
    problem = Problem(domains.unit_square(), **data)
    certificate = solve(problem, degree=1, max_dofs=300).certify()
    assert not certificate.guaranteed and words in " ".join(certificate.caveats)
    with pytest.raises(ProblemError, match=words):
        solve(problem, degree=1, bound_tol=0.05)


def test_stops_on_the_bound_and_computes_it_late():
    result = solve(experiment_1(), degree=1, bound_tol=0.03)
    assert (result.stop_reason, result.converged) == ("bound_tol", True)
    assert 0.02 < result.error <= result.levels[-1].bound <= 0.03
    assert sum(level.bound is not None for level in result.levels) <= 3
