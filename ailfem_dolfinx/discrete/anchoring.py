"""Checks that something fixes the solution's constant on every connected piece of the mesh."""

import numpy as np
import ufl
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .. import simplex
from ..errors import ProblemError
from ..forms.calculus import Expr, depends_on, derivative, is_zero
from ..forms.equation import Equation
from ..forms.jit import Kernel
from ..parallel import Array, add_shared, anywhere, local_count
from .assembler import Assembler
from .grid import Grid

_TRIAL_VALUES = (0.0, 1e-3, -1e-3, 1.0, -1.0, 1e3, -1e3, 1e9, -1e9)


def is_floating(equation: Equation, assembler: Assembler) -> bool:
    """Whether `|||.|||` is only a seminorm, so that the constant rests on nonlinear terms.

    Raises:
        ProblemError: If nothing at all fixes the constant.
    """
    grid, floating = assembler.grid, False
    held = grid.nodes_on(grid.vertices, equation.fixed_codes)
    if _reaches_everywhere(grid, held):
        return False
    for i, symbol in enumerate(equation.unknown):
        anchors = held | _vertices_where(equation, assembler, [equation.mass[i]])
        floating |= not _reaches_everywhere(grid, anchors)
        slope = derivative(equation.reaction[i], symbol)
        slopes = [
            equation.at(slope, [equation.symbols.constant(value)] * equation.components)
            for value in _TRIAL_VALUES
        ]
        robin = [c for p in equation.parts if depends_on(p.robin[i], [symbol]) for c in p.codes]
        anchors |= _vertices_where(equation, assembler, slopes) | grid.nodes_on(
            grid.vertices, robin
        )
        if not _reaches_everywhere(grid, anchors):
            raise ProblemError(
                "This is a pure Neumann problem: on the domain, or on a separate piece of it, "
                "nothing fixes the solution's constant. Add a dirichlet value, a robin condition, "
                "a mass or a reaction."
            )
    return floating


def _vertices_where(equation: Equation, assembler: Assembler, terms: list[Expr]) -> Array:
    """The vertices of the cells in which any term is somewhere not zero."""
    grid = assembler.grid
    flags = np.zeros(local_count(grid.vertices.index_map), bool)
    if not all(map(is_zero, terms)):
        points, _ = simplex.quadrature(grid.dimension, 6)
        kernel = Kernel(grid.comm, ufl.as_vector(terms), points)
        for chunk in assembler.chunks(len(points) * len(terms)):
            active = assembler.sample(kernel, np.arange(chunk.start, chunk.stop)).any(axis=(1, 2))
            flags[grid.vertices.list[chunk][active]] = True
    return flags


def _reaches_everywhere(grid: Grid, anchors: Array) -> bool:
    cells, count = grid.vertices.list, len(anchors)
    links = (np.repeat(cells[:, 0], grid.dimension), cells[:, 1:].ravel())
    pieces, piece = connected_components(
        coo_array((np.ones(len(links[0])), links), shape=(count, count)), directed=False
    )
    while True:
        reached = (np.bincount(piece, anchors, pieces) > 0)[piece]
        anchors = add_shared(grid.vertices.index_map, reached.astype(float)) > 0
        if not anywhere(grid.comm, anchors & ~reached):
            return not anywhere(grid.comm, ~anchors)
