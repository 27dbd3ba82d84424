"""`evolve`."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from numpy.typing import ArrayLike

from ..base import notices
from ..base.communicators import lasting
from ..base.errors import ProblemError
from ..base.parallel import single_threaded
from ..problem.problem import Coefficient, Problem
from ..problem.quantity import Quantity
from ..result.conditions import describe_conditions
from ..result.fields import Fields
from .evolution import Evolution
from .passes import Run
from .progress import Progress
from .settings import Settings


def evolve(
    problem: Problem,
    *,
    initial: Fields | Coefficient = None,
    times: ArrayLike | None = None,
    rtol: float = 1e-2,
    quantities: Mapping[str, Quantity] | None = None,
    degree: int | str = "auto",
    max_dofs: float | None = None,
    time_limit: float | None = None,
    out: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
    **misspelt: Any,
) -> Evolution:
    """Solve `capacity du/dt + (the stationary equation)` from time 0, to a requested accuracy.

    Args:
        problem: The equation, with a `capacity`. Its data may depend on `ailfem.time`.
        initial: `u` at time 0: a coefficient, as in `Problem`, or a result on the same domain.
        times: The rising times at which solutions are wanted.
        rtol: The error that `u` may have at any point at those times, over its span in the run.
        quantities: By name, numbers from `ailfem.quantities` to record at every step. One with a
            `tol` or an `rtol` has to meet it at the requested times.
        degree: That of the Lagrange elements, from 3 to 8; or `"auto"`.
        max_dofs: The mesh stops growing at about this many unknowns.
        time_limit: Stop after about this many seconds.
        out: A folder that gets the solutions, the steps and a checkpoint as the run goes.
        checkpoint: The checkpoint's file, if not the one in `out`.
        resume: Whether to go on from the checkpoint, if it exists.
        overwrite: Whether to replace an existing checkpoint, and results in `out`.
        progress: Whether rank 0 shows the progress; by default it does.
        **misspelt: Any other keyword is refused, with the nearest name.

    Raises:
        ProblemError: For bad input.
        ConvergenceError: If the solution blows up. Its `result` holds the run up to then.
    """
    keywords = dict(locals())
    for name in ("problem", "progress", "misspelt"):
        del keywords[name]
    if not isinstance(problem, Problem):
        raise ProblemError(f"The first argument must be a Problem, not a {type(problem).__name__}.")
    settings = Settings.from_keywords(keywords | misspelt)
    is_shown = progress is not False and lasting(problem.domain.mesh.comm).rank == 0
    with ExitStack() as stack:
        stack.enter_context(notices.shown(is_shown))
        stack.enter_context(single_threaded())
        run = Run(problem, settings)
        bar = stack.enter_context(Progress(is_shown, settings.times[-1]))
        bar.say(*describe_conditions(run.course.model.equation))
        if run.checkpoint is not None:
            stack.enter_context(run.interruption.catching_signals())
        return run.finish(bar)
