"""Stiff problems in the user's units."""

import math

import dolfinx.mesh
import numpy as np
import pytest
import ufl
from support import WORLD, solve

from ailfem_dolfinx import Problem, domains

pytestmark = pytest.mark.parallel


def double_layer(wall):
    line = domains.interval(0, 30)
    return Problem(line, reaction=lambda u, x: ufl.sinh(u), dirichlet={"left": wall, "right": 0})


@pytest.mark.parametrize("wall", [10, 100])
def test_gouy_chapman(wall):
    result = solve(double_layer(wall), rtol=1e-4)
    assert result.converged and np.isfinite(result.u.x.array).all()
    assert result.flux("left") == pytest.approx(2 * math.sinh(wall / 2), rel=1e-6)
    if wall == 10:
        x = np.array([0.001, 0.01, 0.1, 1, 3])
        expected = 4 * np.arctanh(math.tanh(wall / 4) * np.exp(-x))
        assert result.evaluate(x) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("factor", "length"), [(1e-12, 1), (1e12, 1), (1, 1e-9)])
def test_units_do_not_matter(factor, length):
    def solved(factor, length):
        mesh = dolfinx.mesh.create_rectangle(
            WORLD, np.array([[0, 0], [length, length]], float), [2, 2]
        )
        problem = Problem(
            mesh,
            diffusion=factor * length**2,
            mass=3 * factor,
            reaction=lambda u, x: factor * ufl.sinh(u),
            source=500 * factor,
        )
        result = solve(problem, rtol=1e-2)
        last = result.levels[-1]
        return last.dofs, last.estimator / last.norm, result.evaluate([length / 3, length / 5])

    (dofs, accuracy, value), usual = solved(factor, length), solved(1, 1)
    assert (dofs, accuracy) == pytest.approx(usual[:2], rel=0.1)
    assert value == pytest.approx(usual[2], rel=1e-4)
