"""The problem in symbols: its flux, load and energy at any function."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import ufl
import ufl.classes as uc

from ..errors import ProblemError
from ..model.labels import Labels
from ..model.problem import Goal, Problem
from .boundary import Part, boundary_parts
from .calculus import (
    Expr,
    degree_in,
    depends_on,
    derivative,
    is_zero,
    mean_value,
    substitute,
)
from .goal import GoalDensity
from .shapes import Shapes, packed, rows
from .symbols import Symbols

# Gauss points for integrands without a closed form: from zero, and along one step.
_NODES_FROM_ZERO, _NODES_ALONG_STEP = 12, 4


@dataclass(frozen=True)
class Residual:
    """The functional `(load, v) - (flux, grad v) + (boundary_load, v)`, by component.

    The boundary loads are keyed by the index of each part where the flux is prescribed.
    """

    flux: list[Expr]
    load: list[Expr]
    boundary_load: dict[int, list[Expr]]


class Equation:
    """The coefficients, each as a list with an entry for each component of the unknown.

    Nonlinear terms are expressions in the placeholders `unknown`, and `mu` is one in `t`.
    """

    def __init__(self, problem: Problem, goal: Goal | None) -> None:
        self.problem = problem
        self.comm = problem.domain.mesh.comm
        self.labels = Labels(problem.domain)
        self.symbols = symbols = Symbols(problem.domain, self.labels)
        self.dimension, self.components = symbols.dimension, int(problem.components)
        self.unknown = symbols.placeholders(self.components)
        (self.t,) = symbols.placeholders(1)
        self.zero = symbols.constant(0.0)  # UFL would fold a literal, and trip over ln(0)
        shapes = Shapes(self.components, self.dimension)

        def read(name: str, convert: Any, *arguments: Expr, default: float | None = 0.0) -> Expr:
            given = getattr(problem, name)
            value = default if given is None and default is not None else given
            return symbols.by_region(name, value, convert, arguments, default)

        self.diffusion = rows(read("diffusion", shapes.diffusions, default=None))
        if any(map(is_zero, self.diffusion)):
            raise ProblemError("diffusion is not positive: it is zero. Give a positive value.")
        self.mass = rows(read("mass", shapes.values))
        self.source = rows(read("source", shapes.values))
        self.flux_source = rows(read("flux_source", shapes.vectors))
        self.exact = None if problem.exact is None else rows(read("exact", shapes.strict_values))
        self.mu = None if problem.mu is None else read("mu", shapes.scalar, self.t, default=1.0)
        if self.mu is not None and self.diffusion[0].ufl_shape:
            raise ProblemError("mu needs a scalar diffusion. Remove one of the two.")
        if problem.potential is None:
            self.potential = None
            self.reaction = rows(read("reaction", shapes.strict_values, packed(self.unknown)))
        else:
            self.potential = read("potential", shapes.scalar, packed(self.unknown))
            self.reaction = [derivative(self.potential, symbol) for symbol in self.unknown]
        self.goal = None if goal is None else GoalDensity(goal, symbols, self.unknown)
        goal_codes = self.goal.boundary_codes if self.goal else []
        self.parts: list[Part] = boundary_parts(problem, symbols, self.unknown, goal_codes)
        self.natural_parts = {i: p for i, p in enumerate(self.parts) if p.dirichlet is None}
        self.fixed_codes = [c for p in self.parts if p.dirichlet is not None for c in p.codes]

    @cached_property
    def has_energy(self) -> bool:
        """Whether the equation is known to minimise an energy."""
        terms = [term for part in self.parts for term in part.robin]
        terms += self.reaction if self.potential is None else []
        return self.components == 1 or not any(depends_on(t, self.unknown) for t in terms)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the operator is that of the energy norm."""
        terms = [*self.reaction, *(term for part in self.parts for term in part.robin)]
        return self.mu is None and not any(depends_on(term, self.unknown) for term in terms)

    @cached_property
    def has_mass(self) -> bool:
        """Whether `c` is given."""
        return not all(map(is_zero, self.mass))

    @cached_property
    def has_boundary_values(self) -> bool:
        """Whether any Dirichlet value is not zero."""
        return any(part.has_boundary_values for part in self.parts)

    @cached_property
    def data(self) -> Expr:
        """All coefficients in the cells, as one expression to inspect."""
        terms = [*self.diffusion, *self.mass, *self.source, *self.flux_source, *self.reaction]
        return uc.ExprList(*terms, *([] if self.mu is None else [self.mu]))

    @cached_property
    def boundary_data(self) -> Expr:
        """The same for the boundary conditions, and for a goal on the boundary."""
        terms = [t for p in self.parts for t in [*(p.dirichlet or []), *p.neumann, *p.robin]]
        on_boundary = self.goal is not None and self.goal.boundary_codes
        return uc.ExprList(*terms, *([self.goal.density] if self.goal and on_boundary else []))

    @cached_property
    def all_data(self) -> Expr:
        """The same for the whole problem."""
        return uc.ExprList(
            self.data, self.boundary_data, *([self.goal.density] if self.goal else [])
        )

    @cached_property
    def boundary_tests(self) -> set[Expr]:
        """The comparisons in the boundary's own data."""
        nodes = ufl.corealg.traversal.unique_pre_traversal
        in_cells = set(nodes(self.data))
        return {n for n in nodes(self.boundary_data) if isinstance(n, uc.Condition)} - in_cells

    def reaction_degree(self) -> float:
        """The polynomial degree of `c u + b(u)`."""
        degrees = [degree_in(term, self.unknown) for term in self.reaction]
        return max(*degrees, float(self.has_mass))

    def at(self, term: Expr, u: list[Expr]) -> Expr:
        """A nonlinear term at `u`."""
        return substitute(term, self.unknown, u)

    def jacobian(self, terms: list[Expr], u: list[Expr]) -> list[list[Expr]]:
        """The derivatives of nonlinear terms at `u`."""
        return [[self.at(derivative(term, s), u) for s in self.unknown] for term in terms]

    def secant(self, u: list[Expr]) -> list[Expr]:
        """The diffusion `mu A` that acts at `u`."""
        if self.mu is None:
            return self.diffusion
        return [substitute(self.mu, [self.t], [_square(ufl.grad(u[0]))]) * self.diffusion[0]]

    def mu_slope(self, u: list[Expr]) -> Expr:
        """The derivative of `mu` at `u`, and zero where `grad u` vanishes."""
        t = _square(ufl.grad(u[0]))
        slope = substitute(derivative(self.mu, self.t), [self.t], [t])
        return ufl.zero() if is_zero(slope) else ufl.conditional(ufl.gt(t, 0), slope, 0.0)

    def tangent_flux(self, u: list[Expr], v: list[Expr]) -> list[Expr]:
        """The derivative of the flux at `u` in the direction `v`."""
        flux = [a * ufl.grad(vi) for a, vi in zip(self.secant(u), v, strict=True)]
        if self.mu is not None:
            along = ufl.dot(ufl.grad(u[0]), ufl.grad(v[0])) * ufl.grad(u[0])
            flux[0] += 2 * self.diffusion[0] * self.mu_slope(u) * along
        return flux

    def residual(self, u: list[Expr]) -> Residual:
        """The residual of `u`."""
        each, diffusion = range(self.components), self.secant(u)
        return Residual(
            [diffusion[i] * ufl.grad(u[i]) - self.flux_source[i] for i in each],
            [self.source[i] - self.mass[i] * u[i] - self.at(self.reaction[i], u) for i in each],
            {
                index: [part.neumann[i] - self.at(part.robin[i], u) for i in each]
                for index, part in self.natural_parts.items()
            },
        )

    def dual_residual(self, u: list[Expr], z: list[Expr]) -> Residual:
        """The residual of `z` in the dual problem, linearized at `u`."""
        assert self.goal is not None
        each = range(self.components)
        weight, flux_weight = self.goal.derivatives(u)
        in_cells = float(not self.goal.boundary_codes)

        def transposed(terms: list[Expr]) -> list[Expr]:
            jacobian = self.jacobian(terms, u)
            return [sum(jacobian[j][i] * z[j] for j in each) for i in each]

        flux, reaction = self.tangent_flux(u, z), transposed(self.reaction)
        return Residual(
            [flux[i] - in_cells * flux_weight[i] for i in each],
            [in_cells * weight[i] - self.mass[i] * z[i] - reaction[i] for i in each],
            {
                index: [
                    float(part.in_goal) * g - r
                    for g, r in zip(weight, transposed(part.robin), strict=True)
                ]
                for index, part in self.natural_parts.items()
            },
        )

    def energy_change(
        self, start: list[Expr] | None, step: list[Expr]
    ) -> tuple[Expr, Expr, dict[int, Expr]]:
        """The densities of `E(start + step) - E(start)`: of gradients, of values, on the parts.

        They are products with the step, since a difference of two energies would cancel. Without
        a start this is the energy of `step`.
        """
        nodes = _NODES_FROM_ZERO if start is None else _NODES_ALONG_STEP
        origin = start or [self.zero] * self.components
        each = range(self.components)

        def primitive(terms: list[Expr]) -> Expr:
            return sum(
                mean_value(terms[i], self.unknown, origin, step, nodes) * step[i] for i in each
            )

        middle = [step[i] / 2 + (start[i] if start else 0) for i in each]
        diffusion = self.diffusion
        if self.mu is not None:
            t = _square(ufl.grad(start[0])) if start else self.zero
            t_step = 2 * ufl.dot(ufl.grad(middle[0]), ufl.grad(step[0]))
            diffusion = [mean_value(self.mu, [self.t], [t], [t_step], nodes) * diffusion[0]]
        gradients = sum(
            ufl.dot(diffusion[i] * ufl.grad(middle[i]) - self.flux_source[i], ufl.grad(step[i]))
            for i in each
        )
        values = sum((self.mass[i] * middle[i] - self.source[i]) * step[i] for i in each)
        if start is None and self.potential is not None and math.isinf(self.reaction_degree()):
            values += self.at(self.potential, step) - self.at(self.potential, origin)
        else:
            values += primitive(self.reaction)
        on_parts = {
            index: primitive(part.robin) - sum(part.neumann[i] * step[i] for i in each)
            for index, part in self.natural_parts.items()
        }
        return gradients, values, on_parts

    def norm_density(self, v: list[Expr], diffusion: list[Expr]) -> Expr:
        """The density of `|||v|||^2`."""
        return sum(
            ufl.dot(a * ufl.grad(vi), ufl.grad(vi)) + c * vi * vi
            for a, c, vi in zip(diffusion, self.mass, v, strict=True)
        )


def size(diffusion: Expr) -> Expr:
    """The mean eigenvalue of a diffusion."""
    return ufl.tr(diffusion) / diffusion.ufl_shape[0] if diffusion.ufl_shape else diffusion


def _square(vector: Expr) -> Expr:
    return ufl.dot(vector, vector)
