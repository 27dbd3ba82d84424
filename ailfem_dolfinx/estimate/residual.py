"""The residual estimator's indicators.

With `h = |T|^(1/d)`, the mean diffusion `a` and `w = min(h / sqrt(a), 1 / sqrt(c))`,

    eta(T)^2 = w^2 |residual|_T^2 + w / sqrt(a) |jump of the normal flux|_dT^2.

The cells' integrals are in forms/estimator.py. This file adds the jumps, and sums over the ranks.
Layered meshes have other weights, which are in slices.py.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..base import simplex
from ..base.parallel import Array, Comm, reduced, total
from ..base.timing import phase
from ..fem.assembler import Assembler
from ..fem.discretisation import Discretisation
from ..forms.estimator import EstimatorForms
from ..mesh.grid import Grid
from ..mesh.traces import reference_traces
from .inner_surfaces import InnerSurfaces
from .scales import Components, Scaling, own_scaling
from .slices import Residuals, SliceParts, SliceWeights

# A norm without its offset is a difference of squares, which has no digits below this share.
_LEAST_SHARE_OF_NORM = 1e-6


@dataclass(frozen=True, eq=False)
class Squares:
    """Squared indicators for this rank's cells, and their sum over all ranks."""

    by_cell: Array
    total: float

    @staticmethod
    def of(comm: Comm, by_cell: Array) -> "Squares":
        """The record of this rank's squares, with their sum over all ranks."""
        return Squares(by_cell, total(comm, by_cell))


@dataclass(frozen=True, eq=False)
class Estimate:
    """One pass of the estimator over a function.

    Attributes:
        squares: `eta(T)^2` for this rank's cells.
        value: `eta`.
        norm: The function's `|||.|||`; for the solution, without any offset.
        whole_norm: What rounding errors scale with: the norm with the offset, and for the dual
            solution with the goal's weight on the gradient.
        energy: The function's energy, if there is one.
        admissible: Whether the coefficients had the right signs.
        sampled: `eta` as the quadrature points alone give it.
        diffusion, mass: By component, each cell's mean `a` and `c`; None if `c` is zero.
        gradients: With `mu`, each cell's mean squared gradient.
        regularisation_error: The part of `eta^2` that is due to the regularisation of `u_range`.
            For the dual solution, the error that the regularisation causes in the goal.
        goal_errors: For the dual solution, the goal's errors of first order, by cell.
        goal_curvatures: For a wall flux, each cell's factor from `eta(T)^2` to the goal's error.
        added: What the checks of the quadrature and of the weights have added to the squares.
        neumann: The part of the squares that is due to prescribed fluxes.
        on_slices: On a layered mesh, further parts of them.
        weights: The factor with which each component's squares have entered all of these.
        own_squares: For a system, each component's sampled squares without that factor.
        norms, scales: Each component's share of `norm`, and what its error is compared with.
        unit_norms: By component, the norm of a function that varies by one across the domain.
    """

    squares: Array
    value: float
    norm: float
    energy: float | None
    admissible: bool
    sampled: float
    diffusion: list[Array]
    mass: list[Array | None]
    gradients: Array | None
    regularisation_error: float
    whole_norm: float
    weights: Array
    norms: Array
    scales: Array
    unit_norms: Array
    goal_errors: Array | float
    goal_curvatures: Array | None
    added: Squares | None = None
    neumann: Array | float = 0.0
    on_slices: SliceParts | None = None
    own_squares: Array | None = None

    def plus(self, more: Squares | None) -> "Estimate":
        """The estimate with larger indicators."""
        if more is None or more.total == 0:
            return self
        before = self.added or Squares(np.zeros(1), 0.0)
        return replace(
            self,
            squares=self.squares + more.by_cell,
            value=math.sqrt(self.value**2 + more.total),
            added=Squares(before.by_cell + more.by_cell, before.total + more.total),
        )

    @property
    def by_component(self) -> Array:
        """Each component's squared indicators, without its weight. Each gets all that was added."""
        if self.own_squares is None:
            return np.broadcast_to(self.squares, (len(self.weights), len(self.squares)))
        added = 0.0 if self.added is None else self.added.by_cell
        return self.own_squares + added / np.where(self.weights > 0, self.weights, np.inf)[:, None]

    @property
    def is_finite(self) -> bool:
        """Whether nothing overflowed or was undefined."""
        return bool(np.isfinite([self.value, self.norm, self.energy or 0.0]).all())


@phase("estimator")
def primal_estimate(discrete: Discretisation) -> Estimate:
    """The estimator of the solution. A coefficient of the wrong sign raises a `ProblemError`."""
    result = estimate(discrete, discrete.forms.estimator, is_linearized=False)
    if not result.admissible:
        discrete.check_range()
        discrete.blame_input()
    return result


@phase("estimator")
def dual_estimate(discrete: Discretisation) -> Estimate:
    """The estimator of the dual solution."""
    return estimate(discrete, discrete.forms.dual_estimator, is_linearized=True)


@np.errstate(all="ignore")  # the caller deals with an overflow, on all ranks together
def estimate(
    discrete: Discretisation, forms: EstimatorForms, is_linearized: bool, on_contact: float = 1.0
) -> Estimate:
    """Evaluate the estimator of the equation, or of its linearization at `u`.

    `on_contact` is the factor on the contact term in that equation.
    """
    grid = discrete.grid
    each = range(discrete.setup.equation.components)
    columns = forms.integrals.columns
    table = discrete.assembler.by_cell(forms.kernel, len(columns))
    integrals = {name: table[:, column] for name, column in columns.items()}

    def column(name: object) -> Array | None:
        """A copy of an integral, so that the estimate does not keep the whole table alive."""
        return integrals[name].copy() if name in integrals else None

    areas = np.array([integrals["area", facet] for facet in range(grid.dimension + 1)])
    volumes = integrals["volume"]
    components, squares = _residuals(discrete, forms, integrals, areas, on_contact)
    slices = []
    for i, terms in enumerate(components):
        if discrete.state.layering is None:
            h = forms.size_factor * volumes ** (1 / grid.dimension)
            squares[i] += _on_ordinary_cells(terms, h)
        else:
            weigh = SliceWeights(discrete, is_linearized)
            weighted, parts = weigh(i, terms, volumes, areas, forms.size_factor)
            squares[i] += weighted
            slices.append(parts)
        squares[i] += integrals.get(("other", i), 0.0)

    local_sums = [np.sum(integrals.get(n, 0.0)) for n in ("energy", "violations", "flux")]
    if discrete.contact is not None and "energy" in integrals:
        nodal = discrete.nodal(discrete.u)
        local_sums[0] += discrete.contact.products(nodal, nodal).sum() / 2
    for i, terms in enumerate(components):
        local_sums += [squares[i].sum(), np.sum(terms.c * volumes), terms.a @ volumes]
        local_sums += [
            np.sum(integrals.get((n, i), 0.0)) for n in ("norm", "c u", "regularisation")
        ]
    energy, violations, flux, *others = reduced(grid.comm, local_sums)
    etas, masses, diffusions, whole_norms, moments, regularisation = np.reshape(
        others, (len(each), -1)
    ).T
    norms = np.sqrt(whole_norms)
    unit_norms = np.sqrt(diffusions / discrete.setup.start.diameter**2 + masses)
    scaling = Scaling.plain(norms)
    peaks = None if is_linearized else discrete.setup.peaks
    if peaks is not None or (masses.any() and not is_linearized):
        least, most = discrete.bounds(discrete.values(discrete.u))
        norms = _without_offset(whole_norms, masses, moments, least, most)
        scaling = Scaling.plain(norms)
        if peaks is not None:
            sizes = np.maximum(most, -least)
            found = Components(np.sqrt(etas), norms, sizes, unit_norms, discrete.nodes.global_count)
            scaling = own_scaling(found, peaks)
    weights = scaling.weights
    value = float(np.sqrt(weights @ etas))
    return Estimate(
        squares=squares[0] if len(each) == 1 else weights @ squares,
        value=value,
        norm=scaling.norm,
        energy=float(energy) if "energy" in integrals else None,
        admissible=violations == 0,
        sampled=value,
        diffusion=[terms.a for terms in components],
        mass=[column(("c", i)) for i in each],
        gradients=column("t"),
        regularisation_error=float(weights @ regularisation),
        whole_norm=float(np.sqrt(whole_norms.sum() + flux)),
        weights=weights,
        norms=norms,
        scales=scaling.scales,
        unit_norms=unit_norms,
        goal_errors=sum(np.abs(integrals.get(n, 0.0)) for n in ("goal error", "goal remainder")),
        goal_curvatures=column("goal curvature"),
        neumann=sum(w * terms.neumann for w, terms in zip(weights, components, strict=True)),
        on_slices=SliceParts.joined(slices, weights) if slices else None,
        own_squares=squares if len(each) > 1 else None,
    )


@np.errstate(all="ignore")
def facet_squares(discrete: Discretisation, forms: EstimatorForms) -> Array:
    """By cell and component, the part of `eta(T)^2` that is due to fluxes, over the diffusion."""
    grid = discrete.grid
    columns = forms.integrals.columns
    table = discrete.assembler.by_cell(forms.kernel, len(columns))
    integrals = {name: table[:, column] for name, column in columns.items()}
    areas = np.array([integrals["area", facet] for facet in range(grid.dimension + 1)])
    h = forms.size_factor * integrals["volume"] ** (1 / grid.dimension)
    components, _ = _residuals(discrete, forms, integrals, areas, on_contact=1.0)
    squares = [_on_ordinary_cells(replace(t, cell=0 * h), h) / t.a for t in components]
    return np.column_stack(squares)


def _without_offset(
    squares: Array, masses: Array, moments: Array, least: Array, most: Array
) -> Array:
    """Each component's norm of `u - offset`, from its squared norm and its range of values.

    With a mass, the norm of temperatures in kelvin is all offset. The offset is the mean of `u`,
    which is `moments` over `masses`, but at most twice the gap between its range and zero. So a
    solution that reaches zero keeps its norm.
    """
    gap = np.abs(np.clip(0, least, most))
    offsets = np.clip(np.where(masses > 0, moments / masses, 0), -2 * gap, 2 * gap)
    left = squares - offsets * (2 * moments - offsets * masses)
    return np.sqrt(np.maximum(left, _LEAST_SHARE_OF_NORM**2 * squares))


def _residuals(
    discrete: Discretisation,
    forms: EstimatorForms,
    integrals: dict[object, Array],
    areas: Array,
    on_contact: float,
) -> tuple[list[Residuals], Array]:
    """Each component's terms; and by component and cell, the oscillation of a rough flux."""
    grid = discrete.grid
    equation = discrete.setup.equation
    inside = InnerSurfaces(discrete, forms, on_contact) if forms.inside else None
    jumps, oscillations = _flux_jumps(discrete.assembler, forms, inside)
    sides = np.ascontiguousarray(grid.facets.by_cell.T, np.intp)
    components = []
    for i, jump in enumerate(jumps):
        a = integrals["a", i].copy()
        c = integrals.get(("c", i), 0.0)
        larger = _larger_diffusion(grid, sides, a)
        by_side = jump.take(sides) / areas
        terms = {n: integrals.get((n, i), 0.0) for n in ("neumann", "dirichlet", "misfit")}
        if inside is not None:
            codes = [
                code
                for k in forms.inside
                if (p := equation.parts[k]).has_given_flux(i)
                for code in p.codes
            ]
            h = forms.size_factor * integrals["volume"] ** (1 / grid.dimension)
            heights = forms.size_factor * grid.dimension * integrals["volume"] / areas
            on_sheets = by_side * np.isin(grid.facet_codes, codes).T / _stiffness(larger, c, h)
            on_joints = inside.on_joints(i, a, heights, areas) / _stiffness(a, c, h)
            terms["neumann"] = terms["neumann"] + h * (on_sheets + on_joints).sum(axis=0)
        cells, local = grid.sides(equation.boundary_codes).T
        by_side[local, cells] = 0
        components.append(Residuals(a, c, larger, by_side, integrals["cell", i], **terms))
    return components, oscillations


def _larger_diffusion(grid: Grid, sides: Array, a: Array) -> Array:
    """By local facet and cell, the larger `a` of both sides. `sides` holds the facets' numbers."""
    both_sides = np.zeros(grid.facets.count)
    for side in sides:
        np.add.at(both_sides, side, a)
    return np.maximum(a, grid.facets.add_shared(both_sides).take(sides) - a)


def _on_ordinary_cells(terms: Residuals, h: Array) -> Array:
    """One component's squared indicators. Jumps have the weight `w / sqrt(a)`."""
    stiffness = _stiffness(terms.larger, terms.c, h)
    return terms.cell + terms.neumann + terms.dirichlet + h * (terms.jumps / stiffness).sum(axis=0)


def _stiffness(a: Array, c: Array | float, h: Array) -> Array:
    """`h` over the weight `w / sqrt(a)` of a facet."""
    return np.sqrt(a * np.maximum(a, c * h * h)) if np.ndim(c) else a


def _flux_jumps(
    assembler: Assembler, forms: EstimatorForms, inside: InnerSurfaces | None
) -> tuple[Array, Array]:
    """By component, the squared jumps times the facet's area, and each cell's oscillation."""
    grid = assembler.grid
    kernel = forms.samples
    assert kernel.points is not None
    count = kernel.shape[0]
    sides = grid.dimension + 1
    mass = reference_traces(grid.dimension, forms.flux_degree).mass
    to_traces, to_error = _projection(grid.dimension, forms.flux_degree, forms.sample_degree)
    numbers = assembler.trace_numbers(forms.flux_degree)
    flows = np.zeros((count, grid.facets.count * len(mass)))
    oscillation = np.zeros((count, grid.cell_count))
    for chunk in assembler.chunks(len(kernel.points) * count * kernel.shape[1]):
        samples = assembler.sample(kernel, np.arange(chunk.start, chunk.stop))
        for i in range(count):
            outflows = samples[:, :, i, :sides].reshape(len(samples), -1) @ to_traces
            np.add.at(flows[i], numbers[chunk].ravel(), outflows.ravel())
        if forms.rough:
            error = np.tensordot(samples[..., sides:-1], to_error, (1, 1))
            oscillation[:, chunk] = np.einsum("cijq,cijq,cqi->ic", error, error, samples[..., -1])
    missed = 0.0 if inside is None else inside.subtract_loads(flows)
    jumps = [grid.facets.add_shared(flow.reshape(-1, len(mass))) for flow in flows]
    return np.array(
        [np.einsum("fi,fi->f", jump @ mass, jump) for jump in jumps]
    ) + missed, oscillation


@cache
def _projection(dimension: int, degree: int, sample_degree: int) -> tuple[Array, Array]:
    """Two matrices on a cell's samples: to their projection's facet values, and to its error."""
    points, weights = simplex.quadrature(dimension, sample_degree)
    basis = simplex.orthonormal_basis(degree, points)
    project = basis.T * weights
    nodes = reference_traces(dimension, degree).weights
    to_traces = np.zeros((len(points), dimension + 1, dimension + 1, nodes.shape[1]))
    for facet, on_facet in enumerate(nodes):
        to_traces[:, facet, facet] = (
            simplex.orthonormal_basis(degree, on_facet[:, 1:]) @ project
        ).T
    to_error = np.sqrt(weights)[:, None] * (np.eye(len(points)) - basis @ project)
    return to_traces.reshape(len(points) * (dimension + 1), -1), to_error
