"""The magnetic core demo with its material as a formula, and as a B-H curve of 50 points."""

import statistics
import time

import numpy as np
import ufl
from launch import HERE
from scipy.constants import mu_0
from tables import print_table

import ailfem_dolfinx as ailfem


def formula(t, x=None):
    return 1 / 2000 + (1 - 1 / 2000) * t**4 / (t**4 + 20_000)


def sweep(domain, reluctivity):
    """The seconds, and the last flux density in the right leg."""
    start, result = time.perf_counter(), None
    for ampere_turns in (30, 100, 300, 1000, 3000):
        density = ampere_turns / (0.01 * 0.04)
        problem = ailfem.Problem(
            domain,
            diffusion=1 / mu_0,
            mu={"iron": reluctivity},
            source={"coil_in": density, "coil_out": -density},
        )
        result = ailfem.solve(problem, rtol=3e-2, initial=result, progress=False)
    inside, outside = result.evaluate([[0.03, 0], [0.05, 0]])
    return time.perf_counter() - start, (inside - outside) / 0.02


def compare(repeats):
    """Median seconds, in turns, after a run of each that compiles."""
    domain = ailfem.read_mesh(HERE.parent / "demos" / "meshes" / "core.msh")
    tesla = np.linspace(0, 3, 50)
    field = ailfem.table(tesla, tesla * formula(tesla**2), beyond="linear")

    def curve(t, x):
        flux_density = ufl.sqrt(t + 1e-12)
        return field(flux_density) / flux_density

    runs = [[sweep(domain, law) for law in (formula, curve)] for _ in range(repeats + 1)][1:]
    seconds = [statistics.median(run[i][0] for run in runs) for i in (0, 1)]
    rows = [
        {
            "material": name,
            "seconds": f"{s:.2f}",
            "ratio": f"{s / seconds[0]:.2f}",
            "tesla": f"{b:.4f}",
        }
        for name, s, (_, b) in zip(("formula", "B-H curve"), seconds, runs[0], strict=True)
    ]
    print_table("The magnetic core", rows)
