"""From a geometry file to a coarse curved start mesh, by Gmsh."""

import math
import subprocess
import sys
import tempfile
from numbers import Integral, Real
from pathlib import Path

from mpi4py import MPI

from ..errors import InstallationError, ProblemError, printable
from ..model.domain import Domain
from ..parallel import Comm, on_root
from .geo_script import CAD_FILES, checked_script, copied
from .gmsh import read_gmsh
from .read import FilePath, spread

_HIGHEST_ORDER = 6


def mesh_geometry(
    path: FilePath,
    size: float | None = None,
    order: int | None = None,
    *,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """Mesh a `.geo`, STEP, BREP or IGES file coarsely with curved cells, and keep its groups.

    Args:
        path: The file. A `.geo` file that could run programs is refused.
        size: The longest edge. By default the mesh is as coarse as the curves allow.
        order: That of the cells, from 1 to 6. By default it is 6 in 2D and 4 in 3D.
        comm: The ranks to spread the mesh over.

    Raises:
        ProblemError: If the file is unsafe, or Gmsh cannot mesh it.
        InstallationError: If the `gmsh` package is missing.
    """
    if size is not None and not (isinstance(size, Real) and 0 < size < math.inf):
        raise ProblemError(f"size must be a positive number, not {size!r}.")
    if order is not None and not (isinstance(order, Integral) and 1 <= order <= _HIGHEST_ORDER):
        raise ProblemError(f"order must be an integer from 1 to {_HIGHEST_ORDER}, not {order!r}.")
    meshes: list[bytes] = []
    on_root(comm, lambda: meshes.append(_meshed(Path(path), size or 0, order or 0)))
    return spread(comm, path, lambda: read_gmsh(meshes[0]), curved=True)


def _meshed(path: Path, size: float, order: int) -> bytes:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        try:
            name = _prepared(path, folder)
        except ProblemError as error:
            raise ProblemError(f"Cannot use the geometry '{path}'. {error}") from None
        script = Path(__file__).with_name("mesher.py")
        done = subprocess.run(
            [sys.executable, "-P", script, name, str(size), str(order)],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if done.returncode == 0 and (folder / "mesh.msh").exists():
            return (folder / "mesh.msh").read_bytes()
    lines = done.stderr.decode(errors="replace").strip().splitlines()
    cause = printable((lines or ["it has ended without a mesh"])[-1][:300]).replace(name, path.name)
    if done.returncode == 3:
        raise InstallationError(
            f"mesh_geometry needs the gmsh package ({cause}). Install the extra [gmsh], or pip "
            "install gmsh. On Debian it needs libglu1-mesa, libgomp1, libxcursor1, libxft2 and "
            "libxinerama1."
        )
    raise ProblemError(
        f"Gmsh cannot mesh '{path}': {cause.rstrip('.')}. Open the file in Gmsh to see the place; "
        "if the geometry is sound, try a smaller size."
    )


def _prepared(path: Path, folder: Path) -> str:
    if path.suffix.lower() in CAD_FILES:
        return copied(path, folder)
    if path.suffix.lower() != ".geo":
        raise ProblemError("It is no .geo, STEP, BREP or IGES file. For a mesh, use read_mesh.")
    text = checked_script(path, folder)
    (folder / "model.geo").write_text(text, encoding="utf-8")
    return "model.geo"
