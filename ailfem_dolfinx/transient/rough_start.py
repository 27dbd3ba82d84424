"""Integrates initial values that jump or peak within cells, on ever smaller pieces of those cells.

Diffusion soon smooths such values, so the mesh need not follow them. But it must get their heat.
"""

import math
from collections.abc import Iterator

import numpy as np

from .. import tuning
from ..base import simplex
from ..base.parallel import Array, largest, total
from ..base.ufl_internals import Expr
from ..interval.enclosure import ROUGH, SINGULAR, STEEP
from ..interval.evaluation import Enclosures, sample
from ..interval.pieces import Pieces
from ..interval.program import Program
from ..interval.translation import Translator
from ..mesh.overlay import inverse_mass
from .stepper import Stepper

# Pieces are cut while they are fewer than the first number, and never beyond the second.
_FEW_PIECES = 500
_MOST_PIECES = 100_000
# Nor below this share of the body's diameter.
_LEAST_SIZE = 1e-11
# Values are smooth enough on a piece if they leave a plane by this share of `rtol` times the span.
_NEGLIGIBLE = 1e-3
# After a few bisections the basis is nearly linear on a piece, and a rule of this degree will do.
_SMALL_RULE = 4


class RoughStart:
    """The initial values and their contents as one program.

    Args:
        values, densities: By component.
    """

    def __init__(self, values: list[Expr], densities: list[Expr]) -> None:
        self._program = Program()
        translate = Translator(self._program, [])
        with np.errstate(all="ignore"):
            self._values = [translate(value)[0] for value in values]
            self._densities = [translate(density)[0] for density in densities]

    @np.errstate(all="ignore")
    def cut(
        self, stepper: Stepper, ends: Array, rtol: float, size: Array, effort: float
    ) -> list[Pieces]:
        """The pieces of the cells in which the values are rough, by their number of bisections.

        Args:
            stepper: It has the grid.
            ends: The least and the greatest value of each component so far. It is updated.
            rtol: The run's.
            size: By cell, the diameter of a piece on which a jump does no harm.
            effort: The share of the most pieces to use.
        """
        comm = stepper.grid.comm
        least = _LEAST_SIZE * stepper.stage.setup.start.diameter
        pieces = stepper.assembler.pieces(np.arange(stepper.grid.cell_count))
        found: list[Pieces] = []
        while (count := total(comm, len(pieces.cells))) > 0:
            is_cut = np.zeros(len(pieces.cells), bool)
            seen = [np.zeros((len(self._values), 0))]
            for chunk in _chunks(pieces):
                centre = np.full((1, pieces.shape[0]), 1 / pieces.shape[0])
                seen.append(sample(self._program, self._values, pieces[chunk], centre)[:, 0])
            low, high = stepper.discrete.bounds(np.hstack(seen).T.copy())
            ends[:] = np.minimum(ends[0], low), np.maximum(ends[1], high)
            for chunk in _chunks(pieces):
                enclosures = Enclosures(self._program, self._values, pieces[chunk])
                for node, span in zip(self._values, ends[1] - ends[0], strict=True):
                    is_rough = (
                        enclosures[node].flags & (ROUGH | SINGULAR | STEEP * bool(found)) != 0
                    )
                    is_cut[chunk] |= is_rough & ~(
                        enclosures[node].remainder <= _NEGLIGIBLE * rtol * span
                    )
            if found:
                wanted = size[pieces.cells] if count > _FEW_PIECES * effort else 0
                is_cut &= simplex.diameters(pieces.points) > np.maximum(wanted, least)
                is_cut &= count < _MOST_PIECES * effort
            found.append(pieces[~is_cut])
            pieces = pieces[is_cut].bisected() if is_cut.any() else pieces[is_cut]
        return found[1:]

    @np.errstate(all="ignore")
    def project(
        self, stepper: Stepper, levels: list[Pieces], values: Array, content: Array
    ) -> Array:
        """Replace the polynomials of the values and of the content in the cells of some pieces.

        Returns the least and the greatest value on these pieces, by cell and component.
        """
        dimension = stepper.grid.dimension
        degree = stepper.stage.degree
        sums = np.zeros((*values.shape[:2], 2 * values.shape[2]))
        is_cut = np.zeros(len(values), bool)
        ends = np.full((2, *values.shape[::2]), [[[np.inf]], [[-np.inf]]])
        for bisections, pieces in enumerate(levels, 1):
            is_large = (
                bisections <= 3 * dimension
                or largest(stepper.grid.comm, len(pieces.cells)) < _FEW_PIECES
            )
            points, weights = simplex.quadrature(
                dimension, stepper.stage.rule if is_large else _SMALL_RULE
            )
            places = simplex.barycentric(points)
            for chunk in _chunks(pieces, len(points)):
                some = pieces[chunk]
                sampled = sample(self._program, self._values + self._densities, some, places)
                basis = simplex.bernstein(degree, places @ some.vertices)
                shares = weights * math.ldexp(1, -bisections)
                np.add.at(sums, some.cells, (basis * shares[:, None]).swapaxes(1, 2) @ sampled.T)
                is_cut[some.cells] = True
                np.minimum.at(ends[0], some.cells, sampled[: len(self._values)].min(axis=1).T)
                np.maximum.at(ends[1], some.cells, sampled[: len(self._values)].max(axis=1).T)
        to_nodal = inverse_mass(dimension, degree) @ simplex.to_bernstein(dimension, degree).T
        values[is_cut], content[is_cut] = np.split(simplex.applied(to_nodal, sums[is_cut]), 2, 2)
        return ends


def _chunks(pieces: Pieces, points: int = 1) -> Iterator[slice]:
    length = max(tuning.PIECES_PER_CHUNK // points, 256)
    return (slice(first, first + length) for first in range(0, len(pieces.cells), length))
