"""XDMF files with several grids, as DOLFINx writes a mesh with its tags. meshio reads only one."""

import re
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from ..model.meshing import UNTAGGED
from ..parallel import Array
from .contents import Block, Contents

_SHAPES = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge": "line",
    "tetrahedron": "tetra",
    "quadrilateral": "quad",
}


def read_xdmf(path: Path) -> Contents | None:
    """The first grid's mesh with the integer attributes of all grids; None for mixed topologies."""
    grids = [
        (grid, topology)
        for grid in ElementTree.parse(path).findall("Domain/Grid")
        if (topology := grid.find("Topology")) is not None
    ]
    if not grids or (geometry := grids[0][0].find("Geometry")) is None:
        return None
    blocks: list[Block] = []
    for grid, topology in grids:
        kind = re.sub(r"_\d+$", "", topology.get("TopologyType", topology.get("Type", ""))).lower()
        if kind == "mixed":
            return None
        if blocks and grid.find("Geometry") is not None:  # another mesh
            continue
        nodes = _array(path, topology)
        values = [_array(path, a) for a in grid.findall("Attribute[@Center='Cell']")]
        tags = next((v for v in values if v.dtype.kind in "iu" and v.size == len(nodes)), None)
        tags = np.full(len(nodes), UNTAGGED) if tags is None else tags.ravel()
        blocks.append(Block(_SHAPES.get(kind, kind), nodes, tags))
    return Contents(_array(path, geometry), blocks)


def _array(path: Path, parent: ElementTree.Element) -> Array:
    item = parent.find("DataItem")
    if item is None or item.text is None:
        raise ValueError(f"its {parent.tag} has no data")
    shape = [int(length) for length in item.get("Dimensions", "-1").split()]
    if item.get("Format") == "HDF":
        file, _, dataset = item.text.strip().rpartition(":")
        with h5py.File(path.parent / file) as data:
            return np.asarray(data[dataset]).reshape(shape)
    kind = item.get("DataType", item.get("NumberType", "Float"))
    if item.get("Format") == "Binary":
        dtype = kind[0].lower() + item.get("Precision", "4")
        return np.fromfile(path.parent / item.text.strip(), dtype).reshape(shape)
    return np.array(item.text.split(), float if kind == "Float" else int).reshape(shape)
