"""The keywords of `evolve`, checked."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from .. import tuning
from ..base.errors import ProblemError, unknown_name
from ..problem.problem import Problem
from ..problem.quantity import Quantity, require_named_quantities
from ..result.outcome import CHECKPOINT

LEAST_DEGREE = 3
_HIGHEST_DEGREE = 8
# Beyond these, rounding or the coarse mesh decides. Both are judgements.
_RTOLS = (1e-10, 0.5)
_MOST_TIMES = 100_000
_STEADY_KEYWORDS = {
    "tol": "Give rtol, which is relative to the span of u; or give a quantity its own tol.",
    "bound_tol": "There is no guaranteed bound in time. Give rtol.",
    "bound_rtol": "There is no guaranteed bound in time. Give rtol.",
    "goal": "Give ailfem.quantities.integral(goal) among the quantities.",
    "dt": "The run chooses its steps. Give the times at which you want solutions, and rtol.",
}


@dataclass(frozen=True)
class Settings:
    """As in `evolve`."""

    initial: Any
    times: Any
    rtol: float
    quantities: Mapping[str, Quantity]
    degree: Any
    max_dofs: float | None
    time_limit: float | None
    out: str | os.PathLike[str] | None
    checkpoint: str | os.PathLike[str] | None
    resume: bool
    overwrite: bool

    @staticmethod
    def from_keywords(keywords: Mapping[str, Any]) -> "Settings":
        """The settings, with the times as a list of floats.

        Raises:
            ProblemError: If any is wrong.
        """
        known = [field.name for field in fields(Settings)]
        for name in keywords.keys() - known:
            if name in _STEADY_KEYWORDS:
                raise ProblemError(f"evolve takes no {name}. {_STEADY_KEYWORDS[name]}")
            raise unknown_name("keyword of evolve", name, [*known, "progress"])
        quantities = {} if keywords["quantities"] is None else keywords["quantities"]
        require_named_quantities(quantities)
        changed = {"times": _rising(keywords["times"]), "quantities": quantities}
        settings = Settings(**{**keywords, **changed})
        settings._check()
        return settings

    @property
    def checkpoint_path(self) -> Path | None:
        """The checkpoint's file, if there is one."""
        if self.checkpoint is not None:
            return Path(self.checkpoint)
        return None if self.out is None else Path(self.out, CHECKPOINT)

    def chosen_degree(self, problem: Problem) -> int:
        """The degree of the solutions. `"auto"` takes what was fastest in the benchmarks."""
        if self.degree != "auto":
            return max(int(self.degree), LEAST_DEGREE)
        topology = problem.domain.mesh.topology
        digits = -math.log10(self.rtol)
        wanted = 2 + digits if topology.dim == 3 else 3 + digits
        degree = int(np.clip(round(wanted), LEAST_DEGREE, _HIGHEST_DEGREE - topology.dim + 1))
        # A start mesh that follows a part's shape may be finer than a high degree needs.
        cells = topology.index_map(topology.dim).size_global / math.factorial(topology.dim)
        while (
            degree > LEAST_DEGREE and cells * degree**topology.dim > tuning.START_DOFS * digits**2
        ):
            degree -= 1
        return degree

    def _check(self) -> None:
        if self.initial is None:
            raise ProblemError(
                "A run in time needs the values at time 0. Give initial: a number, a function of "
                "x, or a stationary result."
            )
        for name in ("rtol", "max_dofs", "time_limit"):
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if (value is not None or name == "rtol") and not (is_number and 0 < value < math.inf):
                raise ProblemError(f"{name} must be a positive finite number, not {value!r}.")
        if not _RTOLS[0] <= self.rtol <= _RTOLS[1]:
            raise ProblemError(
                f"rtol must lie between {_RTOLS[0]:g} and {_RTOLS[1]:g} in a run in time."
            )
        degree = self.degree
        is_fixed = isinstance(degree, Integral) and 1 <= int(degree) <= _HIGHEST_DEGREE
        if not is_fixed and not (isinstance(degree, str) and degree == "auto"):
            raise ProblemError(
                f"degree must be an integer up to {_HIGHEST_DEGREE}, or 'auto', not {degree!r}."
            )
        for name in ("out", "checkpoint"):
            if not isinstance(getattr(self, name), str | os.PathLike | None):
                raise ProblemError(f"{name} must be a path, not {getattr(self, name)!r}.")
        if not isinstance(self.resume, bool):
            raise ProblemError("resume must be True or False; the path goes in out or checkpoint.")
        if self.resume and self.out is None and self.checkpoint is None:
            raise ProblemError("resume needs the run's files. Give out or checkpoint too.")


def _rising(given: Any) -> list[float]:
    """The requested times."""
    try:
        times = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        times = np.array([np.nan])
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise ProblemError(
            "times must be the finite times at which you want solutions, such as times=[10, 60]."
        )
    if len(times) > _MOST_TIMES:
        raise ProblemError(
            f"times may have at most {_MOST_TIMES:,} entries. Quantities are recorded at every "
            "step anyway."
        )
    if len(falls := np.flatnonzero(np.diff(times) <= 1e-11 * np.abs(times[1:]))):
        before, after = times[falls[0] : falls[0] + 2]
        raise ProblemError(
            f"times must rise, but {after:.12g} follows {before:.12g}. Give each once, in order."
        )
    if times[0] < 0 or times[-1] <= 0:
        raise ProblemError("A run starts at time 0. Give times from 0 on, and one after it.")
    return times.tolist()
