"""How many cells the next level may have before memory runs out."""

import math
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from ..discrete.setup import Setup
from ..parallel import Comm, largest

# The peak of a level, in bytes: for each cell by dimension, and for each entry of its matrix.
_PER_CELL, _PER_ENTRY = {1: 700, 2: 600, 3: 900}, 16
_USABLE_SHARE = 0.7
_CGROUPS = [
    ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    (
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
]


class MemoryGuard:
    """Watches the machine's free memory, the control group's and process's limits, and the user's.

    Args:
        setup: The problem.
        max_memory: The user's limit in bytes, for each rank.
    """

    def __init__(self, setup: Setup, max_memory: float | None) -> None:
        equation, degree = setup.equation, setup.forms.degree
        self._comm: Comm = equation.comm
        self._limit = max_memory or math.inf
        name = MPI.Get_processor_name()
        self._ranks_here = self._comm.allgather(name).count(name)
        unknowns = math.comb(degree + equation.dimension, degree) * equation.components
        matrices = (1 if equation.has_energy else 2) * (2 if equation.goal else 1)
        self._per_cell = _PER_CELL[equation.dimension] + _PER_ENTRY * matrices * unknowns**2

    def affordable_cells(self) -> float:
        """The size of a mesh that fits beside what is held now."""
        process = psutil.Process().memory_info()
        shared = min(psutil.virtual_memory().available, _free_in_control_group())
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        free = min(
            shared / self._ranks_here,
            self._limit - process.rss,
            math.inf if address_space == resource.RLIM_INFINITY else address_space - process.vms,
        )
        return -largest(self._comm, -free) * _USABLE_SHARE * self._comm.size / self._per_cell


def _free_in_control_group() -> float:
    """Containers and batch systems set their limit on the process's group or on one above it."""
    groups, free = [Path("/")], math.inf
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            if controller in ("", "memory"):
                groups += [Path(name), *Path(name).parents]
    for root, limit, usage, reclaimable in _CGROUPS:
        for group in set(groups):
            with suppress(OSError, ValueError):  # absent, or "max"
                folder = Path(f"{root}{group}")
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                statistics = (folder / "memory.stat").read_text().split()
                free = min(free, room + int(statistics[statistics.index(reclaimable) + 1]))
    return free
