"""Integrals with a chosen quadrature, and the geometry of the current cell."""

import math
from collections.abc import Callable, Sequence

import ufl
import ufl.classes as uc

from ..base import simplex
from ..base.parallel import Array
from ..base.ufl_internals import Expr, rewritten, with_operands
from ..jit.kernel import Form
from .calculus import depends_on, is_zero
from .shapes import rows
from .symbols import Symbols

# The four constants below are judgements. Depths are shares of the cell's size `h`.
# Data that vanish or blow up on a facet are taken this far inside the cell.
_TRACE_DEPTH = 0.05
# Data vanish or blow up on a facet if their square differs by this factor from that further inside.
_DEGENERATE_RATIO = 1e8
# A cell's tests on position are made this far inside, where rounding cannot decide them.
_TEST_DEPTH = 1e-4
# The relative error of a point on a facet: some fifty roundings.
_POSITION_ROUNDING = 1e-14


class Measures:
    """Builds integrals on the abstract mesh.

    Args:
        symbols: The abstract mesh and its symbols.
        boundary_tests: The comparisons that are meant for points on the boundary itself.

    Attributes:
        volume: The measure of the straight cell.
        h: The cell's size `volume^(1/d)`.
        normal: The outer unit normal of the facet that is integrated over.
        area_normals: For each local facet, its outer normal times its area.
    """

    def __init__(self, symbols: Symbols, boundary_tests: set[Expr]) -> None:
        self._varies = symbols.varies
        self._boundary_tests = boundary_tests
        self._mesh = symbols.mesh
        self._x = symbols.x
        self._stretch = symbols.pull_back.stretch
        self._degenerate_ratio = symbols.constant(_DEGENERATE_RATIO)
        d = symbols.dimension
        self._dimension = d
        self.volume = abs(ufl.JacobianDeterminant(self._mesh)) / math.factorial(d)
        self.h = ufl.sqrt(self.volume) if d == 2 else self.volume ** (1 / d)
        self.normal = ufl.FacetNormal(self._mesh)
        gradients = rows(ufl.JacobianInverse(self._mesh))
        barycentric = [-sum(gradients[1:], gradients[0]), *gradients]
        self.area_normals = [
            -d * self.volume * barycentric[vertex] for vertex in simplex.opposite_vertices(d)
        ]

    def cells(self, integrand: Expr, degree: float, straight: float | None = None) -> Form:
        """The integral over all cells, by a rule of `degree`.

        On a curved mesh, the cells that are straight take the degree `straight` if it is given.
        """
        metadata = _rule(self._dimension, degree)
        if straight is not None and depends_on(integrand, [self._stretch]):
            metadata["straight"] = _rule(self._dimension, straight)
        return self._integral(integrand, "cell", "everywhere", metadata)

    def part(self, integrand: Expr, index: int, degree: float) -> Form:
        """The integral over a part's facets. Data that jump there are seen from inside the cell."""
        moved = self.from_inside(integrand, self.normal)
        return self._integral(moved, "exterior_facet", index, _rule(self._dimension - 1, degree))

    def on_each_facet(
        self, entries: Callable[[Expr, Expr], list[Expr]], degree: int
    ) -> tuple[Expr, Array]:
        """An expression and its points, for a kernel that `Assembler.sample_sides` takes.

        `entries` gives what to sample, from a facet's unit normal and its area.
        """
        by_facet = []
        for area_normal in self.area_normals:
            area = ufl.sqrt(ufl.dot(area_normal, area_normal))
            normal = area_normal / area
            here = ufl.replace(ufl.as_vector(entries(normal, area)), {self.normal: normal})
            by_facet.append(self.from_inside(here, normal))
        points = simplex.facet_points(self._dimension, degree)
        return ufl.as_tensor(by_facet), points.reshape(-1, self._dimension)

    def trace(self, coefficient: Expr, normal: Expr | None = None) -> Expr:
        """A coefficient's value on a facet, or further inside if it vanishes or blows up there."""
        if not self._varies(coefficient, jumps=False):
            return coefficient
        inside = self._x - _TRACE_DEPTH * self.h * (self.normal if normal is None else normal)
        coefficient = ufl.algorithms.expand_derivatives(coefficient)
        moved = ufl.replace(coefficient, {self._x: inside})
        here, there = (ufl.inner(value, value) for value in (coefficient, moved))
        ordinary = ufl.le(here, self._degenerate_ratio * there)
        if len(coefficient.ufl_shape) != 1:  # weights divide by a diffusion, but not by a flux
            ordinary = ufl.And(ordinary, ufl.ge(self._degenerate_ratio * here, there))
        # A stretched cell's data may be undefined that far away.
        keep = ufl.Or(ordinary, ufl.Not(ufl.ge(there, 0)))
        return ufl.conditional(keep, coefficient, moved)

    def from_inside(self, expression: Expr, normal: Expr) -> Expr:
        """An expression on a facet, with the cell's tests on position made a little way into it.

        A test of the boundary's own data holds as it is written, whatever the rounding.
        """
        inside = self._x - _TEST_DEPTH * self.h * normal
        blur = _POSITION_ROUNDING * (abs(ufl.dot(self._x, normal)) + self.h) * normal

        def on_either_side(test: Expr, either: Expr) -> Expr:
            return either(*(ufl.replace(test, {self._x: self._x + s * blur}) for s in (-1, 1)))

        def as_written(test: Expr) -> Expr:
            if isinstance(test, uc.EQ | uc.NE):
                halves = (compare(*test.ufl_operands) for compare in (ufl.le, ufl.ge))
                equal = ufl.And(*(on_either_side(half, ufl.Or) for half in halves))
                return equal if isinstance(test, uc.EQ) else ufl.Not(equal)
            return on_either_side(test, ufl.Or if isinstance(test, uc.LE | uc.GE) else ufl.And)

        def move_tests(node: Expr, *operands: Expr) -> Expr:
            if isinstance(node, uc.EQ | uc.NE | uc.LT | uc.LE | uc.GT | uc.GE):
                if node in self._boundary_tests and self._varies(node):
                    return as_written(node)
                if depends_on(node, [self._degenerate_ratio]):  # a test of `trace`
                    return with_operands(node, *operands)
                return ufl.replace(node, {self._x: inside})
            return with_operands(node, *operands)

        # Derivatives come first: they must not see the shift.
        return rewritten(move_tests, ufl.algorithms.expand_derivatives(ufl.as_ufl(expression)))

    def _integral(self, integrand: Expr, kind: str, where: object, metadata: object) -> Form:
        if is_zero(integrand):
            return ()
        return (ufl.Integral(ufl.as_ufl(integrand), kind, self._mesh, where, metadata, None),)


def _rule(dimension: int, degree: float) -> dict[str, object]:
    """FFCx's metadata for a quadrature rule of a degree: Xiao and Gimbutas's, if there is one."""
    metadata: dict[str, object] = {"quadrature_degree": int(degree)}
    if dimension > 1 and simplex.has_compact_rule(dimension, int(degree)):
        metadata["quadrature_rule"] = "Xiao-Gimbutas"
    return metadata


def pairing(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    """The sum `sum_i first_i . second_i` over the components."""
    return sum(ufl.inner(a, b) for a, b in zip(first, second, strict=True))


def joined(forms: Sequence[Form]) -> Form:
    """The sum of forms, of which any may be empty."""
    return tuple(integral for form in forms for integral in form)
