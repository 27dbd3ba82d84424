"""A case as a user would state it: a mesh, a `Problem` and a `Goal`, in some units."""

from mpi4py import MPI

import basix
import dolfinx.fem
import dolfinx.mesh
import numpy as np
import ufl

import ailfem_dolfinx as ailfem

from .cases import SIDES, SYMBOLIC
from .exact_values import total_flux


def box(case, length, comm):
    """A structured mesh with named sides."""
    d = case.dimension
    upper = length * np.array(case.extent or [1.0] * d)
    cells = case.cells or [4 - (d == 3) * 2] * d
    if d == 1:
        mesh = dolfinx.mesh.create_interval(comm, cells[0], [0, upper[0]])
    else:
        create = dolfinx.mesh.create_rectangle if d == 2 else dolfinx.mesh.create_box
        mesh = create(comm, [np.zeros(d), upper], list(cells))
    found = [
        dolfinx.mesh.locate_entities(
            mesh, d - 1, lambda x, i=i: abs(x[i // 2] / upper[i // 2] - i % 2) < 1e-9
        )
        for i in range(2 * d)
    ]
    names = SIDES[: 2 * d]
    if case.joint:
        names.append("joint")
        found.append(
            dolfinx.mesh.locate_entities(mesh, d - 1, lambda x: abs(x[0] / length - 0.5) < 1e-9)
        )
    beyond = dolfinx.mesh.locate_entities(mesh, d, lambda x: x[0] / length > 0.5 - 1e-9)
    if case.bulge:
        mesh = bent(mesh, case, length)
    if case.joint:
        case.indicator = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        case.indicator.x.array[case.indicator.function_space.dofmap.list[beyond]] = 1
    facets = np.concatenate(found)
    tags = np.repeat(np.arange(len(found)), list(map(len, found)))
    order = facets.argsort()
    tags = dolfinx.mesh.meshtags(mesh, d - 1, facets[order], tags[order].astype(np.int32))
    return ailfem.Domain(mesh, None, tags, facet_names={name: i for i, name in enumerate(names)})


def bent(mesh, case, length):
    """The mesh in cubic cells, which hold the case's map exactly."""
    cubic = dolfinx.fem.coordinate_element(
        mesh.topology.cell_type, 3, basix.LagrangeVariant.equispaced
    )
    mesh = dolfinx.fem.interpolate_geometry(mesh, cubic)
    nodes = mesh.geometry.x[:, : case.dimension]
    nodes[:] = length * np.transpose(case.place(nodes.T / length))
    return mesh


def packed(entries):
    return entries[0] if len(entries) == 1 else ufl.as_tensor(entries)


class Statement:
    """The formulas of a case in the user's units.

    Their `u` is the user's unknown. `v` is a list of the fields in the case's own terms.
    """

    def __init__(self, case, units):
        self.case = case
        self.units = units
        self.stiffness = units.diffusion / units.length**2
        self.zero = units.value * case.offset

    def problem(self, comm=MPI.COMM_WORLD):
        case = self.case
        fixed = [side for side in case.sides if side not in case.natural]
        cooled = case.natural if case.cooled is None else case.cooled
        ends = [self._number(case.bounds.get(end)) for end in ("least", "most")]
        dirichlet = {s: self._number(case.constant.get(s), self._values) for s in fixed}
        neumann = {side: self._outflow(side) for side in case.natural if side != case.floating}
        robin = {side: self._robin for side in cooled if case.robin}
        if case.mixed:
            dirichlet[case.mixed] = lambda x: [self._values(x)[0], None]
            neumann[case.mixed] = lambda x: [None, self._outflow(case.mixed)(x)[1]]
        if case.joint:
            neumann["joint"] = self._on_joint
        if case.sink:
            robin["joint"] = lambda u, x: case.sink * self._flux_unit * (u - self._values(x))
        return ailfem.Problem(
            box(case, self.units.length, comm),
            components=len(case.fields),
            diffusion=lambda u, x: packed(self._diffusions(self._fields(u), x)),
            mu=case.mu and (lambda t, x: self._mu(t)),
            mass=self._mass,
            reaction=self._heated_reaction if case.heating else self._reaction,
            source=self._source,
            flux_source=self._flux_source if case.heating else None,
            dirichlet=dirichlet,
            neumann=neumann,
            robin=robin,
            contact={"joint": case.conductance * self._flux_unit} if case.conductance else None,
            floating=case.floating and {case.floating: self._total(case.floating)},
            convection=case.velocity and self._velocity,
            monotone=case.monotone,
            coordinates=case.coordinates,
            mean=self._number(case.bounds.get("mean")),
            u_range=None if ends == [None, None] else tuple(ends),
        )

    def goal(self):
        goal = self.case.goal
        if goal is None:
            return None
        # Only a linear law's flux has a weight. The others are densities.
        is_linear = not (self.case.conductivity or self.case.mu)
        flux_in_density = goal.has_flux and not is_linear

        def weight(x):
            return goal.weight(x / self.units.length, SYMBOLIC)

        def flux_weight(x):
            diffusions = self._diffusions(self.case.fields, x)
            return packed([a * self._normal(goal.side, x) / self._flux_unit for a in diffusions])

        def density(u, grad_u, x):
            v = self._fields(u)
            gradients = [grad_u] if len(v) == 1 else [grad_u[i, :] for i in range(len(v))]
            total = 0
            for i, gradient in enumerate(gradients if goal.density else []):
                slope = self.units.length / self.units.value * gradient
                total += self.units.value * goal.density(v[i], slope, SYMBOLIC)
            for flux in self._fluxes(v, gradients, x) if flux_in_density else []:
                total += ufl.dot(flux, self._normal(goal.side, x)) / self._flux_unit
            return total

        return ailfem.Goal(
            weight if goal.weight else None,
            flux_weight if goal.has_flux and is_linear else None,
            density=density if goal.density or flux_in_density else None,
            boundary=goal.side,
        )

    @property
    def _flux_unit(self):
        return self.units.diffusion / self.units.length

    def _number(self, value, default=None):
        """A value of the solution, or one for each field."""
        if value is None:
            return default
        return (self.zero + self.units.value * np.asarray(value)).tolist()

    def _fields(self, u):
        entries = list(u) if self.case.second else [u]
        return [(entry - self.zero) / self.units.value for entry in entries]

    def _exact(self, x):
        return [exact(x / self.units.length, SYMBOLIC) for exact in self.case.fields]

    def _values(self, x):
        return packed([self.zero + self.units.value * v for v in self._exact(x)])

    def _diffusions(self, v, x):
        a = self.case.coefficient("diffusion", x / self.units.length, SYMBOLIC)
        a = ufl.as_matrix(a) if isinstance(a, list) else a
        return [self.units.diffusion * k * a for k in self.case.conductivities(v, SYMBOLIC)]

    def _mu(self, t):
        return self.case.mu((self.units.length / self.units.value) ** 2 * t)

    def _fluxes(self, v, gradients, x):
        mu = self._mu(ufl.dot(gradients[0], gradients[0])) if self.case.mu else 1
        return [mu * a * g for a, g in zip(self._diffusions(v, x), gradients, strict=True)]

    def _exact_gradients(self, x):
        return [self.units.value * ufl.grad(v) for v in self._exact(x)]

    def _exact_fluxes(self, x):
        fluxes = self._fluxes(self._exact(x), self._exact_gradients(x), x)
        if not self.case.heating:
            return fluxes
        return [f - drift for f, drift in zip(fluxes, self._drifts(self._exact(x), x), strict=True)]

    def _drifts(self, v, x):
        unit = self._flux_unit * self.units.value
        return [unit * ufl.as_vector(self.case.drift(w, x / self.units.length)) for w in v]

    def _flux_source(self, u, grad_u, x):
        return packed(self._drifts(self._fields(u), x))

    def _heat(self, gradients):
        factor = self.case.heating * self.units.diffusion / self.units.value
        return [-factor * ufl.dot(g, g) for g in gradients]

    def _heated_reaction(self, u, grad_u, x):
        gradients = [grad_u[0, :], grad_u[1, :]] if self.case.second else [grad_u]
        return self._reaction(u, x) + packed(self._heat(gradients))

    def _total(self, side):
        case = self.case
        area = self.units.length ** (case.dimension + case.turns - 1)
        return (self._flux_unit * self.units.value * area * total_flux(case, side)).tolist()

    def _on_joint(self, x):
        """Twice what a side's outflow exceeds the contact's by, since each side gets half."""
        case = self.case
        normal = (1 - 2 * case.indicator) * self._normal("joint", x)
        outflows = packed([ufl.dot(flux, normal) for flux in self._exact_fluxes(x)])
        if not case.conductance:
            return 2 * outflows
        own = packed(self._exact(x))
        jump = own - ufl.replace(own, {case.indicator: 1 - case.indicator})
        return 2 * (outflows + case.conductance * self._flux_unit * self.units.value * jump)

    def _velocity(self, x):
        velocity = self.case.coefficient("velocity", x / self.units.length, SYMBOLIC)
        return self._flux_unit * ufl.as_vector(velocity)

    def _mass(self, x):
        mass = self.case.mass
        return self.stiffness * mass(x / self.units.length, SYMBOLIC) if mass else 0

    def _rates(self, v, x, known=None):
        """The reactions; `known` has formulas for the part of each that is not the coupling."""
        case = self.case
        place = x / self.units.length
        if known:
            rates = [formula(place, SYMBOLIC) for formula in known]
        else:
            rates = [case.reaction(w, place, SYMBOLIC) if case.reaction else 0 for w in v]
        if case.coupling:
            rates = [rates[0] + case.coupling * v[1], rates[1] - case.coupling * v[0]]
        return [self.stiffness * self.units.value * rate for rate in rates]

    def _reaction(self, u, x):
        return packed(self._rates(self._fields(u), x))

    def _source(self, x):
        case = self.case
        length = self.units.length
        size = self.stiffness * self.units.value
        if case.source:
            return size * case.source(x / length, SYMBOLIC)
        if case.point:
            centre = np.multiply(length, case.point[0])
            radius = length * case.point[1]
            return ailfem.point_source(centre, size * length**case.dimension, radius)(x)
        loads = self._rates(self._exact(x), x, case.reacted)
        for i, flux in enumerate(self._exact_fluxes(x)):
            loads[i] -= ufl.div(flux) + case.turns * flux[0] / x[0]
            if case.heating:
                loads[i] += self._heat(self._exact_gradients(x))[i]
            if case.velocity:
                loads[i] += ufl.dot(self._velocity(x), self._exact_gradients(x)[i])
        return packed(loads) + self._mass(x) * self._values(x)

    def _normal(self, side, x):
        return ufl.as_vector(self.case.normal(side, x / self.units.length, SYMBOLIC))

    def _outflow(self, side):
        def given(x):
            flux = self.case.flux(side, x / self.units.length, SYMBOLIC)
            return self._flux_unit * self.units.value * flux

        def derived(x):
            return packed([ufl.dot(f, self._normal(side, x)) for f in self._exact_fluxes(x)])

        return given if self.case.flux else derived

    def _robin(self, u, x):
        return self.case.robin * self._flux_unit * (u - self._values(x))
