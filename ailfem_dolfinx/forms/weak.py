"""All forms of the adaptive loop for one problem and degree. Each compiles when first needed.

`Forms` keeps the kernels. The formulas are in `galerkin` (quadrature and residuals), `matrices`,
`support`, `primal_estimator`, `dual_problem`, `dual_estimator` and `diagnosis`.
"""

from functools import cached_property

import ufl

from ..base.ufl_internals import Expr
from ..jit.kernel import Form, Kernel
from ..jit.modules import side_by_side
from . import diagnosis, dual_problem, matrices
from .dual_estimator import dual_estimator
from .equation import Equation, Residual
from .estimator import EstimatorForms
from .functionals import FunctionalForms
from .galerkin import Galerkin
from .layers import LayerForms
from .measures import joined
from .primal_estimator import primal_estimator
from .sampled_operator import SampledOperator
from .shapes import components
from .support import TRACE_OF_MASS, Support
from .terms.term import Operator
from .wall_flux import WallFlux

__all__ = ["TRACE_OF_MASS", "Forms", "Operator", "Support"]


class Forms:
    """The kernels, in the coefficients `u`, `start`, `step` and `z` that each level supplies.

    Args:
        equation: The problem.
        degree: The degree of the Lagrange space.
        support: What pieces without Dirichlet values need, if there are any.
        weighs_degree: Whether the estimator takes cells for `degree / 2` times smaller. Its ratio
            to the error is then about the same at all degrees.

    Attributes:
        u, z: The coefficients for the solution and for the dual solution.
        u_as_data: `u` once more, for terms in which a narrow range of its values may hide.
        floating_mass: The mass per diffusion that makes the energy product definite, or zero.

    The other attributes are explained in `Galerkin`.
    """

    def __init__(
        self,
        equation: Equation,
        degree: int,
        support: Support | None = None,
        weighs_degree: bool = False,
    ) -> None:
        self.equation = equation
        self.degree = degree
        self.support = support
        self.weighs_degree = weighs_degree
        self.floating_mass = support.per_diffusion if support and support.floats else 0.0
        self._size_factor = 2 / degree if weighs_degree else 1.0

        galerkin = Galerkin(equation, degree)
        self._galerkin = galerkin
        self.shape = galerkin.shape
        self.measures = galerkin.measures
        self.u = galerkin.solution
        self.z = galerkin.dual_solution
        self.start = galerkin.start
        self.step = galerkin.step
        self.u_as_data = ufl.Coefficient(galerkin.space)
        self.v = galerkin.v
        self.diffusion = galerkin.diffusion
        self.rough_flux = galerkin.rough_flux
        self.quadrature_degree = galerkin.quadrature_degree
        self.boundary_degree = galerkin.boundary_degree
        self.goal_degree = galerkin.goal_degree

        self._operators: dict[Operator, Kernel] = {}
        self._sampled: dict[Operator, SampledOperator | None] = {}
        self._conductances: dict[int, dict[int, Kernel]] = {}
        self._net_loads: dict[int | None, tuple[Kernel, dict[object, int]]] = {}

    @property
    def primal(self) -> Residual:
        """The residual of `u`."""
        return self._galerkin.primal

    @property
    def dual(self) -> Residual:
        """The residual of `z` in the dual problem, linearized at `u`."""
        return self._galerkin.dual

    @property
    def wall_flux(self) -> WallFlux | None:
        """The split of a goal that holds the gradient on the boundary; None for other goals."""
        return self._galerkin.wall_flux

    def compile(self, form: Form) -> Kernel:
        """A form's kernel."""
        return self._galerkin.compile(form)

    def compile_ahead(self, *, estimator: bool, tangent: bool) -> None:
        """Compile the residual and other kernels that a level is sure to need, side by side."""
        with side_by_side(self.equation.comm):
            if estimator:  # the compiler takes longest over it
                _ = self.estimator
            _ = self.residual
            if tangent:
                self.sampled_operator(Operator.TANGENT)

    def linear_form(self, residual: Residual) -> Kernel:
        """Any functional `(load, v) - (flux, grad v) + (boundary_load, v)` as a linear form."""
        return self.compile(self._galerkin.tested(residual, self.quadrature_degree))

    @cached_property
    def residual(self) -> Kernel:
        """The residual of `u` as a linear form, stabilised along the flow."""
        galerkin = self._galerkin
        weak = galerkin.tested(self.primal, galerkin.flux_degree)
        return self.compile(joined([weak, galerkin.along_streamlines(self.primal, 1)]))

    @cached_property
    def energy_change(self) -> Kernel:
        """`E(start + step) - E(start)`, by the quadrature of the residual."""
        galerkin = self._galerkin
        densities = self.equation.energy_change(components(self.start), components(self.step))
        form = galerkin.integrated(*densities, galerkin.flux_degree, self.quadrature_degree)
        return self.compile(form)

    @cached_property
    def boundary_values(self) -> dict[int, Kernel]:
        """By boundary part, its Dirichlet values at all nodes of a cell, unless they are zero."""
        nodes = self._galerkin.reference_nodes
        return {
            index: Kernel(self.equation.comm, ufl.as_vector(part.dirichlet), nodes)
            for index, part in enumerate(self.equation.parts)
            if part.has_boundary_values
        }

    def conductances(self, degree: int) -> dict[int, Kernel]:
        """By joint, `h` times the area at the facets' quadrature points of a degree."""
        if degree not in self._conductances:
            equation = self.equation
            loads = equation.contact_loads([1] * equation.components)
            self._conductances[degree] = {
                index: self._galerkin.on_sides(load, degree) for index, load in loads.items()
            }
        return self._conductances[degree]

    @cached_property
    def volume_weights(self) -> Kernel:
        """The integral over the body of each basis function."""
        density = self.equation.pull_back.density(sum(self.v))
        return self.compile(self.measures.cells(density, self.quadrature_degree))

    @cached_property
    def functionals(self) -> FunctionalForms:
        """The forms of means, fluxes and integrals."""
        return FunctionalForms(self._galerkin)

    @cached_property
    def layers(self) -> LayerForms:
        """The coefficients that give layers their widths."""
        return LayerForms(self._galerkin)

    @cached_property
    def error(self) -> Kernel:
        """The squared error `|||exact - u|||^2` in the energy norm."""
        solution = self.equation.stated.exact
        assert solution is not None
        error = [exact - u for exact, u in zip(solution, self._galerkin.u, strict=True)]
        density = sum(self.equation.norm_densities(error, self.diffusion))
        return self.compile(self.measures.cells(density, 2 * self.degree + 6))

    def operator(self, kind: Operator) -> Kernel:
        """An operator at `u`, as a bilinear form."""
        if kind not in self._operators:
            form = matrices.bilinear_form(self._galerkin, self.support, kind)
            self._operators[kind] = self.compile(form)
        return self._operators[kind]

    def sampled_operator(self, kind: Operator) -> SampledOperator | None:
        """A symmetric operator by its coefficients, if it has small tables."""
        if kind not in self._sampled:
            self._sampled[kind] = matrices.sampled_form(self._galerkin, self.support, kind)
        return self._sampled[kind]

    @cached_property
    def estimator(self) -> EstimatorForms:
        """The estimator of `u`, with its energy, its norm and the check of the signs."""
        return primal_estimator(self._galerkin, self._size_factor)

    def estimator_of(self, residual: Residual, function: list[Expr], rough: bool) -> EstimatorForms:
        """The estimator of any function with this residual. It is not compiled yet."""
        return EstimatorForms(self._galerkin, residual, function, rough, self._size_factor)

    @cached_property
    def goal(self) -> Kernel:
        """`G(u)`. A wall flux gets its correction, all but the residual tested with `z`."""
        return self.compile(dual_problem.goal_form(self._galerkin))

    @cached_property
    def dual_residual(self) -> Kernel:
        """The residual of `z` as a linear form."""
        return self.compile(dual_problem.residual_form(self._galerkin))

    @cached_property
    def dual_boundary_values(self) -> Kernel:
        """The Dirichlet values of `z` for a wall flux: at all nodes of a cell, for each facet."""
        return dual_problem.boundary_values(self._galerkin)

    @cached_property
    def dual_estimator(self) -> EstimatorForms:
        """The estimator of `z`, with its norm and the errors that enter the goal at first order."""
        return dual_estimator(self._galerkin, self._size_factor)

    @cached_property
    def diagnosis(self) -> tuple[Kernel, list[object]]:
        """Integrals that are positive where the input is at fault, and the message for each."""
        integrals = diagnosis.fault_integrals(self._galerkin)
        return integrals.compile(), list(integrals.columns)

    def net_loads(self, degree: int | None = None) -> tuple[Kernel, dict[object, int]]:
        """By cell, the residual tested with one; `diagnosis.net_loads` names the columns.

        The quadrature is the residual's, unless a `degree` is given.
        """
        if degree not in self._net_loads:
            self._net_loads[degree] = diagnosis.net_loads(self._galerkin, degree)
        return self._net_loads[degree]
