"""The initial values on any grid."""

from functools import cache

from mpi4py import MPI

import numpy as np

from ..adapt.first_state import require_same_start
from ..base import simplex
from ..base.errors import ProblemError
from ..base.parallel import Array, anywhere, reduced
from ..checks import probing
from ..forms.shapes import rows
from ..jit.kernel import Kernel
from ..mesh.grid import cell_values
from ..mesh.overlay import Locator, projection, samples
from ..mesh.state import State
from ..result.fields import Fields, holder_of
from .laws import laws_of, sampled_laws
from .meshing import Mesher
from .model import Model, Stage
from .rough_start import RoughStart
from .stepper import Moment, Stepper

# Quadrature misplaces a jump by a tenth of a piece or less, so a piece may be this large.
_MISPLACED = 1.5
# The scout's pieces are larger and fewer, so that the estimate holds their error.
_SCOUTS_EFFORT = 0.25


class Start:
    """A formula, which the equation holds, or an earlier solution.

    Attributes:
        first_time: The first requested time after zero.
        misfits: By cell and component, what the polynomials of the last `moment` miss of it.
        polynomials: Those polynomials. Its own values are cut off at the range, as a safe guess.
        stored_range: Each component's range in it, where the component has a capacity.
    """

    def __init__(self, model: Model, earlier: Fields | None, first_time: float) -> None:
        self.first_time = first_time
        self._model = model
        self._earlier = None
        if earlier is not None:
            require_same_start(model.steady, earlier)
            state = holder_of(earlier).state
            self._earlier = Locator(state.grid), cell_values(state.u).copy()
        self._kernels = cache(self._compiled)

    def mesh(self, mesher: Mesher) -> State:
        """The first mesh: as fine as the earlier solution's, so that it sees all of that."""
        if self._earlier is None:
            return mesher.wrapped(self._model.steady.start.grid)
        grid = self._earlier[0].grid
        return mesher.rebuilt(grid, simplex.diameters(grid.corners()))

    def rough_range(self) -> Array:
        """About the least and the greatest value of each component. Nothing is compiled for it."""
        initial = self._model.equation.initial
        if self._earlier is None:
            values = probing.sampled(self._model.steady.start, rows(initial))
        else:
            values = self._earlier[1].reshape(-1, self._earlier[1].shape[2]).T
        ends = [(sign * np.nan_to_num(values)).max(axis=1, initial=-np.inf) for sign in (-1, 1)]
        return reduced(self._model.comm, ends, MPI.MAX) * [[-1], [1]]

    def signature(self) -> list[float]:
        """Sums that tell an earlier solution from another, however its cells are spread."""
        if self._earlier is None:
            return [0.0, 0.0]
        locator, values = self._earlier
        corners = locator.grid.corners()
        places = corners.mean(axis=1) @ np.sqrt([2, 3, 5])[: corners.shape[2]]
        weights = simplex.volumes(corners) * (
            2 + np.sin(23 * places / self._model.steady.start.diameter)
        )
        terms = weights * values.mean(axis=(1, 2))
        return reduced(self._model.comm, [terms.sum(), np.abs(terms).sum()]).tolist()

    def _samples(self, stepper: Stepper) -> Array:
        """The initial values at the residual's quadrature points."""
        stepper.set_time(0.0)
        if self._earlier is not None:
            points, _ = simplex.quadrature(stepper.grid.dimension, stepper.stage.rule)
            return samples(*self._earlier, stepper.grid, points)
        found = stepper.sample(self._kernels(stepper.stage)[0])
        if anywhere(stepper.grid.comm, ~np.isfinite(found)):
            raise ProblemError("initial is not finite everywhere. Check its formula.")
        return found

    def moment(self, stepper: Stepper, time: float, rtol: float) -> tuple[Moment, Array]:
        """The state that the first step starts from, and the range of each component in it."""
        sampled = self._samples(stepper)
        ends = np.array(stepper.discrete.bounds(sampled))
        values = stepper.projected(sampled)
        spread = np.ptp(sampled, axis=1, keepdims=True)
        low = sampled.min(axis=1, keepdims=True) - spread
        high = low + 3 * spread
        self._require_in_range(*ends)
        self._model.contents.cover(*ends)
        rough = self._kernels(stepper.stage)[2]
        pieces = []
        if rough is not None:
            stepper.set_values(np.clip(np.clip(values, low, high), *ends))
            effort = 1.0 if stepper.stage is self._model.fine else _SCOUTS_EFFORT
            pieces = rough.cut(stepper, ends, rtol, self._harmless(stepper, rtol) / effort, effort)
            self._model.contents.cover(*ends)
        stepper.history[:] = values
        self._model.contents.blur(0.0)  # values just beside a peak have to stay on their side
        content = stepper.projected(stepper.sample(self._kernels(stepper.stage)[1]))
        basis = projection(stepper.grid.dimension, stepper.stage.degree, stepper.stage.rule)[0]
        self.misfits = np.abs(sampled - simplex.applied(basis, values)).max(axis=1)
        if rough is not None:
            least, most = rough.project(stepper, pieces, values, content)
            beyond = np.maximum(most - values.max(axis=1), values.min(axis=1) - least)
            self.misfits = np.maximum(self.misfits, beyond)
        if anywhere(stepper.grid.comm, ~np.isfinite(content)):
            raise ProblemError(
                "initial or capacity is not finite everywhere. Check their formulas."
            )
        guess = np.clip(values, *ends)
        self.polynomials = values
        stepper.set_values(guess)
        self.stored_range = self._stored_range(stepper, sampled, ends)
        return Moment(time, stepper.grid, content, np.zeros_like(content), guess), ends

    def _stored_range(self, stepper: Stepper, sampled: Array, ends: Array) -> Array:
        """Without a capacity, the initial values are only a guess, and no part of the span."""
        is_guess = ~(sampled_laws(stepper)[2].max(axis=1, keepdims=True) > 0)
        each = [
            np.where(is_guess, -np.inf, sign * sampled).max(axis=(0, 1), initial=-np.inf)
            for sign in (-1, 1)
        ]
        *found, has_guess = reduced(self._model.comm, [*each, is_guess.any(axis=(0, 1))], MPI.MAX)
        return np.where(has_guess > 0, np.array(found) * [[-1], [1]], ends)

    def _harmless(self, stepper: Stepper, rtol: float) -> Array:
        """By cell, how far a jump may be misplaced: a share of the way that diffusion goes."""
        laws = laws_of(stepper)
        with np.errstate(all="ignore"):
            ways = np.sqrt(np.fmin.reduce(laws.diffusion / laws.capacity, axis=1) * self.first_time)
        return _MISPLACED * rtol * np.fmin(ways, self._model.steady.start.diameter)

    def _require_in_range(self, low: Array, high: Array) -> None:
        traits = self._model.equation.traits
        slack = 1e-3 * (high - low) * (self._earlier is not None)
        if (low + slack < traits.ends[0]).any() or (high - slack > traits.ends[1]).any():
            raise ProblemError(
                f"initial has values from {low.min():.6g} to {high.max():.6g}, which lie outside "
                f"u_range={tuple(traits.u_range or ())}. Correct one of the two."
            )

    def _compiled(self, stage: Stage) -> tuple[Kernel, Kernel, RoughStart | None]:
        """What samples the values and their content. A solution stands in the history."""
        equation = stage.setup.equation
        values = rows(stage.storage.history if equation.initial is None else equation.initial)
        rough = None
        if equation.initial is not None and equation.symbols.varies(equation.initial):
            rough = RoughStart(values, [equation.at(d, values) for d in stage.storage.densities])
        return stage.sampler(values, stage.rule), stage.densities_of(values), rough
