"""The error of `u` in each cell, in its own units.

It comes from the decay of the solution's expansion in orthogonal polynomials, and from enclosures
of the data. It only steers the mesh: the verdict rests on the difference of two solutions.
"""

import math
from collections.abc import Mapping
from functools import cache

from mpi4py import MPI

import numpy as np

from ..base import simplex
from ..base.parallel import Array, anywhere, reduced
from ..base.ufl_internals import Expr
from ..estimate.quadrature_bounds import LARGEST_ERROR, QuadratureBounds, bound_quadrature
from ..fem.assembler import Assembler
from ..fem.varying_data import Role, VaryingData
from ..forms.shapes import rows
from ..forms.weak import Forms
from .model import Model
from .stepper import Laws, Stepper

# The error is about this share of the next term of the expansion, at its largest. A measurement.
_SHARE_OF_TERM = 0.5
# The expansion is not trusted to decay faster than this from one degree to the next.
_FASTEST_DECAY = 0.1
# Bounds on hidden data add up, while their errors cancel in part. So their sum counts this little.
_SHARE_OF_SUM = 0.3
# By dimension, the share of the body's diameter around a jump of the Dirichlet values in which the
# tolerance does not hold. No mesh follows such a jump.
JUMP_RADIUS = {1: 0.0, 2: 0.02, 3: 0.05}


def expansion_errors(values: Array, dimension: int) -> Array:
    """By cell and component, the next term of the expansion of some `cell_values`."""
    terms = _last_terms(dimension, simplex.degree_with(dimension, values.shape[1]))
    count = values.shape[1]
    parts = np.abs(simplex.applied(terms, values - values[:, :1]))
    sizes = [parts[:, i : i + count].max(axis=1) for i in range(0, len(terms), count)]
    decays = [np.clip(a / (b + 1e-300), _FASTEST_DECAY, 1) for a, b in zip(sizes, sizes[1:])]  # noqa: B905, RUF007
    found = sizes[0] * decays[0]
    if len(decays) > 1:  # the highest term vanishes where the solution is symmetric
        found = np.maximum(found, sizes[1] * decays[1] ** 2 * _FASTEST_DECAY)
    return _SHARE_OF_TERM * found


@cache
def _last_terms(dimension: int, degree: int) -> Array:
    """The maps from nodal values to the highest terms of their expansion, one below the other."""
    basis = simplex.orthonormal_basis(degree, simplex.nodes(dimension, degree)[:, 1:])
    inverse = np.linalg.inv(basis)
    ends = [math.comb(k + dimension, dimension) for k in range(degree + 1)]
    count = min(3 if dimension == 1 else 2, degree)
    terms = [slice(ends[k - 1], ends[k]) for k in range(degree, degree - count, -1)]
    return np.vstack([basis[:, term] @ inverse[term] for term in terms])


class _Data(VaryingData):
    """Some further terms in the cells, with or without the equation's."""

    def __init__(self, forms: Forms, terms: Mapping[Role, Expr], with_equation: bool) -> None:
        self._terms = terms
        self._with_equation = with_equation
        super().__init__(forms)

    def _collect(self) -> None:
        if self._with_equation and self._forms.equation.symbols.varies(
            self._forms.equation.all_data
        ):
            super()._collect()
        group = self._group(None, self._forms.quadrature_degree)
        for role, term in self._terms.items():
            self._add(group, role, term)


class HiddenData:
    """Finds the cells in which the quadrature may miss something, such as a narrow source."""

    def __init__(self, model: Model) -> None:
        equation = model.equation
        self._forms = Forms(equation, model.coarse.degree)
        u = rows(self._forms.u) if self._forms.shape else [self._forms.u]
        capacities = {("capacity", i): equation.at(c, u) for i, c in enumerate(model.capacities)}
        self._data = _Data(self._forms, capacities, with_equation=True)
        initial = [] if equation.initial is None else rows(equation.initial)
        terms = {("initial", i): value for i, value in enumerate(initial) if model.stores[i]}
        self._initial = _Data(self._forms, terms, with_equation=False)
        self.switches: Array | None = None

    @np.errstate(all="ignore")
    def errors(
        self,
        stepper: Stepper,
        laws: Laws,
        scales: Array,
        durations: tuple[float, float],
        is_first: bool,
    ) -> Array:
        """By cell and component, how far that may move `u`.

        Args:
            stepper: The scout's, after its step.
            laws: Those of that step.
            scales: Each component's span.
            durations: For how long a load may have acted, and the time until the next result.
            is_first: Whether the step has begun with the initial values.
        """
        grid = stepper.grid
        found = np.zeros((grid.cell_count, len(scales)))
        self.switches = None
        for data in filter(lambda d: d.groups, [self._data, self._initial][: 1 + is_first]):
            bounds = self._bounds(stepper, data)
            found += self._effects(stepper, bounds, laws, scales, durations)
            found[bounds.unbounded] = LARGEST_ERROR
            if anywhere(grid.comm, bounds.has_dirichlet_switch):
                missed = [v for (name, _), v in bounds.l2_squares.items() if name == "dirichlet"]
                self.switches = bounds.rough & np.any([np.zeros(grid.cell_count), *missed], axis=0)
        return np.nan_to_num(found, posinf=LARGEST_ERROR)

    def in_initial_values(self, stepper: Stepper) -> Array:
        """By cell and component, how far the mean of the initial values may be off."""
        found = np.zeros(stepper.history.shape[::2])
        if self._initial.groups:
            bounds = self._bounds(stepper, self._initial)
            for i, column in enumerate(found.T):
                column += bounds.integral_errors["initial", i] / simplex.volumes(
                    stepper.grid.corners()
                )
            found[bounds.unbounded] = LARGEST_ERROR
        return found

    def _bounds(self, stepper: Stepper, data: VaryingData) -> QuadratureBounds:
        u = stepper.discrete.u
        functions = stepper.assembler.functions
        functions |= {self._forms.u: u, self._forms.u_as_data: u}
        if self._forms.equation.joints:
            stepper.discrete.update_jump_sizes()
        assembler: Assembler = stepper.assembler
        among = np.ones(stepper.grid.cell_count, bool)
        return bound_quadrature(stepper.discrete, among, data=(data, assembler))

    def _effects(
        self,
        stepper: Stepper,
        bounds: QuadratureBounds,
        laws: Laws,
        scales: Array,
        durations: tuple[float, float],
    ) -> Array:
        grid = stepper.grid
        dimension = grid.dimension
        acted, remaining = durations
        volumes = simplex.volumes(grid.corners())
        sizes = volumes ** (1 / dimension)
        weights = laws.weight
        found = np.zeros((grid.cell_count, len(scales)))
        for i, scale in enumerate(scales):
            a = laws.diffusion[:, i] * weights
            c = laws.capacity[:, i] * weights
            loads = bounds.integral_errors["load", i]
            own = loads / (a * sizes ** (dimension - 2) + c * volumes / acted)
            reach = np.minimum(np.sqrt(a * acted / c), stepper.stage.setup.start.diameter)
            afar = loads / (a * reach ** (dimension - 2) + c * reach**dimension / acted)
            afar = np.where(reach > sizes, afar, 0)
            most, whole = (
                reduced(grid.comm, afar.max(initial=0), MPI.MAX),
                reduced(grid.comm, afar.sum()),
            )
            own = np.maximum(own, _SHARE_OF_SUM * whole * afar / (most or 1))
            own += np.sqrt(bounds.l2_squares["flux", i] * sizes ** (2 - dimension)) / a
            own += np.sqrt(bounds.l2_squares["dirichlet", i] * sizes ** (2 - dimension))
            # Wrong content spreads over the length that diffusion covers until the next result.
            stored = np.where(c > 0, scale * bounds.integral_errors["capacity", i] * weights / c, 0)
            stored = (stored + bounds.integral_errors["initial", i]) / volumes
            spread = np.minimum(np.sqrt(a * remaining / c), stepper.stage.setup.start.diameter)
            found[:, i] = own + _SHARE_OF_SUM * stored * sizes / np.maximum(sizes, spread)
        return found


def away_from_jumps(stepper: Stepper, switches: Array | None) -> Array | None:
    """By cell, a weight that falls to zero towards jumps of the Dirichlet values; None without any.

    `switches` flags the cells in whose facets such values may switch.
    """
    discrete = stepper.discrete
    grid = stepper.grid
    if grid.dimension == 1 or not discrete.setup.equation.has_boundary_values:
        return None
    corners = grid.corners()
    radius = JUMP_RADIUS[grid.dimension] * discrete.setup.start.diameter
    is_jump = discrete.boundary_jumps().any(axis=1)[discrete.nodes.by_cell]
    cells, places = np.nonzero(is_jump)
    nodes = simplex.nodes(grid.dimension, stepper.stage.degree)
    points = np.einsum("pv,pvd->pd", nodes[places], corners[cells])
    if switches is not None:
        is_small = switches & (simplex.diameters(corners) < radius / 4)
        points = np.vstack([points, corners[is_small].mean(axis=1)])
    if not anywhere(grid.comm, len(points)):
        return None
    from scipy.spatial import KDTree  # it takes long to load

    tree = KDTree(np.vstack(grid.comm.allgather(np.unique(points, axis=0))))
    distances = tree.query(corners.reshape(-1, grid.dimension))[0].reshape(corners.shape[:2])
    return np.minimum(distances.max(axis=1, initial=0) / radius, 1) ** 3
