"""The estimator's weights on a layered mesh.

A slice counts with its thickness instead of `|T|^(1/d)`, and each of its facets with its height
over that facet. All cells take credit for the reaction: its slope is added to the mass `c`.
"""

from dataclasses import dataclass

import numpy as np

from ..base.parallel import Array
from ..fem.discretisation import Discretisation

# A residual that varies only along the wall needs the weight of the layer's width, however thin the
# slices are. The estimator stays above the error while they are within this factor of that width.
_TOLERATED = 4.0
# A facet runs across the layer if the height over it is this many times the slice's thickness.
_ACROSS = 4.0
# The slope has to last for this many times the change of `u` that would absorb the residual.
_MARGIN = 3.0
# That change is found in this many rounds. A slope that still falls by half then gets no credit.
_ROUNDS = 3
# In a cell this many widths thick, no higher degree shows the tail of a layer.
_HIDING = 30.0


@dataclass(frozen=True)
class Residuals:
    """One component's share of the estimator on each cell, with the weights of ordinary cells.

    Attributes:
        a, c: The means of the diffusion and of the mass.
        larger: By facet and cell, the larger `a` of both sides.
        jumps: By facet and cell, the squared jump's integral, without a weight.
        cell, neumann, dirichlet: The terms of the residual and of the boundary conditions.
        misfit: The integral of `a (g - u)^2` over the Dirichlet facets.
    """

    a: Array
    c: Array | float
    larger: Array
    jumps: Array
    cell: Array
    neumann: Array | float
    dirichlet: Array | float
    misfit: Array | float


@dataclass(frozen=True)
class SliceParts:
    """What marking and the equilibrated check need to know of the squared indicators, by cell.

    Attributes:
        slopes: By component, the reaction's slope that has been credited.
        dirichlet: The part from the misfit of the Dirichlet values.
        across: The part from jumps at the facets that run across the layer.
        jumps: The part from the other jumps.
        doubt: What they would grow by, with weights that hold for any residual.
        reach: How far an error spreads in any direction, over the slice's thickness; at least one.
        tails: By component, the jumps that may stand for a layer's hidden tail, as a root. Times a
            dual solution's `sqrt(a) |grad z|` there, that is twice the error of its functional.
    """

    slopes: list[Array]
    dirichlet: Array
    across: Array
    jumps: Array
    doubt: Array
    reach: Array
    tails: list[Array]

    @staticmethod
    def joined(parts: list["SliceParts"], weights: Array) -> "SliceParts":
        """The parts of all components, whose squares have these weights."""
        sums = {
            name: weights @ [getattr(part, name) for part in parts]
            for name in ("dirichlet", "across", "jumps", "doubt")
        }
        return SliceParts(
            slopes=[slope for part in parts for slope in part.slopes],
            reach=np.min([part.reach for part in parts], axis=0),
            tails=[tail for part in parts for tail in part.tails],
            **sums,
        )


class SliceWeights:
    """Weighs the residuals on a layered mesh.

    Args:
        discrete: The level.
        is_linearized: Whether the equation is the linearization at `u`, as the dual one is.
    """

    def __init__(self, discrete: Discretisation, is_linearized: bool) -> None:
        assert discrete.state.layering is not None
        self._discrete = discrete
        self._is_linearized = is_linearized
        self._slices = discrete.state.layering.slices
        self._is_cut = self._slices.is_cut

    def __call__(
        self, i: int, terms: Residuals, volumes: Array, areas: Array, size_factor: float
    ) -> tuple[Array, SliceParts]:
        """One component's squared indicators, given the facets' areas by facet and cell."""
        grid = self._discrete.grid
        natural = self._discrete.setup.equation.codes_where(lambda part: part.has_given_flux(i))
        ordinary = size_factor * volumes ** (1 / grid.dimension)
        heights = np.where(self._is_cut, size_factor * grid.dimension * volumes / areas, ordinary)
        thickness = np.minimum(heights.min(axis=0), ordinary)
        is_across = heights > _ACROSS * thickness
        clearance = np.minimum(heights.max(axis=0), self._slices.clearances)
        a = terms.a
        before = _length(ordinary, a, terms.c)
        cell = terms.cell / before**2
        slope = self._slope(i, terms, cell * a / volumes, terms.jumps / areas, thickness)
        c = terms.c + slope

        # Hardy's inequality makes the distance from a Dirichlet wall a safe length.
        safe = _length(clearance, a, c) / _TOLERATED
        most = thickness / min(size_factor, 1)
        length = _length(np.clip(safe, thickness, most), a, c)
        by_facet = np.maximum(heights, length)
        on_facets = terms.jumps * _length(by_facet, terms.larger, c) / terms.larger
        on_boundary = _length((by_facet * np.isin(grid.facet_codes, natural).T).max(axis=0), a, c)
        dirichlet = np.where(self._is_cut, terms.misfit / length, terms.dirichlet)
        across = (on_facets * is_across).sum(axis=0)
        jumps = (on_facets * ~is_across).sum(axis=0)
        normal = cell * length**2 + jumps + terms.neumann * on_boundary / before

        is_hiding = thickness > _HIDING * length
        return normal + dirichlet + across, SliceParts(
            slopes=[slope],
            dirichlet=dirichlet,
            across=across,
            jumps=jumps,
            doubt=normal * np.maximum((safe / length) ** 2 - 1, 0),
            reach=np.maximum(_TOLERATED * safe * size_factor / thickness, 1),
            tails=[np.sqrt(is_hiding * jumps * length * areas.max(axis=0))],
        )

    def _slope(
        self, component: int, terms: Residuals, residuals: Array, jumps: Array, h: Array
    ) -> Array:
        """The slope that the reaction keeps while it absorbs the residuals, given as mean squares.

        A reaction that saturates is steep only near one value, and absorbs no large residual.
        """
        discrete = self._discrete
        forms = discrete.forms.layers
        slope = np.zeros(len(h))
        if not forms.has_slope:
            return slope
        floor = terms.c + terms.a / h**2
        cells = np.arange(len(h))
        slope = self._mean_slope(component, cells, 0.0, floor)
        if forms.is_affine or self._is_linearized:
            return slope
        for _ in range(_ROUNDS):
            cells = cells[slope[cells] > floor[cells]]
            c = slope + floor
            change = np.sqrt(np.maximum(residuals / c**2, jumps.max(axis=0) / (terms.a * c)))
            before = slope[cells]
            for shift in (_MARGIN * change, -_MARGIN * change):
                slope[cells] = np.fmin(
                    slope[cells], self._mean_slope(component, cells, shift, floor)
                )
            cells = cells[~(slope[cells] > before / 2)]
        slope[cells] = 0
        return slope

    def _mean_slope(
        self, component: int, cells: Array, shift: Array | float, floor: Array
    ) -> Array:
        """The slope at `u + shift` that gives cells their mean weight `1 / (floor + slope)`."""
        assembler = self._discrete.assembler
        forms = self._discrete.forms.layers
        assembler.set_parameter(forms.shift, shift)
        slopes = np.maximum(assembler.sample(forms.slopes, cells)[:, :, component], 0)
        weights = 1 / (floor[cells, None] + slopes)
        return (weights * slopes).sum(axis=1) / weights.sum(axis=1)


def _length(h: Array, a: Array, c: Array | float) -> Array:
    """`min(h, sqrt(a / c))`: how far an error spreads."""
    return h * np.sqrt(a / np.maximum(a, c * h * h))
