"""Helpers for tests that run on any number of ranks, and for starting such runs."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil

import ailfem_dolfinx as ailfem

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "OPENBLAS_NUM_THREADS": "1",
    # With more ranks than cores, MPICH's waiting ranks must sleep and Open MPI needs permission.
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "5",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def solve(problem, **options):
    return ailfem.solve(problem, **{"progress": False} | options)


def evolve(problem, **options):
    return ailfem.evolve(problem, **{"progress": False, "rtol": 1e-3} | options)


def halves(domain):
    regions = {"a": lambda x: x[0] <= 0.5, "b": lambda x: x[0] >= 0.5}
    return domain.named(regions=regions, boundaries={"joint": lambda x: abs(x[0] - 0.5) < 1e-9})


def rate(levels, quantity="estimator", against="work", span=10):
    """The least-squares order of decay over the last factor `span`."""
    x, y = (np.array([getattr(level, name) for level in levels]) for name in (against, quantity))
    last = (x >= x[-1] / span) | (np.arange(len(x)) >= len(x) - 2)
    if x[-1] < 4 * x[last][0]:  # a mesh's error varies by 20% by luck, which spoils a short fit
        last[max(last.argmax() - 1, 0)] = True
    return -np.polyfit(np.log(x[last]), np.log(np.abs(y[last])), 1)[0]


def on_root(task):
    """Run a task on rank 0, while the others wait."""
    return WORLD.bcast(task() if WORLD.rank == 0 else None)


def start(*arguments, ranks=1, cwd=ROOT, **variables):
    """Start Python with these arguments, on several ranks under `mpirun`."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=ENVIRONMENT | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A background job ignores Ctrl-C, and so would its children.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def kill(process):
    """End a process and its ranks at once."""
    with suppress(psutil.NoSuchProcess):
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.communicate()


def without_notices(text):
    """Notices of a wait come only on a slow machine, so no test may depend on them."""
    return re.sub(
        r"(?m)^(Compiling|Computing|Drawing|Meshing|Reading|Writing) .* \.\.\.\n", "", text
    )


def finish(process, code=0, timeout=400):
    """Wait for a process, check its exit code, and return what it printed."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        raise
    assert process.returncode == code, out[-6000:] + err[-3000:]
    return out + without_notices(err)


def run(*arguments, code=0, **options):
    return finish(start(*arguments, **options), code)


def certified(problem, monotonicity=None, caveat=None, **options):
    """Solve, and check on every level that the bound is guaranteed and not below the error.

    Where no guarantee is due, `caveat` has words from the one reason that every level has to give.
    """

    def check(level):
        certificate = level.solution.certify(monotonicity=monotonicity)
        assert certificate.guaranteed == (caveat is None), (level.index, certificate.caveats)
        assert all(caveat in reason for reason in certificate.caveats), certificate.caveats
        assert certificate.bound >= level.error

    return solve(problem, callback=check, **options)
