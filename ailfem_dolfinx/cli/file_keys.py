"""The tables and keys of a problem file, and what to write instead of any other."""

from typing import Any

from ..adapt.settings import POSITIVE_NUMBERS
from ..base.errors import ProblemError, unknown_name
from ..forms.sites import CONDITIONS
from ..problem import vocabulary
from .domain_table import DOMAIN_KEYS

AS_WRITTEN = ("components", "monotone", "coordinates")  # these hold no formulas
LISTS_OF_NUMBERS = ("u_range", "mean")
GOAL_PLACES = ("region", "boundary")
GOAL_KEYS = ("weight", "flux_weight", "density", *GOAL_PLACES)
_COEFFICIENTS = (
    "diffusion", "mass", "reaction", "potential", "source", "flux_source", "mu", "exact",
    "convection", "capacity",
)  # fmt: skip
_SOLVER_KEYS = (
    "degree", *POSITIVE_NUMBERS, "method", "linearization", "marking", "stopping", "petsc_options",
    "initial", "descend", "layers",
)  # fmt: skip
# The keys of each table.
_KEYS = {
    "domain": DOMAIN_KEYS,
    "equation": (*_COEFFICIENTS, *AS_WRITTEN, *LISTS_OF_NUMBERS, *CONDITIONS),
    "boundary": CONDITIONS,
    "goal": GOAL_KEYS,
    "solver": _SOLVER_KEYS,
    "time": ("initial", "times", "rtol", "animation"),
    "report": ("fluxes", "points", "lines", "error_bars", "label", "unit", "monotonicity"),
}
# The keys of the last three are the user's own names.
TABLES = (*_KEYS, "constants", "tables", "quantities")
# What other programs call our tables.
_OTHER_TITLES = {
    "parameters": "constants",
    "variables": "constants",
    "output": "report",
    "results": "report",
    "bc": "boundary",
    "bcs": "boundary",
    "boundary_conditions": "boundary",
    "physics": "equation",
    "transient": "time",
}
# Keys of `[report]` that ask for what `[quantities]` gives, with their kinds.
_QUANTITY_WORDS = {
    "max": "maximum",
    "maximum": "maximum",
    "hottest": "maximum",
    "min": "minimum",
    "minimum": "minimum",
    "mean": "mean",
    "average": "mean",
}


def check_table(name: str, table: Any) -> None:
    """Refuse an unknown table, and unknown keys in a known one."""
    if name not in TABLES:
        raise _unknown_table(name, table)
    if not isinstance(table, dict):
        raise ProblemError(f"{name} must be a table. Start it with the line [{name}].")
    for key, value in table.items():
        if name in _KEYS and key not in _KEYS[name]:
            raise _unknown_key(name, key, value)


def _unknown_table(name: str, content: Any) -> ProblemError:
    """The error for an unknown table, or for a key above all tables."""
    if name in _OTHER_TITLES:
        return ProblemError(f"Unknown table {name!r}. It is called [{_OTHER_TITLES[name]}].")
    if name == "convection":
        return ProblemError(f"Unknown table {name!r}. {_two_convections()}")
    if advice := _move(name) or vocabulary.advice(name, TABLES, in_file=True):
        kind = "table" if isinstance(content, dict) else "key"
        return ProblemError(f"Unknown {kind} {name!r}. {advice}")
    return unknown_name("table", name, TABLES)


def _unknown_key(table: str, key: str, value: Any) -> ProblemError:
    """The error for a key that a table does not have."""
    kind = f"[{table}] key"
    advice = None
    if table == "boundary":
        advice = _for_boundary(key, value)
    elif table == "report" and key in _QUANTITY_WORDS:
        advice = f'Ask for it under [quantities], as in {key} = "{_QUANTITY_WORDS[key]}".'
    elif table == "equation" and key == "density":  # a goal's key too, but here a material's
        advice = f"{vocabulary.advice(key, ())} The density of a goal belongs in [goal]."
    advice = advice or _move(key)
    if advice is None and table in ("equation", "boundary"):
        advice = vocabulary.advice(key, _KEYS[table], in_file=True)
    if advice is None:
        return unknown_name(kind, key, _KEYS[table])
    return ProblemError(f"Unknown {kind} {key!r}. {advice}")


def _for_boundary(key: str, value: Any) -> str | None:
    """The advice for a key of `[boundary]` that means something else there than elsewhere."""
    if key == "convection":
        return _two_convections()
    if key in ("source", "heat", "heating", "power", "load", "charge"):
        return vocabulary.INFLOW.for_file()
    if key == "potential":
        return vocabulary.FIXED.for_file()
    is_known_word = vocabulary.advice(key, CONDITIONS) is not None
    words = ("type", "kind", "value", *CONDITIONS)
    inner = value if isinstance(value, dict) and not is_known_word else ()
    if any(word in words or vocabulary.advice(word, ()) for word in inner):
        return (
            f"If that is a side, the condition comes first: write {key} = ... under "
            "[boundary.dirichlet] for a fixed value, [boundary.neumann] for a flux into the body, "
            'or [boundary.robin] for a loss such as "h * (u - ambient)".'
        )
    return None


def _two_convections() -> str:
    """The advice for `convection` outside `[equation]`."""
    return f"{vocabulary.FILM.for_file()} The convection of [equation] is a velocity."


def _move(key: str) -> str | None:
    """The advice for a key of another table, if it is one."""
    homes = [f"[{table}]" for table, keys in _KEYS.items() if key in keys]
    if key in CONDITIONS:
        homes = homes[-1:]
    return f"It is in the wrong place. Move it to {' or '.join(homes)}." if homes else None
