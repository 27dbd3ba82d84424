"""Writes the mesh fixtures. It needs Gmsh's Python module: pip install gmsh."""

from pathlib import Path

import gmsh
import numpy as np
from scipy.io import netcdf_file

HERE = Path(__file__).parent
VARIANTS = {
    "41_text": {},
    "41_binary": {"Binary": 1},
    "22_text": {"MshFileVersion": 2.2},
    "22_binary": {"MshFileVersion": 2.2, "Binary": 1},
    "41_all_elements": {"SaveAll": 1},
    "41_parametric": {"SaveParametric": 1},
    "22_parametric": {"MshFileVersion": 2.2, "SaveParametric": 1},
}

for name, options in VARIANTS.items():
    gmsh.initialize()
    occ, model = gmsh.model.occ, gmsh.model
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
    occ.synchronize()
    model.mesh.setReverse(2, 2)
    for group, surfaces in {"soft": [1], "hard": [2], "whole plate": [1, 2]}.items():
        model.addPhysicalGroup(2, surfaces, name=group)
    for group, x in {"inlet": 0, "seam": 1, "outlet": 2}.items():
        ((_, line),) = model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 1, 1)
        model.addPhysicalGroup(1, [line], name=group)
    for option, value in (options | {"MeshSizeMin": 0.5}).items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    model.mesh.generate(2)
    gmsh.write(str(HERE / f"plate_{name}.msh"))
    if not options:
        gmsh.write(str(HERE / "plate.med"))
    gmsh.finalize()

gmsh.initialize()
gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
gmsh.model.occ.synchronize()
gmsh.model.mesh.setTransfiniteCurve(1, 13)
gmsh.option.setNumber("Mesh.ElementOrder", 2)
gmsh.option.setNumber("Mesh.MeshSizeMin", 0.6)
gmsh.model.mesh.generate(2)
gmsh.write(str(HERE / "disk_order_2.msh"))
gmsh.finalize()


def names(*words):
    return np.array(words, "S33").view("S1").reshape(len(words), 33)


EXODUS = {
    "coord": np.array([[0.0, 1, 2, 0, 1, 2], [0, 0, 0, 1, 1, 1]]),
    "connect1": [[1, 2, 5], [1, 5, 4]],
    "connect2": [[2, 3, 6], [2, 6, 5]],
    "eb_prop1": [10, 20],
    "eb_names": names("soft", "hard"),
    "ss_prop1": [1],
    "ss_names": names("outlet"),
    "elem_ss1": [3],
    "side_ss1": [2],
    "ns_prop1": [1],
    "ns_names": names("inlet"),
    "node_ns1": [1, 4],
}
with netcdf_file(HERE / "plate.exo", "w", version=2) as file:
    for name, given in EXODUS.items():
        values = np.array(given, np.int32) if isinstance(given, list) else given
        axes = [f"{name}_{axis}" for axis in range(values.ndim)]
        for axis, length in zip(axes, values.shape, strict=True):
            file.createDimension(axis, length)
        variable = file.createVariable(name, values.dtype, axes)
        variable[:] = values
        if name.startswith("connect"):
            variable.elem_type = "TRI3"
