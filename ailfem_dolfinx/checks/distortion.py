"""Where on the start mesh the residual estimator, and multigrid, cannot be relied on."""

import numpy as np
import ufl

from .. import tuning
from ..base import simplex
from ..base.parallel import Array, anywhere, total
from ..base.ufl_internals import Expr
from ..fem.assembler import Assembler
from ..fem.setup import Distortion
from ..fem.start_mesh import StartMesh
from ..forms.equation import Equation
from ..jit.kernel import Kernel
from ..mesh.grid import Grid
from ..mesh.nodes import Nodes

# A diffusion that varies by this factor may make the estimator too small. A judgement.
HIGH_CONTRAST = 100
# The estimator stays above the error while a cell's diameter, measured in the metric of `A^-1`,
# is at most this many times what its weight assumes. Well-shaped cells have a third of that.
_TOLERATED = {2: 6.0, 3: 9.0}
# The factor of a cell whose distortion is unknown: large enough to start the equilibrated check.
_UNKNOWN = 2
# An eigenvalue of `A` counts as at least this share of their mean; less is lost in rounding.
_LEAST_EIGENVALUE = 1e-16


@np.errstate(all="ignore")  # a diffusion of the wrong sign gets its error later
def find_distortion(equation: Equation, start: StartMesh, assembler: Assembler) -> Distortion:
    """The distortion of the start cells, from their shapes and the diffusion.

    A cell's factor is its longest edge in the metric of `(A / mean eigenvalue)^-1`, divided by
    `h = |T|^(1/d)` and by the tolerated ratio. It is at least 1.
    """
    grid = start.grid
    dimension = equation.dimension
    symbols = equation.symbols
    if dimension == 1:
        return Distortion()
    corners = grid.corners()
    first, second = simplex.edge_vertices(dimension).T
    edges = corners[:, first] - corners[:, second]
    h = simplex.volumes(corners) ** (1 / dimension)
    factors = np.ones(grid.cell_count)
    touch = False
    diffusions = equation.typical_diffusion()
    for i, diffusion in enumerate(diffusions):
        squared_lengths = np.square(edges).sum(axis=2)
        if diffusion.ufl_shape or symbols.is_piecewise(diffusion):
            a = _at_centres(equation, assembler, diffusion)
            sizes = np.trace(a, axis1=1, axis2=2) / dimension if diffusion.ufl_shape else a
            touch |= _stiff_parts_touch(grid, sizes, equation.held_codes(i))
            if diffusion.ufl_shape:
                values, axes = np.linalg.eigh(np.nan_to_num(a / sizes[:, None, None]))
                values = np.maximum(values, _LEAST_EIGENVALUE)
                squared_lengths = (np.square(edges @ axes) / values[:, None]).sum(axis=2)
        ratios = np.sqrt(squared_lengths.max(axis=1)) / h / _TOLERATED[dimension]
        factors = np.maximum(factors, np.nan_to_num(ratios, nan=_UNKNOWN))
    varies = any(symbols.varies(a) for a in diffusions) or equation.stated.has_diffusion_of_u
    if any(symbols.varies(a) and a.ufl_shape for a in diffusions):
        factors = np.maximum(factors, _UNKNOWN)  # the centres say little
    too_distorted = total(grid.comm, factors > tuning.DISTORTION_BEYOND_MULTIGRID)
    return Distortion(
        factors=start.stored(factors) if anywhere(grid.comm, factors > 1) else None,
        has_touching_materials=touch,
        has_varying_diffusion=varies,
        defeats_multigrid=too_distorted / grid.global_cell_count > tuning.SHARE_FOR_DIRECT_SOLVER,
    )


def _at_centres(equation: Equation, assembler: Assembler, diffusion: Expr) -> Array:
    """The values of a diffusion at the cells' centres."""
    centre = simplex.quadrature(equation.dimension, 0)[0]
    kernel = Kernel(equation.comm, ufl.as_tensor([diffusion]), centre)
    return assembler.sample(kernel, np.arange(assembler.grid.cell_count))[:, 0, 0]


def _stiff_parts_touch(grid: Grid, diffusion: Array, fixed_codes: list[int]) -> bool:
    """Whether the stiff cells around some vertex fall into parts without a common facet.

    Euler's characteristic counts the parts: stiff cells, minus the facets between two of them, plus
    the inner edges that only stiff cells surround. Dirichlet facets act like one more stiff part.
    Each decade of the diffusion from `HIGH_CONTRAST` times the least is tried as "stiff".
    """
    dimension = grid.dimension
    vertices = grid.vertices.by_cell

    def around_vertices(values: Array, at: Array = vertices) -> Array:
        return grid.vertices.sum_at(at, values)[:, 0]

    def all_stiff(stiff: Array, entities: Nodes) -> tuple[Array, Array]:
        """By cell and entity: the number of cells around it, and whether they are all stiff."""
        counts = entities.sum_at(entities.by_cell, 1, stiff[:, None])
        cells, stiff_cells = counts[entities.by_cell].transpose(2, 0, 1)
        return cells, cells == stiff_cells

    decades = np.floor(np.log10(np.clip(np.nan_to_num(diffusion), 1e-300, 1e300)))
    levels = sorted(set().union(*grid.comm.allgather(set(decades.tolist()))))
    on_facet = simplex.facet_vertices(dimension)
    fixed = np.isin(grid.facet_codes, fixed_codes)
    is_fixed = around_vertices(fixed[..., None], vertices[:, on_facet]) > 0
    stiff_levels = [level for level in levels if level >= levels[0] + np.log10(HIGH_CONTRAST)]
    for level in stiff_levels:
        stiff = decades >= level
        cells, inner = all_stiff(stiff, grid.facets)
        parts = around_vertices(stiff[:, None])
        parts -= around_vertices((inner * (cells - 1) / 2)[..., None], vertices[:, on_facet])
        if dimension == 3:
            edges = grid.edges.by_cell
            around, inner = all_stiff(stiff, grid.edges)
            outer = grid.edges.sum_at(edges[:, simplex.facet_edges()], (cells == 1)[..., None])
            inner &= outer[edges, 0] == 0
            parts += around_vertices(
                (inner / around)[..., None], vertices[:, simplex.edge_vertices(3)]
            )
        held = around_vertices((fixed & stiff[:, None])[..., None], vertices[:, on_facet]) > 0
        if anywhere(grid.comm, parts + (is_fixed & ~held) > 1.5):  # two or more, but for rounding
            return True
    return False
