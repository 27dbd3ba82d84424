"""A solution as plain arrays, which hold none of MPI's communicators."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.parallel import Array, Comm
from ..mesh.grid import Grid, cell_values, degree_of, from_cell_values
from ..mesh.state import State


@dataclass(frozen=True)
class CellData:
    """The arrays that go with a state, each with a row for each of this rank's cells.

    Attributes:
        squares: The squared indicators `eta(T)^2`. Early checkpoints have none.
        added_squares: The part of them that was added to the residual estimator, if any.
        flux: The nodal values of the flux, for a result that was loaded without its equation.
        in_time: Polynomials that a run in time needs: first the content's rate of change.
    """

    squares: Array | None = None
    added_squares: Array | None = None
    flux: Array | None = None
    in_time: Array | None = None

    def reordered(self, reorder: Callable[[Array], Array]) -> "CellData":
        """The same data, after `reorder` has brought each array into a new order of the cells."""
        arrays = vars(self).items()
        return CellData(**{name: None if a is None else reorder(a) for name, a in arrays})


class PackedState:
    """A `State` without its DOLFINx objects and its multigrid hierarchy.

    Packing needs no other rank. Unpacking builds a mesh, which takes all ranks.
    """

    def __init__(self, state: State) -> None:
        self._grid_arrays = state.grid.arrays()
        self._functions = [(degree_of(f), f.ufl_shape, cell_values(f)) for f in state.functions]
        self._unresolved = state.unresolved
        self._layering = state.layering
        self._regularisation_width = state.regularisation_width

    def unpack(self, comm: Comm, cell_data: CellData) -> tuple[State, CellData]:
        """The state on a new mesh, and `cell_data` in the order of that mesh's cells.

        Each cell stays on its rank, but DOLFINx numbers the cells anew.
        """
        ranks = np.full(len(self._grid_arrays["cells"]), comm.rank)
        grid, source = Grid.build(comm, self._grid_arrays, ranks)
        functions = tuple(
            from_cell_values(grid.space(degree, shape), source.get(values))
            for degree, shape, values in self._functions
        )
        state = State(
            grid,
            functions,
            unresolved=None if self._unresolved is None else source.get(self._unresolved),
            regularisation_width=self._regularisation_width,
            layering=self._layering and self._layering.reordered(source.get),
        )
        return state, cell_data.reordered(source.get)
