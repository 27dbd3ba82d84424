"""Whether a solution of a problem with a falling reaction is stable, and the way out if not.

A mesh can only overrate the least eigenvalue of the linearization. So a solution counts as stable
only if that eigenvalue exceeds what a finer mesh could take off it.
"""

import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..base import simplex
from ..base.errors import ConvergenceError
from ..base.parallel import Array, anywhere, largest, reduced, total
from ..base.ufl_internals import Expr
from ..fem.discretisation import Discretisation
from ..fem.varying_data import eigenvalue_range
from ..forms.shapes import components
from ..forms.weak import Operator
from ..interval.dense_rules import Rule
from ..interval.inspection import inspect
from ..solvers.linear.solver import LinearSolver
from .residual import Estimate, Squares, estimate
from .sensitivity import NEUTRAL, RelativeNorm, coupled_sensitivity, inverse_iteration, waves

# LOBPCG stops at this relative residual, but not before a hidden mode has had time to show.
_FEWEST_ITERATIONS = 6
_MOST_ITERATIONS = 200
_ACCURACY = 0.03
# The Jacobian's support is 1e-6 of the tangent's, so that is the eigenvalue of a neutral constant.
_ONLY_SUPPORT = 1e-5
# A stable equation's response to the load is positive, and an unstable one's falls below -1.
# Between these two values the mesh cannot tell.
_STILL_POSITIVE = -0.02
_SURELY_NEGATIVE = -0.5


@dataclass(frozen=True, eq=False)
class Stability:
    """What the linearization at a solution shows.

    Attributes:
        is_stable: None where it cannot be told.
        margin: The size of the Jacobian's eigenvalue nearest to zero, relative to the tangent.
        mode: With an energy, a direction in which it falls, if there is one.
        unresolved: The cells to refine, if a finer mesh may tell.
        enlarged: With terms in the gradient, indicators for the error that the equation enlarges.
    """

    is_stable: bool | None
    margin: float
    mode: Array | None = None
    unresolved: Array | None = None
    enlarged: Squares | None = None


def find_stability(discrete: Discretisation, solver: LinearSolver, primal: Estimate) -> Stability:
    """The stability of the iterate, from the linearization there."""
    equation = discrete.setup.equation
    if equation.stated.has_coupling:
        margin, enlarged = coupled_sensitivity(discrete, solver, primal)
        return Stability(None, margin, enlarged=enlarged)
    solver.assemble(discrete, Operator.JACOBIAN)
    if equation.has_energy:
        return _by_eigenvalue(discrete, solver)
    norm = RelativeNorm(solver, primal.scales)
    weights = discrete.assembler.vector(discrete.forms.volume_weights, discrete.space)
    load = discrete.without_boundary(weights)
    smooth = solver.precondition(load)[1]
    factors = norm.balancing(smooth)
    response = norm(solver.solve(factors * load, 1e-2))
    plain = norm(factors * smooth)
    if not math.isfinite(response + plain):
        raise ConvergenceError("The linearization overflows at the iterate.")
    margin = min(plain / response, 1.0) if response > 0 else 1.0
    if equation.components > 1:
        return Stability(None, min(margin, *inverse_iteration(discrete, solver, norm).sizes))
    return _by_positivity(discrete, solver, margin)


def _by_eigenvalue(discrete: Discretisation, solver: LinearSolver) -> Stability:
    value, mode, has_converged = _least_eigenpair(discrete, solver)
    margin = max(abs(value), NEUTRAL)
    if value < -NEUTRAL:
        if not discrete.setup.equation.descends:
            norm = RelativeNorm(solver, np.ones(1))
            margin = min(margin, *inverse_iteration(discrete, solver, norm).sizes)
        missed = _missed_growth(discrete)
        if total(discrete.comm, missed) < -value:
            return Stability(False, margin, mode)
        return Stability(None, margin, mode, _above_average(discrete, missed))
    if _is_neutral(discrete, value):
        return Stability(None, margin)
    hidden = _hidden_growth(discrete)
    if not anywhere(discrete.comm, hidden):
        return Stability(True, margin)
    if not has_converged:
        return Stability(None, margin)
    discrete.assembler.set_parameter(discrete.setup.stability_forms.eigenvalue, value)
    unresolved = _unresolved(discrete, mode, hidden, value)
    return Stability(True if unresolved is None else None, margin, None, unresolved)


def _by_positivity(discrete: Discretisation, solver: LinearSolver, margin: float) -> Stability:
    """A scalar equation is stable if and only if a positive load raises its solution everywhere.

    With a load of at least the rate of growth, the response plus one is a supersolution. So in an
    unstable equation it falls below -1, however narrow the unstable mode is.
    """
    comm = discrete.comm
    stated = discrete.setup.equation.stated
    if _is_neutral(discrete, margin):
        return Stability(None, margin)
    hidden = _hidden_growth(discrete)
    if not anywhere(comm, hidden) and not (stated.has_convection and stated.has_diffusion_of_u):
        return Stability(True, margin)
    load = discrete.assembler.vector(discrete.setup.stability_forms.load, discrete.space)
    response = solver.solve(discrete.without_boundary(load), 1e-4)
    least = -largest(comm, -response)
    # The response grows like one over the least eigenvalue.
    eigenvalue = 1 / (1 + largest(comm, np.abs(response)))
    unresolved = _unresolved(discrete, response, hidden, eigenvalue, solver.norm(response))
    if unresolved is not None:
        return Stability(None, margin, None, unresolved)
    if least >= _STILL_POSITIVE * min(largest(comm, response), 1.0):
        return Stability(True, margin)
    return Stability(False if least <= _SURELY_NEGATIVE else None, margin)


def _is_neutral(discrete: Discretisation, eigenvalue: float) -> bool:
    """Whether nothing but the matrices' support holds a free constant, which then cannot decay."""
    return discrete.held_constants is not None and eigenvalue < _ONLY_SUPPORT


def _unresolved(
    discrete: Discretisation, mode: Array, hidden: Array, eigenvalue: float, norm: float = 1.0
) -> Array | None:
    """The cells to refine, unless the eigenvalue exceeds its error.

    That error is about the square of the mode's own, plus what the quadrature misses and what
    modes within cells can add.
    """
    forms = discrete.setup.stability_forms
    comm = discrete.comm
    function = discrete.assembler.functions[forms.mode] = fem.Function(discrete.space)
    discrete.assign(function, mode)
    on_contact = 1 - eigenvalue * discrete.setup.equation.has_energy
    found = estimate(discrete, forms.estimator, is_linearized=True, on_contact=on_contact)
    squares = found.squares / (norm**2 or 1.0)
    squares += _missed_growth(discrete)
    error = total(comm, squares)
    if error + largest(comm, hidden) < eigenvalue:
        return None
    is_rough = _above_average(discrete, squares) & (not error < eigenvalue / 2)
    return is_rough | ~(hidden < eigenvalue / 2)


def _above_average(discrete: Discretisation, shares: Array) -> Array:
    """The cells with at least half the mean share, or with one that is not finite."""
    return ~(shares < total(discrete.comm, shares) / discrete.grid.global_cell_count / 2)


@np.errstate(all="ignore")
def _missed_growth(discrete: Discretisation) -> Array:
    """By cell, shares of how far the quadrature of the rates of growth may move an eigenvalue.

    By Sobolev's inequality, an error `e` of the rate moves it by about `|e / a|_q L^(2 - d / q)`
    at most, on a domain of the diameter `L`. Here `q` is 1 in 1D, and 3/2 otherwise.
    """
    setup = discrete.setup
    grid = discrete.grid
    equation = setup.equation
    forms = setup.stability_forms
    volumes = simplex.volumes(grid.corners())
    rule = Rule(discrete.forms.quadrature_degree, discrete.forms.degree)
    errors = np.zeros(grid.cell_count)
    for i, diffusion in enumerate(_diffusions(discrete)):
        for part in [None, *(equation.natural_parts if grid.dimension > 1 else ())]:
            rate = forms.growth_rates(part)[i]
            cells = np.arange(grid.cell_count)
            pieces = (
                discrete.assembler.pieces(cells)
                if part is None
                else discrete.assembler.facets_of(part)
            )
            if not equation.symbols.varies(rate) or len(pieces.cells) == 0:
                continue
            found = inspect(
                setup.varying_data.program, setup.varying_data.translate(rate), pieces, rule, 0
            )
            means = np.where(found.unbounded, np.inf, found.mean[0] * ~(found.high[0] <= 0))
            least_diffusion = np.maximum(
                eigenvalue_range(*discrete.ranges(diffusion, pieces))[0], 0
            )
            densities = means / least_diffusion * pieces.measures / volumes[pieces.cells]
            np.add.at(errors, pieces.cells, np.where(means == 0, 0, densities))
    q = 1 if grid.dimension == 1 else 1.5
    powers = np.fmin(errors, 1e100) ** q * volumes
    whole = total(discrete.comm, powers)
    return (
        powers
        / (whole or 1.0)
        * whole ** (1 / q)
        * setup.start.diameter ** (2 - grid.dimension / q)
    )


def _diffusions(discrete: Discretisation) -> list[Expr]:
    equation = discrete.setup.equation
    return equation.diffusion.secant(equation.point(components(discrete.forms.u)))


@np.errstate(all="ignore")
def _hidden_growth(discrete: Discretisation) -> Array:
    """By cell, how far a disturbance that the mesh cannot hold may lower an eigenvalue.

    Such a one has `|v| <= h / (pi p) |grad v|`, which gives `2 s h^2 / (pi^2 p^2 a)` for the rate
    of growth `s`. Enclosures of `s` see a pocket between the quadrature points too.
    """
    equation = discrete.setup.equation
    forms = discrete.setup.stability_forms
    lengths = simplex.diameters(discrete.grid.corners()) / discrete.forms.degree
    hidden = np.zeros(discrete.grid.cell_count)
    for i, diffusion in enumerate(_diffusions(discrete)):
        rates = discrete.ranges(forms.growth_rates(None)[i])[1][0]
        growth = np.where(rates <= 0, 0, rates * (lengths / math.pi) ** 2)
        for index in equation.natural_parts:
            facets = discrete.assembler.facets_of(index)
            rates = discrete.ranges(forms.growth_rates(index)[i], facets)[1][0]
            on_facets = np.where(
                rates <= 0, 0, rates * lengths[facets.cells] / discrete.forms.degree
            )
            np.add.at(growth, facets.cells, on_facets)
        least_diffusion = np.maximum(eigenvalue_range(*discrete.ranges(diffusion))[0], 0)
        hidden = np.maximum(hidden, np.where(growth == 0, 0, 2 * growth / least_diffusion))
    return np.nan_to_num(hidden, nan=np.inf, posinf=np.inf)


def _least_eigenpair(discrete: Discretisation, solver: LinearSolver) -> tuple[float, Array, bool]:
    """Knyazev's LOBPCG for `J w = lambda T w`; and whether it has converged."""
    vector = waves(discrete)
    if not anywhere(discrete.comm, vector):
        return 1.0, vector, True

    def with_images(direction: Array) -> Array:
        images = np.array([direction, solver.apply_jacobian(direction), solver.apply(direction)])
        return images / (math.sqrt(solver.dot(images[0], images[2])) or 1.0)

    current = with_images(vector)
    value = math.inf
    previous: list[Array] = []
    for iteration in range(_MOST_ITERATIONS):
        value = solver.dot(current[0], current[1])
        residual = current[1] - value * current[2]
        error, search = solver.precondition(residual)
        if not math.isfinite(error):
            raise ConvergenceError("The linearization overflows at the iterate.")
        is_accurate = iteration >= _FEWEST_ITERATIONS and error <= _ACCURACY * abs(value)
        if error <= NEUTRAL or is_accurate:
            return value, current[0], True
        basis = np.array([current, with_images(search), *previous])
        hessian, gram = reduced(discrete.comm, [basis[:, 0] @ basis[:, i].T for i in (1, 2)])
        sizes, axes = np.linalg.eigh(gram)
        whitening = axes[:, sizes > 1e-12] / np.sqrt(sizes[sizes > 1e-12])
        mix = whitening @ np.linalg.eigh(whitening.T @ hessian @ whitening)[1][:, 0]
        current = np.tensordot(mix, basis, 1)
        change = np.tensordot(mix[1:], basis[1:], 1)
        previous = [change / (math.sqrt(abs(solver.dot(change[0], change[2]))) or 1.0)]
    return value, current[0], False
