"""`-div(mu(t) A grad u)`, with `t` the squared gradient."""

import ufl

from ..calculus import Expr, derivative, is_zero, mean_value, substitute
from .diffusion import Diffusion
from .term import Operator, Point, Share, nodes


class QuasilinearDiffusion(Diffusion):
    """For one component and a scalar `A`. `mu` is an expression in the placeholder `t`."""

    def __init__(self, unknown: Point, coefficients: list[Expr], mu: Expr, t: Expr) -> None:
        super().__init__(unknown, coefficients)
        self._mu, self._t = mu, t
        self.share = self._times(self.secant(unknown), unknown)

    def secant(self, u: Point) -> list[Expr]:
        """As in `Diffusion`."""
        return [substitute(self._mu, [self._t], [_square(u)]) * self.plain(u)[0]]

    def stiffening(self, u: Point) -> Expr:
        """`2 A mu'` at `u`, and zero where `grad u` vanishes."""
        slope = substitute(derivative(self._mu, self._t), [self._t], [_square(u)])
        if is_zero(slope):
            return ufl.zero()
        return 2 * self.plain(u)[0] * ufl.conditional(ufl.gt(_square(u), 0), slope, 0.0)

    def linearized(self, kind: Operator, u: Point, w: Point) -> Share:
        """As in `Term`."""
        if kind is Operator.ENERGY:
            return self._times(self.plain(u), w)
        flux, slope = self.secant(u)[0] * w.gradients[0], u.gradients[0]
        if kind is not Operator.SECANT:
            flux += self.stiffening(u) * ufl.dot(slope, w.gradients[0]) * slope
        if kind.is_whole and not self.has_potential:
            change = self._put(derivative(self.coefficients[0], self.unknown.values[0]), u)
            flux += substitute(self._mu, [self._t], [_square(u)]) * change * w.values[0] * slope
        return Share(flux=[flux])

    def energy_change(self, start: Point, step: Point, from_zero: bool) -> Expr:
        """As in `Term`, but with the mean of `mu` over `t`, which has more closed forms."""
        half = ufl.dot(start.gradients[0] + step.gradients[0] / 2, step.gradients[0])
        mu = mean_value(self._mu, [self._t], [_square(start)], [2 * half], nodes(from_zero))
        return mu * self.coefficients[0] * half


def _square(u: Point) -> Expr:
    return ufl.dot(u.gradients[0], u.gradients[0])
