"""The three methods: each chooses the linearization, damping and stopping for a mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ... import tuning
from ...estimate.residual import primal_estimate
from ...estimate.snapshot import Snapshot
from ...fem.discretisation import Discretisation
from ..linear.krylov import TIGHT
from ..linear.solver import PetscOptions
from . import damping as dampings
from . import linearization as linearizations
from . import stopping as criteria
from .damping import Damping
from .linearization import Linearization
from .stopping import Stopping

METHODS = ("auto", "idealized", "practical")
LINEARIZATIONS = ("zarantonello", "kacanov", "newton")
STOPPING: dict[str, Callable[[float], Stopping]] = {
    "energy": criteria.SmallEnergyChange,
    "energy_only": criteria.SmallEnergyChange,
    "norm": criteria.SmallUpdate,
    "residual": criteria.SmallResidual,
}
# The linear solver's rtol with an energy, whose line search makes up for an inexact direction.
_RTOL_WITH_ENERGY = 0.1
# The linear solver's rtol without an energy. A judgement.
_RTOL_WITHOUT_ENERGY = 1e-3
# The linear solver's rtol with `u_range`, whose regularisation makes the matrix stiff. A judgement.
_RTOL_WITH_RANGE = 1e-5
# A linear solve leaves at most this share of `lam eta`: a fifth of what the stopping accepts.
_LINEAR_SHARE = 0.05
# Quantities tighten `lam` by no more than this, so that an exact solution leaves it positive.
_LEAST_TIGHTENING = 1e-8


@dataclass(frozen=True)
class Strategy:
    """How to iterate on one mesh.

    Attributes:
        linear_rtol: The relative tolerance of a linear solve.
        linear_share: The share of the estimator that a linear solve may leave as its error.
        remedy: What to tell the user if the iteration fails.
        calls_user: Whether the damping or the stopping is a user's function. Ours decide from
            global sums, so all ranks agree without a further message.
        pointwise: The `lam` for a check at every point, if the criterion includes one.
    """

    linearization: Linearization
    damping: Damping
    stopping: Stopping
    linear_rtol: float
    linear_share: float
    remedy: str
    calls_user: bool
    pointwise: float | None = None


@dataclass(frozen=True)
class PreviousLevel:
    """What the iteration on a mesh knows of the mesh before.

    Attributes:
        delta: The last damping.
        energy: The last energy.
        estimator: The estimator to expect on the new mesh.
        tightening: A factor on `lam`; goals and quantities need less algebraic error.
        regularisation_error: The squared error that the regularisation of `u_range` caused.
        gain: The factor by which the estimator is expected to fall.
        regularisation_excess: The regularisation's error in a quantity, over what is tolerated.
    """

    delta: float = 1.0
    energy: float | None = None
    estimator: float = math.inf
    tightening: float = 1.0
    regularisation_error: float = 0.0
    gain: float = 1.0
    regularisation_excess: float = 0.0

    @staticmethod
    def of(snapshot: Snapshot, delta: float, gain: float) -> "PreviousLevel":
        """The record of a mesh's last estimates, if the next mesh's are `gain` times as large."""
        primal = snapshot.primal
        dual = snapshot.dual
        measured = snapshot.measured
        tightening = 1.0
        if dual is not None and min(primal.norm, dual.norm) > 0 and primal.value + dual.value > 0:
            # An algebraic error enters the goal times |||z|||, and the others times zeta only.
            accuracy = math.hypot(primal.value / primal.norm, dual.value / dual.norm)
            tightening = min(1.0, accuracy * gain)
        if measured is not None and primal.norm > 0:
            tightening = min(tightening, max(primal.value / primal.norm * gain, _LEAST_TIGHTENING))
        return PreviousLevel(
            delta=delta,
            energy=primal.energy,
            estimator=primal.sampled * gain,
            tightening=tightening,
            regularisation_error=primal.regularisation_error,
            gain=gain,
            regularisation_excess=0.0 if measured is None else measured.regularisation,
        )

    @property
    def is_first(self) -> bool:
        """Whether there was no mesh before."""
        return math.isinf(self.estimator)


@dataclass(frozen=True)
class Method:
    """The user's choices for the iteration; see `solve`."""

    name: str = "auto"
    lam: float = 0.1
    delta: float | None = None
    linearization: str = "zarantonello"
    stopping: str | Stopping | None = None
    damping: Damping | None = None
    petsc_options: PetscOptions = None

    def strategy(self, discrete: Discretisation, previous: PreviousLevel) -> Strategy:
        """The linearization, damping and stopping for one mesh, before its first step."""
        if self.name == "auto":
            return self._auto(discrete, previous)
        return self._paper(discrete, previous)

    @property
    def _calls_user(self) -> bool:
        """Whether the damping or the stopping is a user's function."""
        return self.damping is not None or callable(self.stopping)

    def _auto(self, discrete: Discretisation, previous: PreviousLevel) -> Strategy:
        """The strategy of `method="auto"`: an adapted scalar product and a line search."""
        equation = discrete.setup.equation
        lam = self.lam * previous.tightening
        stopping = _stopping(self.stopping or "residual", lam, discrete)
        damping: Damping
        if equation.descends:
            damping = dampings.sufficient_decrease
            rtol = _RTOL_WITH_ENERGY
        else:
            damping = dampings.sufficient_contraction
            rtol = _RTOL_WITHOUT_ENERGY
        if equation.range is not None:
            rtol = _RTOL_WITH_RANGE
            if equation.descends:
                damping = dampings.vanishing_slope
            if equation.is_monotone:
                stopping = criteria.InEnergyProduct(stopping, lam)
        wanted = "continuous, rising" if equation.traits.monotone else "continuous"
        remedy = (
            f"Check that the nonlinear terms are {wanted} and defined for all u, or give u_range"
        )
        return Strategy(
            linearization=self._linearization(discrete, previous),
            damping=self.damping or damping,
            stopping=stopping,
            linear_rtol=rtol,
            linear_share=_LINEAR_SHARE * lam,
            remedy=remedy,
            calls_user=self._calls_user,
            pointwise=self.lam if self.stopping in (None, "residual") else None,
        )

    def _linearization(self, discrete: Discretisation, previous: PreviousLevel) -> Linearization:
        """The linearization of `method="auto"`."""
        equation = discrete.setup.equation
        if self.linearization == "kacanov":
            return linearizations.kacanov
        if self.linearization == "newton":
            return linearizations.newton
        is_harmless = discrete.setup.solver_history.harmless_margin is not None
        if is_harmless and discrete.state.dofs >= tuning.LEAST_DOFS_FOR_ROUGH_JACOBIAN:
            return linearizations.rough_newton
        if not equation.is_monotone:
            return linearizations.modified_newton
        starts_with_jacobian = not equation.descends and previous.gain < tuning.GAIN_FOR_JACOBIAN
        return linearizations.AdaptedProduct(starts_with_jacobian)

    def _paper(self, discrete: Discretisation, previous: PreviousLevel) -> Strategy:
        """The strategy of the paper's idealized and practical algorithms."""
        default = "energy" if discrete.setup.equation.has_energy else "norm"
        stopping = _stopping(self.stopping or default, self.lam, discrete)
        damping: Damping
        if self.damping is not None:
            damping = self.damping
        elif self.delta is not None:
            damping = dampings.Fixed(self.delta)
        else:
            damping = _practical_damping(discrete, previous, stopping)
        return Strategy(
            linearization=linearizations.energy_product,
            damping=damping,
            stopping=stopping,
            linear_rtol=TIGHT,
            linear_share=math.inf,
            remedy="Use the default, method='auto', which needs no tuning",
            calls_user=self._calls_user,
        )


def _practical_damping(
    discrete: Discretisation, previous: PreviousLevel, stopping: Stopping
) -> Damping:
    """The practical algorithm's damping, with the `L` and the energy of the mesh before."""
    rejections = round(-2 * math.log2(previous.delta))
    damping = dampings.LipschitzEstimate(stopping, rejections)
    if discrete.setup.equation.has_boundary_values:
        return damping  # the level's first iterate stands for the paper's zero
    if previous.energy is None:
        damping.energy = primal_estimate(discrete).energy or 0.0
    else:
        damping.energy = previous.energy
    return damping


def _stopping(choice: str | Stopping, lam: float, discrete: Discretisation) -> Stopping:
    """The criterion of a name, with `|||u||| <= 2M` where the paper has it; or the user's own."""
    if not isinstance(choice, str):
        return choice
    criterion = STOPPING[choice](lam)
    equation = discrete.setup.equation
    if choice not in ("energy", "norm"):
        return criterion
    # The paper measures norms and energies from zero. Boundary values rule that out, and then the
    # level's first iterate takes its place.
    start = discrete.values(discrete.u)
    if not equation.has_boundary_values:
        return criteria.Bounded(criterion, np.zeros_like(start), 0.0)
    energy = primal_estimate(discrete).energy if equation.has_energy else None
    return criteria.Bounded(criterion, start.copy(), energy)
