"""Checks the residual estimator against an equilibrated flux, where its weights may be too small.

That is so on cells that are stretched or whose diffusion is anisotropic, and at points where stiff
materials only touch. The flux's bound has no unknown constant, but costs a level's time or more.
"""

import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ..base.errors import ConvergenceError
from ..base.notices import waiting
from ..base.parallel import reduced, total
from ..checks.distortion import HIGH_CONTRAST
from ..fem.discretisation import Discretisation
from ..fem.setup import Setup
from ..forms.bound import BoundForms
from .equilibration import Equilibration
from .residual import Estimate, Squares

# The fall of the energy is trusted to lower a measured bound by at most this factor. A judgement.
_MOST_LOWERING = 3
# A coarse level may overflow, so the run ends only after this many bounds that are not finite.
_MOST_FAILURES = 3
# The bound is computed once the cells' distortion may raise `eta^2` by this factor. A judgement.
_TOLERATED_DISTORTION = 2


@dataclass(frozen=True)
class _CachedBound:
    """A bound on the error that is kept for finer meshes.

    Attributes:
        value: The bound for the present level.
        measured: The bound on the level where the flux was equilibrated.
        norm: The solution's norm on that level.
    """

    value: float
    measured: float
    norm: float


class EquilibratedCheck:
    """The equilibrated check of the primal or the dual estimator, over the levels of a run.

    Args:
        checks_cell_shapes: Whether stretched cells alone start the check.

    Attributes:
        has_failed: Whether the last level needed the bound, and it was not finite.
    """

    def __init__(self, setup: Setup, is_dual: bool, checks_cell_shapes: bool = True) -> None:
        self._checks_cell_shapes = checks_cell_shapes
        self._setup = setup
        self._is_dual = is_dual
        self._cached: _CachedBound | None = None
        self._forms: BoundForms | None = None
        self._failures = 0
        self.has_failed = False

    def __call__(
        self, discrete: Discretisation, estimate: Estimate, has_unbounded_cells: bool
    ) -> Estimate:
        """The estimate, with larger indicators if they fall short of the bound."""
        more = self._shortfall(discrete, estimate, has_unbounded_cells)
        if more is not None and (parts := estimate.on_slices) is not None:
            # What the weights of slices miss varies along the wall.
            estimate = replace(
                estimate, on_slices=replace(parts, across=parts.across + more.by_cell)
            )
        return estimate.plus(more)

    def _shortfall(
        self, discrete: Discretisation, estimate: Estimate, has_unbounded_cells: bool
    ) -> Squares | None:
        """What to add to the indicators, if they fall short of the bound."""
        self.has_failed = False
        # The bound is for the sampled data, so it is kept only while the quadrature misses nothing.
        may_cache = estimate.added is None and not has_unbounded_cells
        may_cache &= estimate.on_slices is None  # a layered mesh does not hold the last solution
        may_cache &= bool((estimate.weights == 1).all())  # other weights change between levels
        self._cached = self._updated_cache(discrete, estimate) if may_cache else None
        if self._cached is not None and self._cached.value <= estimate.value:
            return None
        if not self._may_underestimate(discrete, estimate):
            return None
        indicators, bound = self._equilibrate(discrete, estimate)
        if not math.isfinite(indicators.total):
            self._fail()
            return None
        if may_cache:
            self._cached = _CachedBound(value=bound, measured=bound, norm=estimate.whole_norm)
        return indicators if math.sqrt(indicators.total) > estimate.value else None

    @waiting("Checking the estimator on stretched cells")
    def _equilibrate(self, discrete: Discretisation, estimate: Estimate) -> tuple[Squares, float]:
        """The equilibrated flux's indicators, and its bound on the residual's dual norm."""
        if self._forms is None or discrete.setup is not self._setup:
            self._setup = discrete.setup
            self._forms = BoundForms(discrete.forms, self._is_dual, weighs_with_mu=True)
        squares = np.zeros(discrete.grid.cell_count)
        combined = 0.0
        for component in range(self._setup.equation.components):
            slopes = None if estimate.on_slices is None else estimate.on_slices.slopes[component]
            equilibration = Equilibration(discrete, self._forms, component, slopes=slopes)
            misfits = equilibration.misfits(with_algebraic_error=False)
            misfits = replace(misfits, stand_in=0 * misfits.stand_in)
            weight = estimate.weights[component]
            squares += weight * (
                misfits.flux + misfits.mass + misfits.oscillation + misfits.neumann
            )
            combined += weight * misfits.combined.sum()
        sum_of_squares, squared_bound = reduced(discrete.comm, [squares.sum(), combined]).tolist()
        return Squares(squares, sum_of_squares), math.sqrt(squared_bound)

    def _fail(self) -> None:
        """Count a bound that is not finite, and end the run if that happens repeatedly."""
        self.has_failed = True
        self._cached = None
        self._failures += 1
        if self._failures >= _MOST_FAILURES:
            raise ConvergenceError(
                "The cells are stretched or the diffusion is anisotropic, and the bound that has "
                "to confirm the estimator there is not finite. Look for a diffusion that "
                "vanishes or overflows."
            )

    def _updated_cache(self, discrete: Discretisation, estimate: Estimate) -> _CachedBound | None:
        """The last level's bound for this level, or None if it no longer holds.

        With a convex energy, `|||exact - u|||^2 <= 2 (E(u) - min E) <= bound^2`. So the squared
        bound falls by twice what the energy has lost since.
        """
        cached = self._cached
        equation = self._setup.equation
        if cached is None or not abs(estimate.whole_norm - cached.norm) <= cached.measured:
            return None
        if self._is_dual:
            return cached
        if not discrete.keeps_boundary_values():
            return None
        is_convex = equation.has_energy and equation.is_monotone and equation.range is None
        if not is_convex or equation.stated.mu is not None or discrete.forms.floating_mass:
            return cached
        left = cached.value**2 + 2 * discrete.energy_change_on_grid()
        if not 0 <= left < math.inf:
            return None
        return replace(cached, value=max(math.sqrt(left), cached.measured / _MOST_LOWERING))

    def _may_underestimate(self, discrete: Discretisation, estimate: Estimate) -> bool:
        """Whether distorted cells or a high contrast may make the residual estimator too small."""
        distortion = self._setup.distortion
        comm = discrete.comm
        if distortion.has_touching_materials:
            return True
        if distortion.has_varying_diffusion:
            ends = [[a.max(initial=0), -a.min(initial=np.inf)] for a in estimate.diffusion]
            if any(most > -HIGH_CONTRAST * least for most, least in reduced(comm, ends, MPI.MAX)):
                return True
        is_anisotropic = any(a.ufl_shape for a in self._setup.equation.stated.diffusion)
        is_distorted = distortion.factors is not None or estimate.on_slices is not None
        if not (is_distorted and (self._checks_cell_shapes or is_anisotropic)):
            return False
        squares = estimate.squares
        if estimate.on_slices is not None:
            squares = squares + estimate.on_slices.doubt
        if distortion.factors is not None:
            squares = squares * self._setup.start.inherited(distortion.factors, discrete.grid) ** 2
        return not total(comm, squares) <= _TOLERATED_DISTORTION * estimate.value**2
