"""The problem as the report states it: the equation, its coefficients and its boundary data."""

from ..base.ufl_internals import Expr
from ..forms.calculus import contains, is_zero
from ..forms.equation import Equation
from .conditions import listed, places_of, stated_conditions
from .formulas import formula

# A coefficient, or the boundary, gets at most this many rows.
_MOST_ROWS = 30
Row = tuple[str, str, str]


def equation_text(equation: Equation) -> str:
    """The equation, with only the terms that the problem has."""
    stated = equation.stated
    factor = "" if stated.mu is None else "mu(t) "
    text = f"{'capacity du/dt - ' if stated.capacity else '-'}div({factor}A grad u)"
    terms = {"beta . grad u": stated.convection, "c u": stated.mass, "b(u)": stated.reaction}
    terms["b(u, grad u)"] = stated.coupled_reaction
    text += "".join(f" + {term}" for term, data in terms.items() if _is_given(data))
    text += " = f" if _is_given(stated.source) else " = 0"
    if _is_given([*stated.flux_source, *stated.coupled_flux]):
        text += " - div F"
    return text if stated.mu is None else f"{text}, with t = |grad u|^2"


def data_rows(equation: Equation) -> list[Row]:
    """For each datum of the problem: its name, its value, and where it holds."""
    stated = equation.stated
    coefficients = {
        "capacity": stated.capacity,
        "diffusion A": stated.diffusion,
        "mu": [] if stated.mu is None else [stated.mu],
        "convection beta": stated.convection,
        "mass c": stated.mass,
        "reaction b": stated.reaction,
        "reaction in grad u": stated.coupled_reaction,
        "source f": stated.source,
        "flux_source F": [
            f + g for f, g in zip(stated.flux_source, stated.coupled_flux, strict=True)
        ],
    }
    rows = []
    for name, data in coefficients.items():
        if _is_given(data):
            rows += _shortened(_by_region(equation, name, data))
    return rows + _shortened(_boundary_rows(equation))


def _by_region(equation: Equation, name: str, data: list[Expr]) -> list[Row]:
    """A coefficient's row for each value that it has in some regions."""
    tables = equation.symbols.tables
    if not any(contains(entry, lambda node: node in tables) for entry in data):
        return [(name, _value(equation, data), "everywhere")]
    labels = equation.labels
    places: dict[str, list[str]] = {}
    for label in labels.regions_in_use:
        places.setdefault(_value(equation, data, label), []).append(labels.regions.describe(label))
    return [(name, value, listed(names)) for value, names in places.items()]


def _boundary_rows(equation: Equation) -> list[Row]:
    """A row for each condition on the boundary, with the parts that share its data."""
    places: dict[tuple[str, str], list[str]] = {}
    for part in equation.parts:
        conditions = [
            (kind, "u = " * (kind == "dirichlet") + _value(equation, data))
            for kind, data in stated_conditions(part).items()
        ]
        for condition in conditions or [("no flux", "")]:
            places.setdefault(condition, []).extend(places_of(equation, part))
    if len(equation.parts) == 1 and all(
        names == ["the untagged part"] for names in places.values()
    ):
        return [(*condition, "the whole boundary") for condition in places]
    return [(*condition, listed(names)) for condition, names in places.items()]


def _value(equation: Equation, data: list[Expr], region: int | None = None) -> str:
    """A datum as text; for a system, a list over the components."""
    texts = ["none" if entry is None else formula(equation, entry, region) for entry in data]
    return texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"


def _is_given(data: list[Expr]) -> bool:
    return not all(map(is_zero, data))


def _shortened(rows: list[Row]) -> list[Row]:
    """The first rows, and one that counts the rest."""
    if len(rows) <= _MOST_ROWS:
        return rows
    return [*rows[:_MOST_ROWS], ("", f"and {len(rows) - _MOST_ROWS} more", "")]
