"""Runs the campaign of `campaign/`, and counts false verdicts. Ranks share out the problems."""

import argparse
import json
import sys
from itertools import groupby
from pathlib import Path

from mpi4py import MPI

from campaign.trials import KINDS, trial
from tables import print_table

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("families", nargs="*", help="default: all")
parser.add_argument("--each", type=int, default=24, help="problems for each kind; a sixth in 3D")
parser.add_argument("--degree", choices=["auto"], help="default: a seeded fixed one")
parser.add_argument("--first-seed", type=int, default=0)
parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
arguments, world = parser.parse_args(), MPI.COMM_WORLD

arguments.out.mkdir(parents=True, exist_ok=True)
jobs = [
    (family, dimension, arguments.first_seed + 1000 * kind + number)
    for kind, (family, dimension) in enumerate(KINDS)
    for number in range(arguments.each if dimension < 3 else -(-arguments.each // 6))
    if family.__name__ in (arguments.families or [family.__name__])
]
rows = []
with open(arguments.out / f"campaign_{world.rank}.jsonl", "w") as log:
    for job in sorted(jobs, key=lambda job: job[2] % 1000)[world.rank :: world.size]:
        rows.append(trial(*job, arguments.degree, comm=MPI.COMM_SELF))
        print(json.dumps(rows[-1]), file=log, flush=True)
rows = sorted(world.allreduce(rows), key=lambda row: row["seed"])


def counts(group):
    group = list(group)
    claimed = [row["error_over_tolerance"] for row in group if row["converged"]]
    bounds = [row["bound_over_error"] for row in group if row.get("guaranteed")]
    return {
        "runs": len(group),
        "converged": len(claimed),
        "false claims": sum(row["false_claim"] for row in group),
        "worst error / tolerance": f"{max(claimed, default=0):.2f}",
        "guaranteed": len(bounds),
        "false bounds": sum(row["false_bound"] for row in group),
        "least bound / error": f"{min(bounds, default=0):.4f}",
    }


if world.rank == 0:
    table = [{"problems": k} | counts(g) for k, g in groupby(rows, lambda row: row["family"])]
    table.append({"problems": "1D and 2D"} | counts(r for r in rows if r["dimension"] < 3))
    table.append({"problems": "3D"} | counts(r for r in rows if r["dimension"] == 3))
    print_table("The campaign", table)
sys.exit(any(row["false_claim"] or row["false_bound"] for row in rows))
