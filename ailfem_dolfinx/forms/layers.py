"""The coefficients that give a layer its width, sampled at the solution or beside it."""

from functools import cached_property

import numpy as np
import ufl

from ..base import simplex
from ..base.ufl_internals import Expr
from ..jit.kernel import Kernel
from .calculus import degree_in, depends_on, derivative, finite_part
from .galerkin import Galerkin
from .shapes import rows

# Points on a cell's boundary move this share of the way to its centre, to see the cell's own data.
_INSIDE = 1e-6
# A slope that depends on `u` alone is sampled at the points of a rule of this degree.
_SLOPE_RULE = 4


class LayerForms:
    """Kernels that evaluate each component's terms with `shift` added to that component.

    Attributes:
        shift: A parameter, with a value for each cell.
        has_slope: Whether the reaction rises with `u`, so that the estimator may take credit.
        is_affine: Whether that slope does not depend on `u`.
        varies: Whether the reaction varies within cells.
    """

    def __init__(self, galerkin: Galerkin) -> None:
        equation = galerkin.equation
        terms = equation.reaction.terms
        self._galerkin = galerkin
        self._equation = equation
        self.shift = equation.symbols.parameter()
        self.has_slope = equation.traits.monotone and any(
            depends_on(term, equation.unknown) for term in terms
        )
        self.is_affine = all(degree_in(term, equation.unknown) <= 1 for term in terms)
        self.varies = any(map(equation.symbols.varies, terms))

    @cached_property
    def slopes(self) -> Kernel:
        """By component, the `least_slope` at the points of a quadrature rule."""
        equation = self._equation
        rule = self._galerkin.quadrature_degree if self.varies else _SLOPE_RULE
        entries = [
            finite_part(self._shifted(least_slope(equation.reaction.terms, equation.unknown, i), i))
            for i in range(equation.components)
        ]
        return self._kernel(entries, simplex.quadrature(equation.dimension, rule)[0])

    @cached_property
    def at_walls(self) -> Kernel:
        """By component: 1, `f - c u - b(u)`, `c + b'(u)`, the flow, and the diffusion's rows.

        All are pulled back. The points are the centres of the facets, then the vertices, and then
        the cell's centre.
        """
        equation = self._equation
        stated = equation.stated
        dimension = equation.dimension
        entries = []
        for i, a in enumerate(equation.secant(self._galerkin.u)):
            sink = stated.mass[i] * equation.unknown[i] + equation.reaction.terms[i]
            matrix = a if a.ufl_shape else a * ufl.Identity(dimension)
            entry = [
                equation.pull_back.density(ufl.as_ufl(1.0)),
                self._shifted(stated.source[i] - sink, i),
                self._shifted(derivative(sink, equation.unknown[i]), i),
                *rows(equation.pull_back.flux(equation.velocities(self._galerkin.u)[i])),
                *(entry for row in rows(matrix) for entry in rows(row)),
            ]
            entries.append(ufl.as_vector(entry))
        vertices = np.eye(dimension + 1)
        centre = vertices.mean(axis=0)
        places = np.vstack([vertices[simplex.facet_vertices(dimension)].mean(axis=1), vertices])
        places = np.vstack([places + _INSIDE * (centre - places), centre])
        return self._kernel(entries, np.ascontiguousarray(places[:, 1:]))

    def _shifted(self, term: Expr, component: int) -> Expr:
        u = [value + self.shift * float(i == component) for i, value in enumerate(self._galerkin.u)]
        return self._equation.pull_back.density(self._equation.at(term, u))

    def _kernel(self, entries: list[Expr], points: np.ndarray) -> Kernel:
        one = self._equation.symbols.constant(1.0)  # a kernel needs a mesh
        return Kernel(self._equation.comm, one * ufl.as_tensor(entries), np.array(points))


def least_slope(terms: list[Expr], unknown: list[Expr], component: int) -> Expr:
    """A component's `m` in `b'(u) v . v >= sum of m v^2`, by Gershgorin's circles.

    Where another component's would be negative, only `m = 0` for all of them is known to hold.
    """
    slope = _dominance(terms, unknown, component)
    for other in range(len(terms)):
        if other != component:
            slope = ufl.conditional(ufl.ge(_dominance(terms, unknown, other), 0), slope, 0.0)
    return slope


def _dominance(terms: list[Expr], unknown: list[Expr], i: int) -> Expr:
    """The diagonal entry of the symmetric part of `b'`, less the sizes of the others in its row."""
    couplings = [
        abs(derivative(terms[i], unknown[j]) + derivative(terms[j], unknown[i])) / 2
        for j in range(len(terms))
        if j != i
    ]
    return derivative(terms[i], unknown[i]) - sum(couplings)
