"""Solves on one mesh: the iteration, and what some equations need around it."""

from collections.abc import Callable
from dataclasses import replace

from ..discrete.discretisation import Discretisation
from ..discrete.state import State
from ..errors import ConvergenceError
from ..linear.derivative import DerivativeSolver
from ..linear.solver import LinearSolver
from ..parallel import Array
from .chords import narrow_chords, prepare_chords
from .iteration import Iterate, iterate
from .methods import Inheritance, Method
from .stability import Stability, find_stability, leave_saddle

_MOST_SADDLES = 20
# How often the chords may narrow on the first mesh, and on a later one.
_MOST_NARROWINGS = {True: 12, False: 2}


class Lost(Exception):
    """The iteration has failed without a monotone operator, perhaps only on so coarse a mesh."""

    def __init__(self, cause: ConvergenceError, state: State, start: Array) -> None:
        super().__init__(cause)
        self.cause, self.state, self.start = cause, state, start


def solve_on_mesh(
    discrete: Discretisation,
    solver: LinearSolver,
    method: Method,
    inherited: Inheritance,
    on_step: Callable[[Discretisation, Iterate], None],
) -> tuple[Iterate, Stability | None]:
    """The last step, and with `monotone=False` the stability of its iterate."""
    equation = discrete.setup.equation
    if discrete.mean is not None:
        discrete.mean.restore()
    if equation.range is not None:
        prepare_chords(discrete, inherited)

    def converged() -> Iterate:
        last = iterate(discrete, solver, method, inherited, on_step)
        for _ in range(_MOST_NARROWINGS[inherited.is_first] if equation.range else 0):
            if not narrow_chords(discrete, last.estimate):
                break
            last = iterate(discrete, solver, method, inherited, on_step)
        return last

    if not isinstance(solver, DerivativeSolver):
        return converged(), None
    start, stability = discrete.u.x.array.copy(), None
    try:
        last = converged()
        for tries_left in reversed(range(0 if equation.traits.monotone else _MOST_SADDLES)):
            stability = find_stability(discrete, solver)
            if stability.is_stable or stability.mode is None or not tries_left:
                break
            if not leave_saddle(discrete, stability.mode):
                break
            last = converged()
    except ConvergenceError as error:
        raise Lost(error, discrete.state, start) from None
    end = discrete.values(discrete.u)
    travel = solver.norm(end - start[: len(end)])
    return replace(last, remainder=replace(last.remainder, travel=travel)), stability
