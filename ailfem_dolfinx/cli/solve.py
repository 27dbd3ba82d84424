"""`ailfem solve`."""

from argparse import Namespace

from mpi4py import MPI

from ..base.errors import ConvergenceError, ProblemError
from ..base.parallel import on_root
from ..io.writers import folder
from ..result.outcome import CHECKPOINT
from .assignments import combinations, parse_assignments
from .one_run import Run, checked_limit
from .problem_file import ProblemFile
from .sweep import Sweep


def run(arguments: Namespace) -> None:
    """Solve a problem file, once or in a sweep, and save the results.

    Raises:
        ConvergenceError: If a run missed its aim. What it has reached is saved.
    """
    comm = MPI.COMM_WORLD
    out = arguments.out
    assignments = parse_assignments(arguments.set)
    problem_file = ProblemFile(comm, arguments.problem)
    if any(assignment.is_list for assignment in assignments):
        if problem_file.evolves:
            raise ProblemError(
                "A sweep does not combine with a [time] table. Give --set one value, and each run "
                "its own --out."
            )
        Sweep(comm, problem_file, assignments, arguments).finish()
        return

    (formulas,) = combinations(assignments)
    problem_file = problem_file.with_constants(formulas)
    limit = arguments.time_limit  # the flag overrides the file
    if limit is None:
        limit = problem_file.solver_options().get("time_limit")
    limit = checked_limit(limit)
    resumes = arguments.resume and on_root(comm, (out / CHECKPOINT).exists)
    may_replace = arguments.overwrite or resumes
    one_run = Run(comm, problem_file, arguments, out, may_replace, limit)
    if problem_file.evolves:
        from .run_in_time import finish_in_time  # a stationary run need not load it

        # A killed run may have left files, but no checkpoint. Then `evolve` decides.
        folder.check(comm, out, may_replace or arguments.resume)
        finish_in_time(one_run)
        return
    folder.check(comm, out, may_replace)
    finished = one_run.finish()
    if finished.shortfall is not None:
        raise ConvergenceError(finished.shortfall)
