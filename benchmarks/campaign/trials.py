"""One seeded problem: solve it, and hold the verdict and the bound against the true error."""

import time
import warnings

from mpi4py import MPI

import numpy as np

import ailfem_dolfinx as ailfem

from .cases import Units, problem
from .equations import EQUATIONS
from .families import HIDDEN, decades
from .true_error import errors

FAMILIES = HIDDEN | EQUATIONS
KINDS = [(family, dimension) for family, dimensions in FAMILIES.items() for dimension in dimensions]
DEGREES = {1: (1, 2, 4), 2: (1, 2, 3), 3: (2,)}
MAX_DOFS = {1: 1e5, 2: 3e5, 3: 6e4}


def tolerances(dimension, degree):
    """The range of `rtol`, from loose to what such a degree is used for."""
    if dimension == 1:
        return 1e-3 if degree == 1 else 1e-5, 1e-1
    return (0.05, 0.3) if dimension == 3 or degree == 1 else (5e-3, 1e-1)


def trial(family, dimension, seed, degree=None, comm=MPI.COMM_WORLD):
    """A row of results. `false_claim` and `false_bound` must never be true."""
    random = np.random.default_rng(seed)
    case = family(random, dimension)
    units = Units(*(decades(random, 10.0**-n, 10.0**n) for n in (6, 6, 9)))
    degree = degree or int(random.choice(DEGREES[dimension]))
    rtol = decades(random, *tolerances(dimension, degree))
    stated, goal = problem(case, units, comm)
    row = {"family": family.__name__, "dimension": dimension, "seed": seed, "degree": degree}
    row |= {"rtol": rtol, "converged": False, "false_claim": False, "false_bound": False}
    goal_unit = units.value * units.length**dimension
    # A goal's tolerance is absolute, in the goal's own units.
    limit = {"tol": rtol / 10 * goal_unit} if goal else {"rtol": rtol}
    start = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ailfem.AilfemWarning)
            options = {"degree": degree, "goal": goal, "max_dofs": MAX_DOFS[dimension]}
            result = ailfem.solve(stated, progress=False, **options | limit | case.keywords)
        certificate = result.certify()
    except ailfem.AilfemError as error:
        return row | {"outcome": f"{type(error).__name__}: {error}"}
    last = result.levels[-1]
    row |= {"outcome": result.stop_reason, "converged": result.converged, "dofs": last.dofs}
    row |= {"seconds": time.perf_counter() - start, "guaranteed": certificate.guaranteed}
    error, drift = errors(case, units, result.u)
    if goal:
        miss = abs(result.goal - case.goal[1] * goal_unit) / limit["tol"]
    else:
        is_loose = len(case.natural) == 2 * dimension
        miss = max(error / last.norm, drift * is_loose) / rtol if last.norm else np.inf
    return row | {
        "error_over_tolerance": float(miss),
        "bound_over_error": certificate.bound / max(error, 1e-300),
        "caveats": [caveat[:40] for caveat in certificate.caveats],
        "false_claim": bool(result.converged and not miss <= 2),
        "false_bound": bool(certificate.guaranteed and not certificate.bound >= error),
    }
