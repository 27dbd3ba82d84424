"""Checks that a usable DOLFINx is installed."""

from .errors import InstallationError

_REMEDY = (
    "Install this package with its extra, pip install '.[dolfinx]' in the checkout (Linux x86-64, "
    "Python 3.12 or newer), or activate a conda or Spack environment with a real-valued "
    "DOLFINx 0.11."
)


def require_dolfinx() -> None:
    """Import MPI, PETSc and DOLFINx in the order that they need, and check their build."""
    try:
        from mpi4py import MPI  # noqa: F401

        import dolfinx
        import numpy as np
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise InstallationError(f"DOLFINx could not be loaded ({error}). {_REMEDY}") from None
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        raise InstallationError(
            f"PETSc is built for {scalar} numbers, but real double precision is needed. {_REMEDY}"
        )
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
        raise InstallationError(f"DOLFINx {dolfinx.__version__} is too old. {_REMEDY}")
