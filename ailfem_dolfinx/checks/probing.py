"""The user's laws at constant values of the unknown, before there is any iterate.

That shows where a run can start, and whether `mu` is degenerate. Nothing is compiled for it.
"""

import math
from collections.abc import Iterator

import numpy as np
import ufl

from ..base.parallel import Array, anywhere, largest, reduced, warn
from ..base.ufl_internals import Expr, subexpressions
from ..fem.start_mesh import StartMesh
from ..forms.calculus import degree_in, depends_on, substitute
from ..forms.equation import Equation, size
from ..forms.shapes import rows
from ..forms.symbols import Number
from ..interval.evaluation import sample
from ..interval.pieces import Pieces
from ..interval.program import Program
from ..interval.translation import Translator

# A place in each simplex that lies on no line of symmetry, where data might have a pole.
_PLACE = np.sqrt([2.0, 3.0, 5.0, 7.0])
_POWERS_OF_TEN = 10.0 ** np.arange(-9, 10)
# Values just beside a number of the formulas are tried too, since a law may end at that number.
_BESIDE = (1.0, 1.01, 0.99, 2.0, 0.5)
_MOST_NUMBERS = 30
_BISECTIONS = 12
# The guard on a degenerate mu keeps it within these decades of one, so that squares stay finite.
_MOST_DECADES = 60


def sampled(start: StartMesh, expressions: list[Expr], part: int | None = None) -> Array:
    """A row for each expression, with a value in each start cell or on each facet of a part."""
    program = Program()
    translate = Translator(program, [])
    with np.errstate(all="ignore"):
        nodes = [node for expression in expressions for node in translate(expression)]
    places = _places(start, part)
    if len(places.cells) == 0 or not nodes:
        return np.zeros((len(nodes), 0))
    place = _PLACE[: places.shape[0]]
    return sample(program, nodes, places, place[None] / place.sum())[:, 0]


def choose_start(equation: Equation, start: StartMesh) -> None:
    """If a law fails at `u = 0`, tell the equation a constant at which all laws hold."""
    are_polynomials = all(math.isfinite(degree_in(t, equation.unknown)) for t in _laws(equation))
    if are_polynomials and not equation.stated.has_diffusion_of_u:
        return
    zero = np.clip(np.zeros(equation.components), *equation.traits.ends)
    if _net_load(equation, start, zero) is not None:
        return
    known = _mean_dirichlet_values(equation, start)
    values: Array | None = known
    if np.isnan(known).any() or _net_load(equation, start, known) is None:
        values = _balancing_constant(equation, start, known) if np.isnan(known).any() else None
    if values is None:
        values = _balancing_constant(equation, start, np.full(equation.components, np.nan))
    if values is not None:
        equation.start_at(values, moves_origin=not _terms_are_finite(equation, start, zero))


def guard_mu(equation: Equation, start: StartMesh) -> None:
    """If `mu` is zero or undefined at `t = 0`, as the p-Laplacian's is, keep `t` just above."""
    mu = equation.stated.mu
    if mu is None or not depends_on(mu, [equation.t]):
        return

    def decades(t: float) -> float:
        """How far `mu` is from one; infinite where it is not positive."""
        (values,) = sampled(start, [substitute(mu, [equation.t], [equation.symbols.constant(t)])])
        with np.errstate(all="ignore"):
            return largest(equation.comm, np.abs(np.log10(values)))

    if math.isfinite(decades(0.0)):
        return
    for exponent in (100, 60, 40, 24, 16):
        if (found := decades(10.0**-exponent)) <= _MOST_DECADES:
            equation.guard_mu(10.0**-exponent, power=found / exponent)
            return


def warn_of_default_zero(equation: Equation, start: StartMesh) -> None:
    """Warn if sides get `u = 0` by default, while a Robin term has another ambient value."""
    if not equation.traits.has_default_dirichlet or not any(equation.fixed_codes_of):
        return
    zero = [equation.zero] * equation.components
    for index, part in equation.natural_parts.items():
        loads = [
            g - equation.at(r, zero)
            for g, r in zip(part.neumann, part.robin, strict=True)
            if depends_on(r, equation.unknown)
        ]
        if loads and anywhere(equation.comm, sampled(start, loads, index) != 0):
            warn(
                equation.comm,
                "robin has an ambient value other than 0, but the sides that it does not name are "
                "held at u = 0, which is the default. Add dirichlet={} to insulate them, or "
                "dirichlet=0 if you mean that.",
                everywhere=True,
            )
            return


def _places(start: StartMesh, part: int | None) -> Pieces:
    if part is None:
        return start.assembler.pieces(np.arange(start.grid.cell_count))
    return start.assembler.facets_of(part)


def _laws(equation: Equation) -> list[Expr]:
    robin = [term for part in equation.natural_parts.values() for term in part.robin]
    return [*equation.stated.reaction, *robin, *_coupled(equation)]


def _coupled(equation: Equation) -> list[Expr]:
    """The entries of the terms that `Coefficients.has_coupling` stands for, at some gradient."""
    stated = equation.stated
    if not stated.has_coupling:
        return []
    vectors = [
        entry for vector in (*stated.coupled_flux, *stated.convection) for entry in rows(vector)
    ]
    slopes = equation.arguments[equation.components :]
    ones = [equation.symbols.constant(1.0)] * len(slopes)
    return [substitute(term, slopes, ones) for term in (*stated.coupled_reaction, *vectors)]


def _at(equation: Equation, terms: list[Expr], values: Array) -> list[Expr]:
    constants = [equation.symbols.constant(value) for value in values]
    return [equation.at(term, constants) for term in terms]


def _terms_are_finite(equation: Equation, start: StartMesh, values: Array) -> bool:
    """Whether the reaction and the Robin terms are finite at constant values of the unknown."""
    places: list[tuple[int | None, list[Expr]]] = [(None, equation.stated.reaction)]
    places += [(index, part.robin) for index, part in equation.natural_parts.items()]
    found = [sampled(start, _at(equation, terms, values), part).ravel() for part, terms in places]
    return not anywhere(equation.comm, ~np.isfinite(np.concatenate(found)))


@np.errstate(all="ignore")
def _net_load(equation: Equation, start: StartMesh, values: Array) -> float | None:
    """About the sum of all loads at a constant; None if a law does not hold there."""
    stated = equation.stated
    pull_back = equation.pull_back
    diffusions = sampled(start, _at(equation, [*map(size, stated.diffusion)], values))
    faults = float(np.sum(~((diffusions > 0) & (diffusions < np.inf))))
    faults += np.sum(~np.isfinite(sampled(start, _at(equation, _coupled(equation), values))))
    terms = zip(stated.source, stated.mass, equation.unknown, stated.reaction, strict=True)
    loads: dict[int | None, Expr] = {
        None: pull_back.density(ufl.as_ufl(sum(f - c * u - b for f, c, u, b in terms)))
    }
    for index, part in equation.natural_parts.items():
        loads[index] = pull_back.weighted(ufl.as_ufl(sum(part.neumann) - sum(part.robin)))
    net = 0.0
    for where, load in loads.items():
        (densities,) = sampled(start, _at(equation, [load], values), where)
        net += densities @ _places(start, where).measures if len(densities) else 0.0
    net, faults = reduced(equation.comm, [net, faults])
    return float(net) if math.isfinite(net) and not faults else None


def _mean_dirichlet_values(equation: Equation, start: StartMesh) -> Array:
    """Each component's mean over its Dirichlet facets; NaN if it has none."""
    parts = [(i, part) for i, part in enumerate(equation.parts) if part.dirichlet is not None]
    if not parts:
        return np.full(equation.components, np.nan)
    values = np.hstack([sampled(start, part.dirichlet or [], index) for index, part in parts])
    sides = start.assembler.sides
    counts = np.sum([np.multiply(part.is_fixed, len(sides[i])) for i, part in parts], axis=0)
    sums, counts = reduced(equation.comm, [values.sum(axis=1), counts])
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _candidates(equation: Equation) -> Iterator[float]:
    """Constants to start from: powers of ten, and the formulas' numbers, such as ambient values."""
    nodes = subexpressions(equation.all_data)
    numbers = {abs(float(n.value)) for n in nodes if isinstance(n, Number) and not n.ufl_shape}
    usable = sorted(n for n in numbers if _POWERS_OF_TEN[0] < n < _POWERS_OF_TEN[-1])
    sizes = [n * factor for n in usable[-_MOST_NUMBERS:] for factor in _BESIDE]
    low, high = equation.traits.ends
    for value in sorted({*sizes, *_POWERS_OF_TEN}):
        yield from (signed for signed in (value, -value) if low < signed < high)


def _balancing_constant(equation: Equation, start: StartMesh, known: Array) -> Array | None:
    """The constant nearest to zero at which the loads balance, or else do so best.

    It is for the components whose `known` value is NaN.
    """

    def filled(value: float) -> Array:
        return np.where(np.isnan(known), value, known)

    def net_load(value: float) -> float | None:
        return _net_load(equation, start, filled(value))

    loads: dict[float, float] = {}
    previous: dict[bool, float] = {}
    for value in _candidates(equation):
        if (load := net_load(value)) is None:
            previous.pop(value > 0, None)
            continue
        loads[value] = load
        other = previous.get(value > 0, value)
        if load * loads[other] < 0:
            for _ in range(_BISECTIONS):
                middle = (value + other) / 2
                if (found := net_load(middle)) is None:
                    break
                value, other = (middle, other) if found * load > 0 else (value, middle)
            return filled(value)
        previous[value > 0] = value
    if not loads:
        return None
    # Where the loads do not depend on u, any constant does, and one is the least arbitrary.
    best = min(loads, key=lambda v: (float(f"{abs(loads[v]):.6g}"), abs(math.log(abs(v))), -v))
    return filled(best)
