"""The table `[time]`, which makes a problem file one for `evolve`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.errors import ProblemError
from .values import Values

# The keys of `[solver]` that a run in time has a use for.
_FROM_SOLVER = ("rtol", "degree", "max_dofs", "time_limit")
_MOST_COUNT = 100_000
_EXAMPLE = "times = [10, 60], or times = { to = 60, count = 30 }"


def read_time(
    tables: Mapping[str, Any], solver: Mapping[str, Any], values: Values
) -> dict[str, Any]:
    """The keywords for `evolve` that `[time]` and the read `[solver]` give, and `animation`."""
    table = tables["time"]
    if "goal" in tables["given"]:
        raise ProblemError(
            'A run in time has no [goal]. Ask for kind = "integral" under [quantities].'
        )
    if "time" in tables["constants"].keys() | tables["tables"].keys():
        raise ProblemError("With a [time] table, formulas call the time 'time'. Rename yours.")
    for key in solver:
        if key == "initial" or (key == "rtol" and key in table):
            raise ProblemError(
                f"In a run in time, {key} belongs under [time] alone. Move it there."
            )
        if key not in _FROM_SOLVER:
            raise ProblemError(
                f"A run in time has no use for solver.{key}. It takes {', '.join(_FROM_SOLVER)}."
            )
    if "initial" not in table:
        raise ProblemError("[time] needs the values at time 0. Write initial = 293, or a formula.")
    options = dict(solver)
    options["initial"] = values.coefficient("time.initial", "initial", table["initial"])
    options["times"] = _times(table.get("times"), values)
    if "rtol" in table:
        options["rtol"] = values.number("time.rtol", table["rtol"])
    options["animation"] = table.get("animation", False)
    if not isinstance(options["animation"], bool):
        raise ProblemError("time.animation must be true or false.")
    return options


def _times(given: Any, values: Values) -> list[float]:
    """A list of times, or so many even ones up to an end."""
    if isinstance(given, dict) and given.keys() == {"to", "count"}:
        count = values.number("time.times.count", given["count"])
        if not (count.is_integer() and 1 <= count <= _MOST_COUNT):
            raise ProblemError(
                f"time.times.count must be a whole number from 1 to {_MOST_COUNT:,}."
            )
        return np.linspace(0, values.number("time.times.to", given["to"]), int(count) + 1)[
            1:
        ].tolist()
    if given is None or isinstance(given, dict):
        raise ProblemError(f"[time] needs the times at which you want solutions. Write {_EXAMPLE}.")
    return [
        values.number("time.times", time)
        for time in (given if isinstance(given, list) else [given])
    ]
