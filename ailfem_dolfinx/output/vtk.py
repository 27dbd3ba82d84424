"""Functions of any degree as VTK's Lagrange cells, one file for each rank.

VTK interpolates between equispaced nodes, so the values are taken there. DOLFINx's writer keeps its
own nodes, and does not report a failed write.
"""

import base64
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from dolfinx import fem

from .. import simplex
from ..discrete.grid import Grid, cell_values, degree_of
from ..discrete.start import StartMesh
from ..parallel import Array, on_root, shared_errors
from ..reading.node_orders import node_places

_CELL_TYPES = {1: 68, 2: 69, 3: 71}
_TYPE_NAMES = {"f8": "Float64", "i8": "Int64", "u1": "UInt8"}
# Curved cells are written with an order that follows the body to this share of its size.
_FIDELITY = 1e-7
_HEAD = (
    '<?xml version="1.0"?>\n'
    '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
)
Arrays = Mapping[str, Array]


def write_vtk(
    folder: Path,
    stem: str,
    grid: Grid,
    start: StartMesh,
    functions: Mapping[str, fem.Function],
    by_cell: Arrays,
) -> None:
    """Write `stem.pvd` and the files that it names. The functions are continuous, of one degree."""
    comm, own = grid.comm, degree_of(next(iter(functions.values())))
    curves = start.curves(grid)
    degree = own if curves is None else max(own, curves.order_for(_FIDELITY * start.diameter))
    places = node_places("vtk", grid.dimension, degree)
    nodes, first = _shared_nodes(grid, degree, places)
    basis = simplex.basis_values(own, places[:, 1:])

    def at_nodes(values: Array) -> Array:
        flat = values.reshape(-1, values.shape[2])[first]
        return np.pad(flat, [(0, 0), (0, 1)]) if flat.shape[1] == 2 else flat  # a vector has three

    points = np.pad(start.positions(grid, places), [(0, 0), (0, 0), (0, 3 - grid.dimension)])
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
