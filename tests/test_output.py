import csv
import json
import os
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
import pyvista
from problems import BOXES, benchmark, skew_system
from support import ENVIRONMENT, on_root, solve

from ailfem_dolfinx import Problem, ProblemError


@pytest.mark.parallel
def test_saved_files_hold_the_result(folder):
    result = solve(benchmark(), degree=4, max_dofs=1000)
    result.save(folder / "new", pictures=False)
    summary = json.loads((folder / "new" / "summary.json").read_text())
    assert (summary["format_version"], summary["energy"]) == (1, result.energy)
    assert (summary["dofs"], summary["cells"]) == (result.levels[-1].dofs, result.levels[-1].cells)
    for name, records in [("history", result.levels), ("steps", result.steps)]:
        rows = csv.DictReader((folder / "new" / f"{name}.csv").read_text().splitlines())
        assert [float(row["estimator"]) for row in rows] == [x.estimator for x in records]
    grid = pyvista.read(folder / "new" / "solution.pvd")[0]
    assert np.linalg.norm(grid["indicator"]) == pytest.approx(result.estimator)
    assert grid["u"] == pytest.approx(result.evaluate(grid.points), abs=1e-9)


@pytest.mark.parallel
def test_earlier_results_stay_unless_asked(folder):
    result = solve(benchmark(), max_dofs=1)
    on_root(lambda: (folder / "notes.txt").write_text("mine"))
    result.save(folder, pictures=False)
    with pytest.raises(ProblemError, match="overwrite"):
        result.save(folder)
    result.save(folder, overwrite=True, pictures=False)
    assert (folder / "notes.txt").read_text() == "mine"


@pytest.mark.filterwarnings("error::ailfem_dolfinx.AilfemWarning")
@pytest.mark.parametrize(
    "problem",
    [
        lambda: Problem(BOXES[1](), source=1),
        skew_system,
        pytest.param(lambda: Problem(BOXES[3](), source=1), marks=pytest.mark.parallel),
    ],
)
def test_pictures_without_a_display(folder, monkeypatch, problem):
    monkeypatch.delenv("DISPLAY", raising=False)
    solve(problem(), max_dofs=500).save(folder)
    for name in ("convergence", "mesh", "solution"):
        assert matplotlib.image.imread(folder / f"{name}.png")[..., :3].std() > 0.05


def test_table_is_live_on_a_terminal():
    screen, terminal = os.openpty()
    script = (
        "import ailfem_dolfinx as a; a.solve(a.Problem(a.domains.l_shape(), source=1), rtol=0.1)"
    )
    environment = ENVIRONMENT | {"TERM": "xterm"}
    with subprocess.Popen([sys.executable, "-c", script], stdout=terminal, env=environment):
        os.close(terminal)
        shown = b""
        while b"Stopped at" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert b"\x1b[" in shown and b"estimator" in shown
