"""The three methods: each chooses a linearization, a damping and a stopping criterion for a mesh."""

import math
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
STOPPING = {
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
            self._stopping(self.stopping or "residual", lam, level, inherited),
            linear_rtol=0.1 if has_energy else 1e-3,
            linear_share=0.05 * lam,
            remedy="Check that the nonlinear terms are continuous and increasing",
        )

    def _paper(self, level: Discretisation, inherited: Inheritance) -> Strategy:
        default = "energy" if level.model.equation.has_energy else "norm"
        stopping = self._stopping(self.stopping or default, self.lam, level, inherited)
        damping = self.damping
        if damping is None and self.delta is not None:
            damping = dampings.Fixed(self.delta)
        elif damping is None:
            practical = dampings.LipschitzEstimate(stopping, round(-2 * math.log2(inherited.delta)))
            if _measures_from_zero(level, inherited):
                practical.energy = inherited.energy or 0.0
            damping = practical
        remedy = "Use the default, method='auto', which needs no tuning"
        return Strategy(linearizations.energy_product, damping, stopping, TIGHT, math.inf, remedy)

    @staticmethod
    def _stopping(
        choice: str | Stopping, lam: float, level: Discretisation, inherited: Inheritance
    ) -> Stopping:
        if not isinstance(choice, str):
            return choice
        criterion = STOPPING[choice](lam)
        if choice not in ("energy", "norm"):
            return criterion
        start = level.values(level.u)
        if _measures_from_zero(level, inherited):
            return criteria.Bounded(criterion, np.zeros_like(start), 0.0)
        energy = level.estimate().energy if level.model.equation.has_energy else None
        return criteria.Bounded(criterion, start.copy(), energy)


def _measures_from_zero(level: Discretisation, inherited: Inheritance) -> bool:
    """Whether zero is the paper's origin of norms and energies.

    Where boundary values or an initial guess rule that out, the level's first iterate is.
    """
    equation = level.model.equation
    known = not equation.has_energy or (inherited.energy is not None and inherited.energy <= 0)
    return known and not equation.has_boundary_values
