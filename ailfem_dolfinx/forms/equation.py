"""The problem in symbols: a sum of terms, and what follows from them on the mesh."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import ufl
import ufl.classes as uc

from ..base.communicators import lasting
from ..base.errors import ProblemError
from ..base.parallel import Array, anywhere
from ..base.ufl_internals import Expr, subexpressions
from ..mesh import curved_cells
from ..mesh.labels import Labels
from ..problem.problem import Goal, Problem, Traits
from .boundary import Conductor, Part, boundary_parts
from .calculus import contains, degree_in, depends_on, derivative, is_zero, substitute
from .coefficients import Coefficients
from .goal import GoalDensity
from .regularisation import Range
from .shapes import Shapes, rows
from .sites import named_boundaries
from .symbols import Symbols
from .terms.convection import Convection
from .terms.coupling import Coupling
from .terms.diffusion import Diffusion
from .terms.mass import Mass
from .terms.quasilinear import GradientFloor, QuasilinearDiffusion
from .terms.reaction import Reaction
from .terms.sources import flux_source, source
from .terms.storage import Storage
from .terms.term import Contribution, Operator, Point, Term


@dataclass(frozen=True)
class Residual:
    """The functional `(load, v) - (flux, grad v) + (boundary_load, v)` on the mesh, by component.

    The boundary loads are keyed by the index of each part where the flux is prescribed.
    """

    flux: list[Expr]
    load: list[Expr]
    boundary_load: dict[int, list[Expr]]

    def plus(self, factor: Expr, other: "Residual") -> "Residual":
        """The sum of this functional and `factor` times another."""

        def added(first: list[Expr], second: list[Expr]) -> list[Expr]:
            return [a + factor * b for a, b in zip(first, second, strict=True)]

        return Residual(
            added(self.flux, other.flux),
            added(self.load, other.load),
            {i: added(loads, other.boundary_load[i]) for i, loads in self.boundary_load.items()},
        )


class Equation:
    """The terms in the cells and on each part of the boundary.

    Its methods take a function as a list of components, and return expressions on the mesh.

    Args:
        problem: The user's equation.
        goal: The quantity of interest, if there is one.
        initial: The first iterate, as a coefficient.
        straighten: Whether to take curved cells for straight ones.
        descend: Whether to seek a stable solution of a problem that is not monotone.
        evolves: Whether it is for a run in time.

    Attributes:
        nodes: The geometry nodes of the start mesh's owned cells, as in `mesh.curved_cells`.
        stated: The coefficients as the user has stated them, before `range` or `guard_mu` act.
        unknown: The placeholders for the unknown's values.
        t: The placeholder for `|grad u|^2`, which is the argument of `mu`.
        range: The regularisation of `u_range`, if that has an end.
        parts: The parts of the boundary and of inner surfaces, each with its conditions.
        natural_parts: By index, the parts on which some component has no Dirichlet values.
        boundary_codes: The facet codes of all parts.
        fixed_codes, fixed_codes_of: Those with Dirichlet values for all components, and for each.
        joints: By the index of each part with a contact, its conductances.
        conductors: Each floating conductor with its component and its facet codes.
        jump_sizes: By component, for `u` and for the dual solution, a parameter for how far it
            jumps across each cell's joints.
        initial: The first iterate, if it is given as a formula.
        imbalance, dual_imbalance: With `mean`, the uniform loads that make the others balance.
        start_values: A constant at which all laws hold, if they do not at zero.
        gradient_floor: For a degenerate `mu`, what matrices add to `t`.
        coupling_strength: The factor on the terms in the gradient. It is one, but for the start.
        storage: In an implicit stage of a run in time, the term for `capacity du/dt`.
    """

    def __init__(
        self,
        problem: Problem,
        goal: Goal | None,
        initial: Any = None,
        straighten: bool = False,
        descend: bool = True,
        evolves: bool = False,
    ) -> None:
        self._descend = descend
        self.traits = Traits.of(problem)
        self.comm = lasting(problem.domain.mesh.comm)
        has_axis = problem.coordinates != "cartesian"
        self.labels = Labels(
            problem.domain, has_axis, named_boundaries(problem), [*(problem.contact or ())]
        )
        nodes = curved_cells.nodes_of(problem.domain.mesh)
        if straighten or not anywhere(self.comm, curved_cells.offsets(nodes)):
            nodes = nodes[:, : nodes.shape[2] + 1]  # the vertices alone
        self.nodes = nodes
        symbols = Symbols(problem, self.labels, nodes, evolves)
        self.symbols = symbols
        self.pull_back = symbols.pull_back
        self.dimension = symbols.dimension
        self.components = int(problem.components)
        self._point = self._placeholders()
        self.unknown = self._point.values
        (self.t,) = symbols.placeholders(1)
        self.zero = symbols.constant(0.0)  # UFL would fold a literal, and trip over ln(0)
        self.stated = Coefficients(problem, symbols, self._point, self.t)
        if self.stated.has_coupling:
            self.traits = replace(self.traits, monotone=False)
        self.range = Range(problem.ends, symbols, self.unknown) if problem.has_range else None
        self.goal = None if goal is None else GoalDensity(goal, symbols, self.unknown, self.range)
        goal_codes = self.goal.boundary_codes if self.goal else []
        self.parts: list[Part] = boundary_parts(problem, symbols, self.unknown, goal_codes)
        self._sort_parts()
        self.initial = None
        if initial is not None:
            convert = Shapes(self.components, self.dimension).values
            self.initial = symbols.by_region("initial", initial, convert, default=None)
            self.initial += ufl.as_vector([self.zero] * self.components)  # a kernel needs a mesh
        count = 0 if problem.mean is None else self.components
        self.imbalance = [symbols.parameter() for _ in range(count)]
        self.dual_imbalance = [symbols.parameter() for _ in range(count)]
        self.start_values: Array | None = None
        self._origin: list[Expr] | None = None
        self.gradient_floor: GradientFloor | None = None
        self.coupling_strength = symbols.parameter() if self.stated.has_coupling else None
        self.mu = self.stated.mu
        self.storage: Storage | None = None
        self._collect_terms()

    def with_storage(self, contents: list[Expr], factors: list[Expr], degree: int) -> "Equation":
        """The equation of an implicit stage, in the same symbols. `Storage` has the arguments."""
        other = copy.copy(self)
        other.storage = Storage(self._point, self.symbols, contents, factors, degree)
        other._collect_terms()
        return other

    def _sort_parts(self) -> None:
        """List the parts by their kind of condition."""
        parts = self.parts
        each = range(self.components)
        self.natural_parts = {i: p for i, p in enumerate(parts) if not all(p.is_fixed)}
        self.boundary_codes = self.codes_where(lambda _: True)
        self.fixed_codes = self.codes_where(lambda part: all(part.is_fixed))
        self.fixed_codes_of = [[c for p in parts if p.is_fixed[i] for c in p.codes] for i in each]
        self.joints = {i: p.contact for i, p in enumerate(parts) if p.contact is not None}
        self.jump_sizes = [[self.symbols.parameter() for _ in each if self.joints] for _ in "uz"]
        self.conductors: dict[str, tuple[Conductor, int, list[int]]] = {}
        for part, i in product(parts, each):
            if (conductor := part.conductors[i]) is not None:
                entry = self.conductors.setdefault(f"{conductor.name} {i}", (conductor, i, []))
                entry[2].extend(part.codes)
        if self.goal is not None and self.goal.is_wall_flux:
            self._require_plain_walls()

    def _require_plain_walls(self) -> None:
        """Refuse a wall flux as a goal where `wall_flux.py` does not know the normal flux."""
        gradients = self.arguments[self.components :]
        if (
            any(any(part.is_fixed) != all(part.is_fixed) for part in self.parts)
            or any(part.in_goal and any(part.conductors) for part in self.parts)
            or any(depends_on(flux, gradients) for flux in self.stated.coupled_flux)
        ):
            raise ProblemError(
                "A goal that holds the gradient on a boundary does not combine with dirichlet "
                "values for only some components, with floating on that boundary, or with a "
                "flux_source in the gradient. Ask for ailfem.quantities.flux instead."
            )

    def codes_where(self, holds: Callable[[Part], bool]) -> list[int]:
        """The facet codes of the parts for which something holds."""
        return [code for part in self.parts if holds(part) for code in part.codes]

    def held_codes(self, component: int) -> list[int]:
        """The facet codes at which a component has Dirichlet values or floats."""
        return self.codes_where(lambda part: not part.has_given_flux(component))

    def contact_loads(self, jumps: list[Expr]) -> dict[int, list[Expr]]:
        """By joint, the flux on the mesh that some jumps drive across it."""
        return {
            index: [self.pull_back.on_facet(h * j) for h, j in zip(contact, jumps, strict=True)]
            for index, contact in self.joints.items()
        }

    def start_at(self, values: Array, moves_origin: bool) -> None:
        """Start from a constant. With `moves_origin`, potentials are measured from it too."""
        self.start_values = values
        if moves_origin and self.range is None:
            self._origin = self.first_values()
            self._collect_terms()

    def guard_mu(self, least: float, power: float) -> None:
        """Replace a degenerate `mu(t)` by `mu(t + least)`, and give the matrices a floor on `t`.

        Near zero, `mu` is like `t^power` or `t^-power`.
        """
        self.mu = substitute(self.mu, [self.t], [self.t + self.symbols.constant(least)])
        self.gradient_floor = GradientFloor.for_power(self.symbols.parameter(), power)
        self._collect_terms()

    def first_values(self) -> list[Expr]:
        """A constant value of the unknown at which the laws are likely to hold."""
        values = self.start_values
        if values is None:
            mean = 0.0 if self.traits.mean is None else np.mean(self.traits.mean)
            values = np.clip(np.full(self.components, mean), *self.traits.ends)
        return [self.symbols.constant(value) for value in values]

    def _collect_terms(self) -> None:
        """Build the terms of the cells and of the boundary from the coefficients."""
        stated = self.stated
        point = self._point
        u_range = self.range
        coefficients = self._clamped(stated.diffusion)
        self.diffusion = (
            Diffusion(point, coefficients)
            if self.mu is None
            else QuasilinearDiffusion(point, coefficients, self.mu, self.t, self.gradient_floor)
        )
        monotone = self.traits.monotone
        potential = stated.potential

        def reaction(terms: list[Expr], potential: Expr | None = None) -> Reaction:
            if u_range is None:
                return Reaction(point, terms, monotone, potential, self._origin)
            return Reaction(point, u_range.continued(terms), monotone)

        self.reaction = reaction(stated.reaction, potential)
        self.robin = {index: reaction(part.robin) for index, part in self.natural_parts.items()}
        self.terms: list[Term] = [
            self.diffusion,
            flux_source(point, stated.flux_source),
            source(point, stated.source),
            Mass(point, stated.mass),
            self.reaction,
        ]
        if stated.has_convection:
            self.terms.append(Convection(point, self._clamped(stated.convection)))
        if stated.has_coupling:
            coupled = map(self._clamped, (stated.coupled_reaction, stated.coupled_flux))
            self.terms.append(Coupling(point, self.coupling_strength, *coupled))
        if self.storage is not None:
            self.terms.append(self.storage)
        if self.imbalance:
            self.terms.append(source(point, [-load for load in self.imbalance]))
        self.boundary_terms: dict[int, list[Term]] = {
            index: [source(point, part.neumann), self.robin[index]]
            for index, part in self.natural_parts.items()
        }

    def _clamped(self, terms: list[Expr]) -> list[Expr]:
        """Terms that keep beyond `u_range` the values that they have at its ends."""
        if self.range is None:
            return terms
        return [term if is_zero(term) else self.range.clamped(term) for term in terms]

    @cached_property
    def has_energy(self) -> bool:
        """Whether the equation is known to make an energy stationary."""
        return all(term.has_potential for term in [*self.terms, *self.robin.values()])

    @cached_property
    def is_monotone(self) -> bool:
        """Whether the operator is strongly monotone whatever the data, as the paper's is."""
        stated = self.stated
        return self.traits.monotone and not (stated.has_convection or stated.has_diffusion_of_u)

    @cached_property
    def descends(self) -> bool:
        """Whether the iteration seeks a minimum of the energy.

        A linear equation has one solution, whatever its energy does, so that one is sought.
        """
        if not self.has_energy or self.is_monotone:
            return self.has_energy
        terms = [term for r in [self.reaction, *self.robin.values()] for term in r.terms]
        is_affine = self.mu is None and all(degree_in(t, self.unknown) <= 1 for t in terms)
        return self._descend and not is_affine

    @property
    def seeks_stable(self) -> bool:
        """Whether the user wants a stable solution, and not just the one near the start."""
        return self._descend

    @cached_property
    def is_linear(self) -> bool:
        """Whether the operator is that of the energy norm."""
        terms = [term for r in [self.reaction, *self.robin.values()] for term in r.terms]
        has_others = any(depends_on(term, self.unknown) for term in terms)
        return self.is_monotone and self.stated.mu is None and not has_others

    @cached_property
    def has_boundary_values(self) -> bool:
        """Whether any Dirichlet value is not zero."""
        return any(part.has_boundary_values for part in self.parts)

    @cached_property
    def data(self) -> Expr:
        """All data of the integrals over cells, as one expression to inspect."""
        return uc.ExprList(self.stated.together, self.pull_back.density(ufl.as_ufl(1)))

    @cached_property
    def boundary_data(self) -> Expr:
        """All data of the boundary conditions and of a boundary goal, as one expression."""
        terms = [t for p in self.parts for t in [*(p.dirichlet or []), *p.neumann, *p.robin]]
        terms += [h for contact in self.joints.values() for h in contact]
        if self.goal is not None and self.goal.boundary_codes:
            terms.append(self.goal.density)
        return uc.ExprList(*terms)

    @cached_property
    def all_data(self) -> Expr:
        """All data of the problem and of its goal, as one expression to inspect."""
        in_goal = [self.goal.density] if self.goal else []
        return uc.ExprList(self.data, self.boundary_data, *in_goal)

    @cached_property
    def uses_position(self) -> bool:
        """Whether any formula holds `x`."""
        others = [*(self.stated.exact or []), *([] if self.initial is None else [self.initial])]
        everything = uc.ExprList(self.all_data, *others)
        return contains(everything, lambda node: isinstance(node, uc.SpatialCoordinate))

    @cached_property
    def boundary_tests(self) -> set[Expr]:
        """The comparisons in the boundary's own data."""
        tests = {n for n in subexpressions(self.boundary_data) if isinstance(n, uc.Condition)}
        return tests - set(subexpressions(self.data))

    @cached_property
    def mass(self) -> list[Expr]:
        """The coefficient `c` on the mesh, by component."""
        return [self.pull_back.density(c) for c in self.stated.mass]

    def reaction_degree(self) -> float:
        """The polynomial degree of `c u + b(u)`."""
        terms = self.reaction.terms + ([] if self.storage is None else self.storage.contents)
        degrees = [degree_in(term, self.unknown) for term in terms]
        return max(*degrees, float(self.stated.has_mass))

    def continued_terms(self) -> list[tuple[int | None, Any, list[Expr]]]:
        """The stated terms that `u_range` continues, as triples of part, measure and terms.

        The part is None for the reaction in the cells. The measure turns a density in the body into
        one on the mesh.
        """
        on_parts = [
            (i, self.pull_back.on_facet, part.robin) for i, part in self.natural_parts.items()
        ]
        return [(None, self.pull_back.density, self.stated.reaction), *on_parts]

    def typical_diffusion(self) -> list[Expr]:
        """The stated `A`; if it depends on the unknown, at a value where it is likely to hold."""
        values = self.first_values()
        return [self.at(a, values) for a in self.stated.diffusion]

    def at(self, term: Expr, u: list[Expr]) -> Expr:
        """An expression in the unknown's values, at `u`."""
        return substitute(term, self.unknown, u)

    def velocities(self, u: list[Expr]) -> list[Expr]:
        """The convection in the body at `u`, by component."""
        return [self.at(beta, u) for beta in self._clamped(self.stated.convection)]

    @property
    def arguments(self) -> list[Expr]:
        """The placeholders for the unknown's values, and then for its gradient."""
        return self._point.scalars

    def point(self, u: list[Expr]) -> Point:
        """A function's values and its gradients in the body, as the terms take them."""
        return Point(u, [self.pull_back.gradient(ufl.grad(component)) for component in u])

    def uniform(self, values: list[Expr]) -> Point:
        """A constant function's values and its zero gradients, as the terms take them."""
        return Point(values, [ufl.as_vector([self.zero] * self.dimension)] * self.components)

    def norm_diffusion(self, u: list[Expr]) -> list[Expr]:
        """The `A` of the energy norm on the mesh, at `u` if it depends on the unknown."""
        return [self.pull_back.diffusion(a) for a in self.diffusion.plain(self.point(u))]

    def secant(self, u: list[Expr]) -> list[Expr]:
        """The diffusion `mu A` that acts at `u`."""
        return [self.pull_back.diffusion(a) for a in self.diffusion.secant(self.point(u))]

    def residual(self, u: list[Expr]) -> Residual:
        """The residual of `u`."""
        point = self.point(u)
        return self._sum(lambda term: term.at(point))

    def flux_in_body(self, u: list[Expr]) -> list[Expr]:
        """The flux `mu A grad u - F` in the body, not pulled back to the mesh."""
        by_term = [term.at(self.point(u)).flux for term in self.terms]
        fluxes = [flux for flux in by_term if flux]
        return [sum(parts[1:], parts[0]) for parts in zip(*fluxes, strict=True)]

    def linearized(self, kind: Operator, u: list[Expr], w: Point) -> Residual:
        """An operator at `u`, as the change of the residual in the direction `w`."""
        point = self.point(u)
        if kind is not Operator.ADJOINT:
            return self._sum(lambda term: term.linearized(kind, point, w))
        direction = self._placeholders()

        def transposed(term: Term) -> Contribution:
            share = term.linearized(kind, point, direction)
            paired = sum(-a * z for a, z in zip(share.load or [], w.values, strict=False))
            paired += sum(map(ufl.dot, share.flux or [], w.gradients))
            return Contribution(
                [
                    ufl.as_vector([derivative(paired, s) for s in rows(g)])
                    for g in direction.gradients
                ],
                [-derivative(paired, symbol) for symbol in direction.values],
            )

        return self._sum(transposed)

    def goal_at(self, u: list[Expr], goal: GoalDensity | None = None) -> Expr:
        """A goal's integrand at `u`, on the mesh; by default that of the equation's own."""
        goal = goal or self.goal
        assert goal is not None
        measure = self.pull_back.on_facet if goal.boundary_codes else self.pull_back.density
        return measure(goal.at(self.point(u)))

    def dual_residual(self, u: list[Expr], z: list[Expr]) -> Residual:
        """The dual residual `G'(u) v + R'(u)[v](z)` of `z`, for the primal residual `R`."""
        assert self.goal is not None
        adjoint = self.linearized(Operator.ADJOINT, u, self.point(z))
        pull_back = self.pull_back
        weight, flux_weight = self.goal.derivatives(self.point(u))
        in_cells = float(not self.goal.boundary_codes)
        excess = self.dual_imbalance or [0.0] * self.components
        return Residual(
            [
                f - in_cells * pull_back.flux(g)
                for f, g in zip(adjoint.flux, flux_weight, strict=True)
            ],
            [
                load + pull_back.density(in_cells * g - e)
                for load, g, e in zip(adjoint.load, weight, excess, strict=True)
            ],
            {
                index: [
                    load + float(self.parts[index].in_goal) * pull_back.on_facet(g)
                    for load, g in zip(loads, weight, strict=True)
                ]
                for index, loads in adjoint.boundary_load.items()
            },
        )

    def energy_change(
        self, start: list[Expr] | None, step: list[Expr]
    ) -> tuple[Expr, Expr, dict[int, Expr]]:
        """The densities of `E(start + step) - E(start)`: of gradients, of values, on the parts.

        Without a start this is the energy of `step`.
        """
        origin = self.uniform([self.zero] * self.components) if start is None else self.point(start)

        def change(terms: Iterable[Term]) -> Expr:
            return sum(t.energy_change(origin, self.point(step), start is None) for t in terms)

        return (
            self.pull_back.density(change(term for term in self.terms if term.contribution.flux)),
            self.pull_back.density(
                change(term for term in self.terms if not term.contribution.flux)
            ),
            {i: self.pull_back.on_facet(change(terms)) for i, terms in self.boundary_terms.items()},
        )

    def norm_densities(self, v: list[Expr], diffusion: list[Expr]) -> list[Expr]:
        """By component, the density `A grad v . grad v + c v^2` of the squared norm `|||v|||^2`."""
        return [
            ufl.dot(a * ufl.grad(vi), ufl.grad(vi)) + c * vi * vi
            for a, c, vi in zip(diffusion, self.mass, v, strict=True)
        ]

    def _sum(self, contribution_of: Any) -> Residual:
        """The sum of `contribution_of(term)` over all terms, pulled back to the mesh."""

        def loads(contributions: list[Contribution], measure: Any) -> list[Expr]:
            return [
                measure(sum((share.load[i] for share in contributions if share.load), ufl.zero()))
                for i in range(self.components)
            ]

        contributions = [*map(contribution_of, self.terms)]
        nothing = ufl.zero((self.dimension,))
        fluxes = [
            sum((share.flux[i] for share in contributions if share.flux), nothing)
            for i in range(self.components)
        ]
        return Residual(
            [flux if is_zero(flux) else self.pull_back.flux(flux) for flux in fluxes],
            loads(contributions, self.pull_back.density),
            {
                index: loads([*map(contribution_of, terms)], self.pull_back.on_facet)
                for index, terms in self.boundary_terms.items()
            },
        )

    def _placeholders(self) -> Point:
        """New placeholders for a function's values and gradients."""
        new = self.symbols.placeholders
        values = new(self.components)
        return Point(values, [ufl.as_vector(new(self.dimension)) for _ in values])


def size(diffusion: Expr) -> Expr:
    """The mean eigenvalue `tr(A) / d` of a diffusion matrix, or the scalar diffusion itself."""
    return ufl.tr(diffusion) / diffusion.ufl_shape[0] if diffusion.ufl_shape else diffusion
