"""Cost-optimal adaptive FEM for semilinear elliptic PDEs on FEniCSx.

Only the names in `__all__` are public. Those that need DOLFINx load on first use, so that the
command can print its help, or say what to install, without it.
"""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .base.errors import (
    AilfemError,
    AilfemWarning,
    ConvergenceError,
    InstallationError,
    ProblemError,
)

# DOLFINx's wheel finds MPI's library only once mpi4py has loaded it.
with suppress(ImportError, RuntimeError):
    from mpi4py import MPI as _MPI  # noqa: F401

if TYPE_CHECKING:
    from . import domains, quantities
    from .api import iterate, load, solve
    from .bound.certificate import Certificate
    from .io.cad.mesh_geometry import mesh_geometry
    from .io.readers.read import read_mesh
    from .mesh.domain import Domain
    from .problem.clock import time
    from .problem.point_source import point_source
    from .problem.problem import Goal, Problem
    from .problem.table import table
    from .result.records import Level, Step
    from .result.result import Result
    from .result.solution import Solution
    from .transient.api import evolve
    from .transient.evolution import Evolution

_HOMES = {
    "Certificate": "bound.certificate",
    "Domain": "mesh.domain",
    "Evolution": "transient.evolution",
    "Goal": "problem.problem",
    "Level": "result.records",
    "Problem": "problem.problem",
    "Result": "result.result",
    "Solution": "result.solution",
    "Step": "result.records",
    "evolve": "transient.api",
    "iterate": "api",
    "load": "api",
    "mesh_geometry": "io.cad.mesh_geometry",
    "point_source": "problem.point_source",
    "read_mesh": "io.readers.read",
    "solve": "api",
    "table": "problem.table",
    "time": "problem.clock",
}

__version__ = "0.1.0"
__all__ = [
    "AilfemError",
    "AilfemWarning",
    "Certificate",
    "ConvergenceError",
    "Domain",
    "Evolution",
    "Goal",
    "InstallationError",
    "Level",
    "Problem",
    "ProblemError",
    "Result",
    "Solution",
    "Step",
    "domains",
    "evolve",
    "iterate",
    "load",
    "mesh_geometry",
    "point_source",
    "quantities",
    "read_mesh",
    "solve",
    "table",
    "time",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    environment = import_module(".base.environment", __name__)
    with environment.loading():
        environment.require_dolfinx()
        if name in ("domains", "quantities"):
            return import_module(f".{name}", __name__)
        globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
