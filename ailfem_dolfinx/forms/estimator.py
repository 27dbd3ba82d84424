"""The ingredients of the residual estimator, as UFL forms."""

from collections.abc import Sequence

import numpy as np
import ufl

from ..base import simplex
from ..base.ufl_internals import Expr
from ..jit.kernel import Kernel
from .calculus import is_zero
from .equation import Equation, Residual, size
from .galerkin import Galerkin
from .measures import Measures, joined


class CellIntegrals:
    """Several named integrals over each cell, which one pass over the mesh computes."""

    def __init__(self, equation: Equation, measures: Measures) -> None:
        self._equation = equation
        self._measures = measures
        self._terms: list[tuple[int, Expr, float, int | None]] = []
        self.columns: dict[object, int] = {}

    def add(self, name: object, integrand: Expr, degree: float, part: int | None = None) -> None:
        """Add to the integral `name` a term over the cell, or over its facets in a part."""
        column = self.columns.setdefault(name, len(self.columns))
        self._terms.append((column, integrand, degree, part))

    def compile(self) -> Kernel:
        """The linear form, whose test function has a constant component for each integral."""
        equation = self._equation
        measures = self._measures
        v = ufl.TestFunction(equation.symbols.space(0, (len(self.columns),)))
        terms = [
            measures.cells(integrand * v[column], degree)
            if part is None
            else measures.part(integrand * v[column], part, degree)
            for column, integrand, degree, part in self._terms
        ]
        return Kernel(equation.comm, joined(terms))


class EstimatorForms:
    """What the estimator `eta` needs of a residual: integrals over cells, and samples of the flux.

    The jumps come from the flux's projection onto polynomials, sampled inside each cell. So data
    that jump are seen from both sides, however they are given, and no ghost cells are needed.

    Args:
        galerkin: The equation in its space.
        residual: The residual to estimate.
        function: The function that has this residual. The integrals `("norm", i)` add up to its
            `|||.|||^2`.
        rough: Whether the residual's flux is no polynomial on straight cells.
        size_factor: A factor on the cells' sizes in the weights.

    Attributes:
        integrals: The integrals over each cell. Callers add their own before `compile`.
        samples: The kernel that samples the flux.
        flux_degree: The degree of the projection.
        rough: Whether the flux is no polynomial; then what the projection misses counts too.
        sample_degree: The degree of the quadrature at which the flux is sampled.
        inside: By inner part with a prescribed flux, the kernel that samples each component's
            load on it, and on a joint then each one's outflow.
        coefficient: The coefficient of the function.
    """

    def __init__(
        self,
        galerkin: Galerkin,
        residual: Residual,
        function: list[Expr],
        rough: bool,
        size_factor: float,
    ) -> None:
        equation = galerkin.equation
        self.size_factor = size_factor
        self.rough = rough or equation.pull_back.is_curved
        self.flux_degree = galerkin.degree if rough else galerkin.degree - 1
        self.sample_degree = 2 * self.flux_degree + (2 if self.rough else 0)
        self.integrals = CellIntegrals(equation, galerkin.measures)
        self._h = equation.symbols.constant(size_factor) * galerkin.measures.h
        self._equation = equation
        self._measures = galerkin.measures
        self._sizes = [size(a) for a in equation.secant(galerkin.u)]
        self._quadrature_degree = galerkin.quadrature_degree

        self._add_geometry()
        self._add_residuals(residual)
        points, _ = simplex.quadrature(equation.dimension, self.sample_degree)
        samples = [self._samples(f, a) for f, a in zip(residual.flux, self._sizes, strict=True)]
        self.samples = Kernel(equation.comm, ufl.as_tensor(samples), np.array(points))
        for i, norm in enumerate(equation.norm_densities(function, equation.secant(galerkin.u))):
            self.integrals.add(("norm", i), norm, self._quadrature_degree)
        (self.coefficient,) = ufl.algorithms.extract_coefficients(function[0])
        self.inside = {}
        measures = self._measures
        outflows = [ufl.dot(measures.trace(flux), measures.normal) for flux in residual.flux]
        for index, load in residual.boundary_load.items():
            if equation.parts[index].is_inner:
                densities = [*load, *(outflows if index in equation.joints else [])]
                self.inside[index] = galerkin.on_sides(densities, galerkin.boundary_degree)

    def _add_geometry(self) -> None:
        """Add each cell's `"volume"`, and the `("area", facet)` of its facets."""
        self.integrals.add("volume", ufl.as_ufl(1.0), 0)
        for facet, normal in enumerate(self._measures.area_normals):
            area = ufl.sqrt(ufl.dot(normal, normal))
            self.integrals.add(("area", facet), area / self._measures.volume, 0)

    def _add_residuals(self, residual: Residual) -> None:
        """Add each component's squared residuals, and its means `("a", i)` and `("c", i)`.

        With the weight `w`, `("cell", i)` counts `w^2 (load + div flux)^2`. On outer facets with a
        prescribed flux, `("neumann", i)` counts `w / sqrt(a) (boundary_load - flux . n)^2`.
        """
        parts = self._equation.parts
        integrals = self.integrals
        measures = self._measures
        degree = self._quadrature_degree
        for i, (a, c) in enumerate(zip(self._sizes, self._equation.mass, strict=True)):
            strong = residual.load[i] + ufl.div(residual.flux[i])
            integrals.add(("cell", i), self._weight(a, c) ** 2 * strong**2, degree)
            # FFCx takes whatever a rule of one point evaluates for constant in all other rules too.
            integrals.add(("a", i), a / measures.volume, degree if self.rough else 0)
            if not is_zero(c):
                integrals.add(("c", i), c / measures.volume, degree)
            for part, load in residual.boundary_load.items():
                if parts[part].is_inner or not parts[part].has_given_flux(i):
                    continue
                misfit = load[i] - ufl.dot(measures.trace(residual.flux[i]), measures.normal)
                weight = self._weight(measures.trace(a), measures.trace(c))
                weight /= ufl.sqrt(measures.trace(a))
                integrals.add(("neumann", i), weight * misfit**2, degree, part)

    def add_boundary_values(self, u: Sequence[Expr]) -> None:
        """Count by how much `u` misses the Dirichlet values `g` between its nodes.

        With `e = g - u`, `("dirichlet", i)` counts the energy `h (a |tangential grad e|^2 + c e^2)`
        that `e` would carry. `("misfit", i)` counts `a e^2`, from which slices find that energy.
        """
        equation = self._equation
        measures = self._measures
        normal = measures.normal
        degree = self._quadrature_degree
        for index, part in enumerate(equation.parts):
            if part.dirichlet is None or not part.has_boundary_values or equation.dimension == 1:
                continue
            for i, (g, ui) in enumerate(zip(part.dirichlet, u, strict=True)):
                if not part.is_fixed[i]:
                    continue
                slope = measures.trace(ufl.grad(g - ui))
                a = measures.trace(self._sizes[i])
                c = measures.trace(equation.mass[i])
                along = slope - ufl.dot(slope, normal) * normal
                energy = measures.h * (a * ufl.dot(along, along) + c * (g - ui) ** 2)
                self.integrals.add(("dirichlet", i), energy, degree, index)
                self.integrals.add(("misfit", i), a * (g - ui) ** 2, degree, index)

    def compile(self) -> "EstimatorForms":
        """Compile the integrals into `kernel`, and return these forms."""
        self.kernel = self.integrals.compile()
        return self

    def _weight(self, a: Expr, c: Expr) -> Expr:
        """The weight `min(h / sqrt(a), 1 / sqrt(c))`, which keeps `eta` robust in the mass `c`."""
        h = self._h
        return h / ufl.sqrt(a if is_zero(c) else ufl.max_value(a, c * h * h))

    def _samples(self, flux: Expr, a: Expr) -> list[Expr]:
        """The quantities to sample: `flux . n` times the area, for each facet.

        A rough flux adds its own entries times `sqrt(volume / (a radius))`, and the radial weight.
        """
        measures = self._measures
        samples = [ufl.dot(flux, normal) for normal in measures.area_normals]
        if self.rough:
            # The root of a radius is no polynomial, so it weighs only what the projection misses.
            radius = self._equation.pull_back.weighted(ufl.as_ufl(1.0))
            scaled = flux * ufl.sqrt(measures.volume / (a * radius))
            samples += [*(scaled[j] for j in range(self._equation.dimension)), radius]
        return samples
