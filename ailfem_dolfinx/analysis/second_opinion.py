"""Checks the residual estimator against an equilibrated flux, where its weights may be too small.

That is so on cells that are stretched or whose diffusion is anisotropic, and at points where stiff
materials only touch. The flux's bound has no unknown constant, but costs about a level's time.
"""

import math

from mpi4py import MPI

import numpy as np

from ..discrete.discretisation import Discretisation
from ..discrete.distortion import HIGH_CONTRAST
from ..discrete.estimator import Estimate, Squares
from ..discrete.setup import Setup
from ..forms.bound import BoundForms
from ..parallel import reduced, total
from .equilibration import Equilibration


class SecondOpinion:
    """Follows the primal or the dual estimator through a run."""

    def __init__(self, setup: Setup, is_dual: bool) -> None:
        self._setup, self._is_dual = setup, is_dual
        self._bound = math.inf  # it still holds on finer meshes
        self._forms: BoundForms | None = None

    def __call__(self, discrete: Discretisation, estimate: Estimate) -> Squares | None:
        """What to add to the indicators, if they fall short of the bound."""
        if self._bound <= estimate.value or not self._is_in_doubt(discrete, estimate):
            return None
        if self._forms is None or discrete.setup is not self._setup:
            self._setup = discrete.setup
            self._forms = BoundForms(discrete.forms, self._is_dual, weighs_with_mu=True)
        squares = np.zeros(discrete.grid.cell_count)
        for component in range(self._setup.equation.components):
            misfits = Equilibration(discrete, self._forms, component).misfits(with_remainder=False)
            # A trace of mass stands in for the terms that hold a floating constant.
            squares += misfits.flux + misfits.oscillation + misfits.neumann
            squares += 0 if discrete.forms.floating_mass else misfits.mass
        bound = Squares.of(discrete.comm, squares)
        self._bound = math.sqrt(bound.total)
        return bound if self._bound > estimate.value else None

    def _is_in_doubt(self, discrete: Discretisation, estimate: Estimate) -> bool:
        distortion, comm = self._setup.distortion, discrete.comm
        if distortion.has_touching_materials:
            return True
        if distortion.has_varying_diffusion:
            ends = [[a.max(initial=0), -a.min(initial=np.inf)] for a in estimate.diffusion]
            if any(most > -HIGH_CONTRAST * least for most, least in reduced(comm, ends, MPI.MAX)):
                return True
        if distortion.factors is None:
            return False
        factors = self._setup.start.inherited(distortion.factors, discrete.grid)
        return total(comm, factors**2 * estimate.squares) > 2 * estimate.value**2
