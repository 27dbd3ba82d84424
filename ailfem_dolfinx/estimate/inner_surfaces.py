"""The estimator's terms on sheets and joints.

On both, the outflows of the two cells have to add up to the load. On a joint each side also has to
meet `outflow = load - h [u]`. That misfit counts with the smaller of the usual weight and `1 / h`,
so that a tight contact weighs like none.
"""

import numpy as np

from ..base import simplex
from ..base.parallel import Array
from ..fem.discretisation import Discretisation
from ..forms.estimator import EstimatorForms
from ..mesh.traces import reference_traces


class InnerSurfaces:
    """The samples on the inner parts with a prescribed flux. All are times the facet's area.

    Args:
        discrete: The level.
        forms: The estimator's forms.
        on_contact: The factor on the contact term in the estimator's equation.
    """

    def __init__(self, discrete: Discretisation, forms: EstimatorForms, on_contact: float) -> None:
        self._discrete = discrete
        self._forms = forms
        self._on_contact = on_contact
        assembler = discrete.assembler
        self._count = discrete.setup.equation.components
        self._samples = {
            index: assembler.sample_sides(kernel, assembler.sides[index])
            for index, kernel in forms.inside.items()
        }
        dimension = discrete.grid.dimension
        self._points, self._weights = simplex.quadrature(
            dimension - 1, discrete.forms.boundary_degree
        )

    def subtract_loads(self, flows: Array) -> Array:
        """Take the loads' projections off the sums of the outflows, in place.

        Returns the square of what the projections miss, by component and facet, as a jump's.
        """
        assembler = self._discrete.assembler
        facets = assembler.grid.facets
        missed = np.zeros((facets.count, self._count))
        traces = reference_traces(assembler.grid.dimension, self._forms.flux_degree)
        basis = traces.basis_values(self._points)
        project = np.linalg.solve(traces.mass, basis.T * self._weights)
        for index, samples in self._samples.items():
            sides = tuple(assembler.sides[index].T)
            loads = samples[..., : self._count]
            nodal = project @ loads
            np.subtract.at(flows.T, assembler.trace_numbers(self._forms.flux_degree)[sides], nodal)
            rests = 2 * self._weights @ (loads - basis @ nodal) ** 2
            np.add.at(missed, facets.by_cell[sides], rests)
        return facets.add_shared(missed).T

    def on_joints(self, component: int, a: Array, heights: Array, areas: Array) -> Array:
        """By facet and cell, the integral of the squared misfit, times at most one for `1 / h`."""
        discrete = self._discrete
        found = np.zeros(areas.shape)
        contact = discrete.contact
        if contact is None:
            return found
        joints = discrete.setup.equation.joints
        sides = np.concatenate([discrete.assembler.sides[index] for index in joints])
        samples = np.concatenate([self._samples[index] for index in joints])
        samples = samples[np.lexsort(sides.T[::-1])]
        function = discrete.assembler.functions[self._forms.coefficient]
        misfits = samples[..., component] - samples[..., self._count + component]
        misfits += self._on_contact * contact.inflows(discrete.nodal(function))[..., component]
        cells, facets = contact.sides.T
        area = areas[facets, cells]
        conduction = (a[cells] / heights[facets, cells] * area)[:, None]
        shares = conduction / np.maximum(conduction, contact.conductances[..., component])
        found[facets, cells] = (shares * misfits**2) @ self._weights / area
        return found
