"""`degree="auto"` beside our best fixed degree, the adaptive peers at theirs, and the expert."""

import math
import statistics
from functools import partial

from launch import FICHERA, L_SHAPE, STIFF, launch
from tables import print_table

# The error to reach, and the fixed degrees to try. These were set before any was measured.
RACES = [
    (L_SHAPE, 1e-4, (4, 5, 6)),
    (L_SHAPE, 3e-5, (4, 5, 6)),
    (STIFF, 0.015, (3, 4, 5)),
    (FICHERA, 0.06, (3, 4)),
]
# A peer is cut off at this many times our time.
PATIENCE = 5


def seconds(solver, case, error, **setting):
    return case.at_error(launch(solver, case, energy=case.energy + error**2 / 2, **setting), error)


def own(case, error, degree):
    """Our setting, with the `tol` that matches the error."""
    rough = {"tol": 3 * error} if degree == "auto" else {}
    levels = launch("ailfem", case, degree, energy=case.energy + error**2 / 2, **rough)
    return {"degree": degree, "tol": 0.99 * case.at_error(levels, error, "estimator")}


def race(case, error, degrees, repeats):
    timed = partial(seconds, case=case, error=error)
    runs = {"auto": partial(timed, "ailfem", **own(case, error, "auto"))}
    limit, notes = PATIENCE * runs["auto"](), {}
    solvers = (
        {"ngsolve": "bddc", "tuned": "icc"}
        if case is FICHERA
        else dict.fromkeys(["ngsolve", "tuned"], "cholesky")
    )
    choices = {"ailfem": [own(case, error, degree) for degree in degrees]}
    for peer, linear in solvers.items():
        choices[peer] = [
            {"degree": p, "linear": linear, "theta": 0.7, "max_seconds": limit} for p in degrees
        ]
    for solver, settings in choices.items():
        trials = [timed(solver, **setting) for setting in settings]
        if math.isfinite(min(trials)):
            best = settings[trials.index(min(trials))]
            runs[solver], notes[solver] = (
                partial(timed, solver, **best),
                f", degree {best['degree']}",
            )
    if case is not STIFF:
        runs["expert"] = partial(timed, "expert", degree=0)
    rounds = [[run() for run in runs.values()] for _ in range(repeats)]
    times = dict(zip(runs, map(statistics.median, zip(*rounds, strict=True)), strict=True))
    titles = {
        "ailfem": "best fixed",
        "ngsolve": "NGSolve",
        "tuned": "tuned DOLFINx",
        "expert": "expert",
    }
    row = {"race": f"{case.title}, to {error:g}", "auto": f"{times['auto']:.2f} s"}
    for name, title in titles.items():
        missing = "" if name == "expert" else f"over {PATIENCE}"
        row[title] = (
            f"{times[name] / times['auto']:.2f}{notes.get(name, '')}" if name in times else missing
        )
    return row


def compare(repeats, races=RACES):
    """Medians, in turns."""
    print_table("Time over that of auto", [race(*entry, repeats) for entry in races])
