"""Runs in time beside a fixed mesh in NGSolve; their memory; and kills at random moments."""

import json
import os
import random
import shutil
import statistics
import subprocess
import sys
import time

import psutil
from launch import HERE, PEERS_PYTHON, SLEEP_WHILE_WAITING
from tables import print_table

import ailfem_dolfinx as ailfem

# Each race's problem and error, and the peer's fastest setting for it: see `search`.
RACES = [
    ("spot", 1e-3, {"degree": 8, "size": 0.06, "steps": 700, "method": 4}),
    ("plate", 1e-4, {"degree": 8, "size": 0.5, "steps": 40, "method": "esdirk"}),
    ("plate", 1e-6, {"degree": 8, "size": 0.35, "steps": 70, "method": "esdirk"}),
]
RTOLS = [m * 10.0**-e for e in range(2, 8) for m in (5, 3, 2, 1.5, 1)]
# A spot that goes round and round. The script prints its peak memory.
LONG_RUN = """
import resource, sys
import numpy as np, ufl
import ailfem_dolfinx as ailfem
from in_time_cases import spot
def moving(x, time):
    return spot(x[0], x[1], time, ufl.sin, ufl.cos, ufl.exp)
problem = ailfem.Problem(ailfem.domains.unit_square(), capacity=1, diffusion=0.01,
    reaction=lambda u, x: u**3, source=lambda x: moving(x, ailfem.time)[1])
end = float(sys.argv[2])
run = ailfem.evolve(problem, initial=lambda x: moving(x, 0)[0], rtol=1e-2, out=sys.argv[1],
    times=np.linspace(0, end, round(10 * end) + 1)[1:], resume=True, progress=False,
    quantities={"hottest": ailfem.quantities.maximum()})
assert run.converged
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def rows_of(solver, jobs):
    """The rows of some jobs in one process, and its seconds."""
    python = PEERS_PYTHON if solver == "ngsolve" else sys.executable
    command = [python, HERE / "solvers" / f"in_time_with_{solver}.py", json.dumps(jobs)]
    began = time.perf_counter()
    printed = subprocess.check_output(command, env=os.environ | ENVIRONMENT, text=True)
    rows = [json.loads(line) for line in printed.splitlines() if line.startswith("{")]
    return rows, time.perf_counter() - began


def search(problem, error, degrees, sizes, counts, methods):
    """The peer's settings that reach an error, fastest first: each with its fewest steps."""
    found = []
    for degree in degrees:
        for size in sizes:
            for method in methods:
                setting = {"problem": problem, "degree": degree, "size": size, "method": method}
                for steps in counts:
                    (row,), _ = rows_of("ngsolve", [setting | {"steps": steps}])
                    if row["error"] <= error:
                        found.append(row)
                        break
    return sorted(found, key=lambda row: row["seconds"])


def loosest(problem, error):
    """Our job with the loosest `rtol` that reaches an error."""
    for rtol in (rtol for rtol in RTOLS if rtol <= (30 if problem == "spot" else 1000) * error):
        job = {"problem": problem, "rtol": rtol}
        if rows_of("ailfem", [job])[0][0]["error"] <= error:
            return job
    raise ValueError(f"No rtol reaches {error}.")


def compare(repeats):
    table = []
    for problem, error, setting in RACES:
        jobs = {"ailfem": loosest(problem, error), "ngsolve": {"problem": problem} | setting}
        calls = {solver: [] for solver in jobs}
        processes = {solver: [] for solver in jobs}
        for _ in range(repeats):
            for solver, job in jobs.items():
                # A short run is timed a second time, when the libraries have been loaded.
                rows, seconds = rows_of(solver, [job])
                processes[solver].append(seconds)
                calls[solver].append((rows if seconds > 3 else rows_of(solver, [job] * 2)[0])[-1])
        assert all(rows[0]["error"] <= error for rows in calls.values()), calls
        ours, theirs = (statistics.median(r["seconds"] for r in rows) for rows in calls.values())
        whole = [statistics.median(seconds) for seconds in processes.values()]
        row = {"problem": problem, "error": error, "rtol": f"{jobs['ailfem']['rtol']:.2g}"}
        row |= {"ours": f"{ours:.2f} s", "NGSolve": f"{theirs:.2f} s"}
        row |= {"ours over NGSolve": f"{ours / theirs:.2f}"}
        table.append(row | {"as whole processes": f"{whole[0] / whole[1]:.2f}"})
        print(table[-1], file=sys.stderr, flush=True)
    print_table("To the same error", table)


def started(folder, end, ranks=1):
    launcher = ["mpirun", "-n", str(ranks)] * (ranks > 1)
    paths = {"PYTHONPATH": os.pathsep.join(map(str, [HERE.parent, HERE / "solvers"]))}
    return subprocess.Popen(
        [*launcher, sys.executable, "-c", LONG_RUN, folder, str(end)],
        env=os.environ | ENVIRONMENT | SLEEP_WHILE_WAITING | paths,
        stdout=subprocess.PIPE,
        text=True,
    )


def finished(folder, end):
    """The peak memory of a run, in kilobytes."""
    process = started(folder, end)
    printed = process.communicate()[0]
    assert process.returncode == 0
    return int(printed)


def long_runs(out):
    folders = {name: out / "long_runs" / name for name in ("warm", "short", "long", "killed")}
    shutil.rmtree(out / "long_runs", ignore_errors=True)
    finished(folders["warm"], 0.1)
    short, long = finished(folders["short"], 1), finished(folders["long"], 10)
    row = {"one round": f"{short / 1024:.0f} MB", "ten rounds": f"{long / 1024:.0f} MB"}
    print_table("Peak memory", [row | {"ratio": f"{long / short:.3f}"}])

    rng = random.Random(0)
    rows = []
    for kill in range(10):
        ranks = 1 + kill % 3
        process = started(folders["killed"], 10, ranks)
        time.sleep(rng.uniform(2, 8))
        assert process.poll() is None
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            member.kill()
        process.communicate()
        has_checkpoint = (folders["killed"] / "checkpoint.ailfem").exists()
        reached = ailfem.load(folders["killed"]).last.time if has_checkpoint else 0
        rows.append({"kill": kill + 1, "ranks": ranks, "time reached": f"{reached:.3f}"})
    print_table("Kills", rows)
    finished(folders["killed"], 10)
    whole, resumed = (ailfem.load(folders[name]) for name in ("long", "killed"))
    pairs = zip(whole.solutions, resumed.solutions, strict=True)
    gap = max(abs(a.quantities["hottest"].value - b.quantities["hottest"].value) for a, b in pairs)
    points = [[0.8 + 0.004 * i, 0.5 + 0.004 * j] for i in range(-15, 16) for j in range(-15, 16)]
    gap = max(gap, abs(whole.last.evaluate(points) - resumed.last.evaluate(points)).max())
    print(f"\nThe resumed run differs from the whole one by {gap / 1e-2:.3f} times the tolerance.")
