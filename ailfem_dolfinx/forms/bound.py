"""What the guaranteed bound needs of the residual, as UFL expressions."""

import math

import ufl

from ..base import simplex
from ..base.ufl_internals import Expr
from ..jit.kernel import Kernel
from .calculus import depends_on, is_zero
from .equation import size
from .estimator import CellIntegrals
from .shapes import components, rows
from .support import TRACE_OF_MASS
from .weak import Forms


class BoundForms:
    """Kernels for the certificate of `forms.u`. Fluxes are pulled back by Piola's map.

    Args:
        forms: The forms of the adaptive loop.
        is_dual: Whether to take the residual of the dual solution instead.
        weighs_with_mu: Whether the norm holds `mu` at the solution, as the estimator's does.
        flux_degree: That of the flux's divergence and normal traces; by default the solution's.

    Attributes:
        degree: The degree of the quadrature in cells and on facets.
        function: The coefficient whose residual is taken.
    """

    def __init__(
        self,
        forms: Forms,
        is_dual: bool = False,
        weighs_with_mu: bool = False,
        flux_degree: int | None = None,
    ) -> None:
        self._residual = forms.dual if is_dual else forms.primal
        self.function = forms.z if is_dual else forms.u
        secant = forms.equation.secant(components(forms.u))
        self._diffusion = secant if weighs_with_mu else forms.diffusion
        self._forms = forms
        self._equation = forms.equation
        self._measures = forms.measures
        self._dimension = self._equation.dimension
        self.flux_degree = flux_degree or forms.degree
        extra = 4 if self.flux_degree > 1 else 0
        self.degree = max(forms.quadrature_degree, 2 * self.flux_degree + extra)
        self._points = simplex.quadrature(self._dimension, self.degree)[0]
        self._determinant = self._measures.volume * math.factorial(self._dimension)

    def has_mass(self, component: int) -> bool:
        """Whether the flux may leave some of the load to the mass term."""
        return not is_zero(self._mass(component))

    def fields(self, component: int) -> Kernel:
        """The pulled-back flux `det J J^-1 flux`, then `det J load`, at the quadrature points."""
        primal = self._residual
        mesh = self._equation.symbols.mesh
        flux = ufl.JacobianInverse(mesh) * primal.flux[component]
        entries = self._determinant * ufl.as_vector([*rows(flux), primal.load[component]])
        return Kernel(self._equation.comm, entries, self._points)

    def weights(self, component: int) -> Kernel:
        """The weights of the norms, at the quadrature points, or at one if they are constant.

        With `s` the determinant squared over the volume, they are `A^-1 / s`, row by row; `c s`;
        and Poincare's `h^2 / (pi^2 a s)`.
        """
        symbols = self._equation.symbols
        volume = self._measures.volume
        a = self._diffusion[component]
        c = self._mass(component)
        scale = self._determinant**2 / volume
        inverse = ufl.inv(a) if a.ufl_shape else ufl.Identity(self._dimension) / a
        entries = [entry / scale for row in rows(inverse) for entry in rows(row)]
        entries += [c * scale, self._poincare(a) / scale]
        varies = symbols.varies(a) or symbols.varies(c) or depends_on(a, [self._forms.u])
        varies |= self._equation.pull_back.is_curved
        points = self._points if varies else simplex.quadrature(self._dimension, 0)[0]
        return Kernel(self._equation.comm, ufl.as_vector(entries), points)

    def boundary_load(self, component: int, part: int) -> Kernel:
        """A part's load and trace constant, for `Assembler.sample_sides`.

        The load is multiplied by the facet's area. The squared constant of the trace inequality,
        over that area, is `h^2 / (pi^2 a) (1 + 2 pi / d) / volume`.
        """
        measures = self._measures
        load = self._residual.boundary_load[part][component]

        def entries(normal: Expr, area: Expr) -> list[Expr]:
            a = measures.trace(self._diffusion[component], normal)
            constant = self._poincare(a) * (1 + 2 * math.pi / self._dimension)
            return [load * area, constant / measures.volume]

        return Kernel(self._equation.comm, *measures.on_each_facet(entries, self.degree))

    def checks(self) -> tuple[Kernel, dict[object, int]]:
        """The kernel of the integrals that check the quadrature, and its columns by name.

        For each cell they are the `("size", i)` of a component's load, the `"size"` of the other
        terms, and the integral `("load", i)`, each by this quadrature and by a `"finer "` one; and
        the integrals of the norms' weights.
        """
        equation = self._equation
        primal = self._forms.primal
        measures = self._measures
        integrals = CellIntegrals(equation, measures)
        is_rough = self._forms.rough_flux or equation.pull_back.is_curved
        for i, (a, c) in enumerate(zip(self._diffusion, equation.mass, strict=True)):
            weight = self._poincare(a) / (1 + self._poincare(a) * c)
            for finer, degree in [("", self.degree), ("finer ", self.degree + 4)]:
                integrals.add((f"{finer}size", i), weight * primal.load[i] ** 2, degree)
                integrals.add((f"{finer}load", i), primal.load[i], degree)
                if is_rough:
                    flux = ufl.dot(primal.flux[i], primal.flux[i])
                    integrals.add(f"{finer}size", flux / size(a), degree)
                for part, load in primal.boundary_load.items():
                    on_facet = measures.h / measures.trace(size(a))
                    integrals.add(f"{finer}size", on_facet * load[i] ** 2, degree, part)
                    integrals.add((f"{finer}load", i), load[i], degree, part)
                for part, loads in equation.contact_loads(equation.jump_sizes[0]).items():
                    integrals.add((f"{finer}load", i), loads[i], degree, part)
            degree = self.degree if is_rough else 0
            integrals.add(("poincare", i), self._poincare(a), degree)
            integrals.add(("softness", i), _softness(a), degree)
        self._add_rises(integrals)
        integrals.add("volume", ufl.as_ufl(1.0), 0)
        return integrals.compile(), integrals.columns

    def _add_rises(self, integrals: CellIntegrals) -> None:
        """Add `("rise", end)`: the terms' change over the regularised width at each range end."""
        equation = self._equation
        u = components(self._forms.u)
        if equation.range is None:
            return
        for where, measure, terms in equation.continued_terms():
            for end, rise in enumerate(equation.range.rises(terms, 0)):
                integrals.add(("rise", end), measure(equation.at(rise, u)), self.degree, where)

    def _mass(self, component: int) -> Expr:
        """The `c` of the bound's norm, plus a trace of mass if the constant floats."""
        equation = self._equation
        floating = self._forms.floating_mass
        if not floating:
            return equation.mass[component]
        trace = equation.symbols.constant(TRACE_OF_MASS * floating)
        return equation.mass[component] + trace * size(self._diffusion[component])

    def _poincare(self, a: Expr) -> Expr:
        """`h^2 / (pi^2 a)`: Payne and Weinberger's squared Poincare constant of a convex cell."""
        diameter = ufl.CellDiameter(self._equation.symbols.mesh)
        return diameter * diameter / math.pi**2 * _softness(a)


def _softness(a: Expr) -> Expr:
    """The trace of `A^-1`, which bounds its largest eigenvalue; `1 / a` for a scalar."""
    return ufl.tr(ufl.inv(a)) if a.ufl_shape else 1 / a
