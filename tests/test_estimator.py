import math

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import BOXES, cubic
from support import WORLD, solve

from ailfem_dolfinx import Problem

pytestmark = pytest.mark.parallel


def test_value_worked_out_by_hand():
    # Four triangles of area 1/4 around the square's centre, where u = 1/12 for f = 1. Each has
    # h^2 |f|^2 = 1/16, and two diagonals of length sqrt(1/2) with the squared jump 1/18.
    crossed = dolfinx.mesh.DiagonalType.crossed
    mesh = dolfinx.mesh.create_unit_square(WORLD, 1, 1, diagonal=crossed)
    result = solve(Problem(mesh, source=1), degree=1, max_dofs=1)
    each = 1 / 16 + 2 * (1 / 2) * math.sqrt(1 / 2) / 18
    assert result.evaluate([0.5, 0.5]) == pytest.approx(1 / 12)
    assert result.indicators**2 == pytest.approx(each)
    assert result.estimator == pytest.approx(math.sqrt(4 * each))


@pytest.mark.parametrize(("dimension", "degree"), [(1, 2), (2, 1), (2, 4), (3, 2)])
def test_same_on_any_number_of_ranks(dimension, degree):
    def estimator(comm):
        problem = Problem(BOXES[dimension](comm=comm), reaction=cubic, source=20)
        return solve(problem, degree=degree, marking="uniform", max_dofs=300).polished.estimator

    assert estimator(WORLD) == pytest.approx(estimator(MPI.COMM_SELF), rel=1e-6)


@pytest.mark.parametrize(("dimension", "degree"), [(2, 4), (3, 2)])
def test_agrees_with_facet_integrals_of_dolfinx(dimension, degree):
    domain = BOXES[dimension](comm=MPI.COMM_SELF)
    result = solve(Problem(domain, diffusion=3, source=20), degree=degree, max_dofs=600)
    u, mesh = result.u, result.domain.mesh
    cell = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    h, flux = ufl.CellVolume(mesh) ** (1 / dimension), 3 * ufl.grad(u)
    form = h**2 / 3 * (20 + ufl.div(flux)) ** 2 * cell * ufl.dx(degree=2 * degree)
    form += (
        2
        * ufl.avg(h / 3 * cell)
        * ufl.jump(flux, ufl.FacetNormal(mesh)) ** 2
        * ufl.dS(degree=2 * degree)
    )
    expected = np.sqrt(fem.assemble_vector(fem.form(form)).array)
    assert result.indicators == pytest.approx(expected, rel=1e-7)
