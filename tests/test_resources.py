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


def test_solving_loads_no_plotting_and_no_scipy():
    script = SET_UP + "solve(1, max_dofs=50); import sys; print(*sys.modules)"
    assert not {"matplotlib", "pyvista", "vtkmodules", "meshio", "rich", "scipy"} & set(
        run("-c", script).split()
    )


SWEEP = """
import numpy as np

taken = [MPI.COMM_SELF.Dup() for _ in range(1600)]  # so that they run short sooner
kept = [solve(1 + count / 100, max_dofs=1) for count in range(60)]
first = kept[0]
assert resources()[1] > 280
assert np.isclose(first.flux("top"), solve(1, max_dofs=1).flux("top"))
assert first.certify().bound > 0 and first.evaluate([-0.5, 0.5]) > kept[1].evaluate([-0.5, 0.5])
assert solve(2, max_dofs=100, initial=kept[2]).dofs >= 100
if MPI.COMM_WORLD.rank == 0:
    assert kept[-1].u.x.array.size and first.indicators.size
try:
    domains = [ailfem.domains.l_shape() for _ in range(1500)]
except ailfem.AilfemError as error:
    print(error)
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_kept_results_hold_few_communicators_and_running_out_is_an_error(ranks):
    script = SET_UP + MANY_SOLVES.partition("for count")[0] + SWEEP
    assert run("-m", "mpi4py", "-c", script, ranks=ranks).count("run out of comm") == ranks


FAILING_CALLBACK = """
import sys
from mpi4py import MPI

def callback(level):
    if MPI.COMM_WORLD.rank == 1:
        {}
    {}

solve(1, callback=callback)
"""


@pytest.mark.parametrize(
    ("failure", "then", "code", "cause"),
    [
        ("sys.exit(7)", "pass", 7, ""),
        ("1 / 0", "level.solution.evaluate([0, 0.5])", 1, "ZeroDivisionError"),
    ],
)
def test_callback_that_fails_on_one_rank_ends_the_job(failure, then, code, cause):
    script = SET_UP + FAILING_CALLBACK.format(failure, then)
    assert cause in finish(start("-c", script, ranks=2), code, timeout=100)


def test_certificate_without_memory_is_an_error():
    script = """
import resource, psutil
result = solve(1, max_dofs=1000)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**7, -1))
try:
    result.certify()
except ailfem.AilfemError as error:
    print(error)
"""
    assert "certificate needs about" in run("-c", SET_UP + script)


def test_import_order_and_the_users_ffcx_options_do_not_matter(tmp_path):
    (tmp_path / "ffcx_options.json").write_text('{"part": "diagonal", "epsilon": 0.1}')
    script = (
        "import ailfem_dolfinx, dolfinx" + SET_UP + "print(solve(1, max_dofs=50).levels[0].steps)"
    )
    assert int(run("-c", script, cwd=tmp_path, AILFEM_CACHE_DIR=str(tmp_path / "cache"))) < 10


def test_newer_dolfinx_gets_a_warning():
    script = "import ailfem_dolfinx as a, dolfinx; dolfinx.__version__ = '0.12.0'; a.solve"
    assert "newer than the tested" in run("-c", script)


@pytest.mark.parametrize("freezes", [False, True])
def test_loading_leaves_the_collector_no_new_objects_and_the_users_frozen(freezes):
    script = (
        f"import gc; {'gc.freeze()' * freezes or 'pass'}; import ailfem_dolfinx; "
        "frozen = gc.get_freeze_count(); ailfem_dolfinx.solve; gc.disable(); "
        "print(len(gc.get_objects(0) + gc.get_objects(1)), gc.get_freeze_count() / max(frozen, 1))"
    )
    young, kept = map(float, run("-c", script).split())
    assert kept > 0.9 if freezes else young < 2000
