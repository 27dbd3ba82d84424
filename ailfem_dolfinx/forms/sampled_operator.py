"""A symmetric operator as its coefficients at quadrature points.

A cell's matrix is then one product of its samples with a table of the reference cell. That is
several times faster than a compiled form, most of all where the diffusion is constant in the cell.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import ufl

from .. import tuning
from ..base import simplex
from ..base.parallel import Array
from ..base.ufl_internals import Expr
from ..jit.kernel import Kernel
from .shapes import rows


@dataclass(frozen=True)
class SampledOperator:
    """The integral of `grad v . D grad w + c v w` over the reference cell, and boundary terms.

    Attributes:
        samples: At each point of the rule, each component's lower triangle of `D` and its `c`.
            If they are coupled, the `c` of each pair of components follow.
        rule: The degree of the quadrature.
        has_constant_diffusion: Whether `D` is constant in each straight cell.
        on_boundary: The boundary terms as a bilinear form, if there are any.
        is_coupled: Whether any term joins two components.
    """

    samples: Kernel
    rule: int
    has_constant_diffusion: bool
    on_boundary: Kernel | None
    is_coupled: bool


def reference_directions(mesh: ufl.Mesh) -> list[Expr]:
    """The gradients of the reference coordinates."""
    return rows(ufl.JacobianInverse(mesh))


def has_table(dimension: int, degree: int, rule: int, has_constant_diffusion: bool) -> bool:
    """Whether the reference table for a degree and a rule stays small enough."""
    per_point = 1 if has_constant_diffusion else 1 + math.comb(dimension + 1, 2)
    entries = math.comb(math.comb(degree + dimension, degree) + 1, 2)
    return len(simplex.quadrature(dimension, rule)[1]) * per_point * entries <= tuning.LARGEST_TABLE


@cache
def table(dimension: int, degree: int, rule: int, has_constant_diffusion: bool) -> Array:
    """The reference table: for each sample, what it adds to a cell matrix's lower triangle.

    The rows for `D` come first: for one point if `D` is constant, else for all points.
    The rows for `c` follow.
    """
    points, weights = simplex.quadrature(dimension, rule)
    values, *slopes = simplex.lagrange(dimension, degree).basix_element.tabulate(1, points)[..., 0]
    i, j = np.tril_indices(values.shape[1])
    parts = []
    for a, b in zip(*np.tril_indices(dimension), strict=True):
        products = slopes[a][:, i] * slopes[b][:, j] + (a != b) * slopes[b][:, i] * slopes[a][:, j]
        parts.append(weights @ products if has_constant_diffusion else weights[:, None] * products)
    stiffness = (
        np.array(parts) if has_constant_diffusion else np.stack(parts, axis=1).reshape(-1, len(i))
    )
    return np.vstack([stiffness, weights[:, None] * values[:, i] * values[:, j]])
