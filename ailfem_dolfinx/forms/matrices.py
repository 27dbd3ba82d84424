"""The bilinear forms that a step solves with: as forms, or as samples of their coefficients."""

import ufl

from ..base import simplex
from ..base.ufl_internals import Expr
from ..jit.kernel import Form, Kernel
from .calculus import depends_on, is_zero, substitute
from .equation import size
from .galerkin import Galerkin
from .measures import joined, pairing
from .sampled_operator import SampledOperator, has_table, reference_directions
from .shapes import components, rows
from .support import Support, added_mass
from .terms.term import Operator, Point


def bilinear_form(galerkin: Galerkin, support: Support | None, kind: Operator) -> Form:
    """An operator at `u`: minus the residual's change in the direction of the trial function."""
    equation = galerkin.equation
    v = galerkin.v
    w = components(ufl.TrialFunction(galerkin.space))
    if kind is Operator.MASS:
        inertia = [size(a) * wi for a, wi in zip(galerkin.diffusion, w, strict=True)]
        return galerkin.measures.cells(pairing(inertia, v), galerkin.quadrature_degree)
    change = equation.linearized(kind, galerkin.u, equation.point(w))
    flux_degree = galerkin.flux_degree
    if kind.is_whole and (equation.stated.has_convection or equation.stated.has_coupling):
        flux_degree = galerkin.quadrature_degree
    load_degree = galerkin.matrix_degree
    if kind.is_whole and not equation.is_monotone:
        load_degree = galerkin.quadrature_degree
    if kind is Operator.ROUGH_JACOBIAN:
        flux_degree = load_degree = 2 * galerkin.degree - (galerkin.degree > 1)
    supported = [c * wi for c, wi in zip(added_mass(galerkin, support, kind), w, strict=True)]
    form = galerkin.integrated(
        pairing(change.flux, [ufl.grad(vi) for vi in v]),
        pairing(supported, v) - pairing(change.load, v),
        {part: -pairing(load, v) for part, load in change.boundary_load.items()},
        flux_degree=flux_degree,
        load_degree=load_degree,
    )
    if not kind.is_whole:
        return form
    sign = 1 if kind is Operator.ADJOINT else -1
    return joined([form, galerkin.along_streamlines(change, sign)])


def sampled_form(
    galerkin: Galerkin, support: Support | None, kind: Operator
) -> SampledOperator | None:
    """A symmetric operator as samples; None if its table would be too large."""
    equation = galerkin.equation
    measures = galerkin.measures
    dimension = equation.dimension
    each = range(equation.components)
    has_constant_diffusion = not galerkin.rough_flux and not equation.pull_back.is_curved
    directions = reference_directions(equation.symbols.mesh)
    # The load is linear in the trial function's values alone, and a flux in its own gradient alone.
    values = equation.symbols.placeholders(len(each))
    gradient = equation.symbols.placeholders(dimension)
    w = Point(values, [equation.pull_back.gradient(ufl.as_vector(gradient))] * len(each))
    change = equation.linearized(kind, galerkin.u, w)

    def slope(load: Expr, j: int) -> Expr:
        return -substitute(load, values, [int(k == j) for k in each])

    masses = [
        c + slope(change.load[i], i) for i, c in enumerate(added_mass(galerkin, support, kind))
    ]
    pairs = [(i, j) for i in each for j in range(i)]
    loads = [change.load, *change.boundary_load.values()]
    is_coupled = any(depends_on(load[i], [values[j]]) for load in loads for i, j in pairs)
    rule = galerkin.matrix_degree if has_constant_diffusion else galerkin.quadrature_degree
    if has_constant_diffusion and all(map(is_zero, masses)) and not is_coupled:
        rule = max(2 * galerkin.degree - 2, 1)
    if not has_table(dimension, galerkin.degree, rule, has_constant_diffusion):
        return None

    entries = []
    for flux, mass in zip(change.flux, masses, strict=True):
        fluxes = [substitute(flux, gradient, rows(d)) for d in directions]
        entries += [ufl.dot(d, f) for i, d in enumerate(directions) for f in fluxes[: i + 1]]
        entries.append(mass)
    entries += [slope(change.load[i], j) for i, j in pairs if is_coupled]
    samples = ufl.as_vector([measures.volume * entry for entry in entries])
    trial = components(ufl.TrialFunction(galerkin.space))
    on_boundary: Form = ()
    for part, load in change.boundary_load.items():
        density = -pairing([substitute(entry, values, trial) for entry in load], galerkin.v)
        on_boundary += measures.part(density, part, galerkin.boundary_degree)
    return SampledOperator(
        samples=Kernel(equation.comm, samples, simplex.quadrature(dimension, rule)[0]),
        rule=rule,
        has_constant_diffusion=not galerkin.rough_flux,
        on_boundary=galerkin.compile(on_boundary) if on_boundary else None,
        is_coupled=is_coupled,
    )
