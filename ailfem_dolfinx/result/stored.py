"""A solution in a container, as both checkpoints and saved results hold it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import ProblemError
from ..base.parallel import Array, Comm, RowAccess, diagonal
from ..base.partition import partition
from ..io.writers import container
from ..mesh.geometry import Geometry
from ..mesh.grid import Grid, degree_of, from_cell_values
from ..mesh.layers.records import Layering
from ..mesh.state import State
from .fields import FUNCTION_NAMES, values_by_name
from .packing import CellData
from .records import Level, Step, as_entries, from_entries, numbers

# The version of the header and the arrays, as docs/outputs.md describes them.
FORMAT_VERSION = 3
# Only joints need the second and runs in time the third, so earlier releases open all other files.
_FIRST_VERSION = 1
_VERSION_WITH_JOINTS = 2
# The arrays over the cells of the start mesh have names that begin with this.
_START_PREFIX = "start "
Header = dict[str, Any]


def write_stored(
    path: Path,
    geometry: Geometry,
    state: State,
    by_cell: dict[str, Array],
    records: tuple[Sequence[Level], Sequence[Step]],
    more: Header,
) -> None:
    """Write a solution and its history into a container.

    Args:
        path: The file.
        geometry: The shape and the names of the start mesh.
        state: The mesh and the functions.
        by_cell: Further arrays over the state's cells: `squares`, and perhaps `flux`.
        records: The levels and the steps of the run.
        more: Further entries for the header. Its `problem` adds to the header's own.
    """
    levels, steps = records
    header = {
        "format_version": _VERSION_WITH_JOINTS if state.grid.has_joints else _FIRST_VERSION,
        "levels": [numbers(level) for level in levels],
        "steps": [numbers(step) for step in steps],
        "stop_reason": levels[-1].stop_reason,
        **more,
    }
    if any(level.quantities for level in levels):
        header["quantities"] = [as_entries(level.quantities) for level in levels]
    write_state(path, geometry, state, by_cell, header)


def write_state(
    path: Path, geometry: Geometry, state: State, more_arrays: dict[str, Array], more: Header
) -> None:
    """Write a state and its geometry into a container, with further arrays and entries."""
    problem = {
        "start mesh": geometry.fingerprint,
        "degree": degree_of(state.u),
        "components": state.u.function_space.dofmap.bs,
        "goal": len(state.functions) > 1,
    }
    header = {
        "format_version": FORMAT_VERSION,
        "smoothing": state.regularisation_width,
        "geometry": geometry.facts,
        **more,
        "problem": problem | more.get("problem", {}),
    }
    start_arrays = {_START_PREFIX + name: values for name, values in geometry.arrays.items()}
    arrays = state.grid.arrays() | values_by_name(state) | more_arrays | start_arrays
    if state.layering is not None:
        entries, layer_arrays = state.layering.stored()
        header |= entries
        arrays |= layer_arrays
    container.write(geometry.comm, path, header, arrays)


def require_known_format(path: Path, header: Header) -> None:
    """Refuse a file whose format is newer than this release."""
    if header["format_version"] > FORMAT_VERSION:
        raise ProblemError(f"'{path}' is from a later release. Upgrade ailfem-dolfinx.")


def stored_state(comm: Comm, header: Header, arrays: dict[str, Array]) -> tuple[State, CellData]:
    """A container's state, on a new partition, and the arrays over its cells."""
    cells = arrays["cells"]
    problem = header["problem"]
    corners = RowAccess(comm, len(arrays["points"]), cells.ravel()).get(arrays["points"])
    centres = corners.reshape(*cells.shape, corners.shape[1]).mean(axis=1)
    grid, source = Grid.build(comm, arrays, partition(comm, centres, np.ones(len(cells))))
    shape = (problem["components"],) if problem["components"] > 1 else ()
    space = grid.space(problem["degree"], shape)
    functions = tuple(
        from_cell_values(space, source.get(arrays[name]))
        for name in FUNCTION_NAMES
        if name in arrays
    )
    layering = Layering.restored(header, arrays)
    state = State(
        grid,
        functions,
        regularisation_width=header.get("smoothing", 0.0),
        layering=layering and layering.reordered(source.get),
    )
    cell_data = CellData(
        squares=arrays.get("squares"), flux=arrays.get("flux"), in_time=arrays.get("in time")
    )
    return state, cell_data.reordered(source.get)


def stored_records(header: Header) -> tuple[list[Level], list[Step]]:
    """A container's levels and steps."""
    # The first release stored one degree for all levels.
    defaults = {"degree": header["problem"]["degree"]}
    entries = header.get("quantities") or [{}] * len(header["levels"])
    levels = [
        Level(**(defaults | level), quantities=from_entries(measured))
        for level, measured in zip(header["levels"], entries, strict=True)
    ]
    steps = [Step(**step) for step in header["steps"]]
    return levels, steps


def stored_geometry(comm: Comm, header: Header, arrays: dict[str, Array]) -> Geometry:
    """A container's geometry. The first release stored only the start mesh's fingerprint."""
    if "geometry" in header:
        facts = header["geometry"]
    else:
        facts = {
            "diameter": diagonal(comm, arrays["points"]),
            "fingerprint": header["problem"]["start mesh"],
        }
    start_arrays = {
        name.removeprefix(_START_PREFIX): values
        for name, values in arrays.items()
        if name.startswith(_START_PREFIX)
    }
    return Geometry(comm, start_arrays, facts)
