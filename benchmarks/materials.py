"""The magnetic core demo with its material as a formula, and as a B-H curve of 50 points."""

import runpy
import statistics
import time

import numpy as np
import ufl
from launch import HERE
from tables import print_table

import ailfem_dolfinx as ailfem

DEMO = runpy.run_path(HERE.parent / "demos" / "magnetic_core.py")
formula = DEMO["reluctivity"]


def sweep(law):
    """The seconds, and the last flux density in the right leg."""
    start = time.perf_counter()
    *_, (_, _, tesla) = DEMO["sweep"](law)
    return time.perf_counter() - start, tesla


def compare(repeats):
    """Median seconds, in turns, after a run of each that compiles."""
    tesla = np.linspace(0, 3, 50)
    field = ailfem.table(tesla, tesla * formula(tesla**2, None), beyond="linear")

    def curve(t, x):
        flux_density = ufl.sqrt(t + 1e-12)
        return field(flux_density) / flux_density

    runs = [[sweep(law) for law in (formula, curve)] for _ in range(repeats + 1)][1:]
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
