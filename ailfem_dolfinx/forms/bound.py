"""What the guaranteed bound needs of the residual, as UFL expressions."""

import math

import numpy as np
import ufl

from .. import simplex
from .calculus import Expr, is_zero
from .equation import size
from .estimator import CellIntegrals, boundary_value_misfits
from .jit import Kernel
from .measures import joined
from .shapes import components, rows
from .weak import Forms

# Where only nonlinear terms fix the constant, this share of the floating mass does it here.
_TRACE_OF_MASS = 1e-6


class BoundForms:
    """Kernels for the certificate of `forms.u`. Fluxes are pulled back by Piola's map.

    Attributes:
        degree: That of the quadrature in cells and on facets.
    """

    def __init__(self, forms: Forms) -> None:
        self._forms, self._equation, self._measures = forms, forms.equation, forms.measures
        self._dimension = self._equation.dimension
        self.degree = max(forms.quadrature_degree, 2 * forms.degree + 4 * (forms.degree > 1))
        self._points = simplex.quadrature(self._dimension, self.degree)[0]
        self._determinant = self._measures.volume * math.factorial(self._dimension)

    def has_mass(self, component: int) -> bool:
        """Whether the flux may leave some of the load to the mass term."""
        return not is_zero(self._mass(component))

    def fields(self, component: int) -> Kernel:
        """At the quadrature points: the pulled-back flux, then the load times the determinant."""
        primal, mesh = self._forms.primal, self._equation.symbols.mesh
        flux = ufl.JacobianInverse(mesh) * primal.flux[component]
        entries = self._determinant * ufl.as_vector([*rows(flux), primal.load[component]])
        return Kernel(self._equation.comm, entries, self._points)

    def weights(self, component: int) -> Kernel:
        """The weights of the norms, at the quadrature points, or at one if they are constant.

        They are the pulled-back `A^-1`, row by row; `c` times the determinant squared over the
        volume; and Poincare's `h^2 / (pi^2 a)` divided likewise.
        """
        symbols, volume = self._equation.symbols, self._measures.volume
        a, c = self._equation.diffusion[component], self._mass(component)
        jacobian, scale = ufl.Jacobian(symbols.mesh), self._determinant**2 / volume
        inverse = ufl.inv(a) if a.ufl_shape else 1 / a
        metric = jacobian.T * (inverse * jacobian) / scale
        entries = [entry for row in rows(metric) for entry in rows(row)]
        entries += [c * scale, self._poincare(a) / scale]
        varies = symbols.varies(a) or symbols.varies(c)
        points = self._points if varies else simplex.quadrature(self._dimension, 0)[0]
        return Kernel(self._equation.comm, ufl.as_vector(entries), points)

    def boundary_load(self, component: int, part: int) -> Kernel:
        """At the quadrature points of all facets, for each facet: the load times the area, and
        the squared constant of the trace inequality over the area."""
        d, measures = self._dimension, self._measures
        load = self._forms.primal.boundary_load[part][component]
        constant = self._poincare(self._equation.diffusion[component]) * (1 + 2 * math.pi / d)
        entries = []
        for normal in measures.area_normals:
            area = ufl.sqrt(ufl.dot(normal, normal))
            pair = ufl.as_vector([load * area, constant / measures.volume])
            entries.append(measures.from_inside(pair, normal / area))
        on_facet = simplex.barycentric(simplex.quadrature(d - 1, self.degree)[0])
        points = on_facet @ np.eye(d + 1)[simplex.facet_vertices(d)]
        return Kernel(self._equation.comm, ufl.as_tensor(entries), points[..., 1:].reshape(-1, d))

    def checks(self) -> tuple[Kernel, dict[object, int]]:
        """By cell: the residual's size by this quadrature and by a finer one, and the energy that
        missed Dirichlet values would carry."""
        equation, primal, measures = self._equation, self._forms.primal, self._measures
        integrals = CellIntegrals(equation, measures)
        for name, degree in [("size", self.degree), ("finer size", self.degree + 4)]:
            for i, (a, c) in enumerate(zip(equation.diffusion, equation.mass, strict=True)):
                weight = self._poincare(a) / (1 + self._poincare(a) * c)
                integrals.add(name, weight * primal.load[i] ** 2, degree)
                if self._forms.rough_flux:
                    integrals.add(name, ufl.dot(primal.flux[i], primal.flux[i]) / size(a), degree)
                for part, load in primal.boundary_load.items():
                    integrals.add(name, measures.h / size(a) * load[i] ** 2, degree, part)
        integrals.add("volume", ufl.as_ufl(1.0), 0)
        misfits = boundary_value_misfits(equation, measures, components(self._forms.u))
        for part, density in misfits.items():
            integrals.add("dirichlet", density, self.degree, part)
        return integrals.compile(), integrals.columns

    def switches(self) -> Kernel:
        """Each test on position, at the quadrature points and close to the vertices."""
        vertices = np.eye(self._dimension + 1)[:, 1:]
        near_vertices = vertices + 1e-3 * (vertices.mean(axis=0) - vertices)
        flags = ufl.as_vector([ufl.conditional(test, 1.0, 0.0) for test in self._equation.switches])
        return Kernel(self._equation.comm, flags, np.concatenate([self._points, near_vertices]))

    def net_load(self) -> Kernel:
        """The residual of a scalar problem, tested with the constant one."""
        primal, measures = self._forms.primal, self._measures
        terms = [measures.part(load[0], i, self.degree) for i, load in primal.boundary_load.items()]
        return self._forms.compile(joined([measures.cells(primal.load[0], self.degree), *terms]))

    def _mass(self, component: int) -> Expr:
        equation, floating = self._equation, self._forms.floating_mass
        if not floating:
            return equation.mass[component]
        trace = equation.symbols.constant(_TRACE_OF_MASS * floating)
        return equation.mass[component] + trace * size(equation.diffusion[component])

    def _poincare(self, a: Expr) -> Expr:
        """Payne and Weinberger's constant, squared. `tr(A^-1)` bounds its largest eigenvalue."""
        diameter = ufl.CellDiameter(self._equation.symbols.mesh)
        return diameter * diameter / math.pi**2 * (ufl.tr(ufl.inv(a)) if a.ufl_shape else 1 / a)
