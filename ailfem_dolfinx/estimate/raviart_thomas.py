"""The Raviart-Thomas space on the reference cell, in a basis that splits off the divergence."""

import math
from functools import cache

import basix
import numpy as np

from ..base import simplex
from ..base.parallel import Array
from ..mesh.traces import reference_traces


class ReferenceFluxes:
    """The Raviart-Thomas fluxes whose divergence and normal traces have a given degree.

    The first `free` basis functions have no divergence. The divergences of the others are the
    orthonormal polynomials.

    Attributes:
        weights: The quadrature weights.
        values: The basis, by quadrature point, direction and function.
        polynomials: The orthonormal polynomials, by quadrature point and polynomial.
        mass: The mean products of the basis, by two directions and then two functions.
        moments: The outflows tested with the nodal basis of each facet, by node and function.
        on_facets: The mean products of those bases, each over its own facet.
    """

    def __init__(self, dimension: int, degree: int, quadrature_degree: int) -> None:
        points, self.weights = simplex.quadrature(dimension, quadrature_degree)
        self._element = basix.create_element(
            basix.ElementFamily.RT if dimension > 1 else basix.ElementFamily.P,
            simplex.cell_type(dimension),
            degree + 1,
            basix.LagrangeVariant.legendre,
            discontinuous=True,
        )
        self.polynomials = simplex.orthonormal_basis(degree, points)
        slopes = self._element.tabulate(1, points)[1:]
        divergence = (self.polynomials.T * self.weights) @ np.einsum("iqni->qn", slopes)
        solenoidal = np.linalg.svd(divergence)[2][len(divergence) :].T  # it has full rank
        self.free = solenoidal.shape[1]
        self._basis = np.hstack([solenoidal, np.linalg.pinv(divergence)])
        self.values = self._at(points)
        mass = np.einsum("q,qim,qjn->ijmn", self.weights, self.values, self.values, optimize=True)
        self.mass = mass.reshape(dimension**2, *mass.shape[2:])

        traces = reference_traces(dimension, degree)
        self.on_facets = np.kron(np.eye(dimension + 1), traces.mass)
        on_facet, facet_weights = simplex.quadrature(dimension - 1, 2 * degree)
        tests = traces.basis_values(on_facet).T * facet_weights
        gradients = np.vstack([-np.ones(dimension), np.eye(dimension)])
        normals = -gradients[simplex.opposite_vertices(dimension)] / math.factorial(dimension - 1)
        places = traces.in_cell(simplex.barycentric(on_facet))[..., 1:]
        self.moments = np.vstack(
            [tests @ (normal @ self._at(on)) for normal, on in zip(normals, places, strict=True)]
        )

    def _at(self, points: Array) -> Array:
        """The basis at points of the reference cell, by point, direction and function."""
        table = self._element.tabulate(0, np.ascontiguousarray(points))[0]
        return table.transpose(0, 2, 1) @ self._basis


reference_fluxes = cache(ReferenceFluxes)
