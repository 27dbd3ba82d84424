"""Loads and fluxes in the unknown's gradient: Joule heat, drift, gravity, cross-diffusion."""

import ufl

from ...base.ufl_internals import Expr
from ..calculus import derivative, finite_part
from ..shapes import rows
from .term import Contribution, Point, Term


class Coupling(Term):
    """The load `-b(u, grad u)` and the flux `-F(u, grad u)`. Only a Jacobian holds their change."""

    has_potential = False

    def __init__(
        self, unknown: Point, strength: Expr, reactions: list[Expr], flux_sources: list[Expr]
    ) -> None:
        super().__init__(
            unknown,
            Contribution(
                flux=[-strength * f for f in flux_sources], load=[-strength * b for b in reactions]
            ),
        )

    def _slope(self, entry: Expr, symbol: Expr) -> Expr:
        """A derivative where it is finite. That of `|grad u|` is not, at a flat iterate."""
        slope = derivative(entry, symbol)
        return (
            ufl.as_vector([*map(finite_part, rows(slope))])
            if slope.ufl_shape
            else finite_part(slope)
        )
