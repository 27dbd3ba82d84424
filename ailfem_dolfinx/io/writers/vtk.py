"""VTK's files, one for each rank. DOLFINx's writer does not report a failed write."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ...base.parallel import Array, Comm, on_root, shared_errors
from .container import little_endian
from .lagrange_cells import LagrangeCells

# VTK's names for NumPy's types.
_TYPE_NAMES = {"f8": "Float64", "i8": "Int64", "u1": "UInt8"}
# The start of every file, with a gap for the file's type.
_HEAD = (
    '<?xml version="1.0"?>\n'
    '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
)
Arrays = Mapping[str, Array]


def write_vtk(comm: Comm, folder: Path, stem: str, part: LagrangeCells) -> None:
    """Write `stem.pvd` and the files that it names."""
    write_frame(comm, folder, stem, 0, part)
    on_root(comm, lambda: write_series(folder, stem, [0]))


def write_series(folder: Path, stem: str, times: Sequence[float]) -> None:
    """Write `stem.pvd`, which lists the first frames with their times."""
    entries = "".join(
        f'<DataSet timestep="{time!r}" part="0" file="{stem}{index:06d}.pvtu"/>\n'
        for index, time in enumerate(times)
    )
    text = _HEAD.format("Collection") + f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
    draft = folder / f".{stem}.pvd.part"  # ParaView may read the list while a run goes on
    draft.write_text(text)
    draft.replace(folder / f"{stem}.pvd")


def write_frame(comm: Comm, folder: Path, stem: str, index: int, part: LagrangeCells) -> None:
    """Write the files of one solution in a series."""
    nodes = part.nodes
    sections: dict[str, Arrays] = {
        "PointData": part.point_data,
        "CellData": part.cell_data,
        "Points": {"points": part.points},
    }
    cells: Arrays = {
        "connectivity": nodes.ravel().astype(np.int64),
        "offsets": nodes.shape[1] * np.arange(1, len(nodes) + 1, dtype=np.int64),
        "types": np.full(len(nodes), part.cell_type, np.uint8),
    }
    pieces = [f"{stem}_p{rank}_{index:06d}.vtu" for rank in range(comm.size)]
    with shared_errors(comm), open(folder / pieces[comm.rank], "w") as file:
        file.writelines(_piece(len(part.points), len(nodes), sections | {"Cells": cells}))
    cell_counts = comm.allgather(len(nodes))
    filled = [name for name, count in zip(pieces, cell_counts, strict=True) if count > 0]
    text = "".join(_index(sections, filled))
    on_root(comm, lambda: (folder / f"{stem}{index:06d}.pvtu").write_text(text))


def _attributes(name: str, array: Array) -> str:
    """The XML attributes that describe an array."""
    count = array.shape[1] if array.ndim > 1 else 1
    return f'type="{_TYPE_NAMES[array.dtype.str[1:]]}" Name="{name}" NumberOfComponents="{count}"'


def _piece(points: int, cells: int, sections: Mapping[str, Arrays]) -> Iterator[str]:
    """The text of one rank's `.vtu` file. Each array is its length and its bytes, in base64."""
    yield _HEAD.format("UnstructuredGrid")
    yield f'<UnstructuredGrid>\n<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'
    for section, arrays in sections.items():
        yield f"<{section}>\n"
        for name, array in arrays.items():
            data = little_endian(array).tobytes()
            yield f'<DataArray {_attributes(name, array)} format="binary">'
            yield base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
            yield "</DataArray>\n"
        yield f"</{section}>\n"
    yield "</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def _index(sections: Mapping[str, Arrays], pieces: list[str]) -> Iterator[str]:
    """The text of the `.pvtu` file, which lists the arrays and the ranks' files."""
    yield _HEAD.format("PUnstructuredGrid") + '<PUnstructuredGrid GhostLevel="0">\n'
    for section, arrays in sections.items():
        entries = (f"<PDataArray {_attributes(name, array)}/>\n" for name, array in arrays.items())
        yield f"<P{section}>\n{''.join(entries)}</P{section}>\n"
    yield from (f'<Piece Source="{piece}"/>\n' for piece in pieces)
    yield "</PUnstructuredGrid>\n</VTKFile>\n"
