"""The formats that meshio reads."""

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ..model.meshing import UNTAGGED
from .contents import SIMPLICES, Block, Contents

# Integer cell data that are no groups.
_NOT_TAGS = ("gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds")


def read_with_meshio(path: Path) -> Contents:
    """Named cell sets become groups; without any, the first integer cell data do."""
    chatter = io.StringIO()
    try:
        with redirect_stdout(chatter), redirect_stderr(chatter):
            mesh = meshio.read(path)
    except SystemExit:  # meshio's way to give up
        raise ValueError(" ".join(chatter.getvalue().split())) from None
    shapes = [cells.type.rstrip("0123456789") for cells in mesh.cells]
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


def _integer_data(mesh: Any, block: int) -> Any:
    for name, data in mesh.cell_data.items():
        values = np.asarray(data[block])
        if name not in _NOT_TAGS and values.dtype.kind in "iu" and values.size == len(values):
            return values.ravel()
    return None
