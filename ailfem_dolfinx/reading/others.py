"""The formats that meshio reads."""

import io
import re
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ..model.meshing import UNTAGGED
from .contents import NOT_TAGS, SIMPLICES, Block, Contents

_LAGRANGE = {"VTK_LAGRANGE_CURVE": "line", "VTK_LAGRANGE_TRIANGLE": "triangle"}
_LAGRANGE |= {"VTK_LAGRANGE_TETRAHEDRON": "tetra"}


def read_with_meshio(path: Path) -> Contents:
    """Named cell sets become groups; without any, the first integer cell data do."""
    mesh = _loaded(path)
    shapes = [_LAGRANGE.get(cells.type, cells.type.rstrip("0123456789")) for cells in mesh.cells]
    sets = {name: members for name, members in mesh.cell_sets.items() if ":" not in name}
    contents = Contents(mesh.points, [])
    for i, (shape, cells) in enumerate(zip(shapes, mesh.cells, strict=True)):
        nodes = np.asarray(cells.data) if shape in SIMPLICES else np.zeros((len(cells), 0), int)
        tags = None if sets else _integer_data(mesh, i)
        contents.blocks.append(
            Block(shape, nodes, np.full(len(nodes), UNTAGGED) if tags is None else tags)
        )
        for tag, (name, members) in enumerate(sets.items(), start=1):
            if (
                shape in SIMPLICES
                and i < len(members)
                and members[i] is not None
                and len(members[i])
            ):
                contents.blocks.append(
                    Block(shape, nodes[members[i]], np.full(len(members[i]), tag))
                )
                contents.names[SIMPLICES[shape], name] = tag
    if not sets:
        for name, value in mesh.field_data.items():
            if np.shape(value) == (2,):  # Gmsh's names, as meshio passes them on
                contents.names[int(value[1]), name] = int(value[0])
    return contents


def _loaded(path: Path) -> Any:
    """meshio's readers print, exit, and may wait for ever at the end of a file."""
    suffix, chatter = path.suffix.lower(), io.StringIO()
    files = (
        [path.with_suffix(s) for s in (".node", ".ele")] if suffix in (".node", ".ele") else [path]
    )
    reads_left = 1000 + 20 * sum(file.stat().st_size for file in files if file.exists())

    def count_reads(_: Any, event: str, function: Any) -> None:
        nonlocal reads_left
        if event == "c_call" and function.__name__ in ("readline", "read"):
            reads_left -= 1
            if reads_left < 0:
                raise ValueError("it ends too early")

    with (
        tempfile.TemporaryDirectory() as folder,
        redirect_stdout(chatter),
        redirect_stderr(chatter),
    ):
        if suffix == ".vtk":  # meshio stumbles over the remarks that VTK itself writes
            plain = re.sub(rb"(?s)\nMETADATA\r?\n.*?\n\r?\n", b"\n", path.read_bytes())
            (path := Path(folder) / "mesh.vtk").write_bytes(plain)
        profiler = sys.getprofile()
        sys.setprofile(count_reads)
        try:
            return meshio.read(path, "ansys" if suffix == ".msh" else None)
        except SystemExit:
            raise ValueError(" ".join(chatter.getvalue().split())) from None
        finally:
            sys.setprofile(profiler if callable(profiler) else None)


def _integer_data(mesh: Any, block: int) -> Any:
    for name, data in mesh.cell_data.items():
        values = np.asarray(data[block])
        if name not in NOT_TAGS and values.dtype.kind in "iu" and values.size == len(values):
            return values.ravel()
    return None
