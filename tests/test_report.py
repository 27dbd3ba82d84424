"""`report.html`, in a browser too, and the extremes in the picture of a solid."""

import fnmatch
import json
import math
import re
import tomllib
import warnings

import numpy as np
import pytest
import ufl
from browser import NAMES, pixel, tip_at, turn
from problems import BOXES, tagged_box, two_layers
from support import DATA, ROOT, WORLD, on_root, solve

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import AilfemWarning, Problem, ProblemError, domains, quantities
from ailfem_dolfinx.base import simplex
from ailfem_dolfinx.forms.equation import Equation
from ailfem_dolfinx.io.plots import thinning
from ailfem_dolfinx.io.plots.extremes import find_extremes
from ailfem_dolfinx.io.plots.sampling import collect_samples
from ailfem_dolfinx.io.plots.viewpoints import choose_views
from ailfem_dolfinx.result import report, report_tables
from ailfem_dolfinx.result import result as result_module
from ailfem_dolfinx.result.statement import data_rows

pytestmark = pytest.mark.filterwarnings("error::ailfem_dolfinx.AilfemWarning")


def holding(field, domain, degree=2, components=1, max_dofs=1):
    """A result whose solution is replaced by a function for NumPy."""
    problem = Problem(domain, source=1, components=components)
    result = solve(problem, degree=degree, max_dofs=max_dofs, rtol=1e-9)
    result._holder.state.u.interpolate(field)
    return result


def warm_underside(x):
    """From 300 in the upper corners to 302 in the middle of the bottom."""
    return 302 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2 - 1.5 * x[2]


def content_of(page):
    """What a page shows, as its scripts get it."""
    return json.loads(re.search(r'id="content"[^>]*>(.*)</script>', page.read_text())[1])


def choose(browser, name, value=None):
    """Click a control, or give it a value."""
    events = "['input', 'change'].forEach((kind) => c.dispatchEvent(new Event(kind)))"
    action = "c.click()" if value is None else f"c.value = {value}; {events}"
    browser.value(f"{{ const c = document.getElementById('{name}'); {action} }}")
    browser.settle()


def marks(browser):
    """The texts of the arrows that can be seen."""
    boxes = "[...view.querySelectorAll('.annotation-text')]"
    return browser.value(
        f"{boxes}.filter((e) => e.getClientRects().length).map((e) => e.textContent)"
    )


def test_a_solid_is_turned_and_cut(tmp_path, browser):
    result = holding(warm_underside, BOXES[3]())
    result.write_report(tmp_path / "cube.html", label=NAMES[0], unit="K")
    browser.open(tmp_path / "cube.html")
    assert browser.value("view.layout.scene.camera.eye.z") < 0
    assert "max 302" in marks(browser)
    x, y = pixel(browser, [0.5, 0.5, 0])
    assert tip_at(browser, x, y)[1] == f"{NAMES[0]}: 302 K"

    before = pixel(browser, [1, 0, 0])
    turn(browser, y)
    turned = pixel(browser, [1, 0, 0])
    assert math.dist(before, turned) > 5

    choose(browser, "axis", 2)
    choose(browser, "place", 300)
    assert math.dist(turned, pixel(browser, [1, 0, 0])) < 1
    x, y, z, u = np.array(browser.value("[...'xyz', 'intensity'].map((k) => view.data[0][k])"))
    assert z.min() == pytest.approx(0.3, abs=1e-5) and "max 302" not in marks(browser)
    assert u == pytest.approx(warm_underside([x, y, z]), abs=0.01)
    assert tip_at(browser, *pixel(browser, [0.5, 0.5, 0.3]))[1] == f"{NAMES[0]}: 301.55 K"

    choose(browser, "min")  # from above, where the body covers the maximum
    assert marks(browser) == ["min 300"]
    assert not browser.faults()


def test_names_stay_text(tmp_path, browser):
    regions = {NAMES[0]: lambda x: x[0] < 0.5, NAMES[1]: lambda x: x[0] > 0.5}
    problem = Problem(tagged_box([0, 0], [1, 1], 4, regions), source=1)
    result = solve(problem, quantities=dict.fromkeys(NAMES, quantities.maximum()))
    folder = tmp_path / "<img src=x onerror=alert(2)>"
    result.save(folder, label=NAMES[1], unit="$\\<i>$")
    browser.open(folder / "report.html")
    assert browser.value("document.title") == folder.name
    assert browser.value("caption.innerText") == f"{NAMES[1]} ($\\<i>$)"
    assert tip_at(browser, *pixel(browser, [0.25, 0.5, 0.25]))[0] == NAMES[0]
    text = browser.value("document.querySelector('#sections').innerText")
    number = str(result.quantities[NAMES[0]]).split()[0]
    assert f"{NAMES[0]}\tmaximum ($\\<i>$)\t{number}\xa0±\xa0" in text
    assert "-div(A grad u) = f" in text
    legend = browser.value(
        "[...document.querySelector('figcaption').children].map((e) => e.innerText)"
    )
    assert legend == [*NAMES, "tolerance"]
    assert browser.value("document.querySelectorAll('b, br, i, img, a[href]').length") == 0
    assert browser.value("document.scripts.length") == 3
    assert not browser.faults()


def test_a_system_on_a_line(tmp_path, browser):
    result = holding(lambda x: [x[0], -x[0] * (1 - x[0])], BOXES[1](), components=2)
    result.write_report(tmp_path / "line.html", label=["salt", "heat"], unit=["", "J"])
    browser.open(tmp_path / "line.html")
    choose(browser, "component", 1)
    assert browser.value("caption.innerText") == "heat (J)"
    assert marks(browser) == ["min -0.25", "max 0"]
    x, u = np.array(browser.value("[view.data[0].x, view.data[0].y]"))
    assert u == pytest.approx(-x * (1 - x), abs=1e-7) and (np.diff(x) > 0).all()
    assert not browser.faults()


@pytest.mark.parametrize(
    "dimension", [2, *(pytest.param(d, marks=pytest.mark.parallel) for d in (1, 3))]
)
def test_a_large_mesh_is_thinned(folder, monkeypatch, dimension):
    monkeypatch.setattr(thinning, "_MOST_SIMPLICES", 2000)
    monkeypatch.setattr(thinning, "_RUNS", 10)
    monkeypatch.setattr(thinning, "_WIDEST_CAREFUL_BOX", 1)
    result = holding(warm_underside, BOXES[dimension](), max_dofs=500)
    result.write_report(folder / "page.html")
    content = content_of(folder / "page.html")
    (body,) = content["patches"]
    x = np.pad(body["coordinates"], [(0, 3 - dimension), (0, 0)])
    assert body["values"][0] == pytest.approx(warm_underside(x), abs=1e-6)
    corners = np.transpose(body["coordinates"])[np.transpose(body["corners"])]
    assert len(corners) <= (21 if dimension == 1 else 2000)
    volume = np.abs(simplex.determinant(simplex.edge_vectors(corners))).sum()
    assert volume / math.factorial(dimension) == pytest.approx(1, rel=0.1)
    peak = content["fields"][0]["extremes"][1]
    assert peak["place"] == pytest.approx([0.5, 0.5, 0][:dimension])
    assert max(body["values"][0]) == pytest.approx(peak["value"])


@pytest.mark.parallel
def test_a_loaded_result_shows_its_curved_cells(folder):
    solve(Problem(domains.disk(), source=1), max_dofs=1).save(folder, pictures=False)
    assert not (folder / "report.html").exists()
    WORLD.barrier()
    ailfem.load(folder).write_report(folder / "report.html")
    content = content_of(folder / "report.html")
    assert [s["heading"] for s in content["sections"]] == ["Numbers", "Convergence", "Levels"]
    (body,) = content["patches"]
    corners = np.transpose(body["coordinates"])[np.transpose(body["corners"])]
    area = np.abs(simplex.determinant(simplex.edge_vectors(corners))).sum() / 2
    assert area == pytest.approx(math.pi, rel=3e-3)


@pytest.mark.parametrize(
    "path",
    sorted(set(DATA.rglob("*.ailfem")) - set(DATA.glob("format_3/solution*"))),
    ids=lambda path: path.name,
)
def test_files_of_earlier_releases_give_a_report(tmp_path, path):
    ailfem.load(path).write_report(tmp_path / "old.html")
    assert content_of(tmp_path / "old.html")["patches"]


@pytest.mark.parallel
def test_other_files_outlive_the_report(folder, monkeypatch):
    drawn = []
    monkeypatch.setattr(result_module, "convergence_plot", lambda *_: None)
    monkeypatch.setattr(result_module, "field_plots", lambda *_, **names: drawn.append(names))
    result = solve(Problem(BOXES[2](), source=1), max_dofs=1)

    def warnings_of_saving(**names):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AilfemWarning)
            result.save(folder, overwrite=True, **names)
        assert (folder / "summary.json").exists() and drawn.pop()
        return WORLD.bcast(" ".join(str(warning.message) for warning in caught))

    assert "label must be text" in warnings_of_saving(label=3)
    assert on_root(lambda: content_of(folder / "report.html"))["fields"][0]["name"] == "u"
    with monkeypatch.context() as patch:
        patch.setattr(report, "write_page", lambda *_: np.empty(2**50))
        assert "saved, but not the report" in warnings_of_saving()
    assert not on_root((folder / "report.html").exists)  # the earlier one would mislead
    on_root(lambda: (folder / "report.html").write_text("mine"))
    assert "is not from ailfem" in warnings_of_saving()
    assert (folder / "report.html").read_text() == "mine"
    with pytest.raises(ProblemError, match=r"ends in \.html"):
        result.write_report(folder / "summary.json")


def test_the_commands_numbers_have_the_digits_of_their_bars():
    outcome = solve(Problem(BOXES[2](), source=1), max_dofs=1)._outcome
    extras = {
        "fluxes": {"top": -1.23456789, "left": [2.0, 0.123456789]},
        "flux_errors": {"top": 0.012, "left": [0.5, None]},
        "points": [{"x": [0.5, 0.5], "u": 0.123456789}],
    }
    rows = dict(report_tables.summary_table(outcome, extras).rows)
    assert rows["flux through top"] == "-1.235\xa0±\xa00.012, a loss for the body"
    assert rows["flux through left"] == "2.00\xa0±\xa00.50, a gain for the body\n0.123457"
    assert rows["u at (0.5, 0.5)"] == "0.123457"


def test_the_problem_is_stated_by_region():
    problem = Problem(
        two_layers(),
        diffusion={"soft": 2, "hard": lambda x: 1 + x[1] ** 2},
        reaction=lambda u, x: ufl.sinh(u) / 4,
        dirichlet={"left": 300},
        robin={"right": lambda u, x: 25 * (u - 298)},
    )
    assert set(data_rows(Equation(problem, None))) == {
        ("diffusion A", "2", "'soft'"),
        ("diffusion A", "y^2 + 1", "'hard'"),
        ("reaction b", "0.25 * sinh(u)", "everywhere"),
        ("dirichlet", "u = 300", "'left'"),
        ("robin", "25 * (u - 298)", "'right'"),
        ("no flux", "", "the untagged part"),
    }


@pytest.mark.parametrize(
    "source",
    [
        lambda x: (1 - x[0]) / (2 + x[1]) / x[0] - (x[0] - x[1]) * -3,
        lambda x: (x[0] ** x[1]) ** 3 + 2 ** -x[0] + x[0] ** (1 + x[1]) * x[0] ** (1 + x[1]),
        lambda x: ufl.conditional(ufl.Or(x[0] < 0.1, x[1] > 0.5), ufl.dot(x, x), -1) / x[1] ** 2,
        lambda x: 1 / (x[0] * x[1]) - ufl.max_value(abs(x[0] - 1), ufl.exp(-x[1])) ** 2,
    ],
)
def test_a_formula_reads_as_what_it_computes(source):
    rows = data_rows(Equation(Problem(BOXES[2](), source=source), None))
    text = next(value for name, value, _ in rows if name == "source f")
    found = eval(text.replace("^", "**"), {"x": 0.3, "y": 0.7, "exp": math.exp})
    assert found == pytest.approx(source(ufl.as_vector([0.3, 0.7]))(()))


@pytest.mark.parametrize(
    ("field", "is_cut", "is_from_below"),
    [
        (warm_underside, False, True),
        (lambda x: x[2] + x[0], False, False),
        (lambda x: np.prod(x * (1 - x), axis=0), True, False),
    ],
)
def test_the_picture_of_a_solid_shows_its_maximum(field, is_cut, is_from_below):
    holder = holding(field, BOXES[3]())._holder
    samples = collect_samples(holder.geometry, holder.state)
    extremes = find_extremes(holder.geometry, holder.state)
    (view,) = [view for view in choose_views(samples, extremes, 0) if 1 in view.marks]
    assert (view.cut is not None, view.direction[2] < 0) == (is_cut, is_from_below)
    assert field(view.marks[1]) == pytest.approx(extremes.values[0, 1], abs=0.03)


def test_the_wheel_takes_the_files_of_the_page():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    patterns = ["*.py", "*/__pycache__", *settings["package-data"]["ailfem_dolfinx"]]
    for file in (ROOT / "ailfem_dolfinx" / "io" / "pages").iterdir():
        assert any(fnmatch.fnmatch(f"io/pages/{file.name}", pattern) for pattern in patterns)
