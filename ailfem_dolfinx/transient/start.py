"""The initial values on any grid."""

from functools import cache

import numpy as np

from ..adapt.first_state import require_same_start
from ..base import simplex
from ..base.errors import ProblemError
from ..base.parallel import Array, anywhere
from ..forms.shapes import rows
from ..jit.kernel import Kernel
from ..mesh.grid import cell_values
from ..mesh.overlay import Locator, samples
from ..mesh.state import State
from ..result.fields import Fields, holder_of
from .meshing import Mesher
from .model import Model, Stage
from .stepper import Moment, Stepper


class Start:
    """A formula, which the equation holds, or an earlier solution."""

    def __init__(self, model: Model, earlier: Fields | None) -> None:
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

    def samples(self, stepper: Stepper) -> Array:
        """The initial values at the residual's quadrature points."""
        stepper.set_time(0.0)
        if self._earlier is not None:
            points, _ = simplex.quadrature(stepper.grid.dimension, stepper.stage.rule)
            return samples(*self._earlier, stepper.grid, points)
        found = stepper.sample(self._kernels(stepper.stage)[0])
        if anywhere(stepper.grid.comm, ~np.isfinite(found)):
            raise ProblemError("initial is not finite everywhere. Check its formula.")
        return found

    def moment(self, stepper: Stepper, time: float) -> tuple[Moment, Array]:
        """The state that the first step starts from, and the range of each component in it."""
        sampled = self.samples(stepper)
        low, high = stepper.discrete.bounds(sampled)
        least, most = self._model.equation.traits.ends
        slack = 1e-3 * (high - low) * (self._earlier is not None)
        if (low + slack < least).any() or (high - slack > most).any():
            raise ProblemError(
                f"initial has values from {low.min():.6g} to {high.max():.6g}, which lie outside "
                f"u_range={tuple(self._model.equation.traits.u_range or ())}. Correct one of the two."
            )
        self._model.contents.cover(low, high)
        stepper.history[:] = values = stepper.projected(sampled)
        content = stepper.projected(stepper.sample(self._kernels(stepper.stage)[1]))
        if anywhere(stepper.grid.comm, ~np.isfinite(content)):
            raise ProblemError("capacity is not finite at the initial values. Check its formula.")
        ends = sampled.min(axis=1, keepdims=True), sampled.max(axis=1, keepdims=True)
        spread = ends[1] - ends[0]
        guess = np.clip(np.clip(values, ends[0] - spread, ends[1] + spread), low, high)
        moment = Moment(time, stepper.grid, content, np.zeros_like(content), guess)
        return moment, np.array([low, high])

    def _compiled(self, stage: Stage) -> tuple[Kernel, Kernel]:
        """The kernels for the values and for their content. A solution stands in the history."""
        initial = self._model.equation.initial
        values = rows(stage.storage.history if initial is None else initial)
        return stage.sampler(values, stage.rule), stage.densities_of(values)
