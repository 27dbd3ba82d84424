"""The forms of means, fluxes and integrals, and of their derivatives."""

from functools import cached_property

import ufl

from ..jit.kernel import Form, Kernel
from .calculus import is_zero
from .equation import Residual
from .galerkin import Galerkin
from .goal import GoalDensity
from .measures import joined, pairing
from .terms.term import Operator


class FunctionalForms:
    """Linear forms in one degree. Each compiles when first needed, and is None if it is zero.

    Attributes:
        indicator: The coefficient that is one on the cells of a region, and zero elsewhere.
    """

    def __init__(self, galerkin: Galerkin) -> None:
        self._galerkin = galerkin
        self._equation = galerkin.equation
        self._measures = galerkin.measures
        self.indicator = galerkin.equation.symbols.parameter()

    @cached_property
    def region_weights(self) -> Kernel:
        """The integral of each basis function over the region of `indicator`."""
        galerkin = self._galerkin
        density = self._equation.pull_back.density(self.indicator * sum(galerkin.v))
        return galerkin.compile(self._measures.cells(density, galerkin.quadrature_degree))

    @cached_property
    def facet_weights(self) -> Kernel:
        """The integral of each basis function over an assembler's first part."""
        galerkin = self._galerkin
        density = self._equation.pull_back.on_facet(sum(galerkin.v))
        return galerkin.compile(self._measures.part(density, 0, galerkin.boundary_degree))

    @cached_property
    def prescribed_flux(self) -> Kernel | None:
        """The flux that Neumann and Robin conditions give, times the test function."""
        return self._on_parts(self._galerkin.primal.boundary_load)

    @cached_property
    def gradient_flux(self) -> Kernel:
        """`(mu A grad u - F).n` on an assembler's first part, times the test function."""
        measures = self._measures
        fluxes = [ufl.dot(measures.trace(f), measures.normal) for f in self._galerkin.primal.flux]
        galerkin = self._galerkin
        return galerkin.compile(
            measures.part(pairing(fluxes, galerkin.v), 0, galerkin.boundary_degree)
        )

    @cached_property
    def region_residual(self) -> Kernel:
        """The residual of the cells in the region of `indicator`, and of an assembler's sides."""
        galerkin = self._galerkin
        weak = galerkin.tested(galerkin.primal, galerkin.flux_degree)
        return self._in_region(joined([weak, galerkin.along_streamlines(galerkin.primal, 1)]))

    @cached_property
    def region_adjoint(self) -> Kernel:
        """The like for `adjoint`."""
        return self._in_region(self._adjoint_form)

    @cached_property
    def adjoint(self) -> Kernel:
        """`R'(u)[v](z)`: the change of the residual, tested with `z`, in the direction `v`."""
        return self._galerkin.compile(self._adjoint_form)

    @cached_property
    def boundary_adjoint(self) -> Kernel | None:
        """The part of `adjoint` that is due to Robin terms."""
        return self._on_parts(self._adjoint.boundary_load)

    def integral(self, goal: GoalDensity) -> tuple[Kernel, Kernel | None]:
        """A goal and its derivative, which is None for a step in `u`.

        A goal on a boundary runs over an assembler's first part.
        """
        galerkin = self._galerkin
        u = self._equation.point(galerkin.u)
        v = self._equation.point(galerkin.v)
        weights, flux_weights = goal.derivatives(u)
        change = pairing(weights, v.values) + pairing(flux_weights, v.gradients)
        pull_back = self._equation.pull_back

        def compiled(density: ufl.classes.Expr) -> Kernel:
            if goal.boundary_codes:
                form = self._measures.part(pull_back.on_facet(density), 0, galerkin.boundary_degree)
            else:
                form = self._measures.cells(pull_back.density(density), galerkin.goal_degree)
            return galerkin.compile(form)

        return compiled(goal.at(u)), None if is_zero(change) else compiled(change)

    @cached_property
    def _adjoint(self) -> Residual:
        z = self._equation.point(self._galerkin.z)
        return self._equation.linearized(Operator.ADJOINT, self._galerkin.u, z)

    @property
    def _adjoint_form(self) -> Form:
        galerkin = self._galerkin
        weak = galerkin.tested(self._adjoint, galerkin.quadrature_degree)
        return joined([weak, galerkin.along_streamlines(self._adjoint, -1)])

    def _in_region(self, form: Form) -> Kernel:
        return self._galerkin.compile(
            tuple(integral.reconstruct(self.indicator * integral.integrand()) for integral in form)
        )

    def _on_parts(self, loads: dict[int, list[ufl.classes.Expr]]) -> Kernel | None:
        galerkin = self._galerkin
        form: Form = ()
        for index, load in loads.items():
            form += self._measures.part(pairing(load, galerkin.v), index, galerkin.boundary_degree)
        return galerkin.compile(form) if form else None
