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
        moments: By component, the integrals of `c` and of `c u`.
        goal_errors: For the dual solution, the goal's errors of first order, by cell.
        goal_curvatures: For a wall flux, each cell's factor from `eta(T)^2` to the goal's error.
        added: What the checks of the quadrature and of the weights have added to the squares.
        neumann: The part of the squares that is due to prescribed fluxes.
        on_slices: On a layered mesh, further parts of them.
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
    moments: Array
    goal_errors: Array | float
    goal_curvatures: Array | None
    added: Squares | None = None
    neumann: Array | float = 0.0
    on_slices: SliceParts | None = None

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

    @np.errstate(all="ignore")
    def without_offset(self, least: Array, most: Array) -> "Estimate":
        """The estimate with the norm of `u - offset`, given each component's range of values.

        With a mass, the norm of temperatures in kelvin is all offset. The offset is the mean of
        `u`, but at most twice the gap between its range and zero. So a solution that reaches zero
        keeps its norm.
        """
        masses, moments = self.moments
        gap = np.abs(np.clip(0, least, most))
        offsets = np.clip(np.where(masses > 0, moments / masses, 0), -2 * gap, 2 * gap)
        square = self.whole_norm**2 - offsets @ (2 * moments - offsets * masses)
        floor = _LEAST_SHARE_OF_NORM * self.whole_norm
        return replace(self, norm=float(np.sqrt(np.maximum(square, floor * floor))))

    @property
    def is_finite(self) -> bool:
        """Whether nothing overflowed or was undefined."""
        return bool(np.isfinite([self.value, self.norm, self.energy or 0.0]).all())


@phase("estimator")
def primal_estimate(discrete: Discretisation) -> Estimate:
    """The estimator of the solution. A coefficient of the wrong sign raises a `ProblemError`."""
    equation = discrete.setup.equation
    result = estimate(discrete, discrete.forms.estimator, is_linearized=False)
    if not result.admissible:
        discrete.check_range()
        discrete.blame_input()
    if equation.stated.has_mass:
        return result.without_offset(*discrete.bounds(discrete.values(discrete.u)))
    return result


@phase("estimator")
def dual_estimate(discrete: Discretisation) -> Estimate:
    """The estimator of the dual solution."""
    return estimate(discrete, discrete.forms.dual_estimator, is_linearized=True)


@np.errstate(all="ignore")  # the caller deals with an overflow, on all ranks together
def estimate(discrete: Discretisation, forms: EstimatorForms, is_linearized: bool) -> Estimate:
    """Evaluate the estimator of the equation, or of its linearization at `u`."""
    assembler = discrete.assembler
    grid = assembler.grid
    columns = forms.integrals.columns
    table = assembler.by_cell(forms.kernel, len(columns))
    integrals = {name: table[:, column] for name, column in columns.items()}

    def column(name: object) -> Array | None:
        """A copy of an integral, so that the estimate does not keep the whole table alive."""
        return integrals[name].copy() if name in integrals else None

    jumps, squares = _flux_jumps(assembler, forms)
    cells, local = grid.sides(discrete.setup.equation.boundary_codes).T
    jumps[:, grid.facets.by_cell[cells, local]] = 0
    diffusion = [integrals["a", i].copy() for i in range(len(jumps))]
    mass = [column(("c", i)) for i in range(len(jumps))]
    areas = np.array([integrals["area", facet] for facet in range(grid.dimension + 1)])
    sides = np.ascontiguousarray(grid.facets.by_cell.T, np.intp)
    components = [
        Residuals(
            a=a,
            c=0.0 if c is None else c,
            larger=_larger_diffusion(grid, sides, a),
            jumps=jump.take(sides) / areas,
            cell=integrals["cell", i],
            **{n: integrals.get((n, i), 0.0) for n in ("neumann", "dirichlet", "misfit")},
        )
        for i, (jump, a, c) in enumerate(zip(jumps, diffusion, mass, strict=True))
    ]
    squares += integrals.get("other", 0.0)
    on_slices = None
    if discrete.state.layering is None:
        h = forms.size_factor * integrals["volume"] ** (1 / grid.dimension)
        squares += sum(_on_ordinary_cells(terms, h) for terms in components)
    else:
        weights = SliceWeights(discrete, is_linearized)
        weighted, on_slices = weights(components, integrals["volume"], areas, forms.size_factor)
        squares += weighted

    names = ("norm", "energy", "violations", "regularisation", "flux")
    local_sums = [np.sum(integrals.get(name, 0.0)) for name in names]
    for i, c in enumerate(mass):
        local_sums.append(0.0 if c is None else c @ integrals["volume"])
        local_sums.append(np.sum(integrals.get(("c u", i), 0.0)))
    sums = reduced(grid.comm, [squares.sum(), *local_sums])
    squared_eta, squared_norm, energy, violations, regularisation, flux, *moments = sums
    return Estimate(
        squares=squares,
        value=float(np.sqrt(squared_eta)),
        norm=float(np.sqrt(squared_norm)),
        energy=float(energy) if "energy" in integrals else None,
        admissible=violations == 0,
        sampled=float(np.sqrt(squared_eta)),
        diffusion=diffusion,
        mass=mass,
        gradients=column("t"),
        regularisation_error=float(regularisation),
        whole_norm=float(np.sqrt(squared_norm + flux)),
        moments=np.reshape(moments, (-1, 2)).T,
        goal_errors=sum(np.abs(integrals.get(n, 0.0)) for n in ("goal error", "goal remainder")),
        goal_curvatures=column("goal curvature"),
        neumann=sum(terms.neumann for terms in components),
        on_slices=on_slices,
    )


def _larger_diffusion(grid: Grid, sides: Array, a: Array) -> Array:
    """By local facet and cell, the larger `a` of both sides. `sides` holds the facets' numbers."""
    both_sides = np.zeros(grid.facets.count)
    for side in sides:
        np.add.at(both_sides, side, a)
    return np.maximum(a, grid.facets.add_shared(both_sides).take(sides) - a)


def _on_ordinary_cells(terms: Residuals, h: Array) -> Array:
    """One component's squared indicators. Jumps have the weight `w / sqrt(a)`."""
    stiffness = terms.larger
    if np.ndim(terms.c):
        stiffness = np.sqrt(stiffness * np.maximum(stiffness, terms.c * h * h))
    return terms.cell + terms.neumann + terms.dirichlet + h * (terms.jumps / stiffness).sum(axis=0)


def _flux_jumps(assembler: Assembler, forms: EstimatorForms) -> tuple[Array, Array]:
    """The squared jumps, times the facet's area, by component; and each cell's oscillation."""
    grid = assembler.grid
    kernel = forms.samples
    assert kernel.points is not None
    count = kernel.shape[0]
    sides = grid.dimension + 1
    mass = reference_traces(grid.dimension, forms.flux_degree).mass
    to_traces, to_error = _projection(grid.dimension, forms.flux_degree, forms.sample_degree)
    numbers = assembler.trace_numbers(forms.flux_degree)
    flows = np.zeros((count, grid.facets.count * len(mass)))
    oscillation = np.zeros(grid.cell_count)
    for chunk in assembler.chunks(len(kernel.points) * count * kernel.shape[1]):
        samples = assembler.sample(kernel, np.arange(chunk.start, chunk.stop))
        for i in range(count):
            outflows = samples[:, :, i, :sides].reshape(len(samples), -1) @ to_traces
            np.add.at(flows[i], numbers[chunk].ravel(), outflows.ravel())
        if forms.rough:
            error = np.tensordot(samples[..., sides:-1], to_error, (1, 1))
            oscillation[chunk] = np.einsum("cijq,cijq,cqi->c", error, error, samples[..., -1])
    jumps = [grid.facets.add_shared(flow.reshape(-1, len(mass))) for flow in flows]
    return np.array([np.einsum("fi,fi->f", jump @ mass, jump) for jump in jumps]), oscillation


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
