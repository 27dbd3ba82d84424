"""Slips of those who think in heat, charge or mass get the keyword and the line to write."""

import re
from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import two_layers
from scipy.interpolate import CubicSpline, interp1d
from support import ROOT, WORLD, solve

from ailfem_dolfinx import AilfemWarning, Problem, ProblemError, table
from ailfem_dolfinx.cli.problem_file import read_task
from ailfem_dolfinx.domains import interval, unit_square
from ailfem_dolfinx.problem.vocabulary import advice

KEYWORDS = [field.name for field in fields(Problem)]
DATA = ([0, 1], [1, 2])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"conductivity": 15}, "write diffusion=k"),
        ({"Thermal_Conductivty": 15}, "write diffusion=k"),
        ({"permittivity": 2}, "write diffusion=k"),
        ({"heat_source": 1}, "write source=Q"),
        ({"heat_flux": {"top": 1}}, 'write neumann={"side": q}'),
        ({"temperature": {"top": 1}}, "write dirichlet="),
        ({"film_coefficient": 5}, "h * (u - ambient)"),
        ({"emissivity": 0.8}, "u**3 * abs(u)"),
        ({"velocity": [1, 0]}, "write convection="),
        ({"specific_heat": 900}, "belongs in capacity"),
        ({"convektion": [1, 0]}, "Did you mean 'convection'"),
        ({"convection": {"top": 5}}, "'top' is a boundary. convection is a velocity"),
        ({"convection": 5}, "belongs in robin"),
        ({"convection": lambda T, x: 5 * (T - 293)}, "belongs in robin"),
        ({"source": {("top", "left"): 5}}, "belongs in neumann"),
        ({"robin": lambda T: 5 * (T - 293)}, "lacks the position x. Write lambda T, x:"),
        ({"robin": {"top": (5, 293)}}, "the whole loss as one function"),
        ({"robin": {"top": {"h": 5}}}, "the whole loss as one function"),
        ({"diffusion": lambda T: 1 + 0.1 * T}, "write diffusion=lambda T, x:"),
        ({"source": lambda T, x: 1 - T}, "belongs in reaction, with the opposite sign"),
        ({"source": lambda T: 1 - T}, "belongs in reaction, with the opposite sign"),
        ({"neumann": {"top": lambda u, x: -u}}, "belongs in robin, with the opposite sign"),
        ({"source": lambda x, y: x * y}, "x[0], x[1] and x[2]"),
        ({"diffusion": lambda u, x: np.interp(u, *DATA)}, "ailfem.table(xs, ys)"),
        ({"diffusion": lambda T: np.interp(T, *DATA)}, "ailfem.table(xs, ys)"),
        ({"diffusion": lambda u, x: CubicSpline(*DATA)(u)}, "ailfem.table(xs, ys)"),
        ({"reaction": interp1d(*DATA)}, "ailfem.table(xs, ys)"),
        ({"diffusion": "k.csv"}, 'ailfem.table("k.csv")'),
        ({"diffusion": "15 W/mK"}, "no units"),
        ({"reaction": lambda u, x: max(u, 0)}, "ufl.max_value"),
    ],
)
def test_python(keywords, message):
    with pytest.raises(ProblemError, match=re.escape(message)):
        solve(Problem(unit_square(), **keywords))


def test_a_condition_on_a_region():
    domain = two_layers()
    region = next(iter(domain.cell_names))
    with pytest.raises(ProblemError, match=f"'{region}' is a region.*belongs in source"):
        Problem(domain, neumann={region: 5})


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("[boundary.convection]\ntop = 5", '"h * (u - ambient)" under [boundary.robin]'),
        ("[convection]\ntop = 5", "under [boundary.robin]"),
        ("[boundary.radiation]\ntop = 0.8", "abs(u)"),
        ("[boundary.temperature]\ntop = 350", "under [boundary.dirichlet]"),
        ("[boundary.potential]\ntop = 5", "under [boundary.dirichlet]"),
        ("[boundary.flux]\ntop = 5", "under [boundary.neumann]"),
        ("[boundary.source]\ntop = 5", "under [boundary.neumann]"),
        ("[boundary]\ninsulated = 'top'", "side = 0 under [boundary.neumann]"),
        ("[boundary.top]\ntemperature = 350", "the condition comes first: write top = "),
        ("[boundary.top]\ntype = 'robin'", "the condition comes first"),
        ("[boundary.dirichelt]\ntop = 1", "Did you mean 'dirichlet'"),
        ("[boundary.robin]\ntop = { h = 5, ambient = 293 }", "must be one formula"),
        ("[boundary.robin]\ntop = '5 * (T - 293)'", "The unknown is called u"),
        ("[boundary.robin]\ntop = 'sigma * u^4'", "sigma = 5.670374e-8"),
        ("[boundary.neumann]\ntop = '5 * (293 - u)'", 'robin = "h * (u - ambient)"'),
        ("[boundary.dirichlet]\ntop = '300 K'", "without units"),
        ("[equation]\nconductivity = 15", 'diffusion = "k" under [equation]'),
        ("[equation]\ncharge_density = 1", 'source = "Q" under [equation]'),
        ("[equation]\ndensity = 7800", "belongs in capacity"),
        ("[equation]\naxisymmetric = true", 'coordinates = "cylindrical"'),
        ("[equation]\nconvection = { top = 5 }", "belongs in robin"),
        (
            "[equation]\nsource = 'exp(u)'",
            'reaction = "-Q(u)". If Q rises with u, add monotone = f',
        ),
        ("[equation]\nsource = 'r^2'", "The radius is x"),
        ("[equation]\ndiffusion = 'k.csv'", "under [tables]"),
        ("[equation]\ndiffusion = 'np.interp(u, T, k)'", "under [tables]"),
        ("[equation]\ndiffusion = 'interp(u, 1, 2)'", "under [tables]"),
        ("[equation]\nunit = 'K'", "Move it to [domain] or [report]"),
        ("[materials.steel]\nk = 15", "belongs in diffusion"),
        ("[parameters]\nk = 15", "It is called [constants]"),
    ],
)
def test_problem_file(tmp_path, lines, message):
    (tmp_path / "p.toml").write_text(f'[domain]\nbuiltin = "unit_square"\n{lines}\n')
    with pytest.raises(ProblemError, match=re.escape(message)):
        solve(read_task(WORLD, tmp_path / "p.toml").problem)


@given(st.text() | st.sampled_from(KEYWORDS))
def test_any_word_gets_a_sentence_or_none(word):
    found = advice(word, KEYWORDS)
    assert found is None or (found.endswith(".") and word not in KEYWORDS)


@pytest.mark.parallel
def test_robin_term_with_the_wrong_sign():
    held = {"domain": interval(), "dirichlet": {"left": 400}}
    with pytest.raises(ProblemError, match=r"wrong sign.*not h \* \(ambient - u\)"):
        solve(Problem(**held, robin={"right": lambda u, x: 10 * (293 - u)}))


@pytest.mark.parallel
@pytest.mark.filterwarnings("error::ailfem_dolfinx.AilfemWarning")
def test_radiation_with_the_wrong_sign_would_find_negative_kelvins():
    with pytest.raises(AilfemWarning, match="wrong sign"):
        solve(Problem(interval(), source=100, robin={"right": lambda u, x: 5e-8 * (293**4 - u**4)}))


def test_table_reads_a_file(tmp_path):
    assert table(ROOT / "demos" / "firebrick.csv")([600, 1e4]).tolist() == [1.1, 1.55]
    path = tmp_path / "steel.csv"
    path.write_text("T;c;k\n300;450;15,5\n400;480;16,5\n", encoding="utf-16")
    assert table(str(path), columns=("T", "k"), beyond="linear")(500) == pytest.approx(17.5)
    for arguments, keywords, message in [
        ([path], {}, "3 columns instead of 2"),
        ([path], {"columns": "T"}, "two titles or numbers"),
        ([path], {"columns": ["T", "K"]}, "Did you mean 'k'"),
        ([path, "k"], {}, "takes no ys"),
        ([tmp_path / "absent.csv"], {}, "No such file"),
        ([[1, 2]], {}, "two lists"),
    ]:
        with pytest.raises(ProblemError, match=message):
            table(*arguments, **keywords)
