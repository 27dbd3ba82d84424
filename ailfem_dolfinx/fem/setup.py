"""What stays the same from level to level. `checks.preparation` builds it from a problem."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

from ..base.parallel import Array
from ..base.ufl_internals import Expr
from ..forms.equation import Equation
from ..forms.stability import StabilityForms
from ..forms.weak import Forms
from .assembler import Assembler
from .null_space import FreePieces
from .start_mesh import StartMesh
from .varying_data import VaryingData


@dataclass(frozen=True, eq=False)
class Distortion:
    """Where on the start mesh the residual estimator, and multigrid, cannot be relied on.

    Attributes:
        factors: By start cell, how far its indicators may be too small; None if nowhere.
        has_touching_materials: Whether stiff regions meet in a point or along an edge only.
        has_varying_diffusion: Whether they might within cells.
        defeats_multigrid: Whether Gauss-Seidel will be too weak a smoother.
    """

    factors: Array | None = None
    has_touching_materials: bool = False
    has_varying_diffusion: bool = False
    defeats_multigrid: bool = False


class RangeCheck(Protocol):
    """Raises a `ProblemError` once the iterates have spanned a pole or a falling stretch."""

    def cover(self, assembler: Assembler, u: Expr, before: Array | None) -> None:
        """Extend the checked range by the function `u`, whose array was `before` a step ago."""

    def cover_gradients(self, assembler: Assembler, squares: Array | None) -> None:
        """Check that the flux of `mu` rises, up to each cell's mean squared gradient."""


@dataclass
class SolverHistory:
    """What the linear solver has learnt on earlier levels.

    Attributes:
        multigrid_failed: Whether conjugate gradients with multigrid have failed on the tangent.
        flow_dominates: Whether GMRES with that multigrid has failed on the Jacobian.
        options_fail_on_jacobian: Whether the solver of `petsc_options` has failed on it.
        rounding_may_pin: Whether the contrast is too high for static condensation.
        harmless_margin: With terms in the gradient, the margin to a fold, once that is wide.
    """

    multigrid_failed: bool = False
    flow_dominates: bool = False
    options_fail_on_jacobian: bool = False
    rounding_may_pin: bool = False
    harmless_margin: float | None = None


@dataclass
class Peaks:
    """The most that each component has had in a run.

    Attributes:
        weigh_errors: Whether the estimator uses the scales too, and not only the iteration.
        sizes: The largest absolute value of any iterate, or of `caused`.
        caused: The size that the terms in other components would give it, if they did not cancel.
        norms: The largest norm of any level's solution.
    """

    weigh_errors: bool = True
    sizes: Array | float = 0.0
    caused: Array | float = 0.0
    norms: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Setup:
    """A checked problem with its forms in one degree. It holds nothing of the user's.

    Attributes:
        free_pieces: The connected pieces without Dirichlet values, if there are any.
        peaks: What holds each component of a system to its own scale; None if they share one.
    """

    equation: Equation
    start: StartMesh
    forms: Forms
    free_pieces: FreePieces | None
    distortion: Distortion
    range_check: RangeCheck
    peaks: Peaks | None = None
    solver_history: SolverHistory = field(default_factory=SolverHistory)

    def with_degree(self, degree: int) -> "Setup":
        """The setup of this problem for Lagrange elements of another degree."""
        if degree == self.forms.degree:
            return self
        forms = Forms(self.equation, degree, self.forms.support, self.forms.weighs_degree)
        return replace(self, forms=forms)

    @cached_property
    def varying_data(self) -> VaryingData:
        """The data that vary within cells."""
        return VaryingData(self.forms)

    @cached_property
    def stability_forms(self) -> StabilityForms:
        """The forms that tell whether a solution is stable."""
        return StabilityForms(self.forms, self.start.diameter)
