"""The start mesh: its own copy of it, and its data on every mesh that descends from it."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .. import simplex
from ..errors import ProblemError
from ..forms.calculus import Expr
from ..forms.equation import Equation
from ..model import curving
from ..model.domain import Domain
from ..model.meshing import UNTAGGED, flattened, require_proper_cells, tagged_domain
from ..parallel import Array, Lookup, anywhere, checksum, even_share, reduced
from .curves import Curves
from .grid import Grid, cell_values, degree_of, from_cell_values, geometry_arrays


class StartMesh:
    """Keeps data by start cell, spread over the ranks in an order that no partition changes.

    Attributes:
        grid: The straight, ghost-free copy of the user's mesh.
        diameter: The diagonal of the bounding box.
        thinnest: The least ratio of two Jacobians within a curved cell.
        fingerprint: Equal for equal meshes with equal facet tags.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        comm, mesh, labels = equation.comm, equation.problem.domain.mesh, equation.labels
        points, cells = geometry_arrays(mesh, mesh.geometry.dim)
        points = flattened(comm, points, equation.dimension)
        corners = np.ascontiguousarray(equation.nodes[:, : cells.shape[1]])
        require_proper_cells(comm, corners)
        self.thinnest = curving.thinnest(comm, equation.nodes)

        cell_map = mesh.topology.index_map(equation.dimension)
        numbers = np.asarray(mesh.topology.original_cell_index)[: len(cells)]
        self._share = even_share(comm, cell_map.size_global)
        if not self._is_permutation(numbers, len(cells), cell_map.size_global):
            numbers = np.arange(*cell_map.local_range)
        store = Lookup(comm, len(self._share), numbers).put
        self._corners, self._labels = store(corners), store(labels.cells)
        self._nodes = store(equation.nodes) if equation.body.is_curved else None
        self._values = {
            coefficient: store(self._cell_values(coefficient, function)[: len(cells)])
            for coefficient, function in equation.symbols.functions.items()
        }
        arrays = {"points": points, "cells": cells, "start_cells": numbers}
        self.grid, _ = Grid.build(
            comm, arrays | {"facet_codes": labels.facet_codes}, np.full(len(cells), comm.rank)
        )
        high = reduced(comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
        low = reduced(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
        self.diameter = float(np.linalg.norm(high - low))
        self.fingerprint = [
            checksum(comm, self._corners),
            checksum(comm, store(labels.facet_codes)),
        ]

    def coefficients(self, grid: Grid) -> dict[Expr, fem.Function]:
        """The functions that the forms' data coefficients stand for on a grid."""
        equation, functions = self._equation, {}
        if curves := self.curves(grid):
            functions[equation.body.stretch] = curves.stretch(equation.body.stretch)
            if equation.uses_position or grid is self.grid:
                functions[equation.body.offset] = curves.offset(equation.body.offset)
        tables = equation.symbols.tables
        if not tables and not self._values:
            return functions
        inherit = Lookup(grid.comm, len(self._share), grid.roots).get
        labels, constants = inherit(self._labels)[grid.root], grid.space(0)
        for coefficient, table in tables.items():
            functions[coefficient] = from_cell_values(constants, table[labels][:, None, None])
        for coefficient, stored in self._values.items():
            degree, values = degree_of(coefficient), inherit(stored)[grid.root]
            if degree > 0:
                values = _restrict(
                    degree, values, inherit(self._corners)[grid.root], grid.corners()
                )
            space = grid.space(degree, coefficient.ufl_shape, continuous=False)
            functions[coefficient] = from_cell_values(space, values)
        return functions

    def curves(self, grid: Grid) -> Curves | None:
        """The map of a grid onto the body, unless all cells are straight."""
        if self._nodes is None:
            return None
        return Curves(grid, Lookup(grid.comm, len(self._share), grid.roots).get(self._nodes))

    def positions(self, grid: Grid, places: Array) -> Array:
        """Where the same barycentric places of all cells lie in the body."""
        curves = self.curves(grid)
        return places @ grid.corners() if curves is None else curves.positions(places)

    def stored(self, values: Array) -> Array:
        """Values on the cells of the start grid, in the form that `inherited` takes."""
        return Lookup(self.grid.comm, len(self._share), self.grid.roots[self.grid.root]).put(values)

    def inherited(self, stored: Array, grid: Grid) -> Array:
        """For each cell of a grid, the stored value of its start cell."""
        return Lookup(grid.comm, len(self._share), grid.roots).get(stored)[grid.root]

    def regions(self, grid: Grid) -> Array:
        """The label of each cell."""
        return self.inherited(self._labels, grid)

    def domain(self, grid: Grid, mesh: Mesh) -> Domain:
        """A mesh on a grid's topology, with the tags and names of the start mesh."""
        labels, start = self._equation.labels, self._equation.problem.domain
        regions = self.regions(grid)
        return tagged_domain(
            mesh,
            np.append(UNTAGGED, labels.regions.tags)[regions],
            np.append(UNTAGGED, labels.boundaries.tags)[labels.label(grid.facet_codes)],
            start.cell_names,
            start.facet_names,
        )

    def _is_permutation(self, numbers: Array, count: int, global_count: int) -> bool:
        comm = self._equation.comm
        if anywhere(
            comm, len(numbers) != count or ((numbers < 0) | (numbers >= global_count)).any()
        ):
            return False
        hit = Lookup(comm, len(self._share), numbers).put(np.ones(count, np.int8))
        return not anywhere(comm, hit == 0)

    def _cell_values(self, coefficient: Expr, function: fem.Function) -> Array:
        space = fem.functionspace(function.function_space.mesh, coefficient.ufl_element())
        source, copy = function.copy(), fem.Function(space)
        source.x.scatter_forward()
        if anywhere(self._equation.comm, ~np.isfinite(source.x.array)):
            raise ProblemError(
                f"The fem.Function {function.name!r} has values that are not finite."
            )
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
