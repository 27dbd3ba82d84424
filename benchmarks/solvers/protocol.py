"""What the benchmark tells a solver, and what the solver answers: a line of JSON for each level."""

import json
import resource
import sys
from dataclasses import dataclass


@dataclass(frozen=True)
class Job:
    """One adaptive run. It ends between `lowest` and `energy`, at `max_dofs` or `max_seconds`."""

    domain: str
    reaction: str
    source: float
    degree: int | str
    linear: str = ""
    theta: float | None = None
    energy: float = -1e300
    lowest: float = -1e300
    tol: float | None = None
    max_dofs: float | None = None
    max_seconds: float = 1e300
    search: bool = False
    certify: bool = False
    whole: bool = False

    def report(self, row):
        """Print a level, and say whether it is the last."""
        print(json.dumps({"peak_bytes": peak_bytes()} | row), flush=True)
        return self.is_done(row)

    def is_done(self, row):
        over_budget = row["dofs"] >= (self.max_dofs or 1e300) or row["seconds"] > self.max_seconds
        return over_budget or self.lowest <= row["energy"] <= self.energy


def given_job():
    return Job(**json.loads(sys.argv[1]))


def peak_bytes():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def doerfler(squares, theta):
    """The peers' marking: the fewest cells with the share `theta` of the estimator."""
    order = squares.argsort()[::-1]
    running = squares[order].cumsum()
    return order[: running.searchsorted(theta * running[-1]) + 1]


def newton_damping(largest_change):
    """The peers' damping, and whether to go on. It needs no energy; fine levels take one step."""
    return min(1.0, 2.0 / max(largest_change, 1e-300)), largest_change > 0.5
