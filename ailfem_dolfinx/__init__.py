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
    from ._public import (
        Certificate,
        Domain,
        Goal,
        Level,
        Problem,
        Result,
        Solution,
        Step,
        iterate,
        load,
        mesh_geometry,
        point_source,
        read_mesh,
        solve,
        table,
    )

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
    import_module("._environment", __name__).require_dolfinx()
    if name == "domains":
        return import_module(".domains", __name__)
    globals()[name] = getattr(import_module("._public", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
