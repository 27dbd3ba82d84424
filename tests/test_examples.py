"""The demos and the manual's examples, as users run them."""

import json
import math
import re
import shutil

import pytest
from support import ROOT, run

# How close each demo has to come to the check value that it prints.
ACCURACY = {
    "l_shape": 1e-6,
    "experiment_1": 2e-4,
    "experiment_2": 1e-5,
    "goal_oriented": 1e-5,
    "system": 1e-4,
    "fichera": 1e-3,
    "poisson_boltzmann": 3e-3,
    "radiating_heater": 1e-3,
    "furnace_wall": 1e-5,
    "catalyst_pellet": 1e-4,
    "ignition": 1e-2,
    "busbar": 2e-3,
    "ions": 1e-3,
    "laser": 2e-3,
    "quench": 1e-3,
}
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if re.search("```(python|toml)", path.read_text())
]
# These demos and pages run under mpirun, and the others on one rank.
IN_PARALLEL = {"l_shape", "goal_oriented", "ions", "quench", "README", "cad", "outputs", "time"}


def ranks_for(name):
    return 2 if name in IN_PARALLEL else 1


def demo(name, folder, ranks):
    output = run(ROOT / "demos" / f"{name}.py", ranks=ranks, cwd=folder)
    assert (folder / "out" / name / "solution.png").exists()
    return output


@pytest.mark.parametrize(
    ("name", "ranks"), [("l_shape", 1), *((name, ranks_for(name)) for name in ACCURACY)]
)
def test_demo_meets_its_check_value(tmp_path, name, ranks):
    ((value, check),) = re.findall(r"(\S+), check value: (\S+)", demo(name, tmp_path, ranks))
    assert float(value) == pytest.approx(float(check), rel=ACCURACY[name])


def test_gmsh_demo_loses_less_than_enters(tmp_path):
    enters, leaves = re.search(
        r"Of (\S+) that enter, (\S+)", demo("gmsh_mesh", tmp_path, 2)
    ).groups()
    assert float(enters) > float(leaves) > 0


def test_magnetic_core_is_linear_and_then_saturates(tmp_path):
    tesla = [float(b) for b in re.findall(r"(\S+) T in", demo("magnetic_core", tmp_path, 1))]
    # Flux tubes side by side, each with four legs and a whole turn of bends.
    mean_path = 0.02 * 2 * math.pi / math.log((0.2 + 0.05 * math.pi) / (0.2 + 0.01 * math.pi))
    assert tesla[0] == pytest.approx(2000 * 4e-7 * 3.14159 * 30 / mean_path, rel=0.02)
    assert tesla == sorted(tesla) and tesla[-1] < 1.3 * tesla[-2] < 2.5


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page_runs(tmp_path, page):
    shutil.copytree(ROOT / "demos", tmp_path / "demos")
    blocks = re.findall(r"```(python|toml)\n(.*?)```", page.read_text(), re.DOTALL)
    if script := "\n".join(code for kind, code in blocks if kind == "python"):
        script *= 2 if page.name == "README.md" else 1  # newcomers run it again
        ranks = ranks_for(page.stem)
        assert "Stopped at" in run("-m", "mpi4py", "-c", script, ranks=ranks, cwd=tmp_path)
    for text in (code for kind, code in blocks if kind == "toml"):
        (tmp_path / "problem.toml").write_text(text)
        command = ["-m", "ailfem_dolfinx", "solve", "problem.toml", "--overwrite", "--no-pictures"]
        assert "results are in" in run(*command, cwd=tmp_path)


def layout_and_values(output):
    """The command's output without what varies from run to run, and its values with their bars.

    The rows of the table become one line, which says where their columns end.
    """
    layout = []
    values = []
    for line in output.splitlines():
        if re.match(r" +\d", line):
            column_ends = [column.end() for column in re.finditer(r"\S+", line)]
            if column_ends not in layout:
                layout.append(column_ends)
        elif reported := re.fullmatch(r"(.*): (\S+) \+- ([^\s,]+)(.*)", line):
            layout.append(reported[1] + reported[4])
            values.append((float(reported[2]), float(reported[3])))
        elif line.strip() != "...":
            layout.append(re.sub(r"[\d,]+ unknowns", "N unknowns", line))
    return layout, values


@pytest.mark.parametrize("ranks", [1, 2])
def test_sample_output_is_what_the_command_prints(tmp_path, ranks):
    page = (ROOT / "docs" / "problem-file.md").read_text()
    sample = re.search(r"```text\n(.*?)```", page, re.DOTALL)[1]
    run("-m", "ailfem_dolfinx", "example", "pipe", cwd=tmp_path)
    command = ["-m", "ailfem_dolfinx", "solve", "pipe.toml", "--out", "out/pipe", "--no-pictures"]
    layout, values = layout_and_values(run(*command, ranks=ranks, cwd=tmp_path))
    sample_layout, sample_values = layout_and_values(sample)
    assert layout == sample_layout
    for (value, bar), (shown, shown_bar) in zip(values, sample_values, strict=True):
        assert abs(value - shown) <= bar + shown_bar and bar <= 10 * shown_bar


def test_chip_example_keeps_its_heat_balance(tmp_path):
    run("-m", "ailfem_dolfinx", "example", "chip", cwd=tmp_path)
    path = tmp_path / "chip.toml"
    base = '[quantities]\nbase = { kind = "mean", boundary = "base" }'
    path.write_text(path.read_text().replace("[quantities]", base))
    run("-m", "ailfem_dolfinx", "solve", path, "--set", "h=5000", "--no-pictures", cwd=tmp_path)
    found = json.loads((tmp_path / "out" / "summary.json").read_text())["quantities"]
    to_water = 5000 * 0.04 * 0.03 * (found["base"]["value"] - 25)
    assert to_water - found["to_air"]["value"] == pytest.approx(30, rel=1e-4)
    assert found["hottest"]["value"] > found["chip"]["value"] > found["base"]["value"]
    assert found["hottest"]["place"] == pytest.approx([0.015, 0.015, 0.005], abs=1e-3)


def anchors(page):
    """The names under which links reach the headings of a page."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)
