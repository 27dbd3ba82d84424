"""Which boundary condition holds where, in words."""

from ..base.ufl_internals import Expr
from ..forms.boundary import Part
from ..forms.calculus import is_zero
from ..forms.equation import Equation
from ..mesh.labels import is_outer

# A line names at most this many parts of the boundary, and counts the rest.
_MOST_NAMES = 12


def describe_conditions(equation: Equation) -> list[str]:
    """A line for each kind of boundary condition, with the parts on which it holds."""
    places: dict[str, list[str]] = {}
    for part in equation.parts:
        places.setdefault(_condition(equation, part), []).extend(places_of(equation, part))
    lines = []
    for condition, names in places.items():
        where = listed(names)
        if where == "the untagged part" and len(places) == 1:
            where = "the whole boundary"
        lines.append(f"Boundary: {condition} on {where}.")
    return lines


def places_of(equation: Equation, part: Part) -> list[str]:
    """The names of the facets in a part of the boundary."""
    return [_place_name(equation, code) for code in part.codes]


def listed(names: list[str]) -> str:
    """The first few distinct names, and the number of the others."""
    names = list(dict.fromkeys(names))
    text = ", ".join(names[:_MOST_NAMES])
    return text if len(names) <= _MOST_NAMES else f"{text} and {len(names) - _MOST_NAMES} more"


def _place_name(equation: Equation, code: int) -> str:
    """The name of the facets with a code."""
    labels = equation.labels
    name = "the axis" if labels.is_on_axis(code) else labels.boundaries.describe(labels.label(code))
    return name if is_outer(code) else f"{name} (inside)"


def stated_conditions(part: Part) -> dict[str, list[Expr | None]]:
    """A part's data as the user has stated them, by keyword. None is for a component without."""
    each = range(len(part.is_fixed))
    whole = 2 if part.is_inner else 1
    found = {
        "dirichlet": [
            part.dirichlet[i] if part.dirichlet and part.is_fixed[i] else None for i in each
        ],
        "floating": [None if c is None else c.total for c in part.conductors],
        "contact": part.contact or [],
    }
    for name, data in [("neumann", part.neumann), ("robin", part.robin)]:
        terms = [whole * data[i] if part.has_given_flux(i) else None for i in each]
        if not all(term is None or is_zero(term) for term in terms):
            found[name] = terms
    return {name: data for name, data in found.items() if any(d is not None for d in data)}


def _condition(equation: Equation, part: Part) -> str:
    """The kinds of conditions on a part, in words."""
    if not all(part.is_fixed):
        kinds = []
        for name, data in stated_conditions(part).items():
            chosen = [f"u[{i}]" for i, entry in enumerate(data) if entry is not None]
            kinds.append(name if len(chosen) == len(data) else f"{name} for {', '.join(chosen)}")
        return " and ".join(kinds) or "no flux"
    if part.has_boundary_values:
        return "dirichlet values"
    by_default = len(equation.parts) > 1 and equation.traits.has_plain_dirichlet
    return "u = 0 (dirichlet, as nothing else is given)" if by_default else "u = 0 (dirichlet)"
