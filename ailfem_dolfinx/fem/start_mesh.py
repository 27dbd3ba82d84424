"""The start mesh: its own copy of it, and its data on every mesh that descends from it."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from ..base import simplex
from ..base.errors import ProblemError
from ..base.parallel import Array, Comm, RowAccess, anywhere, checksum, diagonal, even_share
from ..base.ufl_internals import Expr
from ..forms.equation import Equation
from ..mesh import curved_cells
from ..mesh.construction import flattened, require_proper_cells
from ..mesh.domain import Domain
from ..mesh.geometry import Geometry
from ..mesh.grid import Grid, cell_values, degree_of, from_cell_values, geometry_arrays
from .assembler import Assembler


class StartMesh(Geometry):
    """Keeps data by start cell, spread over the ranks in an order that no partition changes.

    Attributes:
        thinnest: The least ratio of two Jacobians within a curved cell.
    """

    def __init__(self, equation: Equation, domain: Domain) -> None:
        self._equation = equation
        comm = equation.comm
        mesh = domain.mesh
        labels = equation.labels
        points, cells = geometry_arrays(mesh, mesh.geometry.dim)
        points = flattened(comm, points, equation.dimension)
        corners = np.ascontiguousarray(equation.nodes[:, : cells.shape[1]])
        require_proper_cells(comm, corners)
        self.thinnest = curved_cells.thinnest(comm, equation.nodes)

        cell_map = mesh.topology.index_map(equation.dimension)
        numbers = np.asarray(mesh.topology.original_cell_index)[: len(cells)].copy()
        self._rows = len(even_share(comm, cell_map.size_global))
        if not _is_permutation(comm, numbers, len(cells), cell_map.size_global):
            numbers = np.arange(*cell_map.local_range)
        store = RowAccess(comm, self._rows, numbers).put
        self._corners = store(corners)
        arrays = {"regions": store(labels.cells)}
        arrays |= {"nodes": store(equation.nodes)} if equation.pull_back.is_curved else {}
        self._mesh = {"points": points.copy(), "cells": cells, "start_cells": numbers}
        self.cell_count: int = cell_map.size_global
        facts = {
            "diameter": diagonal(comm, points),
            "fingerprint": [
                checksum(comm, self._corners),
                checksum(comm, store(labels.facet_codes)),
            ],
            "tags": [labels.regions.tags.tolist(), labels.boundaries.tags.tolist()],
            "names": [
                [[np.array(part).tolist() for part in pair] for pair in names.items()]
                for names in (domain.cell_names, domain.facet_names)
            ],
        }
        for name in ("geometric_error", "mean_geometric_error"):
            if (error := getattr(domain, name)) is not None:
                facts[name] = float(error)
        super().__init__(comm, arrays, facts)
        self._values = self.stored_functions(equation.symbols.functions)

    @cached_property
    def grid(self) -> Grid:
        """The straight, ghost-free copy of the user's mesh."""
        arrays = self._mesh | {"facet_codes": self._equation.labels.facet_codes}
        return Grid.build(self.comm, arrays, np.full(len(arrays["cells"]), self.comm.rank))[0]

    @cached_property
    def assembler(self) -> Assembler:
        """One for the data on that grid."""
        parts = [part.codes for part in self._equation.parts]
        return Assembler(self.grid, self.coefficients(self.grid, with_position=True), parts)

    def release_communicators(self) -> None:
        """Drop the DOLFINx objects that can be rebuilt, which frees their communicators."""
        for name in ("grid", "assembler"):
            vars(self).pop(name, None)

    def coefficients(self, grid: Grid, with_position: bool = False) -> dict[Expr, fem.Function]:
        """The functions that the forms' data coefficients stand for on a grid."""
        equation = self._equation
        functions = {}
        if curves := self.curves(grid):
            functions[equation.pull_back.stretch] = curves.stretch(equation.pull_back.stretch)
            if equation.uses_position or with_position:
                functions[equation.pull_back.offset] = curves.offset(equation.pull_back.offset)
        if equation.symbols.time is not None:
            functions[equation.symbols.time] = fem.Function(grid.space(0))
        return functions | self.data(grid, equation.symbols.tables, self._values)

    def position(self, grid: Grid) -> dict[Expr, fem.Function]:
        """The function that formulas in `x` need on curved cells, if the equation has none."""
        offset = self._equation.pull_back.offset
        curves = None if self._equation.uses_position else self.curves(grid)
        return {} if curves is None else {offset: curves.offset(offset)}

    def stored_functions(self, functions: dict[Expr, fem.Function]) -> dict[Expr, Array]:
        """The values by start cell of the user's functions."""
        if not functions:
            return {}
        numbers = self._mesh["start_cells"]
        store = RowAccess(self.comm, self._rows, numbers).put
        return {
            coefficient: store(_cell_values(self.comm, coefficient, function)[: len(numbers)])
            for coefficient, function in functions.items()
        }

    def data(
        self, grid: Grid, tables: dict[Expr, Array], stored_functions: dict[Expr, Array]
    ) -> dict[Expr, fem.Function]:
        """The functions on a grid for values by region, and for those of `stored_functions`."""
        functions = {}
        if tables:
            labels = self.regions(grid)
            constants = grid.space(0)
            for coefficient, table in tables.items():
                functions[coefficient] = from_cell_values(constants, table[labels][:, None, None])
        for coefficient, stored in stored_functions.items():
            degree = degree_of(coefficient)
            values = self.inherited(stored, grid)
            if degree > 0:
                values = _restrict(
                    degree, values, self.inherited(self._corners, grid), grid.corners()
                )
            space = grid.space(degree, coefficient.ufl_shape, continuous=False)
            functions[coefficient] = from_cell_values(space, values)
        return functions

    def own_vertices(self, grid: Grid, cells: Array) -> Array:
        """For each vertex of some cells of a grid, whether the start mesh has it too."""
        of_roots = RowAccess(grid.comm, len(self._corners), grid.roots).get(self._corners)
        own = of_roots[grid.root[cells]]
        return (grid.corners(cells)[:, :, None] == own[:, None]).all(axis=3).any(axis=2)

    def stored(self, values: Array) -> Array:
        """Values on the cells of the start grid, in the form that `inherited` takes."""
        return RowAccess(self.comm, self._rows, self.grid.roots[self.grid.root]).put(values)


def _is_permutation(comm: Comm, numbers: Array, count: int, global_count: int) -> bool:
    if anywhere(comm, len(numbers) != count or ((numbers < 0) | (numbers >= global_count)).any()):
        return False
    hit = RowAccess(comm, len(even_share(comm, global_count)), numbers).put(np.ones(count, np.int8))
    return not anywhere(comm, hit == 0)


def _cell_values(comm: Comm, coefficient: Expr, function: fem.Function) -> Array:
    space = fem.functionspace(function.function_space.mesh, coefficient.ufl_element())
    source = function.copy()
    copy = fem.Function(space)
    source.x.scatter_forward()
    if anywhere(comm, ~np.isfinite(source.x.array)):
        raise ProblemError(f"The fem.Function {function.name!r} has values that are not finite.")
    copy.interpolate(source)
    return cell_values(copy)


def _restrict(degree: int, values: Array, parents: Array, corners: Array) -> Array:
    """The nodal values on small cells of polynomials given on the cells that contain them."""
    nodes = simplex.lagrange(corners.shape[2], degree, (), False).basix_element.points
    result = np.empty_like(values)
    for node, weights in enumerate(simplex.barycentric(nodes)):
        places = simplex.pull_back(parents, weights @ corners)
        result[:, node] = np.einsum(
            "cn,cnv->cv", simplex.basis_values(degree, places, False), values
        )
    return result
