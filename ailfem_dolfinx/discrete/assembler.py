"""Runs compiled kernels on one grid."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from dolfinx import cpp, fem, la

from .. import simplex
from ..enclosure.pieces import Pieces
from ..forms.calculus import Expr
from ..forms.jit import Kernel
from ..parallel import Array, total
from .grid import Grid, cell_values

_VALUES_PER_CHUNK = 2**18


class Assembler:
    """Binds kernels to a grid.

    Args:
        grid: The mesh.
        functions: The function for each of the kernels' coefficients.
        parts: The facet codes of each boundary integral.
    """

    def __init__(
        self, grid: Grid, functions: Mapping[Expr, fem.Function], parts: list[tuple[int, ...]]
    ) -> None:
        self.grid, self.functions = grid, dict(functions)
        self.sides = [grid.sides(codes) for codes in parts]
        _ = grid.facets  # DOLFINx wants them for boundary integrals

    def set_parameter(self, coefficient: Expr, value: float) -> None:
        """Give one of `Symbols.parameter` its value."""
        if coefficient not in self.functions:
            self.functions[coefficient] = fem.Function(self.grid.space(0))
        self.functions[coefficient].x.array[:] = value

    def form(self, kernel: Kernel, *spaces: fem.FunctionSpace) -> fem.Form:
        """A kernel as a DOLFINx form with these test and trial spaces."""
        sides = [(index, pairs.ravel()) for index, pairs in enumerate(self.sides)]
        form = cpp.fem.create_form_float64(
            kernel.address,
            [space._cpp_object for space in spaces],
            {f"w{i}": function for i, function in enumerate(self._coefficients(kernel))},
            {f"c{i}": constant for i, constant in enumerate(kernel.constants)},
            {fem.IntegralType.exterior_facet: sides},
            [],
            self.grid.mesh._cpp_object,
        )
        return fem.Form(form)

    def scalar(self, kernel: Kernel) -> float:
        """A functional's global value."""
        return total(self.grid.comm, fem.assemble_scalar(self.form(kernel)))

    def vector(self, kernel: Kernel, space: fem.FunctionSpace) -> Array:
        """A linear form's entries for the owned degrees of freedom."""
        vector = fem.assemble_vector(self.form(kernel, space))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: space.dofmap.index_map.size_local * space.dofmap.bs]

    def by_cell(self, kernel: Kernel, columns: int) -> Array:
        """The values of `CellIntegrals`, a row for each cell."""
        space = self.grid.space(0, (columns,))
        values = np.zeros((self.grid.cell_count, columns))
        fem.assemble_vector(values.reshape(-1), self.form(kernel, space))
        return values

    def sample(self, kernel: Kernel, cells: Array) -> Array:
        """An expression's values, of shape (cells, points, ...)."""
        assert kernel.points is not None
        expression = cpp.fem.create_expression_float64(
            kernel.address, self._coefficients(kernel), kernel.constants, [], None
        )
        mesh, cells = self.grid.mesh._cpp_object, np.ascontiguousarray(cells, np.int32)
        values = np.zeros((len(cells), len(kernel.points), *kernel.shape))
        if len(cells):
            constants = cpp.fem.pack_constants(expression)
            coefficients = cpp.fem.pack_coefficients(expression, mesh, cells)
            cpp.fem.tabulate_expression(values, expression, constants, coefficients, mesh, cells)
        return values

    def pieces(self, cells: Array, vertices: Array | None = None) -> Pieces:
        """Some cells, or in each the simplex between some of its local vertices, to enclose on."""

        def nodal_values(coefficient: Expr, cells: Array) -> Array:
            return cell_values(self.functions[coefficient], cells)

        within = None if vertices is None else np.eye(self.grid.dimension + 1)[vertices]
        return Pieces(cells, self.grid.corners(cells), nodal_values, within)

    def facets_of(self, part: int) -> Pieces:
        """This rank's facets in a part of the boundary, likewise."""
        cells, facets = self.sides[part].T
        return self.pieces(cells, simplex.facet_vertices(self.grid.dimension)[facets])

    def chunks(self, values_per_cell: int) -> Iterator[slice]:
        """Ranges of cells whose values fit the processor's cache."""
        length, count = max(64, _VALUES_PER_CHUNK // values_per_cell), self.grid.cell_count
        return (slice(first, min(first + length, count)) for first in range(0, count, length))

    def _coefficients(self, kernel: Kernel) -> list[Any]:
        return [self.functions[coefficient]._cpp_object for coefficient in kernel.coefficients]
