"""Functions of any degree as VTK's Lagrange cells, one file for each rank.

VTK interpolates between equispaced nodes, so the values are taken there. DOLFINx's writer keeps its
own nodes, and does not report a failed write.
"""

import base64
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path

import numpy as np
from dolfinx import fem

from .. import simplex
from ..discrete.grid import Grid, cell_values, degree_of
from ..parallel import Array, on_root, shared_errors

_CELL_TYPES = {1: 68, 2: 69, 3: 71}
_TYPE_NAMES = {"f8": "Float64", "i8": "Int64", "u1": "UInt8"}
_EDGES = {
    2: [(0, 1)],
    3: [(0, 1), (1, 2), (2, 0)],
    4: [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
}
_FACES = [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)]
_HEAD = (
    '<?xml version="1.0"?>\n'
    '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
)
Arrays = Mapping[str, Array]


def write_vtk(
    folder: Path, stem: str, grid: Grid, functions: Mapping[str, fem.Function], by_cell: Arrays
) -> None:
    """Write `stem.pvd` and the files that it names. The functions are continuous, of one degree."""
    comm, degree = grid.comm, degree_of(next(iter(functions.values())))
    places = np.array(_node_order(grid.dimension + 1, degree)) / degree
    nodes, first = _shared_nodes(grid, degree, places)
    basis = simplex.basis_values(degree, places[:, 1:])

    def at_nodes(values: Array) -> Array:
        flat = values.reshape(-1, values.shape[2])[first]
        return np.pad(flat, [(0, 0), (0, 1)]) if flat.shape[1] == 2 else flat  # a vector has three

    points = np.pad(places @ grid.corners(), [(0, 0), (0, 0), (0, 3 - grid.dimension)])
    sections: dict[str, Arrays] = {
        "PointData": {name: at_nodes(basis @ cell_values(f)) for name, f in functions.items()},
        "CellData": by_cell,
        "Points": {"points": at_nodes(points)},
    }
    cells: Arrays = {
        "connectivity": nodes.ravel().astype(np.int64),
        "offsets": len(places) * np.arange(1, len(nodes) + 1, dtype=np.int64),
        "types": np.full(len(nodes), _CELL_TYPES[grid.dimension], np.uint8),
    }
    pieces = [f"{stem}_p{rank}_000000.vtu" for rank in range(comm.size)]
    with shared_errors(comm), open(folder / pieces[comm.rank], "w") as file:
        file.writelines(_piece(len(first), len(nodes), sections | {"Cells": cells}))
    filled = [name for name, count in zip(pieces, comm.allgather(len(nodes)), strict=True) if count]

    def write_indices() -> None:
        (folder / f"{stem}000000.pvtu").write_text("".join(_index(sections, filled)))
        entry = f'<DataSet timestep="0" part="0" file="{stem}000000.pvtu"/>'
        collection = f"<Collection>\n{entry}\n</Collection>\n</VTKFile>\n"
        (folder / f"{stem}.pvd").write_text(_HEAD.format("Collection") + collection)

    on_root(comm, write_indices)


@cache
def _node_order(vertices: int, degree: int) -> list[tuple[int, ...]]:
    """The nodes' barycentric indices: vertices, edges, faces, then the same for the interior."""
    if degree <= 0:
        return [(0,) * vertices] * (degree == 0)
    unit = np.eye(vertices, dtype=int)
    found = list(degree * unit)
    for first, second in _EDGES[vertices]:
        found += [(degree - k) * unit[first] + k * unit[second] for k in range(1, degree)]
    for face in _FACES if vertices == 4 else []:
        found += [(np.array(inner) + 1) @ unit[list(face)] for inner in _node_order(3, degree - 3)]
    if vertices > 2:
        found += [np.array(inner) + 1 for inner in _node_order(vertices, degree - vertices)]
    return [tuple(index) for index in np.array(found).tolist()]


def _shared_nodes(grid: Grid, degree: int, places: Array) -> tuple[Array, Array]:
    """A number for each node of each cell that neighbours agree on, and where each first occurs.

    The space's own nodes lie on the same lattice, only warped, so the two match one to one.
    """
    equispaced = simplex.barycentric(simplex.equispaced_nodes(grid.dimension, degree))
    match = np.abs(places[:, None] - equispaced).sum(axis=2).argmin(axis=1)
    numbers = grid.space(degree).dofmap.list[:, match]
    _, first, nodes = np.unique(numbers, return_index=True, return_inverse=True)
    return nodes.reshape(numbers.shape), first


def _attributes(name: str, array: Array) -> str:
    count = array.shape[1] if array.ndim > 1 else 1
    return f'type="{_TYPE_NAMES[array.dtype.str[1:]]}" Name="{name}" NumberOfComponents="{count}"'


def _piece(points: int, cells: int, sections: Mapping[str, Arrays]) -> Iterator[str]:
    yield _HEAD.format("UnstructuredGrid")
    yield f'<UnstructuredGrid>\n<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'
    for section, arrays in sections.items():
        yield f"<{section}>\n"
        for name, array in arrays.items():
            data = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).tobytes()
            yield f'<DataArray {_attributes(name, array)} format="binary">'
            yield base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
            yield "</DataArray>\n"
        yield f"</{section}>\n"
    yield "</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def _index(sections: Mapping[str, Arrays], pieces: list[str]) -> Iterator[str]:
    yield _HEAD.format("PUnstructuredGrid") + '<PUnstructuredGrid GhostLevel="0">\n'
    for section, arrays in sections.items():
        entries = (f"<PDataArray {_attributes(name, array)}/>\n" for name, array in arrays.items())
        yield f"<P{section}>\n{''.join(entries)}</P{section}>\n"
    yield from (f'<Piece Source="{piece}"/>\n' for piece in pieces)
    yield "</PUnstructuredGrid>\n</VTKFile>\n"
