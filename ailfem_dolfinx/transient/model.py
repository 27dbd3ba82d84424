"""A problem in time as the stationary problems of its implicit stages."""

from dataclasses import replace
from functools import cached_property

import ufl
import ufl.classes as uc

from ..base import simplex
from ..base.parallel import warn
from ..base.ufl_internals import Expr
from ..fem.setup import Setup
from ..forms.calculus import degree_in, depends_on, derivative, finite_part, is_zero, substitute
from ..forms.equation import Residual, size
from ..forms.estimator import EstimatorForms
from ..forms.shapes import components, rows
from ..forms.weak import Forms
from ..jit.kernel import Kernel
from .enthalpy import Contents

# The laws are sampled at the points of a rule of this degree.
_LAW_RULE = 2


class Model:
    """What all steps of a run share.

    Args:
        steady: The problem without `capacity du/dt`, in the degree of the results.

    Attributes:
        fine, coarse: The stages in that degree, and in the one below for the scout.
        is_affine: Whether the Jacobian depends neither on `u` nor on the time.
        has_linear_content: Whether no capacity with a content depends on `u`.
        has_moving_walls: Whether any Dirichlet values depend on the time.
        has_moving_data: Whether any data depend on the time or on `u`.
        is_autonomous: Whether none depend on the time.
        may_grow: Whether small disturbances may grow.
        stores: Whether each component has a capacity.
    """

    def __init__(self, steady: Setup) -> None:
        self.steady = steady
        equation = self.equation = steady.equation
        self.comm = equation.comm
        self.time = equation.symbols.time
        capacities = equation.stated.capacity
        if equation.range is not None:
            inside = equation.range.projected(equation.unknown)
            capacities = [equation.at(capacity, inside) for capacity in capacities]
        self.capacities = capacities
        self.contents = Contents(capacities, equation.unknown, equation.symbols)
        if self.contents.unconserved:
            warn(
                self.comm,
                "capacity mixes u with the time, the position or another component, so steps "
                "cannot integrate it over u, and may pass over a narrow peak. Write a latent heat "
                "as a function of u alone, or as one for each region.",
                everywhere=True,
            )
        self.fine = Stage(self, steady.forms.degree)
        self.coarse = Stage(self, steady.forms.degree - 1)
        self.stores = [not is_zero(capacity) for capacity in capacities]
        self.has_linear_content = all(
            degree_in(content, equation.unknown) <= 1 for content in self.contents.contents
        )
        walls = [g for part in equation.parts for g in part.dirichlet or []]
        self.has_moving_walls = depends_on(uc.ExprList(*walls), [self.time])
        self.has_moving_data = depends_on(equation.all_data, [self.time, *equation.unknown])
        self.is_autonomous = not depends_on(equation.all_data, [self.time])
        self.may_grow = not equation.traits.monotone
        self.is_affine = self._is_affine()

    def _is_affine(self) -> bool:
        equation = self.equation
        stated = equation.stated
        if stated.has_coupling or stated.mu is not None:
            return False
        terms = [t for r in [equation.reaction, *equation.robin.values()] for t in r.terms]
        slopes = [derivative(term, symbol) for term in terms for symbol in equation.unknown]
        slopes += [h for contact in equation.joints.values() for h in contact]
        data = [*stated.diffusion, *stated.mass, *stated.convection, *self.capacities, *slopes]
        return not depends_on(uc.ExprList(*data), [self.time, *equation.unknown])


class Stage:
    """The problem of an implicit stage in one degree, with the kernels that steps need."""

    def __init__(self, model: Model, degree: int) -> None:
        self.model = model
        self.degree = degree
        contents = model.contents
        equation = model.equation.with_storage(contents.contents, contents.factors, degree)
        assert equation.storage is not None
        self.storage = equation.storage
        self.forms = Forms(equation, degree, model.steady.forms.support)
        self.setup = replace(model.steady, equation=equation, forms=self.forms)
        self.rule = self.forms.quadrature_degree
        self._u = components(self.forms.u)

    def sampler(self, entries: list[Expr], rule: int) -> Kernel:
        """The kernel that samples some scalars at the points of a rule."""
        equation = self.setup.equation
        points, _ = simplex.quadrature(equation.dimension, rule)
        return Kernel(equation.comm, ufl.as_vector([e + equation.zero for e in entries]), points)

    def densities_of(self, values: list[Expr]) -> Kernel:
        """The kernel that samples the contents of some values, where the residual does."""
        at = self.setup.equation.at
        return self.sampler([at(density, values) for density in self.storage.densities], self.rule)

    @cached_property
    def densities(self) -> Kernel:
        """That for the contents of `u`."""
        return self.densities_of(self._u)

    @cached_property
    def history_load(self) -> Kernel:
        """The residual's part that is due to the storage's history."""
        equation = self.setup.equation
        pairs = zip(self.storage.factors, rows(self.storage.history), strict=True)
        loads = [equation.at(factor, self._u) * earlier for factor, earlier in pairs]
        fluxes = [ufl.zero((equation.dimension,))] * len(loads)
        return self.forms.linear_form(Residual(fluxes, loads, {}))

    @cached_property
    def flux_estimator(self) -> EstimatorForms:
        """The estimator for the fluxes through facets. The loads in cells are no part of it."""
        primal = self.forms.primal
        residual = replace(primal, load=[-ufl.div(flux) for flux in primal.flux])
        return self.forms.estimator_of(residual, self._u, self.forms.rough_flux).compile()

    @cached_property
    def laws(self) -> Kernel:
        """Samples the weight, the diffusions, capacities and flows, and the reaction's slopes."""
        equation = self.setup.equation
        volume = equation.pull_back.density(ufl.as_ufl(1.0))
        entries = [volume, *(size(a) / volume for a in equation.secant(self._u))]
        entries += [equation.at(capacity, self._u) for capacity in self.model.capacities]
        stated = equation.stated
        point = equation.point(self._u)
        for i, velocity in enumerate(equation.velocities(self._u)):
            # Terms in the gradient carry a component along too.
            own = equation.arguments[len(self._u) + i * equation.dimension :][: equation.dimension]
            drifts = [derivative(stated.coupled_reaction[i], slope) for slope in own]
            drifts += [derivative(f, equation.unknown[i]) for f in rows(stated.coupled_flux[i])]
            speeds = [substitute(drift, equation.arguments, point.scalars) for drift in drifts]
            entries.append(finite_part(sum(map(abs, [*rows(velocity), *speeds]))))
        if self.model.may_grow or equation.components > 1:
            terms = equation.reaction.terms
            slopes = [derivative(term, symbol) for term in terms for symbol in equation.unknown]
            entries += [finite_part(equation.at(slope, self._u)) for slope in slopes]
        return self.sampler(entries, _LAW_RULE)
