"""What a goal and a strong anisotropy cost for each unknown, beside a plain run on the L-shape."""

import math
import statistics
import time

import numpy as np
import ufl
from tables import print_table

import ailfem_dolfinx as ailfem

MAX_DOFS = 2e5
ANISOTROPY = 1e4


def anisotropic(angle):
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    return turn @ np.diag([1, 1 / ANISOTROPY]) @ turn.T


RUNS = {
    "plain": (1, None),
    "goal": (1, ailfem.Goal(lambda x: ufl.exp(x[0]))),
    "along an axis": (anisotropic(0), None),
    "slanted": (anisotropic(0.5), None),
}


def run(degree, diffusion, goal, max_dofs=MAX_DOFS):
    """Microseconds for each unknown, and the estimator's rate over the last three levels."""
    problem = ailfem.Problem(
        ailfem.domains.l_shape(), diffusion=diffusion, reaction=lambda u, x: u**3, source=20
    )
    start = time.perf_counter()
    result = ailfem.solve(problem, degree=degree, goal=goal, max_dofs=max_dofs, progress=False)
    cost = 1e6 * (time.perf_counter() - start) / result.dofs
    points = np.log([(level.dofs, level.estimator) for level in result.levels[-3:]])
    return cost, -np.polyfit(*points.T, 1)[0]


def compare(repeats):
    """Medians, in turns, after small runs that compile."""
    rows = []
    for degree in (2, 4):
        for arguments in RUNS.values():
            run(degree, *arguments, max_dofs=5000)
        turns = [
            {name: run(degree, *given) for name, given in RUNS.items()} for _ in range(repeats)
        ]
        costs = {name: statistics.median(turn[name][0] for turn in turns) for name in RUNS}
        plain = costs.pop("plain")
        rows.append(
            {"degree": degree, "plain, microseconds": f"{plain:.1f}"}
            | {name: f"{cost / plain:.2f}" for name, cost in costs.items()}
            | {"the goal's rate": f"{turns[0]['goal'][1]:.2f}"}
        )
    print_table("Time for each unknown, over that of the plain run", rows)


def by_size(repeats):
    """The anisotropy along an axis at several sizes, since only some end on a checked level."""
    rows = []
    for degree in (2, 4):
        row = {"degree": degree}
        for max_dofs in (5000, 1e5, 1.5e5, 2e5, 3e5):
            names = ("along an axis", "plain")
            turns = [[run(degree, *RUNS[n], max_dofs)[0] for n in names] for _ in range(repeats)]
            ours, plain = np.median(turns, axis=0)
            if max_dofs > 5000:  # the small runs compile
                row[f"{max_dofs:,.0f}"] = f"{ours / plain:.1f}"
        rows.append(row)
    print_table("Time for each unknown, over that of the plain run", rows)
