"""One seeded problem: solve it, and hold the verdict and the bound against the true error."""

import math
import tempfile
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

import ailfem_dolfinx as ailfem

from .cases import Units
from .equations import EQUATIONS
from .exact_values import goal_value
from .families import HIDDEN, decades
from .features import generator
from .layers import LAYERS
from .pairs import REFUSED, draw
from .statement import Statement
from .true_error import errors

FAMILIES = HIDDEN | EQUATIONS | LAYERS
KINDS = [(family, dimension) for family, dimensions in FAMILIES.items() for dimension in dimensions]
DEGREES = {1: (1, 2, 4), 2: (1, 2, 3), 3: (2,)}
MAX_DOFS = {1: 1e5, 2: 3e5, 3: 6e4}
# None of these may ever be true of a row.
FAULTS = ("false_claim", "false_bound", "crash")


def tolerances(dimension, degree):
    """The range of `rtol`, from loose to what such a degree is used for."""
    if dimension == 1:
        return 1e-3 if degree == 1 else 1e-5, 1e-1
    return (0.05, 0.3) if dimension == 3 or degree == 1 else (5e-3, 1e-1)


def random_units(random):
    return Units(*(decades(random, 10.0**-n, 10.0**n) for n in (6, 6, 9)))


def trial(family, dimension, seed, degree=None, comm=MPI.COMM_WORLD):
    """The row of results for a problem of a family."""
    random = np.random.default_rng(seed)
    case = family(random, dimension)
    units = random_units(random)
    degree = degree or int(random.choice(DEGREES[dimension]))
    rtol = decades(random, *tolerances(dimension, degree))
    return {"family": family.__name__, "seed": seed} | judged(case, units, degree, rtol, comm)


def pair_trial(names, seed, degree=None, comm=MPI.COMM_WORLD):
    """The same for a case with these features. All its seeds share their formulas and degree."""
    random = generator(names, seed)
    case = draw(names, random)
    units = random_units(random)
    degree = degree or int(generator(names[::-1]).choice(DEGREES[case.dimension]))
    # The tighter half of the range, since a run that ends on the start mesh tries little.
    tight, loose = tolerances(case.dimension, degree)
    rtol = decades(random, tight, math.sqrt(tight * loose))
    return {"family": "+".join(names), "seed": seed} | judged(case, units, degree, rtol, comm)


def is_refused(pair, comm=MPI.COMM_WORLD):
    """Whether a `ProblemError` gives the right reason, before any level is solved."""
    random = generator(pair, 0)
    statement = Statement(draw(pair, random), random_units(random))
    try:
        next(ailfem.iterate(statement.problem(comm), goal=statement.goal()))
    except ailfem.ProblemError as error:
        return REFUSED[pair] in str(error)
    return False


def judged(case, units, degree, rtol, comm):
    """A row of results. Every problem is valid, so only a `ConvergenceError` is no crash."""
    row = {"dimension": case.dimension, "degree": degree, "rtol": rtol, "converged": False}
    row |= dict.fromkeys(FAULTS, False)
    # A goal's tolerance is absolute, in the goal's own units.
    limit = {"tol": rtol / 10 * units.goal(case)} if case.goal else {"rtol": rtol}
    start = time.perf_counter()
    result = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ailfem.AilfemWarning)
            result = solved(Statement(case, units), degree, limit, comm)
        certificate = result.certify(monotonicity=case.monotonicity)
    except Exception as error:
        gave_up = result is None and isinstance(error, ailfem.ConvergenceError)
        return row | {"outcome": f"{type(error).__name__}: {error}", "crash": not gave_up}
    last = result.levels[-1]
    row |= {"outcome": result.stop_reason, "converged": result.converged, "dofs": last.dofs}
    row |= {"seconds": time.perf_counter() - start, "guaranteed": certificate.guaranteed}
    true = errors(case, units, result.u)
    if case.goal:
        miss = abs(result.goal - goal_value(case) * units.goal(case)) / limit["tol"]
    else:
        is_loose = len(case.natural) == len(case.sides)
        # Neither an offset nor too large a computed solution may loosen the tolerance.
        norm = min(true.norm, last.norm)
        shares = (true.worst_share, true.pointwise_error * is_loose)
        miss = max(true.energy / norm, *shares) / rtol if norm else np.inf
    return row | {
        "error_over_tolerance": float(miss),
        "bound_over_error": certificate.bound / max(true.energy, 1e-300),
        "caveats": [caveat[:40] for caveat in certificate.caveats],
        "false_claim": bool(result.converged and not miss <= 2),
        "false_bound": bool(certificate.guaranteed and not certificate.bound >= true.energy),
    }


def solved(statement, degree, limit, comm):
    case = statement.case

    def solve(**options):
        problem = statement.problem(comm)
        return ailfem.solve(
            problem, goal=statement.goal(), degree=degree, progress=False, **options
        )

    options = {"max_dofs": MAX_DOFS[case.dimension]} | limit | case.keywords
    if not case.is_resumed:
        return solve(**options)
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Path(comm.bcast(folder)) / "cut_short.ailfem"
        start = next(ailfem.iterate(statement.problem(comm), goal=statement.goal(), degree=degree))
        cut = solve(checkpoint=checkpoint, max_dofs=start.dofs + 1)
        result = solve(checkpoint=checkpoint, resume=True, **options)
        comm.barrier()  # rank 0's folder has to outlast all readers
    kept = [level.dofs for level in result.levels[: len(cut.levels)]]
    assert kept == [level.dofs for level in cut.levels], "The run did not go on from its file."
    return result
