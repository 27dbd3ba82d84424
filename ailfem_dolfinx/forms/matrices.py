"""The bilinear forms that a step solves with: as forms, or as samples of their coefficients."""

import ufl

from ..base import simplex
from ..jit.kernel import Form, Kernel
from .calculus import is_zero, substitute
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
    """A symmetric operator as samples; None for a system, or if its table would be too large."""
    equation = galerkin.equation
    if equation.components > 1:
        return None
    measures = galerkin.measures
    dimension = equation.dimension
    has_constant_diffusion = not galerkin.rough_flux and not equation.pull_back.is_curved
    directions = reference_directions(equation.symbols.mesh)
    # The load is linear in the trial function's value alone, and the flux in its gradient alone.
    value, *gradient = equation.symbols.placeholders(dimension + 1)
    w = Point([value], [equation.pull_back.gradient(ufl.as_vector(gradient))])
    change = equation.linearized(kind, galerkin.u, w)
    mass = added_mass(galerkin, support, kind)[0] - substitute(change.load[0], [value], [1])
    rule = galerkin.matrix_degree if has_constant_diffusion else galerkin.quadrature_degree
    if has_constant_diffusion and is_zero(mass):
        rule = max(2 * galerkin.degree - 2, 1)
    if not has_table(dimension, galerkin.degree, rule, has_constant_diffusion):
        return None

    fluxes = [substitute(change.flux[0], gradient, rows(d)) for d in directions]
    lower_triangle = [ufl.dot(d, f) for i, d in enumerate(directions) for f in fluxes[: i + 1]]
    samples = ufl.as_vector([measures.volume * entry for entry in [*lower_triangle, mass]])
    trial = ufl.TrialFunction(galerkin.space)
    on_boundary: Form = ()
    for part, load in change.boundary_load.items():
        density = -substitute(load[0], [value], [trial]) * galerkin.v[0]
        on_boundary += measures.part(density, part, galerkin.boundary_degree)
    return SampledOperator(
        samples=Kernel(equation.comm, samples, simplex.quadrature(dimension, rule)[0]),
        rule=rule,
        has_constant_diffusion=not galerkin.rough_flux,
        on_boundary=galerkin.compile(on_boundary) if on_boundary else None,
    )
