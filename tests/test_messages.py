"""Slips that newcomers make get a message that names the true cause, and huge input a quick one."""

import numpy as np
import pytest
from problems import benchmark
from support import WORLD, solve

from ailfem_dolfinx import AilfemWarning, Problem, ProblemError
from ailfem_dolfinx.cli.problem_file import read_task
from ailfem_dolfinx.domains import interval


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("source = 2,5", "with a point: 2.5"),
        ('source = "2,5"', "with a point"),
        ("source = .5", "each side: 0.5"),
        ("source = [-3.]", "each side: -3.0"),
        ("source = x + 1", "go in quotes"),
        ("monotone = False", "lower case"),
        ('reaction = "np.exp(u)"', "Write exp for np.exp"),
        ("components = 1000000000", "at most 100"),
        pytest.param(f"source = [{'1,' * 300_000}]", "more than 1000 entries", id="array"),
        pytest.param("a." * 100_000 + "a = 1", "more than 100 dotted parts", id="key"),
    ],
)
def test_problem_file(tmp_path, line, message):
    (tmp_path / "p.toml").write_text(f'[domain]\nbuiltin = "interval"\n[equation]\n{line}\n')
    with pytest.raises(ProblemError, match=message):
        solve(read_task(WORLD, tmp_path / "p.toml").problem)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reaction": lambda u, x: u ^ 3}, r"write u\*\*3"),
        ({"source": lambda x: 1.0 * (x[0] > 0)}, r"Write ufl.conditional"),
        ({"source": lambda x: (x[0] > 0) * x[0]}, r"Write ufl.conditional"),
        ({"source": lambda x: x[0] > 0}, r"Write ufl.conditional"),
        ({"sorce": 1}, "Did you mean 'source'"),
        ({"source": np.ones(300_000)}, "more than 1000 entries"),
    ],
)
def test_python(keywords, message):
    with pytest.raises(ProblemError, match=message):
        solve(Problem(interval(), **keywords))


@pytest.mark.parametrize("robin", [5, {"left": 5}])
def test_number_as_a_robin_term(robin):
    with pytest.warns(AilfemWarning, match=r"h \* \(u - ambient\)"):
        solve(Problem(interval(), mass=1, robin=robin))


@pytest.mark.parallel
def test_multigrid_options_wait_for_multigrid():
    def iterations(**options):
        return solve(benchmark(), max_dofs=4000, petsc_options=options).levels[-1].linear_iterations

    assert iterations(mg_levels_ksp_max_it=4) < iterations(mg_levels_ksp_max_it=1)
    with pytest.raises(ProblemError, match="spelling"):
        iterations(mg_levels_ksp_max_itt=4)
