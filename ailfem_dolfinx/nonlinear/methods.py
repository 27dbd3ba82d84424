"""The three methods: each chooses the linearization, damping and stopping for a mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..discrete.discretisation import Discretisation
from ..linear.solver import TIGHT, PetscOptions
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


@dataclass(frozen=True)
class Strategy:
    """How to iterate on one mesh.

    Attributes:
        linear_rtol: The linear solver gains at least this factor,
        linear_share: and leaves at most this share of the estimator.
        remedy: What to tell the user if the iteration fails.
    """

    linearization: Linearization
    damping: Damping
    stopping: Stopping
    linear_rtol: float
    linear_share: float
    remedy: str


@dataclass(frozen=True)
class Inheritance:
    """What the iteration on a mesh knows of the mesh before.

    Attributes:
        delta: The last damping.
        energy: The last energy.
        estimator: The estimator to expect on the new mesh.
        tightening: A factor on `lam`; a goal needs less algebraic error than the energy does.
    """

    delta: float = 1.0
    energy: float | None = None
    estimator: float = math.inf
    tightening: float = 1.0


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

    def strategy(self, level: Discretisation, inherited: Inheritance) -> Strategy:
        """The parts for one mesh, before its first step."""
        return (self._safeguarded if self.name == "auto" else self._paper)(level, inherited)

    def _safeguarded(self, level: Discretisation, inherited: Inheritance) -> Strategy:
        has_energy, lam = level.model.equation.has_energy, self.lam * inherited.tightening
        choices: dict[str, Linearization] = {
            "zarantonello": linearizations.AdaptedProduct(),
            "kacanov": linearizations.kacanov,
            "newton": linearizations.newton,
        }
        default = dampings.sufficient_decrease if has_energy else dampings.sufficient_contraction
        return Strategy(
            choices[self.linearization],
            self.damping or default,
            _stopping(self.stopping or "residual", lam, level),
            linear_rtol=0.1 if has_energy else 1e-3,
            linear_share=0.05 * lam,
            remedy="Check that the nonlinear terms are continuous, rising and defined for all u",
        )

    def _paper(self, level: Discretisation, inherited: Inheritance) -> Strategy:
        default = "energy" if level.model.equation.has_energy else "norm"
        stopping = _stopping(self.stopping or default, self.lam, level)
        damping = self.damping
        if damping is None and self.delta is not None:
            damping = dampings.Fixed(self.delta)
        elif damping is None:
            practical = dampings.LipschitzEstimate(stopping, round(-2 * math.log2(inherited.delta)))
            if not level.model.equation.has_boundary_values:
                known = inherited.energy
                practical.energy = (level.estimate().energy or 0.0) if known is None else known
            damping = practical
        remedy = "Use the default, method='auto', which needs no tuning"
        return Strategy(linearizations.energy_product, damping, stopping, TIGHT, math.inf, remedy)


def _stopping(choice: str | Stopping, lam: float, level: Discretisation) -> Stopping:
    if not isinstance(choice, str):
        return choice
    criterion, equation = STOPPING[choice](lam), level.model.equation
    if choice not in ("energy", "norm"):
        return criterion
    # The paper measures norms and energies from zero. Boundary values rule that out, and then the
    # level's first iterate takes its place.
    start = level.values(level.u)
    if not equation.has_boundary_values:
        return criteria.Bounded(criterion, np.zeros_like(start), 0.0)
    energy = level.estimate().energy if equation.has_energy else None
    return criteria.Bounded(criterion, start.copy(), energy)
