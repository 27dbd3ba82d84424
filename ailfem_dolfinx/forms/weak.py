"""All forms of the adaptive loop for one problem and degree. Each compiles when first needed."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import ufl
import ufl.classes as uc

from .. import simplex
from . import requirements
from .calculus import Expr, degree_in, finite_part
from .equation import Equation, Residual, size
from .estimator import CellIntegrals, EstimatorForms
from .jit import Kernel
from .measures import Measures, joined, pairing
from .shapes import components

# A tangent holds the terms that fix the constant, so it needs only this share of the support.
TRACE_OF_MASS = 1e-6


class Operator(Enum):
    """The bilinear forms that a step can solve with."""

    ENERGY = auto()  # the paper's scalar product
    TANGENT = auto()  # the symmetric part of the derivative at u
    SECANT = auto()  # the same, with the diffusion frozen: Kacanov's
    JACOBIAN = auto()  # the derivative itself
    ADJOINT = auto()  # its transpose


@dataclass(frozen=True)
class Support:
    """A mass that keeps the matrices definite on pieces without Dirichlet values.

    Attributes:
        per_diffusion: One over the domain's squared diameter.
        floats: Whether nothing but nonlinear terms holds a constant.
        softest: The least diffusion.
    """

    per_diffusion: float
    floats: bool
    softest: float


class Forms:
    """The forms, in the coefficients `u`, `start`, `step` and `z` that each level supplies.

    Args:
        equation: The problem.
        degree: That of the Lagrange space.
        support: What pieces without Dirichlet values need, if there are any.

    Attributes:
        floating_mass: The mass per diffusion that makes the energy product definite, or zero.
    """

    def __init__(self, equation: Equation, degree: int, support: Support | None = None) -> None:
        self.equation, self.degree, self.support = equation, degree, support
        self.floating_mass = support.per_diffusion if support and support.floats else 0.0
        symbols, count = equation.symbols, equation.components
        self.shape = () if count == 1 else (count,)
        self.measures = Measures(symbols, equation.boundary_tests)
        self._space = space = symbols.space(degree, self.shape)
        self.u, self.start, self.step, self.z = (ufl.Coefficient(space) for _ in range(4))
        self.v = components(ufl.TestFunction(space))
        self._u = components(self.u)
        self._operators: dict[Operator, Kernel] = {}

        # One rule serves the residual and the reported energy, so that the energy that falls is
        # the one that users see. A matrix only steers, so a mild reaction's takes a cheaper one.
        extra = 2 * symbols.varies(equation.data, jumps=False)
        self.quadrature_degree = 2 * degree + 2 + extra
        self._matrix_degree = self.quadrature_degree - 2 * (equation.reaction_degree() <= 3)
        self.boundary_degree, self.goal_degree = 2 * degree + 4, self.quadrature_degree + 2
        flux_data = uc.ExprList(*equation.diffusion, *equation.flux_source)
        self.rough_flux = symbols.varies(flux_data) or equation.mu is not None
        self._flux_degree = self.quadrature_degree if self.rough_flux else 2 * degree - 2

    @cached_property
    def primal(self) -> Residual:
        """The residual of `u`."""
        return self.equation.residual(self._u)

    @cached_property
    def dual(self) -> Residual:
        """The residual of `z` in the dual problem at `u`."""
        return self.equation.dual_residual(self._u, components(self.z))

    @cached_property
    def residual(self) -> Kernel:
        """The residual of `u` as a linear form."""
        return self.compile(self._weak(self.primal, self._flux_degree, self.quadrature_degree))

    @cached_property
    def dual_residual(self) -> Kernel:
        """The dual residual as a linear form."""
        assert self.equation.goal is not None
        _, flux_weight = self.equation.goal.derivatives(self._u)
        on_boundary = pairing(flux_weight, [ufl.grad(v) for v in self.v])
        weak = self._weak(self.dual, self.quadrature_degree, self.quadrature_degree)
        return self.compile(joined([weak, self._on_goal_boundary(on_boundary)]))

    @cached_property
    def energy_change(self) -> Kernel:
        """`E(start + step) - E(start)`, by the quadrature of the residual."""
        densities = self.equation.energy_change(components(self.start), components(self.step))
        return self.compile(self._integrated(*densities, self._flux_degree, self.quadrature_degree))

    def operator(self, kind: Operator) -> Kernel:
        """A bilinear form."""
        if kind not in self._operators:
            self._operators[kind] = self.compile(self._bilinear(kind))
        return self._operators[kind]

    @cached_property
    def estimator(self) -> EstimatorForms:
        """The estimator of `u`, with its energy, its norm and the check of the signs."""
        equation, degree = self.equation, self.quadrature_degree
        forms = self._estimator(self.primal, self._u, self.rough_flux)
        forms.add_boundary_values(self._u)
        if equation.has_energy:
            gradients, values, on_parts = equation.energy_change(None, self._u)
            forms.integrals.add("energy", gradients + values, degree)
            for part, density in on_parts.items():
                forms.integrals.add("energy", density, self.boundary_degree, part)
        if equation.mu is not None:
            slope = ufl.grad(self.u)
            forms.integrals.add("t", ufl.dot(slope, slope) / self.measures.volume, 2 * self.degree)
        for violations, where in self._sign_violations():
            forms.integrals.add(
                "violations", sum(violations.values()), self.quadrature_degree, where
            )
        return forms.compile()

    @cached_property
    def dual_estimator(self) -> EstimatorForms:
        """The estimator of `z`, with its norm."""
        assert self.equation.goal is not None
        weights = uc.ExprList(*self.equation.goal.derivatives(self._u)[1])
        varies = self.equation.symbols.varies(weights) or degree_in(weights, [self.u]) > 0
        return self._estimator(self.dual, components(self.z), self.rough_flux or varies).compile()

    @cached_property
    def diagnosis(self) -> tuple[Kernel, list[object]]:
        """Integrals that are positive where the input is at fault, and the message for each."""
        equation = self.equation
        integrals = CellIntegrals(equation, self.measures)
        origin = [equation.zero] * equation.components
        data = {
            "diffusion": equation.diffusion,
            "mass": equation.mass,
            "source": equation.source,
            "flux_source": equation.flux_source,
            "The reaction at u = 0": [equation.at(term, origin) for term in equation.reaction],
            "exact": equation.exact or [],
            "The goal": [equation.goal.at(self._u)] if equation.goal else [],
        }
        checks: list[tuple[requirements.Violations, int | None]] = [
            (requirements.non_finite(data), None)
        ]
        for index, part in enumerate(equation.parts):
            robin = [equation.at(term, origin) for term in part.robin]
            data = {"dirichlet": part.dirichlet or [], "neumann": part.neumann, "robin": robin}
            checks.append((requirements.non_finite(data), index))
        for violations, where in checks + self._sign_violations():
            for message, density in violations.items():
                integrals.add(message, density, self.quadrature_degree, where)
        return integrals.compile(), list(integrals.columns)

    @cached_property
    def net_loads(self) -> tuple[Kernel, dict[object, int]]:
        """By cell: the residual tested with one, the same of its size, and its derivatives."""
        equation, u, each = self.equation, self._u, range(self.equation.components)
        integrals = CellIntegrals(equation, self.measures)
        mass = [c * symbol for c, symbol in zip(equation.mass, equation.unknown, strict=True)]
        in_cells = [m + b for m, b in zip(mass, equation.reaction, strict=True)]
        places: list[Any] = [(None, self.quadrature_degree, self.primal.load, in_cells)]
        for index, part in equation.natural_parts.items():
            places.append(
                (index, self.boundary_degree, self.primal.boundary_load[index], part.robin)
            )
        for where, degree, loads, terms in places:
            slopes = equation.jacobian(terms, u)
            for i in each:
                integrals.add(("load", i), loads[i], degree, where)
                integrals.add(("size", i), abs(loads[i]), degree, where)
                for j in each:
                    integrals.add(("slope", i, j), finite_part(slopes[i][j]), degree, where)
        integrals.add("volume", ufl.as_ufl(1.0), 0)
        return integrals.compile(), integrals.columns

    @cached_property
    def error(self) -> Kernel:
        """`|||exact - u|||^2`."""
        equation = self.equation
        assert equation.exact is not None
        error = [exact - u for exact, u in zip(equation.exact, self._u, strict=True)]
        density = equation.norm_density(error, equation.diffusion)
        return self.compile(self.measures.cells(density, 2 * self.degree + 6))

    @cached_property
    def goal(self) -> Kernel:
        """`G(u)`."""
        assert self.equation.goal is not None
        density = self.equation.goal.at(self._u)
        if self.equation.goal.boundary_codes:
            return self.compile(self._on_goal_boundary(density))
        return self.compile(self.measures.cells(density, self.goal_degree))

    @cached_property
    def boundary_values(self) -> dict[int, Kernel]:
        """For each part with Dirichlet values other than zero, these at all nodes of a cell."""
        equation = self.equation
        nodes = np.array(simplex.lagrange(equation.dimension, self.degree).basix_element.points)
        return {
            index: Kernel(equation.comm, ufl.as_vector(part.dirichlet), nodes)
            for index, part in enumerate(equation.parts)
            if part.has_boundary_values
        }

    def compile(self, form: ufl.Form) -> Kernel:
        """A form's kernel."""
        return Kernel(self.equation.comm, form)

    def _estimator(self, residual: Residual, function: list[Expr], rough: bool) -> EstimatorForms:
        equation, degree = self.equation, self.quadrature_degree
        forms = EstimatorForms(
            equation, self.measures, residual, self._u, self.degree, degree, rough
        )
        forms.integrals.add(
            "norm", equation.norm_density(function, equation.secant(self._u)), degree
        )
        return forms

    def _sign_violations(self) -> list[tuple[requirements.Violations, int | None]]:
        equation, u = self.equation, self._u
        on_parts = [
            (requirements.robin_violations(equation, u, i), i) for i in equation.natural_parts
        ]
        return [(requirements.sign_violations(equation, u), None), *on_parts]

    def _on_goal_boundary(self, density: Expr) -> ufl.Form:
        parts = [i for i, part in enumerate(self.equation.parts) if part.in_goal]
        return joined([self.measures.part(density, i, self.boundary_degree) for i in parts])

    def _integrated(
        self, gradients: Expr, values: Expr, on_parts: dict[int, Expr], low: int, high: int
    ) -> ufl.Form:
        measures = self.measures
        boundary = [measures.part(term, i, self.boundary_degree) for i, term in on_parts.items()]
        return joined([measures.cells(gradients, low), measures.cells(values, high), *boundary])

    def _weak(self, residual: Residual, flux_degree: int, load_degree: int) -> ufl.Form:
        return self._integrated(
            -pairing(residual.flux, [ufl.grad(v) for v in self.v]),
            pairing(residual.load, self.v),
            {part: pairing(load, self.v) for part, load in residual.boundary_load.items()},
            flux_degree,
            load_degree,
        )

    def _support(self, kind: Operator, diffusion: Expr, without_mu: Expr) -> Expr:
        assert self.support is not None
        constant = self.equation.symbols.constant
        if kind is Operator.ENERGY:
            return constant(self.support.per_diffusion) * size(diffusion)
        # In a stiff part a trace of its own diffusion would outweigh a soft neighbour's pull.
        cap = constant(1e4 * self.support.softest) / size(without_mu)
        share = constant(self.support.per_diffusion * TRACE_OF_MASS) * ufl.min_value(1, cap)
        return share * size(diffusion)

    def _bilinear(self, kind: Operator) -> ufl.Form:
        equation, u = self.equation, self._u
        w, v = components(ufl.TrialFunction(self._space)), self.v
        if kind is Operator.ADJOINT:
            w, v = v, w

        def linearized(terms: list[Expr]) -> Expr:
            if kind is Operator.ENERGY:
                return ufl.zero()
            slope, each = equation.jacobian(terms, u), range(len(terms))
            if kind in (Operator.TANGENT, Operator.SECANT):
                slope = [[(slope[i][j] + slope[j][i]) / 2 for j in each] for i in each]
            # Dropping a negative or infinite slope keeps the form definite.
            return sum(
                (finite_part(slope[i][j], 0.0) if i == j else finite_part(slope[i][j]))
                * w[j]
                * v[i]
                for i in each
                for j in each
            )

        diffusion = equation.diffusion if kind is Operator.ENERGY else equation.secant(u)
        if kind in (Operator.ENERGY, Operator.SECANT):
            flux = [a * ufl.grad(wi) for a, wi in zip(diffusion, w, strict=True)]
        else:
            flux = equation.tangent_flux(u, w)
        mass = equation.mass
        if self.support is not None and (kind is not Operator.ENERGY or self.support.floats):
            added = [
                self._support(kind, a, plain)
                for a, plain in zip(diffusion, equation.diffusion, strict=True)
            ]
            mass = [c + extra for c, extra in zip(mass, added, strict=True)]
        return self._integrated(
            pairing(flux, [ufl.grad(vi) for vi in v]),
            sum(c * wi * vi for c, wi, vi in zip(mass, w, v, strict=True))
            + linearized(equation.reaction),
            {index: linearized(part.robin) for index, part in equation.natural_parts.items()},
            self._flux_degree,
            self._matrix_degree,
        )
