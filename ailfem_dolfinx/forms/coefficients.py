"""The user's coefficients as expressions, before `u_range` or the curved map changes them."""

from typing import Any

import ufl
import ufl.classes as uc

from ..base.errors import ProblemError
from ..base.ufl_internals import Expr
from ..problem.problem import Problem
from .calculus import depends_on, derivative, is_zero, substitute
from .shapes import Shapes, packed, rows, rows_by_branch
from .symbols import Symbols
from .terms.term import Point


class Coefficients:
    """The coefficients of `Problem`, each as a list with an entry for each component.

    Nonlinear terms are expressions in the placeholders `unknown`. `mu` and `potential` are single
    expressions or None, and `mu` is one in the placeholder `t` for `|grad u|^2`.

    Attributes:
        reaction: Its value where the gradient is zero.
        flux_source: Zero for a component whose `F` depends on the unknown.
        coupled_reaction, coupled_flux: The rest of these two, in the placeholders of the unknown
            and of its gradient.
        has_coupling: Whether there is such a rest, or a convection that depends on the unknown.
        capacity: Empty in a stationary run.
    """

    def __init__(self, problem: Problem, symbols: Symbols, point: Point, t: Expr) -> None:
        unknown = point.values
        both = packed(unknown), packed(point.gradients)
        shapes = Shapes(len(unknown), symbols.dimension)

        def read(name: str, convert: Any, *arguments: Expr, default: float | None = 0.0) -> Expr:
            given = getattr(problem, name)
            value = default if given is None and default is not None else given
            return symbols.by_region(name, value, convert, arguments, default)

        self.diffusion = rows(read("diffusion", shapes.diffusions, packed(unknown), default=None))
        if any(map(is_zero, self.diffusion)):
            raise ProblemError("diffusion is not positive: it is zero. Give a positive value.")
        self.mass = rows(read("mass", shapes.values))
        self.capacity = []
        if symbols.time is not None:
            capacity = read("capacity", shapes.values, packed(unknown), default=None)
            self.capacity = rows_by_branch(capacity)
        self.source = rows(read("source", shapes.values))
        fluxes = rows(read("flux_source", shapes.vectors, *both))
        nothing = ufl.zero((symbols.dimension,))
        self.flux_source = [nothing if depends_on(f, point.scalars) else f for f in fluxes]
        self.coupled_flux = [f if depends_on(f, point.scalars) else nothing for f in fluxes]
        self.convection = rows(read("convection", shapes.shared_vectors, packed(unknown)))
        self.exact = None if problem.exact is None else rows(read("exact", shapes.strict_values))
        self.mu = None if problem.mu is None else read("mu", shapes.scalar, t, default=1.0)
        if self.mu is not None and self.diffusion[0].ufl_shape:
            raise ProblemError("mu needs a scalar diffusion. Remove one of the two.")
        if problem.potential is None:
            self.potential = None
            reactions = rows(read("reaction", shapes.strict_values, *both))
        else:
            self.potential = read("potential", shapes.scalar, packed(unknown))
            reactions = [derivative(self.potential, symbol) for symbol in unknown]
        self.reaction = [_without_gradient(b, point, symbols) for b in reactions]
        self.coupled_reaction = [
            ufl.zero() if flat is b else b - flat
            for b, flat in zip(reactions, self.reaction, strict=True)
        ]
        others = [*self.coupled_reaction, *self.coupled_flux, *self.convection]
        self.has_coupling = any(depends_on(term, point.scalars) for term in others)
        self.has_mass = not all(map(is_zero, self.mass))
        self.has_convection = not all(map(is_zero, self.convection))
        self.has_diffusion_of_u = any(depends_on(a, unknown) for a in self.diffusion)

    @property
    def together(self) -> Expr:
        """All coefficients of the equation, as one expression to inspect."""
        terms = [*self.diffusion, *self.mass, *self.source, *self.flux_source, *self.reaction]
        terms += self.capacity
        if self.has_coupling:
            terms += [*self.coupled_reaction, *self.coupled_flux]
        return uc.ExprList(*terms, *self.convection, *([] if self.mu is None else [self.mu]))


def _without_gradient(term: Expr, point: Point, symbols: Symbols) -> Expr:
    """A term where the unknown's gradient is zero; the term itself if it holds none."""
    slopes = point.scalars[len(point.values) :]
    if not depends_on(term, slopes):
        return term
    try:
        return substitute(term, slopes, [ufl.zero()] * len(slopes))
    except (ValueError, ZeroDivisionError):  # UFL refuses a literal zero in a divisor
        return substitute(term, slopes, [symbols.constant(0.0)] * len(slopes))
