"""Which condition holds on which facets, for one component."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from ..base.errors import ProblemError
from ..mesh.groups import REST
from ..mesh.labels import Labels, is_outer
from ..problem.problem import Problem

PLAIN = object()  # in place of a key, for a condition that is given without a dict


class Keys(NamedTuple):
    """Where a facet's data stand in the problem: under a dict's key, `PLAIN`, or None for none."""

    dirichlet: object = None
    neumann: object = None
    robin: object = None
    floating: object = None
    contact: object = None


CONDITIONS = Keys._fields
# The conditions that leave no room for another.
_EXCLUSIVE = ("dirichlet", "floating")


def entries(problem: Problem, condition: str) -> Mapping[object, Any]:
    """A condition's values by key. A value without a dict has the key `PLAIN`."""
    given = getattr(problem, condition)
    if isinstance(given, Mapping):
        return given
    return {} if given is None else {PLAIN: given}


def named_boundaries(problem: Problem) -> list[object]:
    """The keys of all conditions that are given as dicts."""
    return [key for name in CONDITIONS for key in entries(problem, name) if key is not PLAIN]


def keys_by_code(
    problem: Problem, labels: Labels, given: Mapping[str, list[object]], component: int
) -> dict[int, Keys]:
    """The keys of a component's data on each facet code. `given` has its keys by condition."""
    selected = [_selected(labels, name, given[name]) for name in CONDITIONS]
    plain = Keys(*(PLAIN if PLAIN in given[name] else None for name in CONDITIONS))
    _require_one_kind_on_rest(labels, given)
    result = {}
    for code in labels.codes_in_use.tolist():
        named = Keys(*(by_code.get(code) for by_code in selected))
        if labels.is_on_axis(code):
            result[code] = Keys(dirichlet=_on_axis(problem, labels, code, named.dirichlet))
            continue
        _require_one_condition(labels, code, named, component if problem.components > 1 else None)
        is_settled = named.dirichlet is not None or named.floating is not None
        result[code] = named if is_settled or not is_outer(code) else _with_plain(named, plain)
    for key in given["floating"]:
        if all(keys.floating != key for keys in result.values()):
            raise ProblemError(
                f"floating[{key!r}] has no area, as a line on the axis has none. Start the mesh at "
                "the conductor's surface."
            )
    return result


def _selected(labels: Labels, condition: str, given: list[object]) -> dict[int, object]:
    """The key of a condition's dict for each facet code that the dict selects."""
    keys = [key for key in given if key is not PLAIN]
    positions = labels.boundaries.assign_named(condition, keys)
    by_code = {code: positions[labels.label(code)] for code in labels.codes_in_use.tolist()}
    rest = labels.boundaries.position_of_rest(condition, keys)
    if rest is not None:
        by_code |= dict.fromkeys(labels.codes_of_rest(), rest)
    return {code: keys[position] for code, position in by_code.items() if position >= 0}


def _require_one_condition(labels: Labels, code: int, named: Keys, component: int | None) -> None:
    """Refuse a Dirichlet value or a conductor beside any other condition."""
    present = [name for name, key in named._asdict().items() if key is not None]
    alone = next((name for name in _EXCLUSIVE if name in present), None)
    if alone is None or len(present) == 1:
        return
    other = next(name for name in present if name != alone)
    other = "neumann or robin" if other in ("neumann", "robin") else other
    first = "a dirichlet value" if alone == "dirichlet" else "a floating one"
    remedy = "Remove the condition there."
    if component is not None and other != "contact":
        remedy = f"Write None for component {component} in one of the two."
    raise ProblemError(
        f"{labels.boundaries.describe(labels.label(code))} has a {other} condition, but also has "
        f"{first}. {remedy}"
    )


def _with_plain(named: Keys, plain: Keys) -> Keys:
    """The conditions on an outer side that neither `dirichlet` nor `floating` names.

    A *plain* condition is one given without a dict. A named Neumann or Robin condition overrides
    the plain one of its kind, and any Neumann or Robin condition overrides a plain Dirichlet value.
    """
    neumann = plain.neumann if named.neumann is None else named.neumann
    robin = plain.robin if named.robin is None else named.robin
    if neumann is None and robin is None:
        return Keys(dirichlet=plain.dirichlet)
    return Keys(neumann=neumann, robin=robin)


def _require_one_kind_on_rest(labels: Labels, given: Mapping[str, list[object]]) -> None:
    """Refuse a flux condition for the unnamed sides if Dirichlet values hold on them."""
    has_rest = labels.boundaries.has_rest
    if not any(key is not PLAIN and has_rest(key) for key in given["dirichlet"]):
        return
    for condition in ("neumann", "robin"):
        if any(key is PLAIN or has_rest(key) for key in given[condition]):
            raise ProblemError(
                f"Both dirichlet and {condition} are given for the sides that have no other "
                f"condition, {REST!r}. Name the sides of one of them."
            )


def _on_axis(problem: Problem, labels: Labels, code: int, key: object) -> object:
    """The key of the Dirichlet value on a facet code of the axis, given the key that names it.

    The axis has no condition, but for a zero beside a mass, as an azimuthal field has. A part that
    only reaches the axis leaves it free.
    """
    names = [] if key is None else labels.boundaries.names_in(key)
    names = [name for name in names if code in labels.codes_of(name)]
    on_axis = [name for name in names if all(map(labels.is_on_axis, labels.codes_of(name)))]
    if not on_axis:
        return None
    value = problem.dirichlet[key]
    values = [v for v in value if v is not None] if isinstance(value, list | tuple) else [value]
    if all(isinstance(v, Real) and v == 0 for v in values) and not isinstance(problem.mass, Real):
        return key
    raise ProblemError(
        f"dirichlet[{on_axis[0]!r}] lies on the axis, which is inside the body and cannot hold a "
        "value. Remove it, or start the mesh at the radius of a wire."
    )
