"""Integrals with a chosen quadrature, and the geometry of the current cell."""

import math
from collections.abc import Sequence

import ufl
import ufl.classes as uc
from ufl.corealg.map_dag import map_expr_dag

from .. import simplex
from .calculus import Expr, is_zero
from .shapes import rows
from .symbols import Symbols


class Measures:
    """Builds integrals on the abstract mesh."""

    def __init__(self, symbols: Symbols) -> None:
        self._mesh, self._x = symbols.mesh, symbols.x
        self._dimension = d = symbols.dimension
        self.volume = abs(ufl.JacobianDeterminant(self._mesh)) / math.factorial(d)
        self.h = ufl.sqrt(self.volume) if d == 2 else self.volume ** (1 / d)
        self.normal = ufl.FacetNormal(self._mesh)
        gradients = rows(ufl.JacobianInverse(self._mesh))
        barycentric = [-sum(gradients[1:], gradients[0]), *gradients]
        # Each facet's outer normal, times its area.
        self.area_normals = [
            -d * self.volume * barycentric[vertex] for vertex in simplex.opposite_vertices(d)
        ]

    def cells(self, integrand: Expr, degree: float) -> ufl.Form:
        """The integral over all cells."""
        return self._integral(integrand, "dx", "everywhere", self._dimension, degree)

    def part(self, integrand: Expr, index: int, degree: float) -> ufl.Form:
        """The integral over a part's facets. Data that jump there are seen from inside the cell."""
        moved = self.from_inside(integrand, self.normal)
        return self._integral(moved, "ds", index, self._dimension - 1, degree)

    def from_inside(self, expression: Expr, normal: Expr) -> Expr:
        """An expression on a facet, with its tests on position made a little way into the cell."""
        inside = self._x - 1e-4 * self.h * normal

        def move_tests(node: Expr, *operands: Expr) -> Expr:
            if isinstance(node, uc.EQ | uc.NE | uc.LT | uc.LE | uc.GT | uc.GE):
                return ufl.replace(node, {self._x: inside})
            return node._ufl_expr_reconstruct_(*operands) if operands else node

        # Derivatives come first: they must not see the shift.
        return map_expr_dag(move_tests, ufl.algorithms.expand_derivatives(ufl.as_ufl(expression)))

    def _integral(
        self, integrand: Expr, kind: str, where: object, dimension: int, degree: float
    ) -> ufl.Form:
        if is_zero(integrand):
            return ufl.Form([])
        metadata: dict[str, object] = {"quadrature_degree": int(degree)}
        if dimension > 1 and simplex.has_compact_rule(dimension, int(degree)):
            metadata["quadrature_rule"] = "Xiao-Gimbutas"
        return integrand * ufl.Measure(kind, self._mesh, where, metadata)


def pairing(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    """The sum of the products of matching entries."""
    return sum(ufl.inner(a, b) for a, b in zip(first, second, strict=True))


def joined(forms: Sequence[ufl.Form]) -> ufl.Form:
    """The sum of forms, of which any may be empty."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])
