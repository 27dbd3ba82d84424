"""A fixed mesh and a fixed step in NGSolve, with one factorisation for the whole run.

It takes a list of jobs as JSON, and prints a line of JSON for each. The methods are BDF of order 2
to 4 with an extrapolated reaction, and an ESDIRK of order 4 with the reaction from the last stages.
"""

import json
import math
import sys
import time

import numpy as np
from in_time_cases import BIOT, ESDIRK, PLATE_TIMES, plate, spot, spot_places
from netgen.geom2d import unit_square
from ngsolve import (
    H1,
    BilinearForm,
    GridFunction,
    LinearForm,
    Mesh,
    Parameter,
    cos,
    ds,
    dx,
    exp,
    grad,
    sin,
    x,
    y,
)

# By order: the weight of the new value, those of the earlier ones, and those that extrapolate.
BDF = {
    1: (1, [1], [1]),
    2: (3 / 2, [2, -1 / 2], [2, -1]),
    3: (11 / 6, [3, -3 / 2, 1 / 3], [3, -3, 1]),
    4: (25 / 12, [4, -3, 4 / 3, -1 / 4], [4, -6, 4, -1]),
}


class Run:
    def __init__(self, problem, degree, size, steps, method):
        self.mesh = Mesh(unit_square.GenerateMesh(maxh=size))
        self.is_spot = problem == "spot"
        space = H1(self.mesh, order=degree, dirichlet=".*" if self.is_spot else "")
        u, v = space.TnT()
        self.u = GridFunction(space)
        self.clock = Parameter(0)
        self.length = (1 if self.is_spot else PLATE_TIMES[-1]) / steps
        self.mass = BilinearForm(u * v * dx, symmetric=True).Assemble().mat
        if self.is_spot:
            stiff = 0.01 * grad(u) * grad(v) * dx
            self.exact, source = spot(x, y, self.clock, sin, cos, exp)
            self.load = LinearForm((source - self.u * self.u * self.u).Compile() * v * dx)
            self.u.Set(self.exact)
        else:
            stiff = grad(u) * grad(v) * dx + 2 * BIOT * u * v * ds
            self.u.Set(1)
        self.stiffness = BilinearForm(stiff, symmetric=True).Assemble().mat
        self.rate = (4 if method == "esdirk" else BDF[method][0]) / self.length
        matrix = self.mass.CreateMatrix()
        matrix.AsVector().data = self.rate * self.mass.AsVector() + self.stiffness.AsVector()
        self.inverse = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        self.values = self.u.vec.FV().NumPy()
        self.work = self.u.vec.CreateVector()
        self.rhs = self.u.vec.CreateVector()

    def times(self, matrix, values):
        self.work.FV().NumPy()[:] = values
        self.rhs.data = matrix * self.work
        return self.rhs.FV().NumPy().copy()

    def loads(self, moment, guess):
        if not self.is_spot:
            return 0
        self.clock.Set(moment)
        self.values[:] = guess
        return self.load.Assemble().vec.FV().NumPy()

    def esdirk(self, steps):
        u = self.values.copy()
        change = self.loads(0, u) - self.times(self.stiffness, u)
        recent = [(0, u)]
        for step in range(steps):
            content = self.rate * self.times(self.mass, u)
            changes = [change]
            for row in ESDIRK:
                moment = (step + sum(row) + 0.25) * self.length
                history = content + 4 * sum(w * k for w, k in zip(row, changes, strict=True))
                guess = sum(
                    values * math.prod((moment - s) / (t - s) for s, _ in recent if s != t)
                    for t, values in recent
                )
                u = self.times(self.inverse, history + self.loads(moment, guess))
                changes.append(self.rate * self.times(self.mass, u) - history)
                recent = [*recent, (moment, u)][-3:]
            change = changes[-1]
            yield u

    def bdf(self, steps, order):
        """It gets its first values for nothing, from the exact solution."""
        earlier = []
        for back in range(order):
            self.clock.Set(-back * self.length)
            self.u.Set(self.exact)
            earlier.append(self.values.copy())
        _, weights, extrapolation = BDF[order]
        for step in range(steps):
            history = self.times(self.mass, np.dot(weights, earlier) / self.length)
            load = self.loads((step + 1) * self.length, np.dot(extrapolation, earlier))
            earlier = [self.times(self.inverse, history + load), *earlier[:-1]]
            yield earlier[0]

    def error(self, values, moment):
        self.values[:] = values
        points = spot_places() if self.is_spot else np.reshape(np.mgrid[0:1:41j, 0:1:41j], (2, -1))
        found = self.u(self.mesh(*points)).ravel()
        exact = (
            spot(*points, 1, np.sin, np.cos, np.exp)[0] if self.is_spot else plate(*points, moment)
        )
        return float(np.abs(found - exact).max())


def row_of(job):
    began = time.perf_counter()
    run = Run(**job)
    steps = job["steps"]
    marching = run.esdirk(steps) if job["method"] == "esdirk" else run.bdf(steps, job["method"])
    every = steps if run.is_spot else steps // len(PLATE_TIMES)
    kept = [(u, n * run.length) for n, u in enumerate(marching, 1) if n % every == 0]
    seconds = time.perf_counter() - began
    error = max(run.error(*pair) for pair in kept)
    return job | {"seconds": seconds, "dofs": len(run.values), "error": error}


for job in json.loads(sys.argv[1]):
    print(json.dumps(row_of(job)), flush=True)
