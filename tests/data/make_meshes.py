"""Writes the mesh fixtures. It needs Gmsh's Python module: pip install gmsh."""

from pathlib import Path

import gmsh

VARIANTS = {
    "41_text": {},
    "41_binary": {"Binary": 1},
    "22_text": {"MshFileVersion": 2.2},
    "22_binary": {"MshFileVersion": 2.2, "Binary": 1},
    "41_all_elements": {"SaveAll": 1},
    "41_parametric": {"SaveParametric": 1},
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
    gmsh.write(str(Path(__file__).with_name(f"plate_{name}.msh")))
    gmsh.finalize()
