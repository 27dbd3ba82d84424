"""Checks that a usable DOLFINx is installed."""

import gc
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from .errors import AilfemWarning, InstallationError

_TESTED, _OLDEST_PETSC = (0, 11), (3, 23)
# Python freezes a few hundred objects by itself. More are the user's, and have to stay frozen.
_FROZEN_BY_PYTHON = 2000
_REMEDY = (
    "Install this package with its extra, pip install '.[dolfinx]' in the checkout (Linux x86-64, "
    "Python 3.12 or newer), or activate a conda or Spack environment with a real-valued "
    "DOLFINx 0.11."
)


@contextmanager
def loading() -> Iterator[None]:
    """Pause the garbage collector, which would search the new modules again and again in vain."""
    was_enabled, modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules and gc.get_freeze_count() < _FROZEN_BY_PYTHON:
            gc.freeze()  # with the next line, this counts them as old without a search
            gc.unfreeze()
        if was_enabled:
            gc.enable()


@cache
def require_dolfinx() -> None:
    """Import MPI, PETSc and DOLFINx in the order that they need, and check their build."""
    try:
        from mpi4py import MPI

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
    version = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
    if version < _TESTED:
        raise InstallationError(f"DOLFINx {dolfinx.__version__} is too old. {_REMEDY}")
    if PETSc.Sys.getVersion() < _OLDEST_PETSC:
        raise InstallationError(f"PETSc is older than 3.23. {_REMEDY}")
    if version > _TESTED and MPI.COMM_WORLD.rank == 0:
        warnings.warn(
            f"DOLFINx {dolfinx.__version__} is newer than the tested 0.11, and this package uses "
            "parts of it that may have changed. Run the tests before you rely on the results.",
            AilfemWarning,
            stacklevel=3,
        )
