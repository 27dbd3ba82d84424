import json
import random
import shutil
import signal
import time

from mpi4py import MPI

import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import BENCHMARK_ENERGY, benchmark, experiment_3
from support import DATA, WORLD, finish, kill, on_root, run, solve, start

from ailfem_dolfinx import Problem, ProblemError, read_mesh
from ailfem_dolfinx.cli.problem_file import read_task


@pytest.mark.parallel
def test_resumes_on_another_number_of_ranks(folder):
    options = {"checkpoint": folder / "run", "theta": 0.5}
    first = on_root(lambda: solve(benchmark(comm=MPI.COMM_SELF), max_dofs=500, **options).levels)
    second = solve(benchmark(), max_dofs=3000, resume=True, **options)
    assert [x.energy for x in second.levels[: len(first)]] == [x.energy for x in first]
    assert 0 < second.energy - BENCHMARK_ENERGY < (second.estimator / 4) ** 2
    alone = solve(benchmark(comm=MPI.COMM_SELF), max_dofs=3000, resume=True, **options)
    assert alone.levels == second.levels and alone.steps == second.steps
    assert alone.evaluate([-0.3, 0.4]) == pytest.approx(second.evaluate([-0.3, 0.4]), rel=1e-13)


@pytest.mark.parallel
def test_keeps_the_dual_solution(folder):
    problem, goal = experiment_3()
    options = {"goal": goal, "checkpoint": folder / "run", "max_dofs": 500}
    first, second = solve(problem, **options), solve(problem, resume=True, **options)
    assert second.estimator == pytest.approx(first.estimator, rel=1e-9)


@pytest.mark.parallel
def test_format_1_opens_whole(folder):
    # The file came from: mpirun -n 2 ailfem solve plate.toml. Never write it anew.
    on_root(lambda: shutil.copy(DATA / "format_1.ailfem", folder))
    stored = json.loads((DATA / "format_1_summary.json").read_text())
    task = read_task(WORLD, DATA / "plate.toml")
    options = {"checkpoint": folder / "format_1.ailfem", "resume": True}
    result = solve(task.problem, **task.options, **options)
    assert (len(result.levels), len(result.steps)) == (stored["levels"], stored["steps"])
    assert result.levels[-1].seconds == stored["seconds"]
    assert result.estimator == pytest.approx(stored["estimator"], rel=1e-9)
    assert result.flux("inlet") == pytest.approx(stored["fluxes"]["inlet"], rel=1e-9)
    assert solve(task.problem, rtol=1e-3, **options).levels[-1].dofs > stored["dofs"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (benchmark, {}, "exists"),
        (lambda: benchmark(21), {"resume": True}, "differs in source"),
        (benchmark, {"resume": True, "degree": 1}, "differs in degree"),
        (lambda: Problem(read_mesh(DATA / "plate_41_text.msh")), {"resume": True}, "start mesh"),
    ],
)
def test_is_neither_misused_nor_lost(folder, problem, options, message):
    solve(benchmark(), max_dofs=50, checkpoint=folder / "run")
    before = (folder / "run").read_bytes()
    with pytest.raises(ProblemError, match=message):
        solve(problem(), checkpoint=folder / "run", **options)
    assert (folder / "run").read_bytes() == before


@pytest.mark.parallel
@settings(max_examples=25)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 8))
def test_any_damage_is_noticed(folder, place, bit):
    data = bytearray((DATA / "format_1.ailfem").read_bytes())
    position = int(place * len(data))
    data[position] ^= (1 << bit) % 256
    task = read_task(WORLD, DATA / "plate.toml")
    on_root(lambda: (folder / "run").write_bytes(data[:position] if bit == 8 else data))
    with pytest.raises(ProblemError, match="damaged"):
        solve(task.problem, checkpoint=folder / "run", resume=True)


def command(folder, solver):
    (folder / "a.toml").write_text(
        '[domain]\nbuiltin = "l_shape"\n[equation]\nreaction = "u^3"\nsource = 20\n'
        f"[solver]\n{solver}"
    )
    return (
        "-m",
        "ailfem_dolfinx",
        "solve",
        folder / "a.toml",
        "--out",
        folder,
        "--resume",
        "--no-pictures",
    )


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 2), (signal.SIGINT, 3)]
)
def test_signal_saves_the_last_finished_level(folder, number, ranks):
    process = start(*command(folder, "theta = 0.1\ntol = 1e-9\ntime_limit = 200"), ranks=ranks)
    assert any("estimator" in line for line in process.stdout)
    # The signal reaches only one rank.
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    [member for member in family if "python" in member.name()][-1].send_signal(number)
    assert "interrupted" in finish(process, code=3)
    assert summary(folder)["stop_reason"] == "interrupted"
    run(*command(folder, "rtol = 0.01"))
    assert summary(folder)["converged"]


def test_resumes_after_being_killed_at_20_random_moments(folder):
    arguments, moments = command(folder, "theta = 0.05\nrtol = 2e-3"), random.Random(1)
    for _ in range(20):
        process = start(*arguments, ranks=moments.choice([1, 1, 2]))
        assert any(
            "estimator" in line for line in process.stdout
        )  # it has resumed, and finished a level
        time.sleep(moments.uniform(0, 0.08))
        kill(process)
    run(*arguments)
    found = summary(folder)
    assert found["converged"] and found["estimator"] <= 2e-3 * found["norm"]
    assert 0 < found["energy"] - BENCHMARK_ENERGY < (found["estimator"] / 4) ** 2
