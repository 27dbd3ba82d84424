"""How fast a function's expansion in polynomials falls, and so what higher degrees would add.

On a cell, `s_k` is the energy norm of the part of degree `k`: that of the gradient's orthogonal
polynomials of degree `k - 1`. At a singularity `r^lambda`, `s_k` falls like `k^-(2 lambda + 1/2)`,
and faster than any power where the function is smooth. So a power that is fitted to the last two
overrates the rest, which is the safe side.
"""

import math
from functools import cache

import numpy as np

from ..base import simplex
from ..base.parallel import Array
from ..mesh.grid import Grid

# A Green's function has this exponent in the plane, and no function of finite energy a lower one.
LEAST_EXPONENT = 0.5
# The least exponent of a product of two functions: that of Kellogg's r^0.1 with a Green's function.
_LEAST_PRODUCT_EXPONENT = 1.2
# Symmetry can make one `s_k` vanish. It counts as this share of what the two before it foretell.
_SHARE_OF_TREND = 0.1


class Modes:
    """The expansion of one component, of degree two or more, on each cell.

    Args:
        grid: The mesh.
        values: The nodal values, by cell.
        diffusion: Each cell's mean.
        least_top: A lower limit on the last `s_k`.

    Attributes:
        gradients: The coefficients by cell, direction and polynomial. Their squares add up to the
            squared energy norm.
        top: The last `s_k`, by cell.
    """

    def __init__(
        self, grid: Grid, values: Array, diffusion: Array, least_top: Array | float = 0.0
    ) -> None:
        self._grid = grid
        self._degree = simplex.degree_with(grid.dimension, values.shape[1])
        table, firsts = _gradient_table(grid.dimension, self._degree)
        corners = grid.corners()
        weights = simplex.inverse_jacobians(corners) * np.sqrt(diffusion * simplex.volumes(corners))
        on_reference = np.tensordot(values - values[:, :1], table, (1, 2))
        self.gradients = weights.transpose(2, 1, 0) @ on_reference
        squares = np.square(self.gradients).sum(axis=1)
        self._sizes = np.sqrt(np.add.reduceat(squares, firsts, axis=1))
        self.top = np.maximum(self._sizes[:, -1], least_top)
        if self._degree > 2:
            first, second = self._sizes[:, -3:-1].T
            trend = second * np.divide(second, first, np.ones_like(first), where=first > second)
            self.top = np.maximum(self.top, _SHARE_OF_TREND * trend)

    @property
    def norms(self) -> Array:
        """The energy norm on each cell."""
        return np.linalg.norm(self._sizes, axis=1)

    def steepest(self) -> Array:
        """For each cell, the largest `sqrt(a) |grad|` at any of its vertices, from any side."""
        grid = self._grid
        corners = np.eye(grid.dimension + 1)[:, 1:]
        gradients = self.gradients @ simplex.orthonormal_basis(self._degree - 1, corners).T
        sizes = np.square(gradients).sum(axis=1) / simplex.volumes(grid.corners())[:, None]
        by_cell = grid.vertices.by_cell
        return np.sqrt(grid.vertices.largest_at(by_cell, sizes)[by_cell, 0].max(axis=1))

    def exponents(self) -> Array:
        """For each vertex, the `alpha` in `s_k ~ k^-alpha` on the cells around it."""
        vertices = self._grid.vertices
        columns = self._sizes[:, -2:-1] ** 2, self.top[:, None] ** 2
        before, last = vertices.sum_at(vertices.by_cell, *columns).T + np.finfo(float).tiny
        step = math.log(self._degree / (self._degree - 1))
        return np.maximum((np.log(before) - np.log(last)) / (2 * step), LEAST_EXPONENT)


def tail(exponents: Array, degree: int) -> Array:
    """The sum of `(k / degree)^-alpha` over all `k > degree`, by the midpoint rule."""
    alpha = np.maximum(exponents, _LEAST_PRODUCT_EXPONENT)
    start = degree + 1.5
    return (degree / (degree + 1)) ** alpha + start / (alpha - 1) * (degree / start) ** alpha


@cache
def _gradient_table(dimension: int, degree: int) -> tuple[Array, Array]:
    """The map from nodal values to the coefficients of the reference gradient, by direction,
    polynomial and node; and the first polynomial of each degree."""
    points, weights = simplex.quadrature(dimension, 2 * degree - 2)
    element = simplex.lagrange(dimension, degree).basix_element
    slopes = element.tabulate(1, points)[1:, :, :, 0]
    table = (simplex.orthonormal_basis(degree - 1, points).T * weights) @ slopes
    return table, np.array([math.comb(k - 1 + dimension, dimension) for k in range(degree)])
