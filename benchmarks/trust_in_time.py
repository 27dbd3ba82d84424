"""The campaign of problems in time. It fails if a converged run has more than twice its tolerance
as its error, or if fewer than 90% of the runs converge."""

import argparse
import statistics
import sys

from campaign.in_time import FAMILIES, trial
from tables import print_table

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("families", nargs="*", help="default: all")
parser.add_argument("--dimensions", type=int, nargs="*", default=[1, 2, 3])
parser.add_argument("--first-seed", type=int, default=0)
parser.add_argument("--time-limit", type=float, default=120, help="seconds for each run")
arguments = parser.parse_args()

rows = []
for family, counts in FAMILIES.items():
    if arguments.families and family.__name__ not in arguments.families:
        continue
    for dimension in sorted(counts.keys() & arguments.dimensions):
        for seed in range(arguments.first_seed, arguments.first_seed + counts[dimension]):
            rows.append(trial(family, dimension, seed, arguments.time_limit))
            texts = (
                f"{k} {v:.2g}" if isinstance(v, float) else f"{k} {v}" for k, v in rows[-1].items()
            )
            print(", ".join(texts), flush=True)


def summary(name, some):
    excesses = [row["excess"] for row in some if row["converged"]] or [float("nan")]
    return {
        "problems": name,
        "runs": len(some),
        "converged": sum(row["converged"] for row in some),
        "repeated": sum(row.get("passes", 1) > 1 for row in some),
        "median error / tolerance": f"{statistics.median(excesses):.2g}",
        "worst": f"{max(excesses):.2g}",
    }


names = dict.fromkeys(row["family"] for row in rows)
table = [summary(name, [row for row in rows if row["family"] == name]) for name in names]
print_table("Problems in time", [*table, summary("all", rows)])
is_false = any(row["converged"] and not row["excess"] <= 2 for row in rows)
sys.exit(is_false or sum(row["converged"] for row in rows) < 0.9 * len(rows))
