"""One step in time on one grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..base import simplex
from ..base.parallel import Array, anywhere
from ..fem.discretisation import Discretisation
from ..jit.kernel import Kernel
from ..mesh.grid import Grid
from ..mesh.overlay import Locator, carried, cell_means, inverse_mass, projection
from ..mesh.state import State
from ..solvers.linear.solver import LinearSolver
from .model import Stage
from .newton import Newton, Tolerance
from .schemes import Scheme

# Steps whose lengths differ by less than this share use one matrix.
_SAME_LENGTH = 1e-7
# A stage's content has to be that of a `u` within this many of the iteration's tolerances. It gets
# so many more iterations for that. At a front, diffusion would take up what is still left then.
_SETTLED = 10
_MOST_SETTLINGS = 3
# A stage's first guess is the polynomial in time through up to this many earlier stages.
_PREDICTORS = 3


@dataclass(frozen=True, eq=False)
class Moment:
    """All that a step needs of the past. Arrays are polynomials, by cell, node and component.

    Attributes:
        content: What is stored, as a density on the mesh.
        change: Its rate of change.
        values: `u`. It is only the first guess of the next stage.
    """

    time: float
    grid: Grid
    content: Array
    change: Array
    values: Array

    def on(self, grid: Grid) -> "Moment":
        """The same on another grid, with the same integrals."""
        if grid is self.grid:
            return self
        together = np.concatenate([self.content, self.change, self.values], axis=2)
        content, change, values = np.split(carried(self._locator, together, grid), 3, axis=2)
        return Moment(self.time, grid, content, change, values)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.grid)


@dataclass(frozen=True, eq=False)
class Trial:
    """A step that has been taken, with `u` at each stage and the rates of change."""

    moment: Moment
    stages: list[Array]
    changes: list[Array]


class Stepper:
    """The stages of one degree on one grid. `close` it on all ranks.

    Args:
        stage: The problem.
        mesh: The grid with its multigrid hierarchy.
        sibling: The stepper of another degree on it, whose data can be shared.
    """

    def __init__(self, stage: Stage, mesh: State, sibling: "Stepper | None" = None) -> None:
        self.stage = stage
        self.model = model = stage.model
        self.grid = grid = mesh.grid
        u = fem.Function(grid.space(stage.degree, stage.forms.shape))
        data = None if sibling is None else sibling.discrete.data
        discrete = Discretisation(stage.setup, replace(mesh, functions=(u,)), data)
        self.discrete: Discretisation = discrete
        self.assembler = discrete.assembler
        self._cells = discrete.nodes.by_cell.astype(np.intp)
        self._nodal = discrete.nodal(u)
        self._array = u.x.array
        history = fem.Function(grid.cellwise_space(stage.degree, stage.storage.history.ufl_shape))
        self.assembler.functions[stage.storage.history] = history
        self.history = history.x.array.reshape(*self._cells.shape, len(model.stores))
        self.assembler.set_parameter(stage.storage.rate, 0.0)
        self._clock = self.assembler.functions[model.time].x.array
        self._rate = 0.0
        self._solver = LinearSolver(grid.comm, is_reused=True)
        # A bound method would form a cycle with `Newton`, and keep old meshes in memory.
        self._residual = _residual_of(discrete)
        self._newton = Newton(discrete, self._solver, self._residual, model)
        self._recent: list[tuple[float, Array]] = []
        self._latest: Moment | None = None

    def close(self) -> None:
        """Destroy the matrices."""
        self._solver.workspace.close()

    def set_time(self, time: float) -> None:
        """Let the data be those of a time."""
        self._clock[:] = time
        if self.discrete.contact is not None and not self.model.is_affine:
            self.discrete.contact = self.discrete.contact_by_rule(self.stage.forms.boundary_degree)

    def set_values(self, values: Array) -> None:
        """Set `u` from its values by cell."""
        self._nodal[self._cells] = values
        self.discrete.u.x.scatter_forward()

    def values(self) -> Array:
        """The values of `u` by cell."""
        return self._nodal.take(self._cells, 0)

    def sample(self, kernel: Kernel) -> Array:
        """A kernel's values in all cells."""
        return self.assembler.sample(kernel, np.arange(self.grid.cell_count))

    def projected(self, samples: Array) -> Array:
        """The polynomials that the residual's quadrature cannot tell from some samples."""
        project = projection(self.grid.dimension, self.stage.degree, self.stage.rule)[1]
        return samples[:, :1] + simplex.applied(project, samples - samples[:, :1])

    def content(self, values: Array) -> Array:
        """The content of `u`, which has these values."""
        if self._content_per_value is None:
            return self.projected(self.sample(self.stage.densities))
        return self._content_per_value * values

    @cached_property
    def _content_per_value(self) -> Array | None:
        """The ratio of the content to `u`, if that is one number in each cell."""
        if not self.model.has_linear_content:
            return None
        array = self._array
        kept = array.copy()
        array[:] = 1
        ratios = self.sample(self.stage.densities)
        array[:] = kept
        means = ratios.mean(axis=1, keepdims=True)
        return None if (np.abs(ratios - means) > 1e-13 * np.abs(means)).any() else means

    @np.errstate(all="ignore")
    def step(self, start: Moment, end: float, scheme: Scheme, tolerance: Tolerance) -> Trial | None:
        """A step from a moment on this grid; None if a stage cannot be solved to the tolerance."""
        trial = self._step(start, end, scheme, tolerance, may_trust=True)
        if self._newton.was_hasty():
            trial = self._step(start, end, scheme, tolerance, may_trust=False)
        return trial

    def _step(
        self, start: Moment, end: float, scheme: Scheme, tolerance: Tolerance, may_trust: bool
    ) -> Trial | None:
        discrete = self.discrete
        length = end - start.time
        self._set_rate(1 / (scheme.diagonal * length))
        if start is not self._latest:
            self.set_values(start.values)
            self.set_time(start.time + scheme.places[0] * length)
            discrete.impose_boundary_values()
            self._recent = [(start.time, self._array.copy())]
        self._latest = None
        changes = [start.change]
        stages = []
        for row, place in zip(scheme.rows, scheme.places, strict=True):
            time = end if place == 1 else start.time + place * length
            # The rate is the matrix's, so the length follows it to the last digit.
            gains = sum(w * change for w, change in zip(row, changes, strict=True))
            self.history[:] = self._rate * start.content + gains / scheme.diagonal
            self.set_time(time)
            if not self._solve(time, tolerance, may_trust and place < 1):
                return None
            if (settled := self._settled_content(tolerance)) is None:
                return None
            content = settled
            stages.append(self.values())
            changes.append(self._rate * content - self.history)
            kept = _PREDICTORS if self.model.has_linear_content else 1
            self._recent = [*self._recent, (time, self._array.copy())][-kept:]
        self._latest = Moment(end, self.grid, content, changes[-1], stages[-1])
        return Trial(self._latest, stages, changes)

    def local_error(self, trial: Trial, scheme: Scheme) -> Array:
        """The last step's error by cell and component, less what a step's diffusion removes."""
        history = np.tensordot(scheme.error_weights / scheme.diagonal, trial.changes, 1)
        return np.abs(self.response(history)).max(axis=1)

    def response(self, history: Array) -> Array:
        """By cell, how a change of the history would change the last stage."""
        discrete = self.discrete
        kept = self.history.copy()
        self.history[:] = history
        load = discrete.without_boundary(self._history_load())
        self.history[:] = kept
        nodal = np.zeros(discrete.is_fixed.shape)
        rtol = 1.0 if self._solver.is_direct else 0.03
        nodal[: discrete.nodes.owned] = self._solver.solve(load, rtol).reshape(-1, nodal.shape[1])
        return discrete.nodes.copy_to_ghosts(nodal).take(self._cells, 0)

    def change_of_loads(self, change: Array) -> Array:
        """By owned node and component, how a change of `u` alters the loads, but for the stored.

        `change` is for each component, or for each local node too.
        """
        kept = self._array.copy()
        history = self.history.copy()
        self.history[:] = 0
        self.assembler.set_parameter(self.stage.storage.rate, 0.0)
        before = self._residual().copy()
        self._nodal += change
        self.discrete.u.x.scatter_forward()
        found = self._residual() - before
        self._array[:] = kept
        self.history[:] = history
        self.assembler.set_parameter(self.stage.storage.rate, self._rate)
        return found.reshape(-1, len(self.model.stores))

    def _set_rate(self, rate: float) -> None:
        if abs(rate - self._rate) > _SAME_LENGTH * rate:
            self._rate = rate
            self.assembler.set_parameter(self.stage.storage.rate, rate)
            self._newton.has_matrix = False

    def _solve(self, time: float, tolerance: Tolerance, may_trust: bool) -> bool:
        """Solve a stage, from the earlier ones' polynomial or else from the last of them."""
        discrete = self.discrete
        for count in sorted({1, len(self._recent)}, reverse=True):
            self._array[:] = _extrapolated(self._recent[-count:], time)
            if self.model.has_moving_walls:
                discrete.impose_boundary_values()
            if self._iterate(tolerance, may_trust):
                return True
        return False

    def _iterate(self, tolerance: Tolerance, may_trust: bool) -> bool:
        """Newton's method, anew while its solution lies beyond the contents' tables."""
        contents = self.model.contents
        discrete = self.discrete
        while self._newton.solve(tolerance, may_trust):
            if not (
                contents.tables and contents.cover(*discrete.bounds(discrete.values(discrete.u)))
            ):
                return True
        return False

    def _settled_content(self, tolerance: Tolerance) -> Array | None:
        """A solved stage's content; None if it cannot be had.

        In a latent peak, `u` hardly moves while much content is still in the residual. That is
        kept for the next stage. If it would carry `u` out of the peak, the iteration goes on.
        """
        if self.model.has_linear_content:
            return self.content(self.values())
        for _ in range(_MOST_SETTLINGS):
            values = self.values()
            undelivered = self._undelivered()
            content = self.content(values) + undelivered
            if not self.model.contents.tables or self._lies_near(values, content, tolerance):
                break
            self._newton.has_matrix = False
            if not self._iterate(tolerance, may_trust=False):
                return None
        else:
            content = self.content(self.values()) + self._undelivered()
        return content

    def _lies_near(self, values: Array, content: Array, tolerance: Tolerance) -> bool:
        """Whether each cell's content is that of a `u` near some values."""
        low, high = self.discrete.bounds(values)
        shift = _SETTLED * tolerance.share * np.maximum(tolerance.scales, high - low)
        shift += 1e-11 * np.maximum(high, -low)
        means = cell_means(self.grid.dimension, self.stage.degree)
        is_far = np.zeros(values.shape[::2], bool)
        for sign in (1, -1):
            self.set_values(values + sign * shift)
            is_far |= sign * (means @ (content - self.content(values + sign * shift))) > 0
        self.set_values(values)
        return not anywhere(self.grid.comm, is_far[:, [i for i, _ in self.model.contents.tables]])

    def _undelivered(self) -> Array:
        """The content that the iteration has left in the residual."""
        discrete = self.discrete
        nodes = discrete.nodes
        nodal = np.zeros(discrete.is_fixed.shape)
        nodal[: nodes.owned] = discrete.tied(self._residual()).reshape(-1, nodal.shape[1])
        nodal *= self.model.contents.is_conserved
        shares = (nodes.copy_to_ghosts(nodal) / self._volumes_at_nodes).take(self._cells, 0)
        return (
            simplex.applied(inverse_mass(self.grid.dimension, self.stage.degree), shares)
            / self._rate
        )

    @cached_property
    def _history_load(self) -> Callable[[], Array]:
        return self.assembler.bound(self.stage.history_load, self.discrete.space)

    @cached_property
    def _volumes_at_nodes(self) -> Array:
        volumes = simplex.volumes(self.grid.corners())
        return self.discrete.nodes.sum_at(self._cells, volumes[:, None])


def _residual_of(discrete: Discretisation) -> Callable[[], Array]:
    """`Discretisation.residual`, with its forms bound once."""
    whole = discrete.assembler.bound(discrete.forms.residual, discrete.space)
    return lambda: discrete.without_boundary(discrete.with_contact(whole().copy(), discrete.u))


def _extrapolated(known: list[tuple[float, Array]], time: float) -> Array:
    """The polynomial through some pairs of a time and an array, at another time."""
    *earlier, (_, last) = known
    found = last.copy()
    for i, (own, array) in enumerate(earlier):
        others = [t for j, (t, _) in enumerate(known) if j != i]
        weight = math.prod((time - t) / ((own - t) or 1e-300) for t in others)
        if not abs(weight) < 30:  # two stages have nearly the same time
            return _extrapolated(known[1:], time)
        found += weight * (array - last)
    return found
