"""The forms that tell whether a solution is stable, and how well the mesh can tell."""

from functools import cached_property

import ufl

from ..base.ufl_internals import Expr
from ..jit.kernel import Kernel
from .calculus import derivative, finite_part
from .equation import Equation, Residual, size
from .estimator import EstimatorForms
from .shapes import components
from .terms.term import Operator
from .weak import Forms


class StabilityForms:
    """The forms of the stability check, in the solution `forms.u` and in a *mode* `w`.

    With an energy, `w` solves `J w = eigenvalue T w` for the Jacobian `J` and the tangent `T`.
    Without one it solves `J w = load`.

    Args:
        forms: The forms of the adaptive loop.
        diameter: The diameter of the domain.
    """

    def __init__(self, forms: Forms, diameter: float) -> None:
        self._forms = forms
        self._equation = forms.equation
        self._u = components(forms.u)
        self._diameter = diameter
        self.mode = ufl.Coefficient(forms.u.ufl_function_space())
        self.direction = ufl.Coefficient(forms.u.ufl_function_space())
        self.eigenvalue = forms.equation.symbols.parameter()

    @cached_property
    def load(self) -> Kernel:
        """The load as a linear form. It is positive, and at least the rate of growth."""
        return self._forms.linear_form(self._load)

    @cached_property
    def estimator(self) -> EstimatorForms:
        """The residual estimator of the mode."""
        equation = self._equation
        mode = components(self.mode)
        residual = equation.linearized(Operator.JACOBIAN, self._u, equation.point(mode))
        if equation.has_energy:
            tangent = equation.linearized(Operator.TANGENT, self._u, equation.point(mode))
            residual = residual.plus(-self.eigenvalue, tangent)
        else:
            residual = residual.plus(1, self._load)
        return self._forms.estimator_of(residual, mode, self._forms.rough_flux).compile()

    @cached_property
    def adjoint_estimator(self) -> EstimatorForms:
        """The residual estimator of a mode that solves `J^T w = T direction`."""
        equation = self._equation
        mode = components(self.mode)
        direction = equation.point(components(self.direction))
        residual = equation.linearized(Operator.ADJOINT, self._u, equation.point(mode))
        residual = residual.plus(-1, equation.linearized(Operator.TANGENT, self._u, direction))
        return self._forms.estimator_of(residual, mode, self._forms.rough_flux).compile()

    def growth_rates(self, part: int | None) -> list[Expr]:
        """By component, a bound on the rate at which a disturbance grows.

        It is Gershgorin's bound `sum_(j != i) |db_i/du_j| - db_i/du_i - c_i`, for the reaction `b`.
        For a `part`, `b` is its Robin term and `c` is zero.
        """
        equation = self._equation
        terms = equation.stated.reaction if part is None else equation.parts[part].robin
        rates = []
        for i, term in enumerate(terms):
            slopes = [derivative(term, symbol) for symbol in equation.unknown]
            own = slopes.pop(i) + (equation.stated.mass[i] if part is None else 0)
            rates.append(_at(equation, sum(map(abs, slopes)) - own, self._u))
        return rates

    @cached_property
    def _load(self) -> Residual:
        """The mode's load: the positive part of the growth rate, plus `a / diameter^2` in cells."""
        equation = self._equation
        pull_back = self._equation.pull_back

        def growth(part: int | None) -> Expr:
            return finite_part(self.growth_rates(part)[0], 0.0)

        diffusion = size(equation.diffusion.secant(equation.point(self._u))[0])
        uniform = diffusion * equation.symbols.constant(self._diameter**-2)
        return Residual(
            [ufl.zero((equation.dimension,))],
            [pull_back.density(growth(None) + uniform)],
            {index: [pull_back.on_facet(growth(index))] for index in equation.natural_parts},
        )


def _at(equation: Equation, term: Expr, u: list[Expr]) -> Expr:
    """A term in the unknown at `u`, with `u` held inside `u_range`."""
    return equation.at(term if equation.range is None else equation.range.clamped(term), u)
