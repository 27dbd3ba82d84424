"""Pictures of mesh and solution. Rank 0 collects the cells, and a process of its own draws them.

VTK aborts where it finds no OpenGL, and that must not take a finished run with it.
"""

import io
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import basix
import numpy as np
from dolfinx import fem
from scipy.spatial import Delaunay

from .. import simplex
from ..discrete.grid import Grid, cell_values, degree_of
from ..errors import AilfemError
from ..parallel import Array, global_numbers, on_root
from .folder import write_whole

# Cells are subdivided to show a high degree, as long as that gives no more than this many pieces.
_MOST_PIECES = 400_000


def draw(grid: Grid, u: fem.Function, paths: Mapping[str, str | os.PathLike[str]]) -> None:
    """Write the pictures `mesh` and `solution`, or one of them, to their paths."""
    dimension, degree = grid.dimension, degree_of(u)
    affordable = int((_MOST_PIECES / grid.global_cell_count) ** (1 / dimension))
    places, pieces = _subdivision(dimension, max(1, min(affordable, 2 * degree - 1)))
    local = {
        "corners": grid.corners(),
        "vertices": global_numbers(grid.vertices.index_map)[grid.vertices.list],
        "values": (simplex.basis_values(degree, places) @ cell_values(u)).astype(np.float64),
    }
    shares = {name: grid.comm.gather(array) for name, array in local.items()}

    def render() -> None:
        arrays = {name: np.concatenate(share or []) for name, share in shares.items()}
        _render(arrays | {"places": simplex.barycentric(places), "pieces": pieces}, paths)

    on_root(grid.comm, render)


def _subdivision(dimension: int, parts: int) -> tuple[Array, Array]:
    """Reference points, and the simplices between them."""
    cell = simplex.cell_type(dimension)
    points = np.asarray(basix.create_lattice(cell, parts, basix.LatticeType.equispaced, True))
    if dimension == 1:
        return points, np.column_stack([np.arange(parts), np.arange(1, parts + 1)])
    if parts == 1:
        return points, np.arange(dimension + 1)[None]
    pieces = Delaunay(points).simplices
    return points, pieces[simplex.volumes(points[pieces]) > 1e-9]


def _render(arrays: dict[str, Array], paths: Mapping[str, str | os.PathLike[str]]) -> None:
    """The child gets its data and returns its pictures through pipes, so it writes no file."""
    data = io.BytesIO()
    np.savez(data, allow_pickle=False, **arrays)
    formats = {kind: Path(path).suffix[1:].lower() or "png" for kind, path in paths.items()}
    script = Path(__file__).with_name("render.py")
    wanted = [word for pair in formats.items() for word in pair]
    done = subprocess.run(
        [sys.executable, "-P", script, *wanted], input=data.getvalue(), capture_output=True
    )
    if done.returncode:
        lines = done.stderr.decode(errors="replace").strip().splitlines()
        cause = (lines or [f"exit code {done.returncode}"])[-1]
        needs_egl = done.returncode < 0 or any("EGL" in x or "OpenGL" in x for x in lines)
        advice = " Without a display PyVista needs Mesa's EGL (Debian: libegl1 libgl1-mesa-dri)."
        raise AilfemError(f"Drawing failed ({cause[:200]}).{advice * needs_egl}")
    images = np.load(io.BytesIO(done.stdout))
    for kind, path in paths.items():
        write_whole(path if Path(path).suffix else f"{path}.png", images[kind].tobytes())
