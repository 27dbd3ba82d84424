"""The true error, integrated in NumPy on pieces that follow the exact solution's features.

It shares no code with the package: gradients come from Basix and from complex steps.
"""

from typing import NamedTuple

import basix
import numpy as np

from .cases import NUMERIC
from .exact_values import conducted, radial_weight, sampled

CHUNK = 4000


class Errors(NamedTuple):
    """How far a solution is from the exact one.

    Attributes:
        energy: `|||exact - u|||`, in the user's units.
        norm: That of the exact solution without its offset.
        pointwise_error: The error of the mean, beside the largest value.
        worst_share: The largest error of a field, over that field's own norm.
    """

    energy: float
    norm: float
    pointwise_error: float
    worst_share: float


def pieces(corners, detail):
    """Bisect the cells until they are as small as `detail` asks. Yields cells and their parts."""
    count = corners.shape[1]
    first, second = np.triu_indices(count, 1)
    cells = np.arange(len(corners))
    parts = corners
    while len(cells):
        lengths = np.linalg.norm(parts[:, first] - parts[:, second], axis=2)
        # Longer than what its centre asks for, a piece may hold a feature.
        fine = lengths.max(axis=1) <= detail(parts.mean(axis=1)) * (3 if count == 4 else 1)
        done = np.flatnonzero(fine)
        for start in range(0, len(done), CHUNK):
            yield cells[done[start : start + CHUNK]], parts[done[start : start + CHUNK]]
        cells = cells[~fine]
        parts = parts[~fine]
        longest = lengths[~fine].argmax(axis=1)
        each = np.arange(len(cells))
        middle = (parts[each, first[longest]] + parts[each, second[longest]]) / 2
        halves = parts.copy(), parts.copy()
        halves[0][each, first[longest]] = halves[1][each, second[longest]] = middle
        cells = np.tile(cells, 2)
        parts = np.concatenate(halves)


def tabulated(element, places):
    """The basis and its derivatives, at reference points that are given by cell."""
    d = places.shape[-1]
    return element.tabulate(1, places.reshape(-1, d))[..., 0].reshape(d + 1, *places.shape[:2], -1)


def samples(case, units, u):
    """Yields quadrature points and weights, and by field the values and gradients of `u` there."""
    space = u.function_space
    d = case.dimension
    mesh = space.mesh
    element = space.element.basix_element
    owned = mesh.topology.index_map(d).size_local
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], :d] / units.length
    corners = nodes[:, : d + 1]
    by_node = u.x.array.reshape(-1, len(case.fields)) - units.value * case.offset
    nodal = by_node[space.dofmap.list[:owned]] / units.value
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
    rule, weights = basix.make_quadrature(
        element.cell_type, 2 * element.degree + 4, rule=basix.QuadratureType.gauss_jacobi
    )
    for cells, parts in pieces(corners, case.detail):
        edges = parts[:, 1:] - parts[:, :1]
        points = parts[:, :1] + rule @ edges
        measure = np.abs(np.linalg.det(edges))[:, None] * weights
        places = (points - corners[cells, :1]) @ inverses[cells]
        table = tabulated(element, places)
        values = np.einsum("kcqn,cnf->fkcq", table, nodal[cells] - nodal[cells, :1])
        slopes = np.einsum("cik,fkcq->ficq", inverses[cells], values[:, 1:])
        if case.bulge:
            mapped = np.einsum("kcqn,cni->cqki", tabulated(geometry, places), nodes[cells])
            points = mapped[:, :, 0]
            bending = inverses[cells, None] @ mapped[:, :, 1:]
            measure = measure * np.abs(np.linalg.det(bending))
            slopes = np.einsum("cqik,fkcq->ficq", np.linalg.inv(bending), slopes)
        x = points.transpose(2, 0, 1)
        first = nodal[cells, 0].T[..., None]
        yield x, measure * radial_weight(case, x), values[:, 0] + first, slopes


@np.errstate(all="ignore")
def errors(case, units, u):
    """The `Errors` of a computed solution."""
    comm = u.function_space.mesh.comm
    squares = np.zeros((2, len(case.fields)))
    gaps = np.zeros(len(case.fields))
    volume = peak = 0.0
    for x, measure, values, slopes in samples(case, units, u):
        exact, gradients = sampled(case, x)
        mass = case.mass(x, NUMERIC) if case.mass else 0
        for i, (v, g) in enumerate([(exact - values, gradients - slopes), (exact, gradients)]):
            density = (conducted(case, x, exact, g) * g).sum(axis=1) + mass * v**2
            squares[i] += np.sum(measure * density, axis=(1, 2))
        gaps += np.sum(measure * (exact - values), axis=(1, 2))
        volume += measure.sum()
        peak = max(peak, np.abs(exact).max())
    squares = comm.allreduce(squares)
    energy, norm = units.energy(case.dimension + case.turns) * np.sqrt(squares.sum(axis=1))
    pointwise_error = (
        np.abs(comm.allreduce(gaps)).max() / comm.allreduce(volume) / max(comm.allgather(peak))
    )
    worst_share = np.sqrt(squares[0] / squares[1]).max()
    return Errors(*map(float, (energy, norm, pointwise_error, worst_share)))
