"""Bad input for the equations beyond the paper's, tables, and the problem file's keys for them."""

import json
import math

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator
from support import run, solve

from ailfem_dolfinx import Problem, ProblemError, point_source, table
from ailfem_dolfinx.domains import interval, unit_cube, unit_square
from ailfem_dolfinx.interval.tables import table_range
from ailfem_dolfinx.jit import modules
from ailfem_dolfinx.problem.spreadsheet import parse_columns, read_columns

ENDS = {"left": 0, "right": 1}
REFUSED = {
    "diffusion is not positive": {"diffusion": lambda u, x: 0.9 - u, "dirichlet": ENDS},
    "add up to 0.25 instead": {"source": 1, "neumann": {"left": -0.75}, "dirichlet": {}, "mean": 0},
    "mean=0": {"source": 0, "dirichlet": {}},
    "the mass fixes": {"mass": 1, "dirichlet": {}, "mean": 0},
    "does not combine": {"convection": 1, "dirichlet": {}, "mean": 0},
    "outside the domain": {"source": point_source([1.5])},
    "-1 lies outside u_range": {"dirichlet": -1, "u_range": (0, None)},
    "leaves u_range": {"source": -1, "u_range": (0, None)},
    "give u_range": {"reaction": lambda u, x: 100 * u / (0.01 + u), "dirichlet": {"right": 1}},
    "monotone=False": {"reaction": lambda u, x: -ufl.exp(u)},
    "lies on the axis": {"coordinates": "spherical", "dirichlet": ENDS},
    "without its argument": {"diffusion": table([0, 1], [1, 2])},
}


@pytest.mark.parallel
@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(ProblemError, match=message):
        solve(Problem(interval(), **REFUSED[message]))


@pytest.mark.parallel
def test_coordinates_need_their_section():
    with pytest.raises(ProblemError, match=r"radius x\[0\] is negative"):
        solve(Problem(interval(-1, 1), coordinates="cylindrical", source=1))
    with pytest.raises(ProblemError, match="need a mesh in"):
        Problem(unit_cube(), coordinates="cylindrical")


@pytest.mark.parametrize(
    "beyond",
    [
        {"diffusion": lambda u, x: 1 + u**2},
        {"convection": [1, 0]},
        {"monotone": False},
        {"u_range": (0, None)},
        {"coordinates": "cylindrical"},
    ],
)
def test_papers_methods_keep_to_their_theory(beyond):
    with pytest.raises(ProblemError, match="does not cover"):
        solve(Problem(unit_square(), source=1, **beyond), method="idealized", delta=0.5)


@pytest.mark.parametrize(
    ("xs", "ys", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "not sorted: 1 follows 2"),
        ([0, 1, 1], [1, 2, 3], "argument 1 twice"),
        ([0, 1, 2], [1, None, 3], "Entry 2 .* missing"),
        ([0, 1, 2], [1, 2], "3 arguments but 2 values"),
        ([0], [1], "2 to"),
    ],
)
def test_bad_table(xs, ys, message):
    with pytest.raises(ProblemError, match=message):
        table(xs, ys)


@pytest.mark.parallel
def test_new_numbers_in_a_table_compile_nothing():
    def flux(knots, values):
        k = table(knots, values)
        problem = Problem(interval(), diffusion=lambda u, x: k(u), dirichlet=ENDS)
        return solve(problem, rtol=1e-3).flux("right")

    # Beyond its ends the table is constant.
    assert flux([0.25, 0.75], [1, 3]) == pytest.approx(2, rel=1e-5)
    kernels, knots = len(modules._loaded), np.linspace(0, 1, 40)
    assert flux(knots, np.exp(knots)) == pytest.approx(math.e - 1, rel=1e-5)
    assert len(modules._loaded) == kernels


@given(st.integers(0, 2**32), st.integers(2, 40), st.integers(0, 2), st.booleans())
def test_table_lies_within_its_enclosure(seed, count, order, is_linear):
    random = np.random.default_rng(seed)
    knots, values = np.cumsum(random.uniform(0.1, 1, count)), random.normal(size=count)
    function = table(knots, values, beyond="linear" if is_linear else "constant")
    low, high = np.sort(random.uniform(-1, knots[-1] + 1, (2, 20)), axis=0)
    points = np.linspace(low, high, 300)
    least, most = table_range(function, order, low, high)
    found = function.derivative(points, order)
    assert (least - 1e-9 <= found).all() and (found <= most + 1e-9).all()
    inner = np.clip(points, knots[0], knots[-1])
    assert function(inner) == pytest.approx(PchipInterpolator(knots, values)(inner))


NUMBERS = st.floats(-1e7, 1e7).map(lambda x: round(x, 4))


@given(
    st.lists(st.tuples(NUMBERS, NUMBERS), min_size=2, max_size=6),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", " ,", ",,"]),
    st.sampled_from(["", "T{0}k\n", "Steel 316, rolled\n\nT (K){0}k (W/m K)\n"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["{}", '"{}"']),
)
def test_spreadsheet_is_read_rightly_or_refused(rows, marks, title, end, quoted):
    separator, decimal = marks
    cells = [[quoted.format(f"{x:.4f}".replace(".", decimal)) for x in row] for row in rows]
    text = title.format(separator) + end.join(map(separator.join, cells)) + end
    if marks == ",," and quoted == "{}":
        with pytest.raises(ProblemError, match="semicolons"):
            parse_columns(text)
    else:
        assert parse_columns(text) == np.transpose(rows).tolist()


@given(st.text('0123456789,;.\t\n "-ek', max_size=40))
def test_any_text_gives_numbers_or_a_clear_error(text):
    try:
        xs, ys = parse_columns(text)
    except ProblemError as error:
        assert str(error).endswith(".")
    else:
        assert len(xs) == len(ys) > 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("T;k\n300;1\n1.200;2\n", "decimals or thousands"),
        ("T;k\n300;1,5\n1.200;2,5\n", "decimals or thousands"),
        ("T,k\n300,1\n400,\n500,2\n", "Line 3 lacks"),
        ("T,k\n300,1 W\n400,2\n", "Line 2 has '1 W'"),
        ("T,k,c\n300,1,5\n400,2,6\n", "columns = "),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_doubtful_spreadsheet(tmp_path, text, message):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(ProblemError, match=message):
        read_columns(tmp_path / "k.csv")


def test_title_tells_which_column_holds_the_values():
    assert parse_columns("k (W/m K);T\n1;300\n2;400", name="k") == [[300, 400], [1, 2]]
    assert parse_columns("kelvin;k\n300;1\n400;2", name="k") == [[300, 400], [1, 2]]


FILES = {
    "table": (
        """[tables]
        k = { file = "k.csv", columns = ["T", "k"] }
        [equation]
        diffusion = "k(u)"
        dirichlet = { left = 0, right = 1 }""",
        2.0,
    ),
    "flow": ("[equation]\nconvection = [5]\nsource = 1", 0.2 - 1 / (1 - math.exp(-5))),
    "pellet": (
        """[equation]
        reaction = "where(u > 0, 36, 0)"
        u_range = [0, inf]
        dirichlet = { right = 1 }""",
        72**0.5,
    ),
    "ball": (
        '[equation]\ncoordinates = "spherical"\nsource = "2 * point_source(0, 0.1) + 3"',
        -2 - 4 * math.pi,
    ),
    "insulated": ("[equation]\nsource = 1\nmean = 4\nneumann = { right = -1 }", -1.0),
    "bratu": (
        'initial = "x * (1 - x)"\n[equation]\nreaction = "-exp(u)"\nmonotone = false',
        -0.549352729,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_problem_file(tmp_path, name):
    text, flux = FILES[name]
    (tmp_path / "k.csv").write_text("\ufeffA wall\r\nT;c;k\r\n;;\r\n0;7;1,5\r\n1;8;2,5\r\n")
    head = '[domain]\nbuiltin = "interval"\n[report]\nfluxes = ["right"]\n[solver]\nrtol = 1e-4\n'
    (tmp_path / "p.toml").write_text(head + text)
    run(
        "-m",
        "ailfem_dolfinx",
        "solve",
        "p.toml",
        "--no-pictures",
        cwd=tmp_path,
        ranks=2 if name == "bratu" else 1,
    )
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["fluxes"]["right"] == pytest.approx(flux, rel=1e-5)
    assert summary.get("stable") == (name == "bratu" or None)
