"""The flux through a part of the boundary."""

import numpy as np
import ufl

from ..discrete.assembler import Assembler
from ..discrete.discretisation import Discretisation
from ..forms.measures import joined, pairing
from ..parallel import Array, add_shared, reduced


def boundary_flux(level: Discretisation, codes: list[int]) -> Array | float:
    """The flux of an exact discrete solution through the facets with these codes.

    Where the flux is prescribed it is the data's integral. At Dirichlet nodes it is what the
    equation leaves over, which converges twice as fast as the gradient does. Nodes that two
    Dirichlet parts share give each its own gradient's flux, and a share of the rest.
    """
    forms, equation, dofmap = level.forms, level.model.equation, level.space.dofmap
    outflow = [ufl.dot(flux, forms.measures.normal) for flux in forms.primal.flux]
    terms = [
        forms.measures.part(
            pairing(forms.primal.boundary_load.get(index, outflow), forms.v),
            index,
            forms.boundary_degree,
        )
        for index in range(len(equation.parts))
    ]
    form = joined(terms)

    def by_node(chosen: list[int]) -> Array:
        if form.empty():
            return np.zeros((dofmap.index_map.size_local, dofmap.bs))
        parts = [tuple(set(part.codes) & set(chosen)) for part in equation.parts]
        assembler = Assembler(level.grid, level.assembler.functions, parts)
        return assembler.vector(forms.compile(form), level.space).reshape(-1, dofmap.bs)

    def sides_at_nodes(chosen: list[int]) -> Array:
        nodes = level.grid.side_nodes(dofmap, level.grid.sides(chosen))[1]
        counts = np.bincount(nodes.ravel(), minlength=len(level.fixed_nodes)).astype(float)
        return add_shared(dofmap.index_map, counts)[: dofmap.index_map.size_local, None]

    fixed = equation.fixed_codes
    residual = level.assembler.vector(forms.residual, level.space).reshape(-1, dofmap.bs)
    share = sides_at_nodes([c for c in codes if c in fixed]) / np.maximum(sides_at_nodes(fixed), 1)
    flux = reduced(level.comm, (by_node(codes) - share * (residual + by_node(fixed))).sum(axis=0))
    return flux if forms.shape else float(flux[0])
