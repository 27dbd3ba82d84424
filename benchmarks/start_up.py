"""Whole processes on the L-shape, with a warm cache: what a user with a small problem waits for."""

import compileall
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from launch import HERE, L_SHAPE, PEERS_PYTHON
from tables import print_table

# About the error that the default tolerance gives.
ERROR = 0.0104
SCRIPT = """
import ailfem_dolfinx as ailfem
problem = ailfem.Problem(ailfem.domains.l_shape(), reaction=lambda u, x: u**3, source=20)
ailfem.solve(problem, {})
"""
PROBLEM_FILE = """
domain.builtin = "l_shape"
equation = { reaction = "u^3", source = 20 }
"""
PEER = {"domain": "l_shape", "reaction": "cubic", "source": 20, "degree": 2, "theta": 0.5}
PEER |= {"linear": "cholesky", "energy": L_SHAPE.energy + ERROR**2 / 2}
COMMAND = [sys.executable, "-m", "ailfem_dolfinx", "solve", "problem.toml", "--overwrite"]
PROCESSES = {
    "NGSolve's script": [PEERS_PYTHON, HERE / "solvers" / "with_ngsolve.py", json.dumps(PEER)],
    "our script": [sys.executable, "-c", SCRIPT.format("")],
    'with degree="auto"': [sys.executable, "-c", SCRIPT.format('degree="auto"')],
    "importing DOLFINx alone": [sys.executable, "-c", "import mpi4py.MPI, dolfinx, petsc4py.PETSc"],
    "the command": [*COMMAND, "--no-pictures"],
    "with pictures": COMMAND,
}


def seconds(arguments, folder):
    start = time.perf_counter()
    subprocess.run(arguments, cwd=folder, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def compare(repeats):
    """Medians, in turns, after a turn that compiles."""
    compileall.compile_dir(HERE.parent / "ailfem_dolfinx", quiet=1)  # as pip does on installing
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "problem.toml").write_text(PROBLEM_FILE)
        turns = [[seconds(p, folder) for p in PROCESSES.values()] for _ in range(repeats + 1)]
    medians = map(statistics.median, zip(*turns[1:], strict=True))
    print_table("Seconds", [{name: f"{t:.2f}" for name, t in zip(PROCESSES, medians, strict=True)}])
