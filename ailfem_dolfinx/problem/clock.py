"""The symbol `ailfem.time`."""

from typing import Any

import ufl

from ..base import simplex


class Clock(ufl.Constant):
    """The time in a user's formula. It belongs to no mesh, so it combines with any."""

    def __init__(self) -> None:
        super().__init__(ufl.Mesh(simplex.lagrange(1, 1, (1,))))

    def ufl_domains(self) -> tuple[()]:
        return ()

    def evaluate(self, *_: Any) -> float:
        raise TypeError("ailfem.time has no numerical value")

    def __str__(self) -> str:
        return "time"


# As a variable, it lets a formula take `ufl.diff(..., time)`.
time = ufl.variable(Clock())
