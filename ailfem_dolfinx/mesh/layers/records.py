"""Where a base grid is to be sliced, and what a layered mesh remembers of that.

Slicing has up to three *stages*. Stage 0 cuts along the walls, stage 1 along the ridges where walls
bend or end, and stage 2, in space, around the corners where ridges do. The cells between two
successive cuts of a stage form a *slab*; slab 0 touches the wall, the ridge or the corner.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ...base.parallel import Array

# The slab of a cell that a stage has not cut.
UNCUT = -1
# The names of stored arrays begin with these.
_BASE = "base "
_SLICE = "slice "


@dataclass(frozen=True)
class Layers:
    """The layers of a base grid. Arrays have a row for each of its cells.

    Attributes:
        walls: Whether a layer lies on each facet.
        widths: The thickness of the layer in the cell; infinite without one.
        stages: How many stages cut at the cell.
        is_held: Whether all walls that the cell is sliced for have Dirichlet values.
        heights: By vertex and stage, the distance from that stage's targets, in units of the width.
            It is infinite beyond the cells that touched them when they were found.
        profiles: For each stage, the rising distances of its cuts, in units of the width.
    """

    walls: Array
    widths: Array
    stages: Array
    is_held: Array
    heights: Array
    profiles: tuple[Array, ...]

    @staticmethod
    def none(cells: int, dimension: int) -> "Layers":
        """The record of a grid without layers."""
        return Layers(
            walls=np.zeros((cells, dimension + 1), bool),
            widths=np.full(cells, np.inf),
            stages=np.ones(cells, np.int8),
            is_held=np.ones(cells, bool),
            heights=np.full((cells, dimension + 1, dimension), np.inf),
            profiles=(np.zeros(0),) * dimension,
        )

    def arrays(self) -> dict[str, Array]:
        """The arrays over the cells, by name."""
        return {name: values for name, values in vars(self).items() if name != "profiles"}

    @staticmethod
    def of(get: Callable[[str], Array], profiles: tuple[Array, ...]) -> "Layers":
        """The inverse of `arrays`."""
        names = [part.name for part in fields(Layers) if part.name != "profiles"]
        return Layers(profiles=profiles, **{name: get(name) for name in names})


@dataclass(frozen=True)
class Slices:
    """Where the cells of a layered mesh lie in their base cells. Arrays have a row for each cell.

    Attributes:
        parents: The number of the base cell.
        faces: For each facet, the base cell's facet that it lies in, or -1.
        slabs: For each stage the cell's slab, or `UNCUT`.
        heights: For each vertex and stage, as in `Layers`.
        beyond: For each vertex and stage, whether no cut can lie above it.
        clearances: The largest distance from a wall with Dirichlet values; infinite if unknown.
    """

    parents: Array
    faces: Array
    slabs: Array
    heights: Array
    beyond: Array
    clearances: Array

    def reordered(self, reorder: Callable[[Array], Array]) -> "Slices":
        """The same record, after `reorder` has brought each array into a new order of the cells."""
        return Slices(**{name: reorder(values) for name, values in vars(self).items()})

    @property
    def is_cut(self) -> Array:
        """Whether any stage has cut each cell."""
        return (self.slabs != UNCUT).any(axis=1)


@dataclass(frozen=True)
class Layering:
    """How a layered mesh came from its base grid, as plain arrays.

    Attributes:
        base: This rank's share of `Grid.arrays` and `Layers.arrays`. It need not match the cells.
        profiles: As in `Layers`.
        slices: The record of this rank's cells.
    """

    base: Mapping[str, Array]
    profiles: tuple[Array, ...]
    slices: Slices

    def reordered(self, reorder: Callable[[Array], Array]) -> "Layering":
        """The same record for another order, or another partition, of the cells."""
        return replace(self, slices=self.slices.reordered(reorder))

    def unheld(self) -> "Layering":
        """The record for a problem whose Dirichlet values may lie elsewhere."""
        unknown = np.full_like(self.slices.clearances, np.inf)
        base = {**self.base, "is_held": np.zeros_like(self.base["is_held"])}
        return Layering(base, self.profiles, replace(self.slices, clearances=unknown))

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The entries for a container's header, and its arrays."""
        arrays = {_BASE + name: values for name, values in self.base.items()}
        arrays |= {_SLICE + name: values for name, values in vars(self.slices).items()}
        return {"profiles": [cuts.tolist() for cuts in self.profiles]}, arrays

    @staticmethod
    def restored(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Layering | None":
        """The inverse of `stored`; None if the container's mesh has no layers."""
        if "profiles" not in header:
            return None
        return Layering(
            base={n.removeprefix(_BASE): a for n, a in arrays.items() if n.startswith(_BASE)},
            profiles=tuple(np.array(cuts, float) for cuts in header["profiles"]),
            slices=Slices(**{part.name: arrays[_SLICE + part.name] for part in fields(Slices)}),
        )
