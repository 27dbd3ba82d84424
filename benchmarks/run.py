"""Runs the benchmarks, and prints their tables. Keep the machine idle meanwhile."""

import argparse
from importlib import import_module
from pathlib import Path

import answers
import curved
import degrees
import layers
import messages
import peers
import releases
import scaling
import start_up

PARTS = {
    "l_shape": lambda n, out: peers.compare(peers.L_SHAPE_RACES, n, out / "l_shape.png"),
    "harder": lambda n, out: peers.compare(peers.OTHER_RACES, n, out / "harder.png"),
    "release": lambda n, out: releases.compare([*peers.L_SHAPE_RACES, *peers.OTHER_RACES], n),
    "data_check": lambda n, out: releases.data_check(n),
    "auto": lambda n, out: degrees.compare(n, degrees.RACES[:-1]),
    "auto_3d": lambda n, out: degrees.compare(n, degrees.RACES[-1:]),
    "every_rtol": lambda n, out: import_module("tolerances").compare(n),
    "extras": lambda n, out: import_module("extras").compare(n),
    "anisotropy": lambda n, out: import_module("extras").by_size(n),
    "layers": lambda n, out: layers.compare(n),
    "layered_cube": lambda n, out: layers.iterations(),
    "coupled": lambda n, out: import_module("coupled").compare(n),
    "coupled_iterations": lambda n, out: import_module("coupled").iterations(),
    "in_time": lambda n, out: import_module("in_time").compare(n),
    "long_runs": lambda n, out: import_module("in_time").long_runs(out),
    "start_up": lambda n, out: start_up.compare(n),
    "quantities": lambda n, out: answers.quantities(n),
    "first_wait": lambda n, out: answers.first_wait(n),
    "curved": lambda n, out: (curved.beside_ngsolve(n), curved.beside_straight(n)),
    "table": lambda n, out: import_module("materials").compare(n),
    "growth": lambda n, out: scaling.growth(n),
    "speed_up": lambda n, out: scaling.speed_up(n),
    "certificate": lambda n, out: scaling.certificate(n),
    "iterations": lambda n, out: scaling.iterations(),
    "balance": lambda n, out: scaling.balance(),
    "messages": lambda n, out: messages.count(),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", choices=[*PARTS, "all"], help="default: l_shape")
parser.add_argument("--repeats", type=int, default=3, help="how often each run is timed")
parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
arguments = parser.parse_args()
arguments.out.mkdir(parents=True, exist_ok=True)
for part in PARTS if "all" in arguments.parts else arguments.parts or ["l_shape"]:
    PARTS[part](arguments.repeats, arguments.out)
print(f"\nAny plots are in {arguments.out}.")
