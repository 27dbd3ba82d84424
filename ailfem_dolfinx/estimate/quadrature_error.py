"""The error that the data may cause between the quadrature points, cell by cell.

A wrong integral of a load acts like a small source, whose effect reaches through the whole domain.
So a rough linear solve weighs it, and each cell answers for its share of that solution's energy.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .. import tuning
from ..base import simplex
from ..base.parallel import Array, anywhere, largest, reduced
from ..base.timing import phase
from ..fem.discretisation import Discretisation
from ..fem.varying_data import Role
from ..solvers.linear.solver import LinearSolver
from .quadrature_bounds import (
    LARGEST_ERROR,
    QuadratureBounds,
    bound_quadrature,
    smooth_integral_errors,
)
from .residual import Estimate, Squares

UNENCLOSED = (
    "The data cannot be enclosed near a pole or a switch inside a cell, so only samples speak for "
    "them there. Put a vertex or a line of the start mesh on it, or write the formula without it."
)
# Quadrature errors in smooth cells are left out below this share of the estimator. As squares add,
# that changes `eta` by less than 0.05%.
_NEGLIGIBLE = 0.03
# All smooth cells are measured again once `|||u|||` has changed by this factor. A judgement.
_NORM_CHANGE = 2
# A diffusion that may vanish within a cell counts as this share of its mean. A judgement.
_LEAST_DIFFUSION = 1e-6
# The estimator is several times the error, and so is the share of wrong integrals in it.
_MARGIN = 2
# The rtol of the solve that weighs wrong integrals. Only the size of its energy matters.
ROUGH_RTOL = 0.1
# The rows of a table of effects: the squares to add to `eta` and to `zeta`, and the goal's error.
_PRIMAL, _DUAL, _GOAL = range(3)


@dataclass(frozen=True, eq=False)
class QuadratureError:
    """What the estimator has to add for the data between the quadrature points.

    Attributes:
        primal, dual: The additions to the squared indicators.
        in_goal: The addition to the goal's error, by cell.
        unresolved: The cells whose descendants have to be enclosed again; None if no data vary.
        unbounded: The cells in which the data might be anything.
        has_unbounded_cells: Whether any rank has such a cell.
        has_sampled_cells: Whether samples stand in for a bound anywhere.
    """

    primal: Squares | None = None
    dual: Squares | None = None
    in_goal: Array | float = 0.0
    unresolved: Array | None = None
    unbounded: Array | None = None
    has_unbounded_cells: bool = False
    has_sampled_cells: bool = False


class QuadratureCheck:
    """Measures each level's quadrature error. Cells that were smooth are not enclosed again."""

    def __init__(self) -> None:
        # What the smooth cells have been measured to add to eta, zeta and the goal's error,
        self._smooth_errors = np.full(3, math.inf)
        # since the level on which all of them were measured, and `u` had this norm.
        self._norm = 0.0

    @phase("data check")
    def __call__(
        self,
        discrete: Discretisation,
        solver: LinearSolver,
        primal: Estimate,
        dual: Estimate | None,
    ) -> QuadratureError:
        """The quadrature error of a level. `solver` holds the iteration's last matrix."""
        if not discrete.setup.varying_data.groups:
            return QuadratureError()
        chosen = discrete.state.unresolved
        if chosen is None:
            chosen = np.ones(discrete.grid.cell_count, bool)
        bounds = bound_quadrature(discrete, chosen)
        effects = _Effects(discrete, solver, primal, dual, bounds)
        found = effects.of_integrals(bounds.integral_errors) + effects.of_missed_values()

        zeta = 0.0 if dual is None else dual.value
        negligible = _NEGLIGIBLE * np.array([primal.value, zeta, primal.value * zeta])
        if self._needs_all_cells(discrete, primal.norm, negligible):
            chosen = np.ones_like(chosen)
            self._smooth_errors = np.zeros(3)
            self._norm = primal.norm
        smooth = effects.of_integrals(smooth_integral_errors(discrete, chosen & ~bounds.not_smooth))

        # One message carries all sums: without the smooth cells, with them, and of them alone.
        tables = (found, found + smooth, smooth)
        flags = [bounds.unbounded.any(), bounds.only_sampled.any()]
        sums = reduced(discrete.comm, [*(row.sum() for table in tables for row in table), *flags])
        without_smooth, with_smooth, of_smooth = sums[:-2].reshape(3, 3)
        has_unbounded_cells, has_sampled_cells = (sums[-2:] > 0).tolist()

        smooth_errors = of_smooth ** [0.5, 0.5, 1]
        self._smooth_errors += smooth_errors
        matters = ~(smooth_errors <= negligible)
        found[matters] += smooth[matters]
        totals = np.where(matters, with_smooth, without_smooth).tolist()
        return QuadratureError(
            primal=Squares(found[_PRIMAL], totals[_PRIMAL]),
            dual=Squares(found[_DUAL], totals[_DUAL]),
            in_goal=found[_GOAL],
            unresolved=bounds.unresolved,
            unbounded=bounds.unbounded,
            has_unbounded_cells=has_unbounded_cells,
            has_sampled_cells=has_sampled_cells,
        )

    def _needs_all_cells(self, discrete: Discretisation, norm: float, negligible: Array) -> bool:
        """Whether the errors of the cells that were smooth before have to be measured again."""
        if not self._norm / _NORM_CHANGE <= norm <= _NORM_CHANGE * self._norm:
            return True
        foresight = (
            tuning.MEASURING_FORESIGHT
            if discrete.grid.global_cell_count < tuning.CELLS_CHEAP_TO_MEASURE
            else 1
        )
        return bool((self._smooth_errors > foresight * negligible).any())


def missed_squares(discrete: Discretisation, primal: Estimate, bounds: QuadratureBounds) -> Array:
    """By cell, the squared error from what the samples miss of fluxes and Dirichlet values."""
    return _Effects(discrete, None, primal, None, bounds).of_missed_values()[_PRIMAL]


class _Effects:
    """Turns the quadrature's errors into additions to the error estimates.

    Each result has a column for each cell, and three rows: what to add to `eta^2` (`_PRIMAL`), to
    `zeta^2` (`_DUAL`), and to the goal's error (`_GOAL`).
    """

    def __init__(
        self,
        discrete: Discretisation,
        solver: LinearSolver | None,
        primal: Estimate,
        dual: Estimate | None,
        bounds: QuadratureBounds,
    ) -> None:
        self._bounds = bounds
        self._discrete = discrete
        self._solver = solver
        self._is_weighted = solver is not None  # a quantity's bar has no use for the weights
        self._primal = primal
        self._loads = [(_PRIMAL, "load", primal)]
        if dual is not None:
            self._loads.append((_DUAL, "dual load", dual))
        self._each = range(discrete.setup.equation.components)

    def of_integrals(self, errors: Mapping[Role, Array]) -> Array:
        """The effect of wrong integrals: on the whole domain, on constants, and within each cell.

        The last is `l^2 / (|T| (a / h^2 + c))` for the error `l` of a load's integral.
        """
        discrete = self._discrete
        found = np.zeros((3, discrete.grid.cell_count))
        found[_GOAL] = errors.get(("goal", 0), 0)
        for row, name, estimate in self._loads:
            loads = np.zeros((discrete.grid.cell_count, len(self._each)))
            for i in self._each:
                loads[:, i] = _MARGIN * np.fmin(errors.get((name, i), 0), LARGEST_ERROR)
            if not anywhere(discrete.comm, loads):
                continue
            found[row] = self._pollution(loads) @ estimate.weights
            found[row] += self._on_constants(loads, row, estimate)
            cells = np.flatnonzero(loads.any(axis=1))
            volumes = simplex.volumes(discrete.grid.corners(cells))
            for i in self._each:
                a, c = self._least_coefficients(i, cells)
                stiffness = (
                    a * volumes ** (-2 / discrete.grid.dimension)
                    + c
                    + self._slopes(estimate, i, cells)
                )
                found[row, cells] += (
                    estimate.weights[i] * loads[cells, i] ** 2 / volumes / stiffness
                )
        return found

    def of_missed_values(self) -> Array:
        """The effect of fluxes and Dirichlet values that differ from their samples by some `e`.

        It is `|e|^2 / a` for a flux, and `|e|^2 (a + c h^2) / h` on a Dirichlet facet.
        """
        grid = self._discrete.grid
        found = np.zeros((3, grid.cell_count))
        for (name, i), squares in self._bounds.l2_squares.items():
            cells = np.flatnonzero(squares)
            a, c = self._least_coefficients(i, cells)
            if self._is_weighted and not name.startswith("dual"):
                squares = self._primal.weights[i] * squares
            if name.endswith("flux"):
                row = _PRIMAL if name == "flux" else _DUAL
                found[row, cells] += squares[cells] / a * self._contrast_factor(row, i, cells, a)
            elif name == "dirichlet":
                h = simplex.volumes(grid.corners(cells)) ** (1 / grid.dimension)
                stiffness = self._primal.diffusion[i][cells] + c * h * h
                found[_PRIMAL, cells] += squares[cells] * stiffness
        return found

    def _contrast_factor(self, row: int, i: int, cells: Array, least: Array) -> Array | float:
        """By cell, a factor of at most 1 that sharpens the bound `|e|^2 / least` for a flux.

        `e` is what the quadrature points miss of the flux, and `least`, `mean` and `most` are the
        diffusion's lower bound, mean and upper bound in the cell. If a scalar diffusion is the only
        datum that varies in the flux, `e` is not largest where the diffusion is least. A missed
        layer of low diffusion resists the sampled flux, which gives `(mean / most)^2`. One of high
        diffusion carries the gradient along itself, which gives `least / most`. The factor is the
        larger of the two, and 1 for other fluxes.
        """
        equation = self._discrete.setup.equation
        if row == _PRIMAL:
            source = equation.stated.flux_source[i]
        else:
            source = equation.goal and equation.goal.density
        if equation.stated.diffusion[i].ufl_shape or equation.symbols.varies(source):
            return 1.0
        most = least
        if (bound := self._bounds.most.get(("diffusion", i))) is not None:
            most = np.where(bound[cells] > 0, bound[cells], least)
        mean = self._primal.diffusion[i][cells]
        return np.minimum(np.maximum((mean / most) ** 2, least / most), 1)

    def _slopes(self, estimate: Estimate, component: int, cells: Array) -> Array | float:
        """The credited slopes of some cells, where no hidden data can escape or exhaust them."""
        if estimate.on_slices is None:
            return 0.0
        slopes = estimate.on_slices.slopes[component][cells]
        forms = self._discrete.forms.layers
        if forms.is_affine and not forms.varies:
            return slopes
        return slopes * ~self._bounds.not_smooth[cells]

    def _least_coefficients(self, component: int, cells: Array) -> tuple[Array, Array]:
        """The cells' `a` and `c`: their means, or lower bounds where quadrature may miss a dip."""
        a = self._primal.diffusion[component][cells]
        c = self._primal.mass[component]
        c = np.zeros(len(cells)) if c is None else c[cells]
        if (least := self._bounds.least.get(("diffusion", component))) is not None:
            a = np.minimum(a, np.where(least[cells] > 0, least[cells], _LEAST_DIFFUSION * a))
        if (least := self._bounds.least.get(("mass", component))) is not None:
            c = np.clip(least[cells], 0, c)
        return a, c

    def _pollution(self, loads: Array) -> Array:
        """The pollution error `l . K^-1 l` of loads `l` on the cells, by cell and component."""
        discrete = self._discrete
        dofmap = self._discrete.space.dofmap
        degree = discrete.forms.degree
        cells = np.flatnonzero(loads.any(axis=1))
        points, weights = simplex.quadrature(discrete.grid.dimension, degree)
        means = weights @ simplex.basis_values(degree, points)
        nodes = dofmap.list[cells]
        vector = np.zeros(discrete.is_fixed.shape)
        np.add.at(vector, nodes, means[:, None] * loads[cells, None])
        vector = discrete.nodes.add_shared(vector) * ~discrete.is_fixed
        owned = dofmap.index_map.size_local
        response = np.zeros_like(vector)
        assert self._solver is not None
        solution = self._solver.solve(vector[:owned].ravel(), ROUGH_RTOL)
        response[:owned] = solution.reshape(-1, dofmap.bs)
        response = discrete.nodes.add_shared(response)
        shares = np.zeros(loads.shape)
        shares[cells] = np.abs((means @ response[nodes]) * loads[cells])
        return shares

    def _on_constants(self, loads: Array, row: int, estimate: Estimate) -> Array | float:
        """By cell, the squared error from the constant that the errors `loads` may add to `u`.

        On a piece of the domain without Dirichlet values, only terms in `u` fix that constant. If
        they are weak, a wrong load shifts `u` far, and the energy norm hardly sees it. So the shift
        is compared with `max |u|`: the cells' values add up to `(shift |||u||| / max |u|)^2`.
        """
        discrete = self._discrete
        if discrete.held_constants is None:
            return 0.0
        values = discrete.values(discrete.state.functions[row])
        size = discrete.sizes(values) if row == _PRIMAL else largest(discrete.comm, np.abs(values))
        stiffness = discrete.held_constants.stiffness_by_cell()
        shifts = np.divide(loads, stiffness, np.zeros_like(loads), where=stiffness > 0)
        whole = reduced(discrete.comm, shifts.sum(axis=0))
        size = np.maximum(np.maximum(size, whole), 1e-300)
        return (shifts / size) @ (whole / size) * estimate.norm**2
