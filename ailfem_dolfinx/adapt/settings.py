"""The solver's keywords: their defaults, their ranges and the combinations that make sense."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
from ufl.classes import Expr

from ..base.errors import ProblemError, unknown_name
from ..base.parallel import warn
from ..forms.equation import Equation
from ..problem.problem import Coefficient, Goal
from ..problem.quantity import Quantity, require_named_quantities
from ..result.fields import Fields
from ..solvers.linear.krylov import needs_symmetry
from ..solvers.nonlinear.damping import Damping
from ..solvers.nonlinear.methods import LINEARIZATIONS, METHODS, STOPPING, Method
from ..solvers.nonlinear.stopping import Stopping
from .limits import Limits
from .marking.strategies import Doerfler, Marking, Maximum, uniform

_MARKINGS = ("doerfler", "maximum", "uniform")
# The highest degree that the quadrature rules and the tests cover.
_HIGHEST_DEGREE = 8
TOLERANCES = ("tol", "rtol", "bound_tol", "bound_rtol")
POSITIVE_NUMBERS = (
    *TOLERANCES, "max_dofs", "time_limit", "max_memory", "theta", "lam", "delta", "C_mark"
)  # fmt: skip


@dataclass(frozen=True)
class Settings:
    """The keywords that `solve` and `iterate` share."""

    degree: int | str = 2
    tol: float | None = None
    rtol: float | None = None
    max_dofs: float | None = None
    method: str = "auto"
    theta: float | None = None
    lam: float = 0.1
    delta: float | None = None
    goal: Goal | None = None
    petsc_options: Mapping[str, Any] | None = None
    bound_tol: float | None = None
    bound_rtol: float | None = None
    time_limit: float | None = None
    max_memory: float | None = None
    initial: Fields | Coefficient = None
    descend: bool = True
    layers: bool | None = None
    marking: str | Marking | None = None
    C_mark: float | None = None
    stopping: str | Stopping | None = None
    damping: Damping | None = None
    linearization: str = "zarantonello"
    checkpoint: str | os.PathLike[str] | None = None
    resume: bool = False
    overwrite: bool = False
    quantities: Mapping[str, Quantity] | None = None

    @staticmethod
    def from_keywords(keywords: Mapping[str, Any]) -> "Settings":
        """Settings that are checked as far as that needs no equation."""
        known = [field.name for field in fields(Settings)]
        for name in keywords:
            if name not in known:
                raise unknown_name("solver option", name, known)
        settings = Settings(**keywords)
        settings._check_numbers()
        settings._check_choices()
        settings._check_combinations()
        if settings.quantities is not None:
            require_named_quantities(settings.quantities)
        return settings

    def limits(self) -> Limits:
        """When to stop."""
        return Limits(
            self.tol,
            self.rtol,
            self.bound_tol,
            self.bound_rtol,
            self.max_dofs,
            bool(self.quantities),
        )

    def uses_layers(self) -> bool:
        """Whether the cells in thin layers are sliced."""
        return self.degree == "auto" if self.layers is None else bool(self.layers)

    def iteration(self, equation: Equation) -> Method:
        """How to iterate on each mesh."""
        self._check_theory(equation)
        uses_energy = self.method == "practical" and self.damping is None
        if not equation.has_energy and (uses_energy or self.stopping in ("energy", "energy_only")):
            option = "method='practical'" if uses_energy else f"stopping={self.stopping!r}"
            raise ProblemError(
                f"{option} needs an energy, and a system given by its reaction has none. Give its "
                "potential instead, or leave the option at its default."
                if equation.is_monotone
                else f"{option} needs an energy, and this equation has none. Remove the option."
            )
        if self.petsc_options and needs_symmetry(self.petsc_options) and not equation.descends:
            warn(
                equation.comm,
                "petsc_options ask for a method that needs a symmetric definite matrix, and this "
                "equation's Jacobian is none. So they only steer the solves with its symmetric "
                "part. Use 'gmres' or 'lu' to steer the whole.",
            )
        return Method(
            self.method,
            self.lam,
            self.delta,
            self.linearization,
            self.stopping,
            self.damping,
            self.petsc_options,
        )

    def strategy(self) -> Marking | None:
        """How to mark; None stands for the default's faster growth."""
        if callable(self.marking):
            return self.marking
        choices = (self.marking, self.theta, self.C_mark)
        if self.method == "auto" and all(choice is None for choice in choices):
            return None
        theta = self.theta or 0.5
        others: dict[object, Marking] = {"maximum": Maximum(theta), "uniform": uniform}
        return others.get(self.marking, Doerfler(theta, self.C_mark or 1.0))

    def _check_theory(self, equation: Equation) -> None:
        problem = equation.traits
        stated = equation.stated
        beyond = {
            "a diffusion that depends on u": stated.has_diffusion_of_u,
            "convection": stated.has_convection,
            "terms in the gradient of u, or a flux_source that depends on u": stated.has_coupling,
            "monotone=False": not problem.monotone,
            "u_range": problem.has_range,
            "mean": problem.mean is not None,
            "a mu that vanishes or blows up at t = 0": equation.gradient_floor is not None,
            "a term that is undefined at u = 0": equation.start_values is not None,
            "a domain that reaches the axis": any(
                map(equation.labels.is_on_axis, equation.labels.codes_in_use)
            ),
        }
        for name in filter(beyond.get, beyond) if self.method != "auto" else ():
            raise ProblemError(
                f"The theory of method={self.method!r} does not cover {name}. Use method='auto'."
            )
        if (
            self.linearization == "kacanov"
            and equation.has_energy
            and not equation.seeks_stable
            and not problem.monotone
        ):
            raise ProblemError(
                "linearization='kacanov' always descends. With descend=False, use the default."
            )
        if self.linearization == "kacanov" and (stated.has_convection or stated.has_coupling):
            raise ProblemError(
                "linearization='kacanov' leaves convection and terms in the gradient out of its "
                "matrix. Use the default."
            )

    def _check_numbers(self) -> None:
        degree = self.degree
        is_fixed = _is_number(degree, Integral) and 1 <= int(degree) <= _HIGHEST_DEGREE
        if not is_fixed and not (isinstance(degree, str) and degree == "auto"):
            raise ProblemError(
                f"degree must be an integer from 1 to {_HIGHEST_DEGREE}, or 'auto', not {degree!r}."
            )
        for name in POSITIVE_NUMBERS:
            value = getattr(self, name)
            if value is None and name != "lam":
                continue
            if not _is_number(value, Real) or not 0 < value < math.inf:
                raise ProblemError(f"{name} must be a positive finite number, not {value!r}.")
        if (self.theta or 0) > 1:
            raise ProblemError(f"theta must lie in (0, 1], not at {self.theta}.")
        if (self.C_mark or 1) < 1:
            raise ProblemError(f"C_mark must be at least 1, not {self.C_mark}.")

    def _check_choices(self) -> None:
        for name, choices in [("method", METHODS), ("linearization", LINEARIZATIONS)]:
            if getattr(self, name) not in choices:
                raise unknown_name(name, getattr(self, name), choices)
        for name, names in [("marking", _MARKINGS), ("stopping", tuple(STOPPING))]:
            value = getattr(self, name)
            if not (value is None or callable(value) or value in names):
                raise unknown_name(name, value, names)
        for name, fits, wanted in [
            ("damping", callable(self.damping), "a function of the update"),
            ("petsc_options", isinstance(self.petsc_options, Mapping), "a dict"),
            (
                "initial",
                isinstance(self.initial, Fields | Real | list | tuple | np.ndarray | Expr)
                or callable(self.initial),
                "an earlier Result, a number or a function of x",
            ),
            ("descend", isinstance(self.descend, bool | np.bool_), "True or False"),
            ("layers", isinstance(self.layers, bool | np.bool_), "True or False"),
            ("checkpoint", isinstance(self.checkpoint, str | os.PathLike), "a file's path"),
            ("resume", isinstance(self.resume, bool), "True or False; the path goes in checkpoint"),
        ]:
            if getattr(self, name) is not None and not fits:
                raise ProblemError(f"{name} must be {wanted}, not {getattr(self, name)!r}.")

    def _check_combinations(self) -> None:
        idealized = self.method == "idealized"
        has_delta = self.delta is not None
        for wrong, message in [
            (
                idealized and not has_delta and self.damping is None,
                "method='idealized' needs a damping. Give delta, or use method='auto'.",
            ),
            (
                has_delta and (not idealized or self.damping is not None),
                "delta is chosen automatically here. Remove it, or use method='idealized' "
                "without a damping strategy.",
            ),
            (
                self.linearization != "zarantonello" and self.method != "auto",
                "The paper's methods are Zarantonello iterations. Use method='auto' with another "
                "linearization.",
            ),
            (
                self.degree == "auto" and self.method != "auto",
                "The paper's methods have a fixed degree. Give a number, or use method='auto'.",
            ),
            (
                bool(self.layers) and self.method != "auto",
                "The paper's methods refine by bisection alone. Remove layers, or use "
                "method='auto'.",
            ),
            (
                self.C_mark is not None and self.marking not in (None, "doerfler"),
                "C_mark belongs to Doerfler marking. Remove it, or the other marking.",
            ),
            (
                self.resume and self.checkpoint is None,
                "resume needs the checkpoint's path. Give checkpoint too.",
            ),
        ]:
            if wrong:
                raise ProblemError(message)


def _is_number(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
