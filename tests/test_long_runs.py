"""The files of a run in time: written as it goes, resumed, loaded, and from the command."""

import csv
import json
import math
import re
import signal
import time as clock

import numpy as np
import pytest
import pyvista
import ufl
from PIL import Image
from support import ROOT, finish, kill, run, solve, start

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import Problem, domains, quantities, time
from ailfem_dolfinx.cli.main import main

ASKED = {"=centre": quantities.value([0.5, 0.5])}
FILE = """
[domain]
builtin = "unit_square"
[equation]
capacity = 1
source = "(2 * pi^2 * sin(time) + cos(time)) * sin(pi * x) * sin(pi * y)"
[report]
points = [[0.5, 0.5]]
[solver]
degree = 4
[time]
initial = 0
"""
COMMAND = ["-m", "ailfem_dolfinx", "solve", "problem.toml"]


def swinging(height=1):
    """Its solution is `sin(time)` at the centre."""

    def source(x):
        mode = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        return height * (2 * np.pi**2 * ufl.sin(time) + ufl.cos(time)) * mode

    return Problem(domains.unit_square(), capacity=1, source=source)


def evolve(problem, **options):
    usual = {"initial": 0, "rtol": 1e-3, "degree": 4, "quantities": ASKED, "progress": False}
    return ailfem.evolve(problem, **usual | options)


def assert_swings(found, times):
    assert found.converged and found.times == times
    centres = [solution.evaluate([0.5, 0.5]) for solution in found.solutions]
    assert centres == pytest.approx(np.sin(times), abs=1e-3)


@pytest.mark.parallel
def test_folder_is_written_as_the_run_goes_and_resumed(folder):
    first = evolve(swinging(), times=[0, 1], out=folder)
    assert_swings(first, [0, 1])
    with pytest.raises(ailfem.ProblemError, match="Go on from it"):
        evolve(swinging(), times=[1], out=folder)
    with pytest.raises(ailfem.ProblemError, match="formulas, source"):
        evolve(swinging(1.01), times=[0, 1, 2], out=folder, resume=True)
    with pytest.raises(ailfem.ProblemError, match="requested times up to 1"):
        evolve(swinging(), times=[0, 0.5, 2], out=folder, resume=True)
    with pytest.raises(ailfem.ProblemError, match="from a run in time"):
        solve(Problem(domains.unit_square()), checkpoint=folder / "checkpoint.ailfem", resume=True)
    more = evolve(swinging(), times=[0, 1, 2], out=folder, resume=True, degree="auto")
    assert_swings(more, [0, 1, 2])
    assert more.solutions[1].flux("left") == pytest.approx(-2 * math.sin(1), 1e-3)
    assert_swings(evolve(swinging(), times=[0, 1, 2], out=folder, resume=True), [0, 1, 2])
    assert_swings(ailfem.load(folder), [0, 1, 2])
    assert pyvista.get_reader(folder / "solution.pvd").time_values == [0, 1, 2]
    with open(folder / "time_steps.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["value of =centre"]) for row in rows] == list(
        more.quantities["=centre"].values
    )
    assert len(rows) == more.steps and (np.diff(more.quantities["=centre"].times) > 0).all()


@pytest.mark.parallel
def test_saved_run_has_its_report_and_animation(folder):
    found = evolve(swinging(), times=[0.5, 1, 1.5], checkpoint=folder / "run.ailfem")
    found.save(folder / "saved", animation=True, label="Height", unit="m")
    loaded = ailfem.load(folder / "saved")
    assert_swings(loaded, [0.5, 1, 1.5])
    assert_swings(ailfem.load(folder / "run.ailfem"), [0.5, 1, 1.5])
    assert list(loaded.quantities["=centre"].errors) == list(found.quantities["=centre"].errors)
    assert ailfem.load(folder / "saved" / "solution000001.ailfem").time == 1
    assert Image.open(folder / "saved" / "solution.gif").n_frames == 3
    assert "capacity du/dt - div" in (folder / "saved" / "report.html").read_text()
    with pytest.raises(ailfem.ProblemError, match="no guaranteed bound"):
        found.last.certify()


def test_resume_sees_a_change_that_no_sample_hits(tmp_path):
    def pulsed(height):
        pulse = ufl.conditional(abs(time - 0.123) < 1e-3, height, 0)
        return Problem(domains.unit_square(), capacity=1, source=1 + pulse)

    options = {"out": tmp_path, "resume": True, "rtol": 0.1}
    starts = [solve(Problem(domains.unit_square(), source=f)) for f in (1, 2)]
    evolve(pulsed(25), times=[1], initial=starts[0], **options)
    for height, changes, words in [
        (26, {}, "the numbers in its formulas"),
        (25, {"initial": starts[1]}, "differs in initial"),
        (25, {"quantities": {"=centre": quantities.mean()}}, "differs in quantities"),
    ]:
        with pytest.raises(ailfem.ProblemError, match=words):
            evolve(pulsed(height), times=[1, 2], **{"initial": starts[0]} | options | changes)


def test_resume_with_more_room_converges(tmp_path):
    assert evolve(swinging(), times=[1], out=tmp_path, max_dofs=50).stop_reason == "max_dofs"
    assert_swings(evolve(swinging(), times=[1], out=tmp_path, resume=True), [1])


def test_stored_sample_resumes(tmp_path):
    for name in ("checkpoint.ailfem", "solution000000.ailfem"):
        (tmp_path / name).write_bytes((ROOT / "tests" / "data" / "format_3" / name).read_bytes())
    assert_swings(ailfem.load(tmp_path), [1])
    assert_swings(evolve(swinging(), times=[1, 2], out=tmp_path, resume=True), [1, 2])


def started(folder, ranks, *flags):
    """The command, once it has written a solution and a checkpoint after that."""
    process = start(*COMMAND, "--no-pictures", *flags, ranks=ranks, cwd=folder)
    files = [folder / "out" / name for name in ("solution000000.ailfem", "checkpoint.ailfem")]
    began = clock.time()
    while not (
        all(f.exists() for f in files)
        and max(began, files[0].stat().st_mtime) < files[1].stat().st_mtime
    ):
        assert process.poll() is None, process.communicate()
        clock.sleep(0.02)
    return process


def test_killed_and_interrupted_command_resumes_on_other_ranks(tmp_path):
    (tmp_path / "problem.toml").write_text(FILE + "times = { to = 3000, count = 3000 }")
    kill(started(tmp_path, 2))
    process = started(tmp_path, 1, "--resume")
    process.send_signal(signal.SIGINT)
    assert "--resume goes on" in finish(process, code=3)
    assert 1 <= ailfem.load(tmp_path / "out").last.time < 3000
    end = len(ailfem.load(tmp_path / "out").times) + 1
    (tmp_path / "problem.toml").write_text(FILE + f"times = {{ to = {end}, count = {end} }}")
    assert "u at [0.5, 0.5] =" in run(*COMMAND, "--resume", ranks=2, cwd=tmp_path)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    values = [entry["quantities"]["u at [0.5, 0.5]"]["value"] for entry in summary["times"]]
    assert values == pytest.approx(np.sin(np.arange(1, end + 1)), abs=1e-2)
    assert (tmp_path / "out" / "time_steps.png").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FILE, "needs the times"),
        (FILE + "times = { to = 1, count = 2.5 }", "whole number"),
        (FILE + "times = [1]\n[goal]\nweight = 1", "has no .goal."),
        (FILE.replace("degree = 4", "tol = 1") + "times = [1]", "no use for solver.tol"),
        (FILE.replace("cos(time)", "t") + "times = [1]", "The time is called time"),
        (FILE.partition("[time]")[0], "a .time. table"),
    ],
)
def test_bad_problem_file(tmp_path, monkeypatch, capsys, text, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "problem.toml").write_text(text)
    assert main(["solve", "problem.toml"]) == 2
    assert re.search(words, capsys.readouterr().err)


def test_constant_called_time_keeps_its_meaning(tmp_path):
    text = FILE.partition("[time]")[0] + "[constants]\ntime = 0"
    (tmp_path / "problem.toml").write_text(text)
    run(*COMMAND, "--no-pictures", cwd=tmp_path)
    found = ailfem.load(tmp_path / "out").evaluate([0.5, 0.5])
    assert found == pytest.approx(1 / (2 * np.pi**2), 1e-2)
