"""Reads a mesh file on rank 0, and spreads it over the ranks."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..errors import ProblemError
from ..model.domain import Domain
from ..model.meshing import distributed_domain
from ..parallel import Comm, shared_errors, warn
from .contents import Contents
from .gmsh import read_gmsh
from .tagging import TaggedMesh, tagged_mesh


def read_mesh(path: str | os.PathLike[str], *, comm: Comm = MPI.COMM_WORLD) -> Domain:
    """Read a mesh of intervals, triangles or tetrahedra, with its groups and their names.

    Args:
        path: A Gmsh file (2.2 or 4.1), an XDMF file, or any other that meshio reads.
        comm: The ranks to spread it over.

    Raises:
        ProblemError: If the file is missing or damaged, or its mesh is unsuitable.
    """
    blank = np.zeros(0)
    with shared_errors(comm):
        mesh = _read(Path(path)) if comm.rank == 0 else TaggedMesh((blank,) * 4, {}, [])
    names, warnings = comm.bcast((mesh.names, mesh.warnings))
    for warning in warnings:
        warn(comm, f"The mesh '{path}' {warning}")
    return distributed_domain(comm, *mesh.arrays, **names)


def _read(path: Path) -> TaggedMesh:
    try:
        return tagged_mesh(_contents(path))
    except ProblemError as error:
        raise ProblemError(f"Cannot use the mesh '{path}'. {error}") from None
    except Exception as error:  # other people's parsers fail in many ways
        cause = str(error).strip().rstrip(".")[:200] or type(error).__name__
        raise ProblemError(
            f"Cannot read the mesh '{path}': {cause}. It may be truncated or damaged; save it "
            "again, for instance in Gmsh's format 4.1."
        ) from None


def _contents(path: Path) -> Contents:
    try:
        with open(path, "rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise ProblemError(f"{error.strerror}. Check the path.") from None
    if not head.strip():
        raise ProblemError("The file is empty. Save the mesh again.")
    if b"$MeshFormat" in head.replace(b"\0", b""):
        return read_gmsh(path.read_bytes())
    # These load slowly, and most meshes come from Gmsh.
    from .others import read_with_meshio
    from .xdmf import read_xdmf

    is_xdmf = path.suffix.lower() in (".xdmf", ".xmf")
    return (read_xdmf(path) if is_xdmf else None) or read_with_meshio(path)
