"""The parts of the boundary and of inner surfaces, with the data of their conditions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import ufl

from ..base.errors import ProblemError
from ..base.ufl_internals import Expr
from ..mesh.labels import is_outer
from ..problem.problem import Problem
from .calculus import is_zero
from .shapes import Shapes, packed, rows
from .sites import CONDITIONS, PLAIN, Keys, entries, keys_by_code
from .symbols import Symbols

# A condition's data under one key. None leaves a component to the other conditions.
Entries = list[Expr | None]


@dataclass(frozen=True)
class Conductor:
    """Facets on which one component is an unknown constant.

    Attributes:
        name: How the user has stated it.
        total: What the body gains through it.
        area: A constant for the area of its sides. `checks/conductors.py` finds the value.
    """

    name: str
    total: Expr
    area: Expr


@dataclass(frozen=True)
class Part:
    """Facets that share their conditions. Data are lists, with an entry for each component.

    Both cells of an inner facet integrate over it, so each has half of a sheet's data.

    Attributes:
        codes: The facet codes.
        is_fixed: Whether each component has Dirichlet values.
        dirichlet: Those values, and zero for the other components; None if none is fixed.
        neumann: The prescribed flux. On a conductor it is the total, spread evenly.
        robin: The term beside the flux, in the placeholders of the unknown.
        conductors: The conductor that each component floats on, or None.
        contact: On a joint, the conductance; else None.
        in_goal: Whether the goal integrates over the part.
    """

    codes: tuple[int, ...]
    is_fixed: tuple[bool, ...]
    dirichlet: list[Expr] | None
    neumann: list[Expr]
    robin: list[Expr]
    conductors: tuple[Conductor | None, ...]
    contact: list[Expr] | None
    in_goal: bool

    @property
    def has_boundary_values(self) -> bool:
        """Whether non-zero Dirichlet values are prescribed."""
        return self.dirichlet is not None and not all(map(is_zero, self.dirichlet))

    @property
    def is_inner(self) -> bool:
        """Whether it has cells on both sides."""
        return not is_outer(self.codes[0])

    def has_given_flux(self, component: int) -> bool:
        """Whether a component's flux, or inside its jump, is prescribed at each point."""
        return not self.is_fixed[component] and self.conductors[component] is None

    def misfits(self, u: list[Expr]) -> list[Expr]:
        """`g - u` for the components with Dirichlet values `g`, and zero for the others."""
        triples = zip(self.is_fixed, self.dirichlet or u, u, strict=True)
        return [g - value if is_fixed else ufl.zero() for is_fixed, g, value in triples]


def boundary_parts(
    problem: Problem, symbols: Symbols, unknown: list[Expr], goal_codes: list[int]
) -> list[Part]:
    """Split the outer boundary, and the inner facets with any condition, into parts."""
    data = {
        condition: {
            key: _read(_name(condition, key), value, symbols, unknown)
            for key, value in entries(problem, condition).items()
        }
        for condition in CONDITIONS
    }
    plain = [g for g in data["dirichlet"].get(PLAIN, []) if g is not None]
    has_plain_values = not all(map(is_zero, plain))
    if problem.mean is not None and not has_plain_values:  # the mean replaces the default u = 0
        data["dirichlet"].pop(PLAIN, None)
    by_component = [
        keys_by_code(problem, symbols.labels, _keys_with_data(data, i), i)
        for i in range(len(unknown))
    ]
    groups: dict[tuple[tuple[Keys, ...], bool, bool], list[int]] = {}
    for code in symbols.labels.codes_in_use.tolist():
        keys = tuple(found[code] for found in by_component)
        if is_outer(code) or any(own != Keys() for own in keys):
            groups.setdefault((keys, is_outer(code), code in goal_codes), []).append(code)
    conductors = {
        (key, i): _conductor(_name("floating", key), total, symbols)
        for key, totals in data["floating"].items()
        for i, total in enumerate(totals)
        if total is not None
    }
    parts = [
        _part(codes, keys, data, conductors, in_goal)
        for (keys, _, in_goal), codes in groups.items()
    ]
    if has_plain_values and all(part.dirichlet is None for part in parts):
        raise ProblemError(
            "dirichlet holds nowhere, as neumann and robin cover the whole boundary. Name its "
            "parts in a dict."
        )
    return parts


def _part(
    codes: list[int],
    keys: tuple[Keys, ...],
    data: Mapping[str, Mapping[object, Entries]],
    conductors: Mapping[tuple[object, int], Conductor],
    in_goal: bool,
) -> Part:
    """The part of some facets, given each component's keys there."""

    def values(condition: str) -> list[Expr]:
        chosen = [getattr(own, condition) for own in keys]
        return [ufl.zero() if k is None else data[condition][k][i] for i, k in enumerate(chosen)]

    share = 1 if is_outer(codes[0]) else 0.5
    floats = tuple(conductors.get((own.floating, i)) for i, own in enumerate(keys))
    is_fixed = tuple(own.dirichlet is not None for own in keys)
    return Part(
        codes=tuple(codes),
        is_fixed=is_fixed,
        dirichlet=values("dirichlet") if any(is_fixed) else None,
        neumann=[
            share * g if conductor is None else conductor.total / conductor.area
            for g, conductor in zip(values("neumann"), floats, strict=True)
        ],
        robin=[share * term for term in values("robin")],
        conductors=floats,
        contact=None if keys[0].contact is None else values("contact"),
        in_goal=in_goal,
    )


def _name(condition: str, key: object) -> str:
    return condition if key is PLAIN else f"{condition}[{key!r}]"


def _keys_with_data(
    data: Mapping[str, Mapping[object, Entries]], component: int
) -> dict[str, list[object]]:
    """By condition, the keys that do not leave a component out."""
    return {
        condition: [key for key, given in by_key.items() if given[component] is not None]
        for condition, by_key in data.items()
    }


def _read(name: str, value: Any, symbols: Symbols, unknown: list[Expr]) -> Entries:
    """A condition's value as an expression for each component that it is given for."""
    shapes = Shapes(len(unknown), symbols.dimension)
    is_robin = name.startswith("robin")
    arguments = [packed(unknown)] if is_robin else []
    found: Entries
    if isinstance(value, list | tuple) and any(map(_is_function, value)):
        if len(value) != len(unknown):
            raise ProblemError(f"{name} needs an entry for each of the {len(unknown)} components.")
        found = [
            _read_entry(f"{name}[{i}]", entry, symbols, arguments, unknown[i])
            for i, entry in enumerate(value)
        ]
    else:
        left_out: list[int] = []
        convert = shapes.strict_values if is_robin else shapes.values
        whole = rows(symbols.expression(name, value, convert, arguments, left_out))
        found = [None if i in left_out else entry for i, entry in enumerate(whole)]
    if name.startswith("contact") and any(entry is None for entry in found):
        raise ProblemError(
            f"{name} needs a conductance for every component. For one that does not jump, give a "
            "large one, such as 1e6 times its diffusion over the body's size."
        )
    return found


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, ufl.classes.Expr)


def _read_entry(name: str, value: Any, symbols: Symbols, arguments: list[Expr], own: Expr) -> Expr:
    """One component's entry of a list. A Robin term may take all components, or its own alone."""
    if value is None:
        return None
    scalar = Shapes(1, symbols.dimension).scalar
    try:
        return symbols.expression(name, value, scalar, arguments)
    except ProblemError as error:
        if not arguments:
            raise
        try:
            return symbols.expression(name, value, scalar, [own])
        except ProblemError:
            raise error from None


def _conductor(name: str, total: Expr, symbols: Symbols) -> Conductor:
    if symbols.is_piecewise(total):
        raise ProblemError(f"{name} is the total flux through the conductor. Give a plain number.")
    return Conductor(name, total, symbols.constant(1.0))
