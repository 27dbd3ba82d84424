"""Thin layers: their cost beside thick ones, beside two peers, and beside an earlier release.

    python benchmarks/layers.py [--ngsolve PEER.py] [--freefem PEER.edp]

The problem is `laplace u = sinh(u) / width^2` with `u = 4` on the sides of the unit square or cube.
A peer prints a line of JSON with `seconds` and `energy` for each of its runs. The NGSolve script
takes the arguments `DIMENSION WIDTH DEGREE ...`, and the FreeFEM script takes `WIDTH`.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
from dataclasses import dataclass
from functools import partial

from launch import HERE, PEERS_PYTHON
from releases import unpacked
from tables import print_table

BEFORE_LAYERS = "8bd1d48"
# The energy that a right angle saves, for each length of edge.
CORNER = 8.608635
# It prints the levels of the second of two equal calls, and that call's seconds.
SCRIPT = """
import json, sys, time
import ufl
import ailfem_dolfinx as ailfem
from ailfem_dolfinx.domains import unit_cube, unit_square
options = json.loads(sys.argv[1])
for limit in [{{"max_dofs": 3e5}} if "max_dofs" not in options else {{"max_dofs": 1}}, {{}}]:
    problem = ailfem.Problem({})
    start = time.perf_counter()
    result = ailfem.solve(problem, progress=False, **options | limit)
    seconds = time.perf_counter() - start
row = {{"seconds": seconds, "dofs": result.dofs, "energy": result.energy}}
row["levels"] = [(x.dofs, x.linear_iterations / x.steps) for x in result.levels]
print(json.dumps(row | {{"accuracy": result.estimator / result.levels[-1].norm}}))
"""


@dataclass(frozen=True)
class Layer:
    """A problem's arguments, the energy of its solution, and that solution's squared norm."""

    arguments: str
    energy: float
    square: float

    def error(self, row):
        return math.sqrt(2 * abs(row["energy"] - self.energy) / self.square)

    def run(self, package=HERE.parent, **options):
        command = [sys.executable, "-P", "-c", SCRIPT.format(self.arguments), json.dumps(options)]
        return rows_of(command, PYTHONPATH=str(package))[-1]

    def aimed(self, error, package=HERE.parent):
        """A run with the loosest `rtol`, in steps of a fifth, that has at most the error."""
        rtol = 12 * error
        while self.error(row := self.run(package, degree="auto", rtol=rtol)) > error:
            rtol = 0.8 * min(rtol, 1.2 * row["accuracy"])
        return partial(self.run, package, degree="auto", rtol=rtol)

    def first_within(self, error, command):
        """A peer's first row that has at most the error."""
        return next(row for row in rows_of(command) if self.error(row) <= error)


def double_layer(dimension, width):
    """The cube's energy lacks a term for its corners, which is a millionth of it."""
    domain, walls, edges = {2: ("unit_square", 4, 4), 3: ("unit_cube", 6, 12)}[dimension]
    energy = walls * 4 * (math.cosh(2) - 1) / width - edges * CORNER
    reaction = f"reaction=lambda u, x: ufl.sinh(u) / {width}**2"
    return Layer(f"{domain}(), {reaction}, dirichlet=4", energy, energy)


EXPERIMENT_2 = Layer(
    "unit_square(), diffusion=1e-5, mass=1, reaction=lambda u, x: u + ufl.sin(u), source=1",
    energy=-0.16596334874,
    square=0.1121,
)


def rows_of(command, **variables):
    variables |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = list(map(str, command))
    done = subprocess.run(command, env=os.environ | variables, stdout=subprocess.PIPE, check=True)
    return [json.loads(line) for line in done.stdout.splitlines() if line.startswith(b"{")]


def race(title, ours, other, repeats):
    """The medians of two runs, taken in turns."""
    rounds = [(ours(), other()) for _ in range(repeats)]
    first, second = (statistics.median(pair[i]["seconds"] for pair in rounds) for i in (0, 1))
    dofs = [f"{row['dofs']:,}" for row in rounds[0]]
    row = {"race": title, "ours": f"{first:.3f} s", "unknowns": dofs[0], "other": f"{second:.3f} s"}
    row |= {"its unknowns": dofs[1], "ours over the other": f"{first / second:.3g}"}
    print(row, file=sys.stderr, flush=True)
    return row


def compare(repeats, ngsolve=None, freefem=None):
    thick, square, thin = (double_layer(2, width) for width in (1e-2, 1e-4, 1e-8))
    cube = double_layer(3, 1e-3)
    races = [("square to 1e-3, width 1e-8 beside 1e-2", thin.aimed(1e-3), thick.aimed(1e-3))]
    if ngsolve:
        peer = partial(square.first_within, 1e-3, [PEERS_PYTHON, ngsolve, 2, 1e-4, 4, 5])
        races.append(("square to 1e-3, width 1e-4, beside NGSolve", square.aimed(1e-3), peer))
        peer = partial(cube.first_within, 1.5e-2, [PEERS_PYTHON, ngsolve, 3, 1e-3, 2, 3])
        races.append(("cube to 1.5e-2, width 1e-3, beside NGSolve", cube.aimed(1.5e-2), peer))
    if freefem:
        peer = partial(square.first_within, 1e-3, ["FreeFem++-nw", "-v", 0, freefem, 1e-4])
        races.append(("square to 1e-3, width 1e-4, beside FreeFEM", square.aimed(1e-3), peer))
    with unpacked(BEFORE_LAYERS) as earlier:
        title = f"experiment 2 to 1e-4, beside {BEFORE_LAYERS}"
        races.append((title, EXPERIMENT_2.aimed(1e-4), EXPERIMENT_2.aimed(1e-4, earlier)))
        print_table("Thin layers", [race(*entry, repeats) for entry in races])


def iterations():
    """The linear iterations for each step on the layered cube, up to a million unknowns."""
    rows = []
    for degree in (2, 3):
        levels = double_layer(3, 1e-3).run(degree=degree, layers=True, max_dofs=1e6)["levels"]
        text = ", ".join(f"{count:.0f} at {dofs:,}" for dofs, count in levels)
        rows.append({"degree": degree, "iterations for each step, at so many unknowns": text})
    print_table("The layered cube", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ngsolve", help="a script for NGSolve on a mesh graded by hand")
    parser.add_argument("--freefem", help="a script for FreeFEM's anisotropic adaptation")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    compare(arguments.repeats, arguments.ngsolve, arguments.freefem)
