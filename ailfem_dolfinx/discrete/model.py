"""A problem made ready for any number of levels."""

from dataclasses import dataclass

from ..forms.equation import Equation
from ..forms.weak import Forms
from ..model.problem import Goal, Problem
from .anchoring import is_floating
from .assembler import Assembler
from .start import StartMesh


@dataclass(frozen=True, eq=False)
class Model:
    """What stays the same from level to level."""

    equation: Equation
    start: StartMesh
    forms: Forms

    @staticmethod
    def build(problem: Problem, goal: Goal | None, degree: int) -> "Model":
        """Check a problem and write down its forms."""
        equation = Equation(problem, goal)
        start = StartMesh(equation)
        floating = is_floating(equation, Assembler(start.grid, start.coefficients(start.grid), []))
        return Model(equation, start, Forms(equation, degree, floating / start.diameter**2))

    def with_degree(self, degree: int) -> "Model":
        """The same problem in another space."""
        return Model(
            self.equation, self.start, Forms(self.equation, degree, self.forms.floating_mass)
        )
