"""This package, through its public interface."""

import ctypes
import json
import time

from mpi4py import MPI

import dolfinx
import ufl
from protocol import given_job, peak_bytes

import ailfem_dolfinx as ailfem

PHASES = ["DOLFINx refine", "DOLFINx entities", "transfer", "rebalance"]
PHASES += ["matrix", "linear solver", "residual", "energy", "estimator", "data check"]


def phase_seconds():
    def seconds(name):
        try:
            return dolfinx.common.timing(f"ailfem: {name}")[1].total_seconds()
        except RuntimeError:  # it has not run yet
            return 0.0

    return {name: seconds(name) for name in PHASES}


def mpi_calls():
    """This rank's calls since the last time, if count_mpi.c is preloaded."""
    try:
        counts = (ctypes.c_long * 3).in_dll(ctypes.CDLL(None), "ailfem_counts")
    except ValueError:
        return [0, 0, 0]
    found, counts[:] = counts[:], [0, 0, 0]
    return found


def stated(job):
    domain = getattr(ailfem.domains, job.domain)()
    if job.reaction != "experiment 1":
        reaction = {"cubic": lambda u, x: u**3, "sinh": lambda u, x: ufl.sinh(u)}[job.reaction]
        return ailfem.Problem(domain, reaction=reaction, source=job.source)

    def source(x):
        exact = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        return 2 * ufl.pi**2 * exact + exact**3 + ufl.sin(exact)

    return ailfem.Problem(domain, reaction=lambda u, x: u**3 + ufl.sin(u), source=source)


job, comm = given_job(), MPI.COMM_WORLD
problem = stated(job)
warm_up = ailfem.solve(problem, degree=job.degree, max_dofs=100, progress=False)
if job.certify:
    warm_up.certify()  # like the solve, it loads the compiled forms

before = phase_seconds()
options = {name: getattr(job, name) for name in ("degree", "theta", "tol", "max_dofs")}
for level in ailfem.iterate(problem, **options):
    row = {
        name: getattr(level, name) for name in ("dofs", "seconds", "energy", "estimator", "steps")
    }
    row["mpi_calls"] = [comm.allreduce(calls, MPI.MAX) for calls in mpi_calls()]
    row["linear_iterations"], row["cells"] = level.linear_iterations, level.cells
    row["phases"] = {name: now - before[name] for name, now in phase_seconds().items()}
    row["imbalance"] = (
        comm.allreduce(len(level.solution.indicators), MPI.MAX) * comm.size / level.cells
    )
    row["peak_bytes"] = comm.allreduce(peak_bytes())
    if job.certify and job.is_done(row):
        start = time.perf_counter()
        level.solution.certify()
        row["certificate_seconds"] = time.perf_counter() - start
    if comm.rank == 0:
        print(json.dumps(row), flush=True)
    if job.is_done(row):
        break
