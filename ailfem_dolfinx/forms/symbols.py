"""Turns the user's coefficients into UFL expressions that belong to no mesh."""

import copy
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import ufl
import ufl.classes as uc
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..base import dolfinx_internals, simplex
from ..base.communicators import lasting
from ..base.errors import AilfemError, ProblemError
from ..base.parallel import Array, anywhere, diagonal, warn
from ..base.ufl_internals import (
    Expr,
    is_terminal,
    noting_equality_tests,
    with_operands,
    without_variables,
)
from ..jit.table_lookup import TableLookup, handle_of
from ..mesh import curved_cells
from ..mesh.labels import Labels
from ..mesh.stand_ins import STAND_INS, tied_to_mesh
from ..problem.clock import Clock
from ..problem.context import reader
from ..problem.problem import Problem, Traits
from ..problem.table import Table
from . import misreadings, point_sources
from .calculus import contains, depends_on
from .pull_back import PullBack, radial_weight
from .shapes import WrongShape, require_small

Shape = tuple[int, ...]
# One of the conversions of `Shapes`.
Convert = Callable[[Expr], Expr]
# Whole powers up to this exponent become products, which `degree_in` knows for polynomials.
_LONGEST_PRODUCT = 12
# The argument of tanh is clipped to this size. Its value is then 1 to rounding, and the cosh of
# twice the argument in UFL's derivative is still finite.
_LARGEST_TANH_ARGUMENT = 300.0
# Expressions made of these alone need none of UFL's slow passes.
_EXPANDED = (uc.Terminal, uc.Sum, uc.Product, uc.Division, uc.Power, uc.Abs, uc.MathFunction)

# The data that may take some of `(u, grad_u)` before `x`: how many, and first what is usual.
_ARGUMENT_COUNTS = {
    "reaction": (1, 2),
    "flux_source": (0, 1, 2),
    "convection": (0, 1),
    "capacity": (0, 1),
}


class Number(ufl.Constant):
    """A UFL constant with its value.

    UFL orders the terms of a sum by the text of their counts. Counts of one length keep that
    order, and with it a form's place in the cache, the same from one solve to the next.
    """

    _counts = itertools.count(10**15)

    def __init__(self, mesh: ufl.Mesh, value: Array) -> None:
        super().__init__(mesh, value.shape, next(self._counts))
        self.value = value


class Placeholder(ufl.Coefficient):
    """A scalar that stands for an argument of a nonlinear term.

    Asking for its value is an error. With a plain coefficient, UFL would recurse without end.
    """

    def evaluate(self, *_: Any) -> float:
        raise TypeError("the unknown has no numerical value")


class Symbols:
    """The abstract mesh of all forms, and the data that each level has to supply on its mesh.

    Every number becomes a constant, so that changing it compiles nothing.

    Attributes:
        tables: For each piecewise constant coefficient, its value by region label.
        functions: For each discontinuous Lagrange coefficient, the user's function.
        used_bumps: The centre and the radius of each point source.
        time: The parameter that stands for `ailfem.time`; None in a stationary run.
    """

    def __init__(self, problem: Problem, labels: Labels, nodes: Array, evolves: bool) -> None:
        domain = problem.domain
        self._traits = Traits.of(problem)
        self.dimension = domain.mesh.topology.dim
        self.mesh = ufl.Mesh(simplex.lagrange(self.dimension, 1, (self.dimension,)))
        self.x = ufl.SpatialCoordinate(self.mesh)
        self._spaces: dict[tuple[int, Shape, bool], ufl.FunctionSpace] = {}
        self.tables: dict[Expr, Array] = {}
        self.functions: dict[Expr, fem.Function] = {}
        self.labels = labels
        self.pull_back = PullBack(problem.coordinates, self.mesh, curved_cells.order_of(nodes))
        self._nodes = nodes
        self._handles: dict[Table, Expr] = {}
        self._start_mesh = domain.mesh
        self._comm = lasting(domain.mesh.comm)
        self.used_bumps: list[list[float]] = []
        self.time = self.parameter() if evolves else None

    @property
    def used_tables(self) -> list[Table]:
        """The tables that the formulas look up."""
        return list(self._handles)

    def let_go(self) -> None:
        """Forget the user's mesh and functions, which hold communicators."""
        self._start_mesh = None
        self.functions = dict.fromkeys(self.functions)

    def fork(self) -> "Symbols":
        """Symbols on the same abstract mesh, for data that are no part of the equation."""
        other = copy.copy(self)
        other.tables = {}
        other.functions = {}
        other.used_bumps = []
        other._handles = {}
        return other

    def space(self, degree: int, shape: Shape = (), continuous: bool = True) -> ufl.FunctionSpace:
        """A Lagrange space on the abstract mesh."""
        key = (degree, shape, continuous)
        if key not in self._spaces:
            self._spaces[key] = ufl.FunctionSpace(self.mesh, simplex.lagrange(self.dimension, *key))
        return self._spaces[key]

    def placeholders(self, count: int) -> list[Expr]:
        """Scalars that stand for a nonlinearity's arguments."""
        return [Placeholder(self.space(1)) for _ in range(count)]

    def constant(self, value: Any) -> Expr:
        """A UFL constant with a value. The value is not compiled in."""
        return Number(self.mesh, np.array(value, np.float64))

    def table(self, values: Array) -> Expr:
        """A coefficient with one value for each region label."""
        coefficient = ufl.Coefficient(self.space(0))
        self.tables[coefficient] = np.asarray(values, np.float64)
        return coefficient

    def parameter(self) -> Expr:
        """A coefficient for a number that each level sets for itself."""
        return ufl.Coefficient(self.space(0))

    def look_up(self, table: Table, argument: Expr) -> Expr:
        """The expression for a table's value at a UFL argument."""
        if table not in self._handles:
            self._handles[table] = self.constant(handle_of(table))
        return TableLookup(self._handles[table], argument)

    def bump(self, point: tuple[float, ...], radius: float | None, x: Expr) -> Expr:
        """A smooth bump around a point, whose integral over the body is one."""
        comm = self._comm
        nodes = self._nodes
        centre = point_sources.placed(comm, nodes, point)
        radius = radius or point_sources.DEFAULT_RADIUS * diagonal(comm, nodes)

        self.used_bumps.append([*centre, radius])

        def weight(places: Array) -> Array:
            found = radial_weight(self._traits.coordinates, places[..., 0])
            return np.ones(places.shape[:-1]) if found is None else found

        return point_sources.shape(x, centre, radius) / point_sources.integral(
            comm, nodes, centre, radius, weight
        )

    def varies(self, expression: Expr, jumps: bool = True) -> bool:
        """Whether data in the expression vary within cells; `jumps` counts tests on them too."""

        def leaf(node: Expr) -> bool:
            sampled = isinstance(node, uc.Coefficient) and node in self.functions
            return isinstance(node, uc.SpatialCoordinate) or bool(
                sampled and node.ufl_element().embedded_superdegree
            )

        nodes = [ufl.as_ufl(expression)]
        seen = set()
        while nodes:
            node = nodes.pop()
            if leaf(node):
                return True
            if id(node) not in seen and (jumps or not isinstance(node, uc.Condition)):
                seen.add(id(node))
                nodes += node.ufl_operands
        return False

    def is_piecewise(self, expression: Expr) -> bool:
        """Whether the expression holds data that differ from cell to cell."""
        kinds = uc.Coefficient | uc.SpatialCoordinate
        return contains(expression, lambda n: isinstance(n, kinds) and n is not self.time)

    def by_region(
        self,
        name: str,
        value: Any,
        convert: Convert,
        arguments: Sequence[Expr] = (),
        default: float | None = 0.0,
    ) -> Expr:
        """A coefficient as an expression, where a dict gives a value for each region.

        Regions that the dict leaves out get `default`, or are an error if that is None. The other
        arguments are as in `expression`.
        """
        if not isinstance(value, Mapping):
            return self.expression(name, value, convert, arguments)
        keys = list(value)
        regions = self.labels.regions
        entry = regions.assign(name, keys)
        missing = [label for label in self.labels.regions_in_use if entry[label] < 0]
        if missing and default is None:
            where = ", ".join(regions.describe(label) for label in missing)
            raise ProblemError(f"{name} has no value on {where}. Give one for every region.")
        values = [*value.values(), default or 0.0]
        are_numbers = all(isinstance(v, Real) and math.isfinite(v) for v in values)
        if are_numbers and arguments and any(values):
            for doubt in self._misread_value(name, ufl.as_ufl(1), ()):
                warn(self._comm, doubt, everywhere=True)
        if are_numbers:
            return _converted(name, self.table(np.array(values, float)[entry]), convert)
        pieces = [self.expression(f"{name}[{k!r}]", value[k], convert, arguments) for k in keys]
        if missing:
            pieces.append(ufl.as_ufl(default) if default else ufl.zero(pieces[0].ufl_shape))
        if len({piece.ufl_shape for piece in pieces}) > 1:  # scalar and matrix diffusion
            identity = ufl.Identity(self.dimension)
            rank = max(len(piece.ufl_shape) for piece in pieces)
            pieces = [p if len(p.ufl_shape) == rank else ufl.outer(p, identity) for p in pieces]
        selector = self.table(entry)
        result = pieces[-1]
        for index, piece in enumerate(pieces[:-1]):
            result = ufl.conditional(ufl.eq(selector, index), piece, result)
        return result

    def expression(
        self,
        name: str,
        value: Any,
        convert: Convert,
        arguments: Sequence[Expr] = (),
        left_out: list[int] | None = None,
    ) -> Expr:
        """A number, array, `fem.Function` or function of `(*arguments, x)` as an expression.

        `convert` checks the shape and brings it to the form that the caller wants. With `left_out`,
        entries may be None. They count as zero, and their places are added to that list.
        """
        doubts: list[str] = []
        function = None
        try:
            if callable(value) and not isinstance(value, uc.Expr):
                function = value
                given = arguments[: _taken(name, function, len(arguments))]
                _require_arity(name, function, len(given) + 1)
                with noting_equality_tests() as compared, self._reading():
                    value = _as_tensor(name, _filled(function(*given, self.x), left_out))
                doubts += misreadings.misread_arguments(name, function, value)
                if compared:
                    doubts.append(misreadings.python_equality(name))
            value = _as_tensor(name, _filled(value, left_out))
            misreadings.require_numbers(name, value)
            lifted = self._lift(name, value, arguments)
            if contains(lifted, lambda node: not isinstance(node, _EXPANDED)):
                lifted = without_variables(expand_derivatives(lifted))
            result = self.pull_back.mapped(lifted)
        except AilfemError:
            raise
        except Exception as error:
            raise ProblemError(
                f"{name} could not be turned into an expression ({type(error).__name__}: "
                f"{str(error)[:200]}). {misreadings.remedy_for(error, name, function)}"
            ) from error
        leaves = _leaves(arguments)
        if contains(result, lambda n: isinstance(n, uc.Grad) and depends_on(n, leaves)):
            raise ProblemError(
                f"{name} must not differentiate the unknown. Use only its value. For terms in its "
                "gradient, give reaction or flux_source as a function of (u, grad_u, x)."
            )
        converted = _converted(name, result, convert)
        doubts += self._empty_functions(name, value) or self._misread_value(name, result, leaves)
        if doubts:
            warn(self._comm, doubts[0], everywhere=True)
        return converted

    def _misread_value(self, name: str, value: Expr, unknown: Sequence[Expr]) -> list[str]:
        """Warnings about a nonlinear term without `u`. With `u_range`, a reaction may be such."""
        is_zero_order = name.startswith("reaction") and self._traits.has_range
        return [] if is_zero_order else list(misreadings.misread_value(name, value, unknown))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Let tables and point sources find these symbols while a user's function runs."""
        token = reader.set(self)
        try:
            yield
        finally:
            reader.reset(token)

    def _empty_functions(self, name: str, value: Expr) -> list[str]:
        """Warnings about each `fem.Function` in a value that is zero everywhere.

        As boundary values or as the exact solution, such a function is usual and gets none.
        """
        if isinstance(value, fem.Function) and name.startswith(("dirichlet", "neumann", "exact")):
            return []
        functions = [
            f for f in ufl.algorithms.extract_coefficients(value) if isinstance(f, fem.Function)
        ]
        empty = [f for f in functions if not anywhere(self._comm, f.x.array)]
        return [misreadings.empty_function(name, function.name) for function in empty]

    def _lift(self, name: str, expression: Expr, arguments: Sequence[Expr]) -> Expr:
        """Replace numbers by constants, functions by placeholders and powers by products."""
        known: dict[int, Expr] = {id(leaf): leaf for leaf in _leaves(arguments)}

        def lift(node: Expr) -> Expr:
            if isinstance(node, uc.ScalarValue):
                return self._number(name, node)
            if id(node) not in known:
                known[id(node)] = rebuild(node)
            return known[id(node)]

        def rebuild(node: Expr) -> Expr:
            if is_terminal(node):
                return self._terminal(name, node)
            if isinstance(node, uc.Power) and isinstance(node.ufl_operands[1], uc.RealValue):
                base = lift(node.ufl_operands[0])
                exponent = float(node.ufl_operands[1])
                if exponent.is_integer() and abs(exponent) <= _LONGEST_PRODUCT:
                    product = math.prod([base] * int(abs(exponent)))
                    return product if exponent > 0 else 1 / product
                if exponent == 0.5:
                    return ufl.sqrt(base)
            if isinstance(node, uc.Tanh):  # far out, UFL's derivative is infinity over infinity
                argument = lift(node.ufl_operands[0])
                end = self.constant(_LARGEST_TANH_ARGUMENT)
                return ufl.tanh(ufl.min_value(ufl.max_value(argument, -end), end))
            if isinstance(node, uc.BesselFunction):
                return type(node)(node.ufl_operands[0], lift(node.ufl_operands[1]))
            return with_operands(node, *map(lift, node.ufl_operands))

        return lift(expression)

    def _is_start_mesh(self, mesh: Any) -> bool:
        """Whether a mesh is the user's; after `let_go`, whether it has the same cells."""
        if self._start_mesh is not None:
            unwrapped = dolfinx_internals.unwrapped
            return unwrapped(mesh) is unwrapped(self._start_mesh)
        vertices = np.s_[:, : self.dimension + 1]
        is_same = np.array_equal(curved_cells.nodes_of(mesh)[vertices], self._nodes[vertices])
        return not anywhere(self._comm, not is_same)

    def _number(self, name: str, literal: Expr) -> Expr:
        """A literal number as a constant, after checking that it is real and finite."""
        if not isinstance(literal, uc.RealValue) or not math.isfinite(float(literal)):
            raise ProblemError(f"{name} holds the number {literal}. Use finite real numbers.")
        return self.constant(float(literal))

    def _terminal(self, name: str, node: Expr) -> Expr:
        """A leaf of the user's expression as a symbol on the abstract mesh."""
        if isinstance(node, Number):
            return node
        if isinstance(node, Clock):
            if self.time is None:
                raise ProblemError(
                    f"{name} depends on ailfem.time, but solve finds a steady state. Use "
                    "ailfem.evolve, or in a problem file a [time] table; or put a number for the "
                    "time."
                )
            return self.time
        if isinstance(node, fem.Constant):
            return self.constant(node.value.copy())
        if isinstance(node, uc.SpatialCoordinate):
            return self.x
        if isinstance(node, fem.Function):
            if not self._is_start_mesh(node.function_space.mesh):
                if self._start_mesh is not None and self._start_mesh in STAND_INS:
                    raise tied_to_mesh(f"the fem.Function in {name}")
                raise ProblemError(
                    f"{name} lives on another mesh. Create the Domain first, and define the "
                    "function on domain.mesh."
                )
            for coefficient, function in self.functions.items():
                if function is node:
                    return coefficient
            degree = node.ufl_element().embedded_superdegree
            coefficient = ufl.Coefficient(self.space(degree, node.ufl_shape, continuous=False))
            self.functions[coefficient] = node
            return coefficient
        if isinstance(node, uc.GeometricQuantity | uc.FormArgument | uc.Constant):
            raise ProblemError(
                f"{name} uses {type(node).__name__}, which does not carry over to a refined mesh. "
                "Build it from x, numbers and fem.Functions."
            )
        return node


def _leaves(arguments: Sequence[Expr]) -> list[Expr]:
    """The placeholders that the arguments of a nonlinear term are made of."""
    return [leaf for a in arguments for leaf in ufl.algorithms.extract_coefficients(a)]


def _taken(name: str, function: Callable[..., Any], offered: int) -> int:
    """How many of the offered arguments a datum's function takes before `x`.

    The fewest that it accepts count, so that a default such as `lambda x, k=2` stays one.
    """
    keyword = name.partition("[")[0]
    if keyword == "diffusion":
        return 0 if _accepts(function, 1) else 1
    choices = _ARGUMENT_COUNTS.get(keyword, (offered,))
    if misreadings.begins_with_position(function, choices[0]):
        return choices[0]
    return next((count for count in choices if _accepts(function, count + 1)), choices[0])


def _accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether a function can be called with `count` positional arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in without a signature
        pass
    return True


def _require_arity(name: str, function: Callable[..., Any], count: int) -> None:
    """Refuse a function that does not take `count` arguments, and say which it should take."""
    if isinstance(function, Table):
        argument = "t, x: k(t)" if name.startswith("mu") else "u, x: k(u), or lambda x: k(x[0])"
        raise ProblemError(f"{name} is a table k without its argument. Write lambda {argument}.")
    if not _accepts(function, count):
        raise ProblemError(misreadings.wrong_arguments(name, function, count))


def _filled(value: Any, left_out: list[int] | None) -> Any:
    """A list with zero in the place of None, if `left_out` is there to note those places."""
    if left_out is None or not isinstance(value, list | tuple):
        return value
    left_out += [i for i, entry in enumerate(value) if entry is None]
    return [0 if entry is None else entry for entry in value]


def _as_tensor(name: str, value: Any) -> Expr:
    """A number, an array or nested lists as a UFL expression."""
    require_small(name, value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        entries = [_as_tensor(name, entry) for entry in value]
        if len({entry.ufl_shape for entry in entries}) != 1:
            raise ProblemError(f"{name} is ragged or empty. Give all its rows the same length.")
        return ufl.as_tensor(entries)
    if not isinstance(value, Real | uc.Expr):
        raise ProblemError(misreadings.wrong_type(name, value))
    return ufl.as_ufl(value)


def _converted(name: str, expression: Expr, convert: Convert) -> Expr:
    """An expression in the shape that `convert` gives, or an error that names the coefficient."""
    try:
        return convert(expression)
    except WrongShape as error:
        found = f"has shape {expression.ufl_shape}" if expression.ufl_shape else "is a scalar"
        hint = misreadings.for_film(name)
        raise ProblemError(f"{name} {found}, but it must be {error}.{hint}") from None
