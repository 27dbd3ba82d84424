"""What all terms have in common. A term states its flux and load, and UFL derives the rest."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import ufl

from ...base.ufl_internals import Expr
from ..calculus import depends_on, derivative, is_zero, mean_value, substitute
from ..shapes import rows

# The Gauss points for an energy without a closed form, integrated from zero to `u`. A judgement.
_NODES_FROM_ZERO = 12
# The Gauss points for the change of such an energy along one step, which is a shorter way.
_NODES_ALONG_STEP = 4


class Operator(Enum):
    """The bilinear forms that a step can solve with."""

    ENERGY = auto()  # the paper's scalar product
    TANGENT = auto()  # the symmetric, definite part of the derivative at u
    SECANT = auto()  # the tangent with the diffusion frozen, as in Kacanov's iteration
    JACOBIAN = auto()  # the derivative itself
    ROUGH_JACOBIAN = auto()  # the same by a cheap quadrature, which is enough to steer
    ADJOINT = auto()  # the Jacobian's transpose
    MASS = auto()  # values alone, weighted with the diffusion: the inertia of a pseudo-time

    @property
    def is_whole(self) -> bool:
        """Whether the operator is the whole derivative, and so may be unsymmetric or indefinite."""
        return self in (Operator.JACOBIAN, Operator.ROUGH_JACOBIAN, Operator.ADJOINT)


@dataclass(frozen=True)
class Point:
    """A function's value and its gradient in the body, by component."""

    values: list[Expr]
    gradients: list[Expr]

    @property
    def scalars(self) -> list[Expr]:
        """The values, then the entries of the gradients."""
        return [*self.values, *(entry for gradient in self.gradients for entry in rows(gradient))]


@dataclass(frozen=True)
class Contribution:
    """A part of the functional `(load, v) - (flux, grad v)`, by component. None stands for zero."""

    flux: list[Expr] | None = None
    load: list[Expr] | None = None


class Term:
    """One term of the equation, as a `Contribution` in the placeholders of the unknown.

    Attributes:
        has_potential: Whether the term is the derivative of an energy.
        in_scalar_product: Whether it belongs to `|||.|||`.
    """

    has_potential = True
    in_scalar_product = False

    def __init__(self, unknown: Point, contribution: Contribution) -> None:
        self.unknown = unknown
        self.contribution = contribution

    def at(self, u: Point) -> Contribution:
        """The term's flux and load at `u`."""
        return self._each(lambda entry: self._put(entry, u))

    def linearized(self, kind: Operator, u: Point, w: Point) -> Contribution:
        """What an operator at `u` takes of the term's derivative in the direction `w`."""
        if kind is Operator.ENERGY:
            is_included = self.in_scalar_product
        else:
            is_included = kind.is_whole or self.has_potential
        if not is_included:
            return Contribution()

        def along(entry: Expr) -> Expr:
            pairs = zip(self.unknown.scalars, w.scalars, strict=True)
            terms = [
                self._put(self._slope(entry, s), u) * d for s, d in pairs if depends_on(entry, [s])
            ]
            return sum(terms, ufl.zero(entry.ufl_shape))

        return self._each(along)

    def energy_change(self, start: Point, step: Point, from_zero: bool) -> Expr:
        """The density of `E(start + step) - E(start)`.

        It is a product with the step, since a difference of two energies would cancel.
        """
        factors = [-entry for entry in self.contribution.load or [ufl.zero()] * len(step.values)]
        factors += [entry for flux in self.contribution.flux or [] for entry in rows(flux)]
        return sum(
            mean_value(f, self.unknown.scalars, start.scalars, step.scalars, nodes(from_zero)) * w
            for f, w in zip(factors, step.scalars, strict=False)
            if not is_zero(f)
        )

    def _slope(self, entry: Expr, symbol: Expr) -> Expr:
        """The derivative of a flux or a load by one of the placeholders."""
        return derivative(entry, symbol)

    def _put(self, expression: Expr, u: Point) -> Expr:
        """An expression in the placeholders of the unknown, at `u`."""
        return substitute(expression, self.unknown.scalars, u.scalars)

    def _each(self, change: Callable[[Expr], Expr]) -> Contribution:
        """The contribution with a change applied to each flux and each load."""
        flux = self.contribution.flux
        load = self.contribution.load
        return Contribution(
            flux=None if flux is None else [change(entry) for entry in flux],
            load=None if load is None else [change(entry) for entry in load],
        )


def nodes(from_zero: bool) -> int:
    """The number of Gauss points for an energy, or for its change along a step."""
    return _NODES_FROM_ZERO if from_zero else _NODES_ALONG_STEP
