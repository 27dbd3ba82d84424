"""Numbers that tell one problem from another.

They are sums of the data at fixed points of the start mesh. So they depend neither on the
partition nor on how a formula is written, and stored ones stay valid: never change the points.
"""

import numpy as np
import ufl

from .. import simplex
from ..forms.calculus import Expr, substitute
from ..forms.jit import Kernel
from ..forms.shapes import rows
from ..parallel import Array, reduced
from .setup import Setup

Signature = dict[str, list[float]]
_PROBES = (0.37, -1.3, 7.1)  # values of the unknown
_SPREAD = np.sqrt([2.0, 3.0, 5.0, 7.0])


def signature(setup: Setup) -> Signature:
    """For each kind of data, a weighted sum of its values and that of their sizes."""
    equation, grid = setup.equation, setup.start.grid
    d, constant = equation.dimension, equation.symbols.constant
    assembler = setup.start.assembler
    direction = ufl.as_vector(_SPREAD[:d].tolist())
    x = ufl.dot(equation.symbols.x, direction) / constant(setup.start.diameter)
    weight = 2 + ufl.sin(23 * x)

    def probed(terms: list[Expr], symbols: list[Expr], values: tuple[float, ...]) -> list[Expr]:
        probes = [[constant(v * (1 + i / 3)) for i in range(len(symbols))] for v in values]
        return [substitute(term, symbols, probe) for probe in probes for term in terms]

    def sampled(data: dict[str, list[Expr]], cells: Array, places: Array) -> Array:
        mixed = [sum((1 + i / 7) * t for i, t in enumerate(terms)) for terms in data.values()]
        kernel = Kernel(grid.comm, weight * ufl.as_vector([*mixed, 1]), places[:, 1:].copy())
        return np.nan_to_num(assembler.sample(kernel, cells)[..., :-1], posinf=0, neginf=0)

    unknown, goal, stated = equation.unknown, equation.goal, equation.stated
    diffusion = [ufl.dot(a * direction, direction) for a in stated.diffusion]
    in_goal = probed([goal.stated], goal.arguments, _PROBES) if goal else []
    in_cells = {
        "diffusion": probed(diffusion, unknown, _PROBES)
        if stated.has_diffusion_of_u
        else diffusion,
        "mass": stated.mass,
        "source": stated.source,
        "flux_source": [entry for flux in stated.flux_source for entry in rows(flux)],
        "reaction": probed(stated.reaction, unknown, _PROBES),
        "mu": [] if stated.mu is None else probed([stated.mu], [equation.t], (0.37, 7.1)),
        "goal": [] if goal and goal.boundary_codes else in_goal,
    }
    if stated.has_convection:
        in_cells["convection"] = [entry for beta in stated.convection for entry in rows(beta)]
    if equation.body.is_curved:
        in_cells["curved cells"] = [entry for row in rows(equation.body.stretch) for entry in row]
    inner = np.array([np.roll(_SPREAD[: d + 1] ** 3, shift) for shift in range(d + 1)])
    cells = np.arange(grid.cell_count)
    samples = [(in_cells, sampled(in_cells, cells, inner / inner.sum(axis=1, keepdims=True)))]
    on_facets = _SPREAD[:d] / _SPREAD[:d].sum() @ np.eye(d + 1)[simplex.facet_vertices(d)]
    for part, sides in zip(equation.parts, assembler.sides, strict=True):
        on_part = {
            "dirichlet parts": [part.dirichlet is not None],
            "dirichlet": part.dirichlet or [],
            "neumann": part.neumann,
            "robin": probed(part.robin, unknown, _PROBES),
            "goal": in_goal if part.in_goal else [],
        }
        values = sampled(on_part, sides[:, 0], on_facets)
        samples.append((on_part, values[np.arange(len(sides)), sides[:, 1]]))

    sums: dict[str, Array] = {}
    for data, values in samples:
        for name, column in zip(data, values.reshape(-1, len(data)).T, strict=True):
            sums[name] = sums.get(name, 0) + reduced(
                grid.comm, [column.sum(), np.abs(column).sum()]
            )
    return {name: pair.tolist() for name, pair in sums.items()}


def differences(first: Signature, second: Signature) -> list[str]:
    """The kinds of data in which two signatures differ by more than rounding."""
    sums = {name: [s.get(name, [0.0, 0.0]) for s in (first, second)] for name in first | second}
    return [name for name, (a, b) in sums.items() if abs(a[0] - b[0]) > 1e-9 * max(a[1], b[1])]
