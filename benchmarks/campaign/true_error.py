"""The true error, integrated in NumPy on pieces that follow the exact solution's features.

It shares no code with the package: gradients come from Basix and from complex steps.
"""

import math

import basix
import numpy as np

from .cases import NUMERIC

CHUNK = 4000


def pieces(corners, detail):
    """Bisect the cells until they are as small as `detail` asks. Yields cells and their parts."""
    count = corners.shape[1]
    first, second = np.triu_indices(count, 1)
    cells, parts = np.arange(len(corners)), corners
    while len(cells):
        lengths = np.linalg.norm(parts[:, first] - parts[:, second], axis=2)
        # Longer than what its centre asks for, a piece may hold a feature.
        fine = lengths.max(axis=1) <= detail(parts.mean(axis=1)) * (3 if count == 4 else 1)
        done = np.flatnonzero(fine)
        for start in range(0, len(done), CHUNK):
            yield cells[done[start : start + CHUNK]], parts[done[start : start + CHUNK]]
        cells, parts, longest = cells[~fine], parts[~fine], lengths[~fine].argmax(axis=1)
        each = np.arange(len(cells))
        middle = (parts[each, first[longest]] + parts[each, second[longest]]) / 2
        halves = parts.copy(), parts.copy()
        halves[0][each, first[longest]] = halves[1][each, second[longest]] = middle
        cells, parts = np.tile(cells, 2), np.concatenate(halves)


@np.errstate(all="ignore")
def errors(case, units, u):
    """`|||exact - u|||` in the user's units, and the error of the mean beside the largest value."""
    space, d = u.function_space, case.dimension
    mesh, element = space.mesh, space.element.basix_element
    owned = mesh.topology.index_map(d).size_local
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], :d] / units.length
    nodal = u.x.array[space.dofmap.list[:owned]] / units.value
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    rule, weights = basix.make_quadrature(
        element.cell_type, 2 * element.degree + 4, rule=basix.QuadratureType.gauss_jacobi
    )
    sums, peak = np.zeros(3), 0.0
    for cells, parts in pieces(corners, case.detail):
        edges = parts[:, 1:] - parts[:, :1]
        points = parts[:, :1] + rule @ edges
        measure = np.abs(np.linalg.det(edges))[:, None] * weights
        places = (points - corners[cells, :1]) @ inverses[cells]
        table = element.tabulate(1, places.reshape(-1, d))[..., 0].reshape(
            d + 1, *measure.shape, -1
        )
        values = np.einsum("kcqn,cn->kcq", table, nodal[cells] - nodal[cells, :1])
        slopes = np.einsum("cik,kcq->icq", inverses[cells], values[1:])
        x = points.transpose(2, 0, 1)
        measure = measure * [1, 2 * math.pi * x[0], 4 * math.pi * x[0] ** 2][case.turns]
        stepped = [case.exact(x + 1e-40j * axis[:, None, None], NUMERIC) for axis in np.eye(d)]
        exact = stepped[0].real
        gap, slope_gap = exact - values[0] - nodal[cells, :1], np.imag(stepped) * 1e40 - slopes
        a = case.coefficient("diffusion", x, NUMERIC)
        if isinstance(case.diffusion, np.ndarray):
            density = np.einsum("icq,ij,jcq->cq", slope_gap, a, slope_gap)
        else:
            density = a * np.square(slope_gap).sum(axis=0)
        density = density * case.conductivity(exact, NUMERIC)
        density += case.mass(x, NUMERIC) * gap**2 if case.mass else 0
        sums += [np.sum(measure * f) for f in (density, gap, 1)]
        peak = max(peak, np.abs(exact).max())
    energy, gap, volume = mesh.comm.allreduce(sums)
    return units.energy(d + case.turns) * math.sqrt(energy), abs(gap) / volume / max(
        mesh.comm.allgather(peak)
    )
