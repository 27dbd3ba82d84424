"""Numbers that tell one problem from another.

They are weighted sums of the data at fixed places. So they depend neither on the partition nor on
how a formula is written. Checkpoints store them: never change the places, probes or weights.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from .. import tuning
from ..base import simplex
from ..base.parallel import Array, reduced
from ..base.ufl_internals import Expr
from ..fem.discretisation import Discretisation
from ..fem.setup import Setup
from ..forms.boundary import Part
from ..forms.calculus import substitute
from ..forms.equation import Equation
from ..forms.shapes import components, rows
from ..interval.evaluation import sample
from ..interval.pieces import Pieces
from ..jit.kernel import Kernel

# For each kind of data, a weighted sum of its values, and that of their sizes.
Signature = dict[str, list[float]]
Data = dict[str, list[Expr]]
# From some terms and their placeholders, to the terms at some values of these.
Probe = Callable[[list[Expr], list[Expr]], list[Expr]]

_PROBES = (0.37, -1.3, 7.1)  # values of the unknown
_GRADIENT_PROBES = (0.37, 7.1)  # and of its squared gradient
_SPREAD = np.sqrt([2.0, 3.0, 5.0, 7.0])
# Sums that agree to this share of their sizes differ only by rounding.
_ROUNDING = 1e-9


def start_signature(setup: Setup, diameter: float) -> Signature:
    """The signature of the data on the start mesh, at fixed values of the unknown."""
    equation = setup.equation
    grid = setup.start.grid
    assembler = setup.start.assembler
    dimension = equation.dimension
    constant = equation.symbols.constant
    along = ufl.dot(equation.symbols.x, _direction(equation)) / constant(diameter)
    weight = 2 + ufl.sin(23 * along)

    def probe(terms: list[Expr], symbols: list[Expr]) -> list[Expr]:
        values = _GRADIENT_PROBES if symbols[0] is equation.t else _PROBES
        probes = [[constant(v * (1 + i / 3)) for i in range(len(symbols))] for v in values]
        return [substitute(term, symbols, numbers) for numbers in probes for term in terms]

    def sampled(data: Data, cells: Array, places: Array) -> Array:
        mixed = ufl.as_vector([*map(_mixed, data.values()), 1])
        kernel = Kernel(grid.comm, weight * mixed, places[:, 1:].copy())
        return assembler.sample(kernel, cells)[..., :-1]

    in_cells = _data_in_cells(equation, probe)
    inner = np.array([np.roll(_SPREAD[: dimension + 1] ** 3, k) for k in range(dimension + 1)])
    inner /= inner.sum(axis=1, keepdims=True)
    samples = [(in_cells, sampled(in_cells, np.arange(grid.cell_count), inner))]
    facets = np.eye(dimension + 1)[simplex.facet_vertices(dimension)]
    on_facets = _SPREAD[:dimension] / _SPREAD[:dimension].sum() @ facets
    for part, sides in zip(equation.parts, assembler.sides, strict=True):
        on_part = _data_on_part(equation, part, probe)
        values = sampled(on_part, sides[:, 0], on_facets)
        samples.append((on_part, values[np.arange(len(sides)), sides[:, 1]]))
    return _summed(setup, samples)


def level_signature(discrete: Discretisation) -> Signature:
    """The signature of the data on a level's mesh, at its solution.

    It sees what the fixed probes miss: a narrow source, which that mesh resolves, and a law at the
    values that the solution takes.
    """
    setup = discrete.setup
    equation = discrete.setup.equation
    u = components(discrete.forms.u)
    per_length = equation.symbols.constant(1 / setup.start.diameter)

    def probe(terms: list[Expr], symbols: list[Expr]) -> list[Expr]:
        # Gradients lose their digits in tiny cells, so values stand in for them.
        slopes = [u[i % len(u)] * per_length * (1 + i / 3) for i in range(len(symbols))]
        if symbols[0] is equation.t:
            return [substitute(t, symbols, [k * slopes[0] ** 2]) for t in terms for k in (1, 100)]
        return [substitute(term, symbols, [*u, *slopes[len(u) :]]) for term in terms]

    def sampled(data: Data, pieces: Pieces) -> Array:
        along = ufl.dot(equation.symbols.x, _direction(equation)) * per_length
        weighted = [(2 + ufl.sin(23 * along)) * _mixed(terms) for terms in data.values()]
        nodes = [setup.varying_data.translate(term)[0] for term in weighted]
        place = _SPREAD[None, : pieces.shape[0]] / _SPREAD[: pieces.shape[0]].sum()
        chunks = [
            sample(
                setup.varying_data.program,
                nodes,
                pieces[first : first + tuning.PIECES_PER_CHUNK],
                place,
            )
            for first in range(0, len(pieces.cells), tuning.PIECES_PER_CHUNK)
        ]
        return np.concatenate([np.zeros((len(nodes), 1, 0)), *chunks], axis=2).T

    in_cells = _data_in_cells(equation, probe)
    in_cells.pop("curved cells", None)
    cells = discrete.assembler.pieces(np.arange(discrete.grid.cell_count))
    samples = [(in_cells, sampled(in_cells, cells))]
    for index, part in enumerate(equation.parts):
        on_part = _data_on_part(equation, part, probe)
        samples.append((on_part, sampled(on_part, discrete.assembler.facets_of(index))))
    return _summed(setup, samples)


def object_signature(equation: Equation) -> Signature:
    """The signature of the tables and point sources themselves, in whichever order they come."""
    tables = [table.packed for table in equation.symbols.used_tables]
    found: dict[str, list[Any]] = {"tables": tables, "point sources": equation.symbols.used_bumps}
    signature = {}
    for name, arrays in found.items():
        distinct = {np.asarray(array, float).tobytes() for array in arrays}
        # Logarithms keep large knots from hiding a change in small values.
        logarithms = [np.arcsinh(np.frombuffer(array) * 1e30) for array in distinct]
        weighted = [values * (2 + np.sin(np.arange(len(values)))) for values in logarithms]
        signature[name] = [math.fsum(f(w).sum() for w in weighted) for f in (np.positive, np.abs)]
    return signature


def differences(first: Signature, second: Signature) -> list[str]:
    """The kinds of data in which two signatures differ by more than rounding."""

    def agree(a: list[float], b: list[float]) -> bool:
        if not np.isfinite([*a, *b]).all():
            return np.array_equal(a, b, equal_nan=True)
        return abs(a[0] - b[0]) <= _ROUNDING * max(a[1], b[1])

    nothing = [0.0, 0.0]
    return [n for n in first | second if not agree(first.get(n, nothing), second.get(n, nothing))]


def _direction(equation: Equation) -> Expr:
    return ufl.as_vector(_SPREAD[: equation.dimension].tolist())


def _mixed(terms: list[Expr]) -> Expr:
    return sum((1 + i / 7) * term for i, term in enumerate(terms))


def _data_in_cells(equation: Equation, probe: Probe) -> Data:
    stated = equation.stated
    goal = equation.goal
    direction = _direction(equation)
    diffusion = [ufl.dot(a * direction, direction) for a in stated.diffusion]
    if stated.has_diffusion_of_u:
        diffusion = probe(diffusion, equation.unknown)
    data = {
        "diffusion": diffusion,
        "mass": stated.mass,
        "source": stated.source,
        "flux_source": [entry for flux in stated.flux_source for entry in rows(flux)],
        "reaction": probe(stated.reaction, equation.unknown),
        "mu": [] if stated.mu is None else probe([stated.mu], [equation.t]),
        "goal": probe([goal.stated], goal.arguments) if goal and not goal.boundary_codes else [],
    }
    if stated.capacity:
        data["capacity"] = probe(stated.capacity, equation.unknown)
        data["initial"] = [] if equation.initial is None else rows(equation.initial)
    if stated.has_convection:
        data["convection"] = [entry for beta in stated.convection for entry in rows(beta)]
    if stated.has_coupling:
        fluxes = [entry for flux in stated.coupled_flux for entry in rows(flux)]
        if stated.has_convection:
            data["convection"] = probe(data["convection"], equation.unknown)
        data["terms in grad u"] = probe([*stated.coupled_reaction, *fluxes], equation.arguments)
    if equation.pull_back.is_curved:
        data["curved cells"] = [entry for row in rows(equation.pull_back.stretch) for entry in row]
    return data


def _data_on_part(equation: Equation, part: Part, probe: Probe) -> Data:
    goal = equation.goal
    others: Data = {}
    if part.dirichlet is not None and not all(part.is_fixed):
        others["components with dirichlet values"] = [*map(float, part.is_fixed)]
    if any(part.conductors):
        names = sorted(conductor.name for conductor, _, _ in equation.conductors.values())
        others["floating"] = [0 if c is None else 1 + names.index(c.name) for c in part.conductors]
    if part.contact is not None:
        others["contact"] = part.contact
    return others | {
        "dirichlet parts": [part.dirichlet is not None],
        "dirichlet": part.dirichlet or [],
        "neumann": part.neumann,
        "robin": probe(part.robin, equation.unknown),
        "goal": probe([goal.stated], goal.arguments) if goal and part.in_goal else [],
    }


@np.errstate(all="ignore")
def _summed(setup: Setup, samples: list[tuple[Data, Array]]) -> Signature:
    """From values whose last axis is the kind of data. Those that are not finite count as zero."""
    sums: dict[str, Array] = {}
    for data, values in samples:
        columns = np.nan_to_num(values, posinf=0, neginf=0).reshape(-1, len(data)).T
        for name, column in zip(data, columns, strict=True):
            sums[name] = sums.get(name, 0) + np.array([column.sum(), np.abs(column).sum()])
    totals = reduced(setup.equation.comm, list(sums.values()))
    return dict(zip(sums, totals.tolist(), strict=True))
