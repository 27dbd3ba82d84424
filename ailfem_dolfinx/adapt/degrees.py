"""`degree="auto"`: which degree a run starts with, and which ones it may go on to.

Each new degree costs the time to set its forms up, so a run takes few of them.
"""

import math

import ufl.classes as uc

from .. import tuning
from ..estimate.residual import Estimate
from ..estimate.snapshot import Snapshot
from ..fem.setup import Setup
from ..forms.calculus import contains
from ..forms.equation import Equation
from ..jit.table_lookup import TableLookup
from .limits import Limits


def first_degree(setup: Setup, limits: Limits) -> int:
    """The first level's degree. It never falls, so it is low if the data may jump or kink."""
    equation = setup.equation
    cells = setup.start.grid.global_cell_count
    dimension = equation.dimension
    relative = limits.relative
    degree = min(_paying(dimension, relative), tuning.HIGHEST_FIRST_DEGREE[dimension])
    if relative and dimension == 2 and cells <= tuning.FEW_CELLS:
        degree = max(degree, _paying(dimension, relative) - 1)
    if limits.has_quantities:
        degree = min(degree, tuning.FIRST_DEGREE_FOR_QUANTITIES[dimension])
    if equation.range is not None:
        degree = 3 if 0 < relative < tuning.RTOL_FOR_CUBIC_DEAD_CORE else 2
    elif _has_kinks(equation):
        degree = 2
    while degree > 2 and cells * degree**dimension > tuning.MOST_FIRST_DOFS * math.factorial(
        dimension
    ):
        degree -= 1
    return degree


def highest_degree(snapshot: Snapshot, gain: float) -> int:
    """The highest for the next level, if `eta` still has to fall by a factor `gain`."""
    primal = snapshot.primal
    degree = snapshot.setup.forms.degree
    dimension = snapshot.state.grid.dimension
    if primal.regularisation_error > 0 or snapshot.quadrature.has_unbounded_cells:
        return degree
    if _rough_share(snapshot) > tuning.MOST_ROUGH_SHARE:
        return degree
    least = degree
    if snapshot.measured is not None and gain > tuning.GAIN_FOR_CUBIC_QUANTITIES[dimension]:
        least = max(degree, 3)
    if not primal.value < primal.norm or gain < tuning.GAIN_FOR_NEW_DEGREE:
        return least
    return max(least, _paying(dimension, primal.value / primal.norm / gain))


def _rough_share(snapshot: Snapshot) -> float:
    """How much of the squared estimator stands for what the residual's samples do not show."""
    share = _added_share(snapshot.primal)
    if snapshot.measured is not None:
        share = max(share, snapshot.measured.rough_share)
    if snapshot.dual is None:
        return share
    return max(share, _added_share(snapshot.dual), snapshot.first_order_share())


def _added_share(estimate: Estimate) -> float:
    return 1 - (estimate.sampled / estimate.value) ** 2 if estimate.value > 0 else 0.0


def _has_kinks(equation: Equation) -> bool:
    """Whether some formula switches or looks a table up, at places that depend on `x`."""
    kinds = (uc.Condition, uc.Abs, uc.MinValue, uc.MaxValue, TableLookup)
    return contains(
        equation.all_data, lambda node: isinstance(node, kinds) and equation.symbols.varies(node)
    )


def _paying(dimension: int, accuracy: float) -> int:
    return max(
        [
            2,
            *(
                p
                for p, digits in tuning.DIGITS_FOR_DEGREE[dimension].items()
                if accuracy < 10**-digits
            ),
        ]
    )
