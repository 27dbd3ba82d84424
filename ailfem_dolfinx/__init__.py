"""Cost-optimal adaptive FEM for semilinear elliptic PDEs on FEniCSx.

Only the names in `__all__` are public. Those that need DOLFINx load on first use, so that the
command can print its help, or say what to install, without it.
"""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import AilfemError, AilfemWarning, ConvergenceError, InstallationError, ProblemError

# DOLFINx's wheel finds MPI's library only once mpi4py has loaded it.
with suppress(ImportError, RuntimeError):
    from mpi4py import MPI as _MPI  # noqa: F401

if TYPE_CHECKING:
    from . import domains
    from .adaptive.records import Level, Step
    from .analysis.certificate import Certificate
    from .analysis.solution import Solution
    from .api import iterate, solve
    from .loading import load
    from .model.domain import Domain
    from .model.point_source import point_source
    from .model.problem import Goal, Problem
    from .model.table import table
    from .reading.geometry import mesh_geometry
    from .reading.read import read_mesh
    from .result import Result

_HOMES = {
    "Certificate": "analysis.certificate",
    "Domain": "model.domain",
    "Goal": "model.problem",
    "Level": "adaptive.records",
    "Problem": "model.problem",
    "Result": "result",
    "Solution": "analysis.solution",
    "Step": "adaptive.records",
    "iterate": "api",
    "load": "loading",
    "mesh_geometry": "reading.geometry",
    "point_source": "model.point_source",
    "read_mesh": "reading.read",
    "solve": "api",
    "table": "model.table",
}

__version__ = "0.1.0"
__all__ = [
    "AilfemError",
    "AilfemWarning",
    "Certificate",
    "ConvergenceError",
    "Domain",
    "Goal",
    "InstallationError",
    "Level",
    "Problem",
    "ProblemError",
    "Result",
    "Solution",
    "Step",
    "domains",
    "iterate",
    "load",
    "mesh_geometry",
    "point_source",
    "read_mesh",
    "solve",
    "table",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    environment = import_module("._environment", __name__)
    with environment.loading():
        environment.require_dolfinx()
        if name == "domains":
            return import_module(".domains", __name__)
        globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
