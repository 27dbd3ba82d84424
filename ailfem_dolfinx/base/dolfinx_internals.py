"""All that the package uses of `dolfinx.cpp`, which upstream may change without notice."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from dolfinx import cpp, fem, graph
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from .parallel import Array

# By kind of integral, each subdomain's number with its cells or facets.
Domains = dict[Any, list[tuple[int, Array]]]


def unwrapped(wrapper: Any) -> Any:
    """The C++ object behind one of DOLFINx's Python classes."""
    return wrapper._cpp_object


def constant(value: Array) -> Any:
    """A DOLFINx constant that belongs to no mesh."""
    return cpp.fem.Constant_float64(value)


def form(
    address: int,
    spaces: Sequence[fem.FunctionSpace],
    functions: Sequence[fem.Function],
    constants: Sequence[Any],
    domains: Domains,
    mesh: Mesh,
) -> fem.Form:
    """The compiled form at an address, bound to a mesh and to its functions and constants."""
    return fem.Form(
        cpp.fem.create_form_float64(
            address,
            [*map(unwrapped, spaces)],
            {f"w{i}": unwrapped(function) for i, function in enumerate(functions)},
            {f"c{i}": value for i, value in enumerate(constants)},
            domains,
            [],
            unwrapped(mesh),
        )
    )


def tabulate(
    values: Array,
    address: int,
    functions: Sequence[fem.Function],
    constants: Sequence[Any],
    mesh: Mesh,
    cells: Array,
) -> None:
    """Fill an array with a compiled expression's values on some cells."""
    expression = cpp.fem.create_expression_float64(
        address, [*map(unwrapped, functions)], constants, [], None
    )
    packed = cpp.fem.pack_coefficients(expression, unwrapped(mesh), cells)
    cpp.fem.tabulate_expression(
        values, expression, cpp.fem.pack_constants(expression), packed, unwrapped(mesh), cells
    )


@cache
def _built(cell_type: Any, element: Any) -> Any:
    """DOLFINx's C++ element for a Basix element, built once."""
    return unwrapped(fem.finiteelement(cell_type, element, np.float64))


def space(mesh: Mesh, element: Any) -> fem.FunctionSpace:
    """A function space, like `fem.functionspace`, but without building the element anew."""
    built = _built(mesh.topology.cell_type, element)
    dofmap = cpp.fem.create_dofmap(mesh.comm, unwrapped(mesh.topology), built)
    return fem.FunctionSpace(
        mesh, element, cpp.fem.FunctionSpace_float64(unwrapped(mesh), built, dofmap)
    )


def local_space(mesh: Mesh, element: Any, nodes: Array, count: int) -> fem.FunctionSpace:
    """A discontinuous space with `count` nodes on this rank. `nodes` lists each cell's."""
    return numbered_space(mesh, element, nodes, IndexMap(mesh.comm, count))


def numbered_space(mesh: Mesh, element: Any, nodes: Array, index_map: Any) -> fem.FunctionSpace:
    """A space whose cells have these nodes of an index map."""
    built = _built(mesh.topology.cell_type, element)
    layout = cpp.fem.create_element_dof_layout(built, [])
    size = element.block_size
    cells = unwrapped(graph.adjacencylist(nodes))
    dofmap = cpp.fem.DofMap(layout, index_map, size, cells, size)
    return fem.FunctionSpace(
        mesh, element, cpp.fem.FunctionSpace_float64(unwrapped(mesh), built, dofmap)
    )


def moved(function: fem.Function, mesh: Mesh) -> fem.Function:
    """A function on another mesh of the same topology. It shares the original's vector."""
    old = function.function_space
    space = cpp.fem.FunctionSpace_float64(*map(unwrapped, (mesh, old.element, old.dofmap)))
    return fem.Function(fem.FunctionSpace(mesh, old.ufl_element(), space), function.x)
