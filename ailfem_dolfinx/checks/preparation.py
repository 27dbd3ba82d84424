"""From the user's problem to a `Setup`, with all checks that need no iterate."""

from typing import Any

from ..fem.setup import Peaks, Setup
from ..fem.start_mesh import StartMesh
from ..forms.equation import Equation
from ..forms.weak import Forms
from ..problem.problem import Goal, Problem
from .anchoring import find_free_pieces
from .conductors import prepare_conductors
from .distortion import find_distortion
from .monotonicity import Monotonicity
from .probing import choose_start, guard_mu
from .robin_sign import warn_of_falling_robin


def prepare(
    problem: Problem,
    goal: Goal | None,
    degree: int,
    initial: Any = None,
    straighten: bool = False,
    weighs_degree: bool = False,
    descend: bool = True,
    has_own_scales: bool = True,
    weighs_errors: bool = True,
    evolves: bool = False,
) -> Setup:
    """Check a problem and write down its forms.

    Args:
        problem, goal, descend: As in `solve`.
        degree: The polynomial degree of the first level.
        initial: The first iterate, if it is a formula.
        straighten: Whether to drop the curvature of the cells.
        weighs_degree: As in `Forms`.
        has_own_scales: Whether each component has to be accurate on its own scale.
        weighs_errors: Whether that goes for the estimator too, and not only for the iteration.
        evolves: Whether it is for a run in time.
    """
    equation = Equation(problem, goal, initial, straighten, descend, evolves)
    start = StartMesh(equation, problem.domain)
    equation.symbols.let_go()
    prepare_conductors(equation, start)
    warn_of_falling_robin(equation, start)
    choose_start(equation, start)
    guard_mu(equation, start)
    pieces = find_free_pieces(equation, start, start.assembler)
    return Setup(
        equation=equation,
        start=start,
        forms=Forms(equation, degree, None if pieces is None else pieces.support, weighs_degree),
        free_pieces=pieces,
        distortion=find_distortion(equation, start, start.assembler),
        range_check=Monotonicity(equation, start),
        peaks=Peaks(weighs_errors) if has_own_scales and equation.components > 1 else None,
    )
