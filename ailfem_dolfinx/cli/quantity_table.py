"""The `[quantities]` of a problem file: the numbers that a run refines for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .. import quantities
from ..base.errors import ProblemError, printable, unknown_name
from ..mesh.domain import Domain
from ..problem.problem import Goal
from ..problem.quantity import Quantity
from .file_keys import GOAL_KEYS, GOAL_PLACES
from .keywords import read_keywords, require_parts, with_keys_of
from .values import Values

_TOLERANCES = ("tol", "rtol")
# The keys of each kind, beside its tolerances.
_KEYS = {
    "value": ("point", "component"),
    "maximum": (*GOAL_PLACES, "component"),
    "minimum": (*GOAL_PLACES, "component"),
    "mean": (*GOAL_PLACES, "component"),
    "flux": (*GOAL_PLACES, "component"),
    "integral": GOAL_KEYS,
}
# The key that a kind cannot do without, with an example.
_NEEDED = {"value": ("point", "[0.5, 0.25]"), "flux": ("boundary", '"top"')}
_OTHER_WORDS = {
    "max": "maximum",
    "min": "minimum",
    "average": "mean",
    "point": "value",
    "probe": "value",
    "temperature": "value",
    "heat_flow": "flux",
    "heat_flux": "flux",
    "goal": "integral",
}
_EXAMPLE = 'hot = { kind = "maximum", tol = 0.1 }'


def read_quantities(table: Mapping[str, Any], values: Values) -> dict[str, Quantity]:
    """The table's quantities by name. Lists of parts stay as they are written."""
    found = {}
    for name, entry in table.items():
        if not name.strip():
            raise ProblemError(f"A quantity needs a name, as in {_EXAMPLE}.")
        where = f"quantities.{printable(name)}"
        keywords = {"kind": entry} if isinstance(entry, str) else entry
        if not isinstance(keywords, dict) or not isinstance(keywords.get("kind"), str):
            raise ProblemError(
                f"{where} needs a kind: one of {', '.join(_KEYS)}. Each line of [quantities] is "
                f"one named quantity, such as {_EXAMPLE}."
            )
        found[name] = _quantity(where, keywords, values)
    return found


def quantities_on(domain: Domain, asked: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """The quantities, with their lists of parts as keys for a domain."""
    found = {}
    for name, quantity in asked.items():
        changes = with_keys_of(domain, {key: getattr(quantity, key) for key in GOAL_PLACES})
        if quantity.goal is not None:
            changes["goal"] = Goal(**with_keys_of(domain, vars(quantity.goal)))
        found[name] = replace(quantity, **changes)
    return found


def _quantity(where: str, entry: Mapping[str, Any], values: Values) -> Quantity:
    """One entry as a quantity."""
    keywords = dict(entry)
    kind = keywords.pop("kind")
    _check_keys(where, kind, keywords)
    tolerances = {
        key: values.number(f"{where}.{key}", keywords.pop(key))
        for key in _TOLERANCES
        if key in keywords
    }
    if "point" in keywords:
        keywords["point"] = values.point(f"{where}.point", keywords["point"])
    if kind == "integral":
        keywords = read_keywords(where, keywords, values)
    try:
        if kind == "integral":
            return quantities.integral(Goal(**keywords), **tolerances)
        return getattr(quantities, kind)(**keywords, **tolerances)
    except ProblemError as error:
        raise ProblemError(f"In {where}: {error}") from None


def _check_keys(where: str, kind: str, keywords: Mapping[str, Any]) -> None:
    """Refuse an unknown kind, a key that it does not have, and the lack of one that it needs."""
    if kind in _OTHER_WORDS:
        raise ProblemError(f'In {where}: The kind "{kind}" is called "{_OTHER_WORDS[kind]}".')
    if kind not in _KEYS:
        raise ProblemError(f"In {where}: {unknown_name('kind', kind, _KEYS)}")
    known = (*_KEYS[kind], *_TOLERANCES)
    for key, value in keywords.items():
        if key not in known:
            raise ProblemError(f"In {where}: {unknown_name(f'{kind} key', key, known)}")
        if key in GOAL_PLACES:
            require_parts(f"{where}.{key}", value)
    if kind in _NEEDED and _NEEDED[kind][0] not in keywords:
        key, example = _NEEDED[kind]
        raise ProblemError(
            f'{where} needs a {key}. Write {{ kind = "{kind}", {key} = {example} }}.'
        )
