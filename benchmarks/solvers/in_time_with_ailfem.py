"""The races in time with `evolve`. It takes jobs and prints rows as the peer does."""

import json
import sys
import time

import numpy as np
import ufl
from in_time_cases import BIOT, PLATE_TIMES, plate, spot, spot_places

import ailfem_dolfinx as ailfem


def moving(x, moment):
    return spot(x[0], x[1], moment, ufl.sin, ufl.cos, ufl.exp)


def row_of(job):
    options = {name: job[name] for name in ("rtol", "degree") if name in job}
    began = time.perf_counter()
    if job["problem"] == "spot":
        data = {"diffusion": 0.01, "reaction": lambda u, x: u**3}
        data["source"] = lambda x: moving(x, ailfem.time)[1]
        options |= {"initial": lambda x: moving(x, 0)[0], "times": [1]}
    else:
        data = {"robin": lambda u, x: 2 * BIOT * u}
        options |= {"initial": 1, "times": PLATE_TIMES}
    problem = ailfem.Problem(ailfem.domains.unit_square(), capacity=1, **data)
    run = ailfem.evolve(problem, progress=False, **options)
    seconds = time.perf_counter() - began
    if job["problem"] == "spot":
        points = spot_places()
        errors = [run.last.evaluate(points.T) - spot(*points, 1, np.sin, np.cos, np.exp)[0]]
    else:
        points = np.reshape(np.mgrid[0:1:41j, 0:1:41j], (2, -1))
        errors = [found.evaluate(points.T) - plate(*points, found.time) for found in run.solutions]
    row = {"seconds": seconds, "dofs": run.last.dofs, "steps": run.steps, "passes": run.passes}
    return job | row | {"error": float(np.abs(errors).max())}


for job in json.loads(sys.argv[1]):
    print(json.dumps(row_of(job)), flush=True)
