"""Which matrix a step solves with, and when it is assembled anew."""

from typing import Protocol

from ... import tuning
from ...forms.weak import Operator
from .update import Trial


class Linearization(Protocol):
    """Chooses the matrix of a step, given the step before it on this mesh, if there is one."""

    def __call__(self, previous: Trial | None) -> Operator | None:
        """The operator to assemble at the current iterate, or None to keep the matrix."""


def energy_product(previous: Trial | None) -> Operator | None:
    """The paper's Zarantonello iteration: one matrix for each mesh."""
    return Operator.ENERGY if previous is None else None


def newton(previous: Trial | None) -> Operator | None:
    """Newton's method: the Jacobian at each iterate."""
    return Operator.JACOBIAN


def kacanov(previous: Trial | None) -> Operator | None:
    """Kacanov's method: the diffusion frozen at each iterate, with the reaction's derivative."""
    return Operator.SECANT


def contracts_fast(step: Trial) -> bool:
    """Whether a step has shown that its matrix is still good."""
    return step.delta == 1 and step.residual_norm <= tuning.FAST_CONTRACTION * step.update_norm


class AdaptedProduct:
    """Zarantonello steps in the tangent's scalar product, renewed when they contract slowly.

    The tangent is the symmetric definite part of the Jacobian, so it misses a strong skew part.
    If a fresh tangent is slow too, the steps on this mesh turn to the Jacobian itself.

    Args:
        starts_with_jacobian: Whether to take the Jacobian from the first step on.
    """

    def __init__(self, starts_with_jacobian: bool = False) -> None:
        self._starts_with_jacobian = starts_with_jacobian
        self._slow_steps = 0

    def __call__(self, previous: Trial | None) -> Operator | None:
        if previous is None:
            self._slow_steps = int(self._starts_with_jacobian)
            return Operator.JACOBIAN if self._starts_with_jacobian else Operator.TANGENT
        if contracts_fast(previous):
            return None
        self._slow_steps += 1
        return Operator.TANGENT if self._slow_steps < 2 else Operator.JACOBIAN


def modified_newton(previous: Trial | None) -> Operator | None:
    """The modified Newton method: the Jacobian is kept until the steps contract slowly."""
    if (
        previous is not None
        and previous.delta == 1
        and previous.contraction <= tuning.FAST_CONTRACTION
    ):
        return None
    return Operator.JACOBIAN


def rough_newton(previous: Trial | None) -> Operator | None:
    """The modified Newton method for a good start, whose first Jacobian is a rough one."""
    return Operator.ROUGH_JACOBIAN if previous is None else modified_newton(previous)
