"""Memory, communicators, the form cache and start-up."""

import pytest
from support import finish, run, start

SET_UP = """
import ailfem_dolfinx as ailfem

def solve(number, **options):
    data = {"diffusion": 1 + number, "reaction": lambda u, x: number * u**3, "source": 20}
    problem = ailfem.Problem(ailfem.domains.l_shape(), **data)
    return ailfem.solve(problem, progress=False, **options)
"""
MANY_SOLVES = """
import gc
from mpi4py import MPI
import psutil

def resources():
    gc.collect()
    spare = []
    try:  # MPICH has about 2000 communicators to give
        while len(spare) < 3000:
            spare.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in spare:
        comm.Free()
    return psutil.Process().memory_info().rss, len(spare)

for count in range(220):
    if count == 20:
        before = resources()
    solve(1 + count / 100, max_dofs=2500 if count % 4 == 0 else 50)
after = resources()
assert after[0] - before[0] < 10e6 and after[1] >= before[1], (before, after)
print("no leak")
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_200_solves_leak_nothing(ranks):
    assert run("-m", "mpi4py", "-c", SET_UP + MANY_SOLVES, ranks=ranks).count("no leak") == ranks


def test_two_jobs_share_an_empty_cache_and_new_numbers_compile_nothing(tmp_path):
    def job(number, ranks):
        script = SET_UP + f"print(solve({number}, max_dofs=50).energy)"
        return start("-c", script, ranks=ranks, AILFEM_CACHE_DIR=str(tmp_path))

    for process in [job(2, 1), job(2, 2)]:
        finish(process)
    kernels = sorted(tmp_path.iterdir())
    assert kernels and not any(path.name.startswith("building") for path in kernels)
    finish(job(3.5, 1))
    assert sorted(tmp_path.iterdir()) == kernels


def test_solving_loads_no_plotting():
    script = SET_UP + "solve(1, max_dofs=50); import sys; print(*sys.modules)"
    assert not {"matplotlib", "pyvista", "vtkmodules", "meshio", "rich"} & set(
        run("-c", script).split()
    )
