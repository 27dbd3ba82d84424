"""Warnings and remedies for input that probably means something else than its author thinks."""

import dis
import inspect
import os
import traceback
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any

import ufl.classes as uc

from ..base.errors import ProblemError
from ..base.ufl_internals import Expr
from ..problem import vocabulary
from .calculus import contains, depends_on, is_zero

# Names that users give to the unknown.
_UNKNOWNS = {"u", "U", "uh", "u_h", "T", "temp", "temperature"}
# Names that may mean a point too. They count as the unknown only if no coordinate is taken.
_LIKELY_UNKNOWNS = {"c", "C", "conc", "concentration", "v", "w", "phi", "psi", "theta", "rho"}
_POSITIONS = {"x", "X", "pos", "position"}
_NONLINEAR_TERMS = ("reaction", "potential", "robin")
_FOR_DIFFUSION = "For a diffusion that depends on u, write diffusion=lambda u, x: ..."
_FOR_OTHER_TERMS = "A term in u belongs in reaction=lambda u, x: ..., or on the boundary in robin."
_FOR_DATA = (
    'For measured data, make k = ailfem.table(xs, ys) or ailfem.table("k.csv") beforehand, and '
    "write k(u), or k(x[0]), in the function."
)


def misread_arguments(name: str, function: Callable[..., Any], value: Expr) -> Iterator[str]:
    """Warnings about a function whose arguments' names suggest another meaning or order."""
    try:
        first, *others = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    required = [other.name for other in others if other.default is inspect.Parameter.empty]
    indexed = contains(
        value,
        lambda n: isinstance(n, uc.Indexed) and isinstance(n.ufl_operands[0], uc.SpatialCoordinate),
    )
    uses_position = contains(value, lambda n: isinstance(n, uc.SpatialCoordinate))
    is_unknown = first.name in _UNKNOWNS or (first.name in _LIKELY_UNKNOWNS and not indexed)
    if not required and is_unknown and uses_position:
        yield _position_taken_for_unknown(name, first.name)
    elif name.startswith("mu") and is_unknown:
        yield (
            f"The argument {first.name!r} of {name} is the squared gradient, not the unknown. "
            f"{_FOR_DIFFUSION} If you mean the squared gradient, call it t."
        )
    elif (
        required
        and first.name in _POSITIONS
        and required[-1] in _UNKNOWNS | _LIKELY_UNKNOWNS | {"t"}
    ):
        yield (
            f"The arguments of {name} look swapped: the position comes last. Write "
            f"lambda {required[-1]}, {first.name}: ..."
        )


def _position_taken_for_unknown(name: str, argument: str) -> str:
    """The message for a function of the position whose argument is named like the unknown."""
    return (
        f"The argument {argument!r} of {name} is the position, not the unknown. "
        f"{_home_of_unknown(name, argument)} If you mean the position, call it x."
    )


def _home_of_unknown(name: str, argument: str) -> str:
    """How to let a datum depend on the unknown, which the user calls `argument`."""
    if name.startswith("diffusion"):
        return _FOR_DIFFUSION.replace("lambda u", f"lambda {argument}")
    return vocabulary.term_in_u(_keyword(name)) or _FOR_OTHER_TERMS


def _keyword(name: str) -> str:
    """The keyword in a datum's name, such as `robin['top']`."""
    return name.partition("[")[0]


def _required_arguments(function: object) -> list[str]:
    """The names of the arguments that a function has no default for."""
    try:
        parameters = inspect.signature(function).parameters.values()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return []
    return [p.name for p in parameters if p.default is inspect.Parameter.empty]


def begins_with_position(function: object, unknowns: int) -> bool:
    """Whether the argument after so many is named like the position, as in `lambda u, x, y`."""
    return bool(set(_required_arguments(function)[unknowns : unknowns + 1]) & _POSITIONS)


def wrong_arguments(name: str, function: Callable[..., Any], count: int) -> str:
    """The message for a function that does not take `count` arguments."""
    wanted = ["x", "t, x" if name.startswith("mu") else "u, x", "u, grad_u, x"][count - 1]
    demand = f"{name} must be a function of ({wanted})"
    given = _required_arguments(function)
    if _is_interpolant(function):
        return f"{demand}. {_FOR_DATA}"
    if given[-2:] == ["x", "y"] or given[-3:] == ["x", "y", "z"]:
        return f"{demand}. x is the whole position: write x[0], x[1] and x[2] for x, y and z."
    if count == 1 and set(given) & (_UNKNOWNS | _LIKELY_UNKNOWNS):
        return f"{demand} alone. {_home_of_unknown(name, 'u')}"
    if count == 2 and len(given) == 1 and given[0] not in _POSITIONS:
        return (
            f"{demand}, but it lacks the position x. Write lambda {given[0]}, x: ..., even if x is "
            "not used."
        )
    return f"{demand}: lambda {wanted}: ..."


def wrong_type(name: str, value: object) -> str:
    """The message for a datum that is no number, array or function."""
    remedy = "Give a real number, an array, a function or a fem.Function."
    if isinstance(value, str | os.PathLike) and str(value).lower().endswith((".csv", ".txt")):
        remedy = _FOR_DATA
    elif isinstance(value, str):
        remedy += " Numbers have no units, and only a problem file takes formulas in quotes."
    return f"{name} is a {type(value).__name__}. {remedy}{for_film(name)}"


def for_film(name: str) -> str:
    """A further sentence for a datum of the wrong kind, if it may be meant as a film condition."""
    if _keyword(name) == "robin":
        return " robin is the whole loss as one function, such as lambda u, x: h * (u - ambient)."
    if _keyword(name) == "convection":
        return f" {vocabulary.term_in_u('convection')}"
    return ""


def misread_value(name: str, value: Expr, unknown: Sequence[Expr]) -> Iterator[str]:
    """The warning about a reaction, potential or Robin term that does not depend on `u`."""
    if name.startswith(_NONLINEAR_TERMS) and not is_zero(value) and not depends_on(value, unknown):
        is_robin = name.startswith("robin")
        example = "h * (u - ambient)" if is_robin else "k * u"
        home = "neumann" if is_robin else "source"
        yield (
            f"{name} does not depend on u. It is the whole term, not a factor on u: write "
            f"lambda u, x: {example}. A term without u belongs in {home}."
        )


def empty_function(name: str, function_name: str) -> str:
    """The warning about a `fem.Function` that holds only zeros."""
    return (
        f"{name} uses the fem.Function {function_name!r}, which is zero everywhere. It is read "
        "once, as data, and never stands for the unknown. Fill it first, or write a term in u as "
        "lambda u, x: ..."
    )


def python_equality(name: str) -> str:
    """The warning about `==` on a symbol."""
    return (
        f"{name} compares a symbol with Python's == or !=, which looks at the formula and not at "
        "its value, so the outcome is the same everywhere. Write "
        "ufl.conditional(ufl.eq(x[0], 1), ..., ...), or name the part of the boundary in a dict."
    )


_CONDITIONAL = "Write ufl.conditional(x[0] > 0, 1, 0) for a value that depends on a comparison."


def remedy_for(error: Exception, name: str, function: object) -> str:
    """Advice for a user's function that has raised this error when called with symbols."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if _is_interpolant(function) or any(map(_interpolates, frames)):
        return f"NumPy and SciPy cannot interpolate at a symbol. {_FOR_DATA}"
    given = _required_arguments(function)
    if len(given) == 1 and given[0] in _UNKNOWNS | _LIKELY_UNKNOWNS:
        return _position_taken_for_unknown(name, given[0])
    position = error.__traceback__
    while position is not None:
        steps = dis.get_instructions(position.tb_frame.f_code)
        if any(step.offset == position.tb_lasti and step.argrepr == "^" for step in steps):
            return "In Python, ^ is no power: write u**3 for u^3."
        position = position.tb_next
    if any(isinstance(value, uc.Condition) for value in frames[-1].f_locals.values()):
        return f"{_CONDITIONAL} For max, min and clip there are ufl.max_value and ufl.min_value."
    return (
        "Its arguments are symbolic: use ufl.sin, ufl.exp, ufl.ln, ufl.conditional and the like, "
        "not math, numpy or if."
    )


def _is_interpolant(function: object) -> bool:
    """Whether an object is one of SciPy's interpolants."""
    return type(function).__module__.startswith("scipy.interpolate")


def _interpolates(frame: FrameType) -> bool:
    """Whether a frame is in one of NumPy's or SciPy's functions that interpolate."""
    module = frame.f_globals.get("__name__", "")
    is_numpy = module.startswith("numpy") and frame.f_code.co_name in ("interp", "searchsorted")
    return is_numpy or module.startswith("scipy.interpolate")


def require_numbers(name: str, value: Expr) -> None:
    """Refuse a comparison in the place of a number."""

    def counts_with_a_test(node: Expr) -> bool:
        takes_tests = isinstance(
            node, uc.Conditional | uc.AndCondition | uc.OrCondition | uc.NotCondition
        )
        return not takes_tests and any(isinstance(o, uc.Condition) for o in node.ufl_operands)

    if isinstance(value, uc.Condition) or contains(value, counts_with_a_test):
        raise ProblemError(f"{name} uses a comparison as a number. {_CONDITIONAL}")
