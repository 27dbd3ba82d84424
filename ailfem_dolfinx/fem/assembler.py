"""Runs compiled kernels on one grid."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial

import numpy as np
from dolfinx import fem, la

from .. import tuning
from ..base import dolfinx_internals, simplex
from ..base.parallel import Array, total
from ..base.ufl_internals import Expr
from ..interval.pieces import Pieces
from ..interval.program import Field
from ..jit.kernel import Kernel
from ..jit.straight_cells import MapGradient
from ..mesh.grid import Grid, cell_values
from ..mesh.traces import trace_numbers


class Assembler:
    """Binds kernels to a grid.

    Args:
        grid: The mesh.
        functions: The function for each of the kernels' coefficients.
        parts: The facet codes of each boundary integral.

    Attributes:
        uncertainty: As in `Pieces`; none unless it is set.
    """

    def __init__(
        self, grid: Grid, functions: dict[Expr, fem.Function], parts: list[tuple[int, ...]]
    ) -> None:
        self.grid = grid
        self.functions = functions
        self.sides = [grid.sides(codes) for codes in parts]
        self.uncertainty: dict[Field, Array] = {}
        self._by_cell: dict[int, fem.FunctionSpace] = {}
        self.trace_numbers = cache(partial(trace_numbers, grid))
        _ = grid.facets  # DOLFINx wants them for boundary integrals

    def on_sides(self, flags: Array, functions: dict | None = None) -> "Assembler":
        """One whose parts have only the sides that are flagged by cell and local facet."""
        other = Assembler(self.grid, functions or self.functions, [])
        other.sides = [sides[flags[tuple(sides.T)]] for sides in self.sides]
        return other

    def set_parameter(self, coefficient: Expr, value: Array | float) -> None:
        """Give one of `Symbols.parameter` its value, or one for each cell."""
        if coefficient not in self.functions:
            self.functions[coefficient] = fem.Function(self.grid.space(0))
        self.functions[coefficient].x.array[:] = value

    def forms(self, kernel: Kernel, *spaces: fem.FunctionSpace) -> list[fem.Form]:
        """A kernel as DOLFINx forms with these test and trial spaces, whose values add up."""
        if kernel.straight is None:
            return [self._form(kernel, spaces, None)]
        return [
            self._form(kernel, spaces, self.curved),
            self._form(kernel.straight, spaces, ~self.curved),
        ]

    @cached_property
    def curved(self) -> Array:
        """Whether each cell is curved."""
        stretch = next(f for symbol, f in self.functions.items() if isinstance(symbol, MapGradient))
        return stretch.function_space.dofmap.list[:, 0] > 0

    def _form(
        self, kernel: Kernel, spaces: Sequence[fem.FunctionSpace], among: Array | None
    ) -> fem.Form:
        sides = self.sides if among is None else [pairs[among[pairs[:, 0]]] for pairs in self.sides]
        domains = {fem.IntegralType.exterior_facet: [(i, s.ravel()) for i, s in enumerate(sides)]}
        if among is not None:
            domains[fem.IntegralType.cell] = [(0, np.flatnonzero(among).astype(np.int32))]
        functions = self._coefficients(kernel)
        return dolfinx_internals.form(
            kernel.address, spaces, functions, kernel.constants, domains, self.grid.mesh
        )

    def scalar(self, kernel: Kernel) -> float:
        """A functional's global value."""
        return total(self.grid.comm, [*map(fem.assemble_scalar, self.forms(kernel))])

    def vector(self, kernel: Kernel, space: fem.FunctionSpace) -> Array:
        """A linear form's entries for the owned degrees of freedom."""
        return self.bound(kernel, space)()

    def bound(self, kernel: Kernel, space: fem.FunctionSpace) -> Callable[[], Array]:
        """`vector` as a function to call many times. Each call overwrites the last one's array."""
        vector = la.vector(space.dofmap.index_map, space.dofmap.bs)
        array = vector.array
        owned = array[: space.dofmap.index_map.size_local * space.dofmap.bs]
        forms = self.forms(kernel, space)

        def assembled() -> Array:
            array[:] = 0
            for form in forms:
                fem.assemble_vector(array, form)
            vector.scatter_reverse(la.InsertMode.add)
            return owned

        return assembled

    def by_cell(self, kernel: Kernel, columns: int) -> Array:
        """The values of `CellIntegrals`, a row for each cell."""
        space = self._by_cell.get(columns) or self.grid.space(0, (columns,))
        self._by_cell[columns] = space
        values = np.zeros((self.grid.cell_count, columns))
        for form in self.forms(kernel, space):
            fem.assemble_vector(values.reshape(-1), form)
        return values

    def sample(self, kernel: Kernel, cells: Array) -> Array:
        """An expression's values, of shape (cells, points, ...)."""
        if kernel.straight is None:
            return self._sample(kernel, cells)
        assert kernel.points is not None
        values = np.empty((len(cells), len(kernel.points), *kernel.shape))
        curved = self.curved[cells]
        values[curved] = self._sample(kernel, cells[curved])
        values[~curved] = self._sample(kernel.straight, cells[~curved])
        return values

    def sample_sides(self, kernel: Kernel, sides: Array) -> Array:
        """A kernel of `Measures.on_each_facet` on some sides, of shape (sides, points, entries)."""
        assert kernel.points is not None
        facets, entries = kernel.shape
        shape = (len(sides), facets, len(kernel.points) // facets, facets, entries)
        samples = self.sample(kernel, sides[:, 0]).reshape(shape)
        return samples[np.arange(len(sides)), sides[:, 1], :, sides[:, 1]]

    def _sample(self, kernel: Kernel, cells: Array) -> Array:
        assert kernel.points is not None
        functions = self._coefficients(kernel)
        cells = np.ascontiguousarray(cells, np.int32)
        values = np.zeros((len(cells), len(kernel.points), *kernel.shape))
        if len(cells):
            dolfinx_internals.tabulate(
                values, kernel.address, functions, kernel.constants, self.grid.mesh, cells
            )
        return values

    def pieces(self, cells: Array, vertices: Array | None = None) -> Pieces:
        """Some cells, or in each the simplex between some of its local vertices, to enclose on."""

        def nodal_values(coefficient: Expr, cells: Array) -> Array:
            return cell_values(self.functions[coefficient], cells)

        within = None if vertices is None else np.eye(self.grid.dimension + 1)[vertices]
        return Pieces(cells, self.grid.corners(cells), nodal_values, within, self.uncertainty)

    def facets_of(self, part: int) -> Pieces:
        """This rank's facets in a part of the boundary, likewise."""
        cells, facets = self.sides[part].T
        return self.pieces(cells, simplex.facet_vertices(self.grid.dimension)[facets])

    def chunks(self, values_per_cell: int) -> Iterator[slice]:
        """Ranges of cells whose values fit the processor's cache."""
        length = max(64, tuning.SAMPLES_PER_CHUNK // values_per_cell)
        count = self.grid.cell_count
        return (slice(first, min(first + length, count)) for first in range(0, count, length))

    def _coefficients(self, kernel: Kernel) -> list[fem.Function]:
        return [self.functions[coefficient] for coefficient in kernel.coefficients]
