"""The best flux in each cell, for given multipliers on its facets.

Arrays have the cells as their last axis, so that small dense algebra runs over whole rows.
"""

import math

import numpy as np

from ..base import simplex
from ..base.parallel import Array
from .raviart_thomas import ReferenceFluxes

# The local problems lose the square of a cell's stretch in digits. So the minimisation takes no
# cell for more stretched than this.
_MOST_STRETCH = 5e5
# From this stretch on, a cell gives this share of its norm to its facets. Any share is valid.
_LEAST_STRETCH = 30
_FACET_SHARE = 0.2


class CellFluxes:
    """Minimises `|A^-1/2 (tau - sigma)|^2 + |c^-1/2 (div tau + P r)|^2 - 2 <lambda, tau.n>`.

    Here `sigma` is the discrete flux, `r` the load, `P` the projection onto polynomials, and
    `lambda` the multipliers. Where `c` vanishes, the second term is a constraint. The minimisation
    uses each cell's mean `A`; any flux gives a valid bound, and `misfits` uses the true `A`.

    A stretched cell with a mass may also leave a jump of the flux on its facets, since a trace
    inequality bounds `kappa mean(v^2)` there by a share of `|||v|||^2`. Otherwise a jump at the
    short end of a slice would have to be carried along all its length.

    Args:
        reference: The flux space.
        fields: Samples of `BoundForms.fields`.
        weights: Samples of `BoundForms.weights`.
        jacobians: Those of the cells, by direction, reference direction and cell.
        has_mass: Whether `c` may be positive.
    """

    def __init__(
        self,
        reference: ReferenceFluxes,
        fields: Array,
        weights: Array,
        jacobians: Array,
        has_mass: bool,
    ) -> None:
        self._reference = reference
        fields = np.ascontiguousarray(fields.transpose(1, 2, 0))
        weights = np.ascontiguousarray(weights.transpose(1, 2, 0))
        jacobians = np.ascontiguousarray(jacobians)
        self._flux = fields[:, :-1]
        self._load = fields[:, -1]
        dimension = self._flux.shape[1]
        free = reference.free
        self._jacobians = jacobians
        self._metric = weights[:, :-2].reshape(len(weights), dimension, dimension, -1)
        self._mass = weights[:, -2].min(axis=0)
        self._poincare = weights[:, -1].max(axis=0)
        self._share_with_facets(jacobians)
        # The coefficients of a flux with the divergence `-P r`.
        self._balancing = -(reference.polynomials.T * reference.weights) @ self._load

        # The unknowns correct the balancing flux. Those with divergence are scaled by sqrt(c).
        count = reference.values.shape[2] if has_mass else free
        self._count = count
        self._scales = np.ones((count, 1))
        tame = _less_stretched(jacobians)
        metric = np.einsum(
            "kic,kjc->ijc", tame, np.einsum("klc,ljc->kjc", self._metric.mean(0), tame)
        )
        self._matrix = np.tensordot(
            reference.mass[:, :count, :count], metric.reshape(dimension**2, -1), (0, 0)
        )
        if has_mass:
            self._scales = np.where(np.arange(count)[:, None] < free, 1, np.sqrt(self._mass))
            self._matrix *= self._scales * self._scales[:, None]
            self._matrix[np.arange(free, count), np.arange(free, count)] += 1
        self._misfit = self._flux - np.tensordot(reference.values[..., free:], self._balancing, 1)
        tests = reference.weights[:, None, None] * reference.values[..., :count]
        weighted = np.einsum("ijc,qjc->qic", metric, self._misfit)
        self._rhs = self._scales * np.tensordot(tests, weighted, ((0, 1), (0, 1)))

    def _share_with_facets(self, jacobians: Array) -> None:
        """Move a share of the stretched cells' norms into their `kappa`."""
        dimension = len(jacobians)
        shares = _FACET_SHARE * (_stretches(jacobians) > _LEAST_STRETCH) * (self._mass > 0)
        self._kappa = None
        if not shares.any():
            return
        traces = 1 + math.pi / dimension * np.sqrt(self._poincare * self._mass)
        self._kappa = (
            shares * self._mass / (dimension + 1) / math.factorial(dimension) ** 2 / traces
        )
        self._metric = self._metric / (1 - shares)
        self._mass *= 1 - shares
        # Where the minimisation underrates the way along a cell, it underrates the jump as much.
        corners = np.pad(jacobians.T, [(0, 0), (1, 0), (0, 0)])
        slopes = np.square(simplex.barycentric_gradients(corners)).sum(axis=1)
        by_facet = np.maximum(slopes.max(axis=0) / slopes / _MOST_STRETCH**2, 1)
        per_facet = len(self._reference.moments) // (dimension + 1)
        self._ease = by_facet[simplex.opposite_vertices(dimension)].repeat(per_facet, axis=0)

    def condensed(self) -> tuple[Array, Array]:
        """The outflows' moments as `matrix @ multipliers + vector`, with the cells first.

        Each matrix is given by its lower triangle.
        """
        moments = self._reference.moments
        free = self._reference.free
        coupling = self._scales[:, None] * moments.T[: self._count, :, None]
        whitened = _eliminate(self._matrix, coupling, self._rhs[:, None])[:, self._count :]
        rows = [
            np.einsum("kc,kbc->bc", whitened[:, a], whitened[:, : a + 1])
            for a in range(len(moments))
        ]
        vector = np.einsum("kac,kc->ac", whitened[:, :-1], whitened[:, -1])
        matrices = np.concatenate(rows)
        if self._kappa is not None:
            first, second = np.tril_indices(len(moments))
            matrices += (
                self._reference.on_facets[first, second, None] * self._kappa * self._ease[first]
            )
        return matrices.T, (vector + moments[:, free:] @ self._balancing).T

    def misfits(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """The squares, by cell, of the flux's misfit, the mass's and the load's oscillation."""
        reference = self._reference
        count = self._count
        rhs = self._rhs + self._scales * (reference.moments[:, :count].T @ multipliers.T)
        factor = _eliminate(self._matrix, rhs[:, None])
        solution = factor[:, -1]
        for row in reversed(range(count)):  # back substitution
            solution[row] /= factor[row, row]
            solution[:row] -= factor[:row, row] * solution[row]
        misfit = self._misfit - np.tensordot(
            reference.values[..., :count], self._scales * solution, 1
        )
        misfit = np.einsum("ijc,qjc->qic", self._jacobians, misfit)
        metric = np.broadcast_to(self._metric, (len(misfit), *self._metric.shape[1:]))
        flux = reference.weights @ np.einsum(
            "qic,qic->qc", misfit, np.einsum("qijc,qjc->qic", metric, misfit)
        )
        unprojected = (
            reference.weights @ (self._load + reference.polynomials @ self._balancing) ** 2
        )
        oscillation = unprojected * self._poincare / np.maximum(1, self._poincare * self._mass)
        mass = np.square(solution[reference.free :]).sum(axis=0)
        if self._kappa is not None:
            jumps = multipliers.T * self._ease
            mass += self._kappa * (reference.on_facets @ jumps * jumps).sum(axis=0)
        return np.abs(flux), mass, oscillation


def _stretches(jacobians: Array) -> Array:
    """By cell, about the volume of the cube over its longest edge, over its own."""
    sizes = np.abs(jacobians).max(axis=(0, 1))
    return sizes ** len(jacobians) / np.abs(simplex.determinant(list(jacobians)))


def _less_stretched(jacobians: Array) -> Array:
    """The Jacobians, each with its singular values cut off at `_MOST_STRETCH` times its least."""
    thin = np.flatnonzero(_stretches(jacobians) > _MOST_STRETCH)
    if len(thin) == 0:
        return jacobians
    left, values, right = np.linalg.svd(jacobians[..., thin].transpose(2, 0, 1))
    values = np.minimum(values, _MOST_STRETCH * values[:, -1:])
    tame = jacobians.copy()
    tame[..., thin] = (left * values[:, None] @ right).transpose(1, 2, 0)
    return tame


def _eliminate(matrix: Array, *columns: Array) -> Array:
    """`L^-1 [matrix, columns]` for Cholesky's `L`, valid from the diagonal rightwards.

    For matrices this small, that is several times faster than a LAPACK call for each.
    """
    cells = matrix.shape[2]
    rows = np.concatenate(
        [np.broadcast_to(a, (*a.shape[:2], cells)) for a in (matrix, *columns)], 1
    )
    for i in range(len(rows)):
        rows[i, i:] -= np.einsum("kc,kmc->mc", rows[:i, i], rows[:i, i:])
        rows[i, i:] /= np.sqrt(rows[i, i])
    return rows
