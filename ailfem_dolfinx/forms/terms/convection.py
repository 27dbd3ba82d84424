"""The convection term `beta . grad u`, and the weight of its stabilisation."""

import ufl

from ...base.ufl_internals import Expr
from ..shapes import rows
from .term import Contribution, Point, Term

# A cell is thin if its diameter is this many times the flow's way through it. No good shape is.
_THIN = 5


class Convection(Term):
    """Transport with a velocity for each component."""

    has_potential = False

    def __init__(self, unknown: Point, velocities: list[Expr]) -> None:
        pairs = zip(velocities, unknown.gradients, strict=True)
        super().__init__(
            unknown, Contribution(load=[-ufl.dot(beta, slope) for beta, slope in pairs])
        )


def streamline_weight(velocity: Expr, diffusion: Expr, degree: int, mesh: ufl.Mesh) -> Expr:
    """The weight `tau = max(l - a / |beta|, 0) / |beta|` of SUPG, with `l = h / (2 degree)`.

    It vanishes where the cell's Peclet number `|beta| l / a` is below one, since Galerkin's method
    is stable there. `h` is the cell's diameter, or the flow's way across a thin cell.
    """
    speed = ufl.sqrt(ufl.dot(velocity, velocity))
    diameter = ufl.CellDiameter(mesh)
    rates = [ufl.dot(row, velocity) for row in rows(ufl.JacobianInverse(mesh))]
    crossings = (sum(map(abs, rates)) + abs(sum(rates))) / 2  # of the cell, in unit time
    h = ufl.conditional(diameter * crossings > _THIN * speed, speed / crossings, diameter)
    length = h / (2 * degree)
    return ufl.conditional(speed * length > diffusion, (length - diffusion / speed) / speed, 0.0)
