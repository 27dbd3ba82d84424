"""The equation in a Lagrange space: its functions, its quadrature and its weak residuals."""

from functools import cached_property

import numpy as np
import ufl
import ufl.classes as uc

from ..base import simplex
from ..base.parallel import Array
from ..base.ufl_internals import Expr
from ..jit.kernel import Form, Kernel
from .calculus import is_zero
from .equation import Equation, Residual, size
from .measures import Measures, joined, pairing
from .shapes import components
from .terms.convection import streamline_weight
from .wall_flux import WallFlux

# The matrix of a reaction up to this polynomial degree takes a rule of two degrees less.
_MILD_REACTION_DEGREE = 3


class Galerkin:
    """What all forms of one equation and one degree share.

    Attributes:
        space: The Lagrange space on the abstract mesh.
        solution, dual_solution: The coefficients for `u` and for the dual solution `z`.
        start, step: The coefficients of the energy's change `E(start + step) - E(start)`.
        u, z, v: The components of the solution, of the dual solution and of the test function.
        diffusion: By component, the `A` of the energy norm `|||.|||`, on the mesh.
        rough_flux: Whether the flux of `u` may be no polynomial within a cell.
        quadrature_degree: The degree of the rule for loads in cells.
        flux_degree, matrix_degree, boundary_degree, goal_degree: The degrees of the rules for the
            flux, for the reaction in a matrix, for facets, and for a goal in the cells.
    """

    def __init__(self, equation: Equation, degree: int) -> None:
        symbols = equation.symbols
        self.equation = equation
        self.degree = degree
        self.shape = () if equation.components == 1 else (equation.components,)
        self.measures = Measures(symbols, equation.boundary_tests)
        self.space = symbols.space(degree, self.shape)
        self.solution = ufl.Coefficient(self.space)
        self.start = ufl.Coefficient(self.space)
        self.step = ufl.Coefficient(self.space)
        self.dual_solution = ufl.Coefficient(self.space)
        self.v = components(ufl.TestFunction(self.space))
        self.u = components(self.solution)
        self.z = components(self.dual_solution)

        # One rule serves the residual and the reported energy, so that the energy that falls is
        # the one that users see. A matrix only steers, so a mild reaction's takes a cheaper one.
        self.quadrature_degree = 2 * degree + 2
        if symbols.varies(equation.data, jumps=False):
            self.quadrature_degree += 2
        self.matrix_degree = self.quadrature_degree
        if equation.reaction_degree() <= _MILD_REACTION_DEGREE:
            self.matrix_degree -= 2
        self.boundary_degree = 2 * degree + 4
        self.goal_degree = self.quadrature_degree + 2
        if equation.range is not None:  # a reaction as a goal then balances the loads exactly
            self.goal_degree = self.quadrature_degree

        given = equation.stated
        self.diffusion = equation.norm_diffusion(self.u)
        flux_data = uc.ExprList(*self.diffusion, *given.flux_source)
        is_nonlinear = given.mu is not None or given.has_diffusion_of_u
        is_nonlinear |= not all(map(is_zero, given.coupled_flux))
        self.rough_flux = symbols.varies(flux_data) or is_nonlinear
        self.flux_degree = self.quadrature_degree if self.rough_flux else 2 * degree - 2

    @cached_property
    def primal(self) -> Residual:
        """The residual of `u`."""
        return self.equation.residual(self.u)

    @cached_property
    def dual(self) -> Residual:
        """The residual of `z` in the dual problem, linearized at `u`."""
        residual = self.equation.dual_residual(self.u, self.z)
        if self.wall_flux is not None:
            for index, loads in residual.boundary_load.items():
                if self.equation.parts[index].in_goal:
                    more = self.wall_flux.weights(index)
                    loads[:] = [load + weight for load, weight in zip(loads, more, strict=True)]
        return residual

    @cached_property
    def wall_flux(self) -> WallFlux | None:
        """The split of a goal that holds the gradient on the boundary; None for other goals."""
        goal = self.equation.goal
        if goal is None or not goal.is_wall_flux:
            return None
        return WallFlux(self.equation, self.u, self.measures.normal)

    @property
    def reference_nodes(self) -> Array:
        """The Lagrange nodes of the reference cell."""
        return np.array(simplex.lagrange(self.equation.dimension, self.degree).basix_element.points)

    def compile(self, form: Form) -> Kernel:
        """A form's kernel."""
        return Kernel(self.equation.comm, form)

    def on_sides(self, densities: list[Expr], degree: int) -> Kernel:
        """The kernel that samples densities on facets, times the facet's area."""

        def entries(_: Expr, area: Expr) -> list[Expr]:
            return [(density + self.equation.zero) * area for density in densities]

        return Kernel(self.equation.comm, *self.measures.on_each_facet(entries, degree))

    def integrated(
        self,
        gradient_terms: Expr,
        value_terms: Expr,
        on_parts: dict[int, Expr],
        flux_degree: int,
        load_degree: int,
    ) -> Form:
        """The sum of integrals over the cells and the boundary's parts, each by its own rule."""
        measures = self.measures
        boundary = [measures.part(term, i, self.boundary_degree) for i, term in on_parts.items()]
        curved_degree = flux_degree
        if self.equation.pull_back.is_curved:
            curved_degree = max(flux_degree, load_degree)
        of_gradients = measures.cells(gradient_terms, curved_degree, straight=flux_degree)
        return joined([of_gradients, measures.cells(value_terms, load_degree), *boundary])

    def tested(self, residual: Residual, flux_degree: int) -> Form:
        """A residual as the linear form `(load, v) - (flux, grad v) + (boundary_load, v)`."""
        return self.integrated(
            -pairing(residual.flux, [ufl.grad(v) for v in self.v]),
            pairing(residual.load, self.v),
            {part: pairing(load, self.v) for part, load in residual.boundary_load.items()},
            flux_degree=flux_degree,
            load_degree=self.quadrature_degree,
        )

    def along_streamlines(self, residual: Residual, sign: int) -> Form:
        """The SUPG term `sign (tau (load + div flux), beta . grad v)`; empty without convection."""
        equation = self.equation
        pull_back = equation.pull_back
        if not equation.stated.has_convection:
            return ()
        terms = []
        volume = pull_back.density(ufl.as_ufl(1.0))
        for i, a in enumerate(equation.secant(self.u)):
            velocity = pull_back.flux(equation.velocities(self.u)[i]) / volume
            tau = streamline_weight(velocity, size(a) / volume, self.degree, equation.symbols.mesh)
            strong = residual.load[i] + ufl.div(residual.flux[i])
            terms.append(sign * tau * strong * ufl.dot(velocity, ufl.grad(self.v[i])))
        return self.measures.cells(sum(terms), self.quadrature_degree)

    def on_goal_boundary(self, density: Expr) -> Form:
        """The integral of a density over the parts of the boundary that the goal lies on."""
        parts = [i for i, part in enumerate(self.equation.parts) if part.in_goal]
        return joined([self.measures.part(density, i, self.boundary_degree) for i in parts])
