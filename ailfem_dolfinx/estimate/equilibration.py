"""The Raviart-Thomas flux that bounds the residual's dual norm most tightly.

It solves a mixed problem, hybridized: fluxes are local to their cells, and multipliers on the
facets make their normal traces agree. That needs no Galerkin orthogonality, so any iterate
will do. A joint has multipliers on both sides, which the contact term couples.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..base import simplex
from ..base.errors import AilfemError
from ..base.parallel import Array, anywhere, largest, total
from ..fem.contact import Contact
from ..fem.discretisation import Discretisation
from ..forms.bound import BoundForms
from ..mesh.hierarchy import Prolongation
from ..mesh.traces import reference_traces
from ..solvers.linear.cell_loops import MOST_ENTRIES, CellLoops
from ..solvers.linear.cell_matrices import Numbering
from ..solvers.linear.matrix import Workspace
from ..solvers.linear.solver import LinearSolver
from ..solvers.linear.system import System, add_contact
from .cell_fluxes import CellFluxes
from .raviart_thomas import reference_fluxes

# The multipliers' rtol. A guarantee adds the error that is left, so this only steers its sharpness.
_RTOL = 1e-5
# The same for the check of the estimator. The misfits change only with the square of this error.
_CHECK_RTOL = 1e-3
# The solver's remaining error is only estimated, so it counts this many times. A margin.
_SAFETY = 10
# An iterate of conjugate gradients with the relative error e has 1 - e^2 of the squared norm. At
# this tolerance e^2 <= 0.05^2 k for the condition number k, so the factor covers k up to 69.
_LOADS_RTOL = 0.05
_LOADS_SAFETY = 1.1
# A prolongation's weight that counts for its pattern, and hardly for its values.
_TRACE_OF_WEIGHT = 1e-10


@dataclass(frozen=True)
class Allowances:
    """What a guaranteed bound allows for the quadrature's errors in one component, by cell.

    Attributes:
        inverse_diffusion_factor: A factor on the samples of `1 / A` that makes them an upper bound.
        mass_factor: A factor on the samples of `c` that makes them a lower bound.
        missed_data: The dual norm of what the samples miss, apart from its mean.
        diverging: What `missed_data` leaves out, since the data's square seems to have no integral.
        load_errors: A bound on the error of the load's integral.
        trace_factor: A factor on the squared constant of the trace inequality.
        least_diffusion: The least lower bound on a diffusion that varies within cells.
    """

    inverse_diffusion_factor: Array
    mass_factor: Array
    missed_data: Array
    diverging: Array
    load_errors: Array
    trace_factor: Array
    least_diffusion: float


@dataclass(frozen=True)
class Misfits:
    """The distances from the discrete flux `sigma` and the load `r` to the equilibrated `tau`.

    Attributes:
        flux: By cell, `|A^-1/2 (tau - sigma)|^2`.
        mass: By cell, `|c^-1/2 (div tau + P r)|^2`, where `P` projects onto polynomials.
        stand_in: The same in the cells whose `c` only stands in for the terms that hold a constant.
        oscillation: By cell, the squared dual norm of `r - P r`.
        neumann: By cell, the squared dual norm of what polynomials miss of a prescribed flux.
        algebraic_error: The distance from `tau` to an exactly equilibrated flux.
        load_error: The dual norm of `Allowances.load_errors`.
    """

    flux: Array
    mass: Array
    stand_in: Array
    oscillation: Array
    neumann: Array
    algebraic_error: float
    load_error: float

    @property
    def combined(self) -> Array:
        """By cell, the squares whose sum bounds the residual's squared dual norm."""
        parts = self.flux + self.mass + self.stand_in, self.oscillation, self.neumann
        return np.square(np.sqrt(parts).sum(axis=0))


class Equilibration:
    """Equilibrates the residual of one component of a level's solution.

    With `slopes`, each cell's is added to the mass, so the flux may leave load to the reaction.
    """

    def __init__(
        self,
        discrete: Discretisation,
        forms: BoundForms,
        component: int,
        allowances: Allowances | None = None,
        slopes: Array | None = None,
    ) -> None:
        grid = discrete.grid
        self._added_mass = np.zeros(grid.cell_count)
        if slopes is not None and slopes.any():
            scales = simplex.volumes(grid.corners()) * math.factorial(grid.dimension) ** 2
            self._added_mass = slopes * scales  # as in `BoundForms.weights`
        self._allowances = allowances
        self._discrete = discrete
        self._forms = forms
        self._component = component
        is_layered = discrete.state.layering is not None
        self._is_hard = is_layered or discrete.setup.distortion.defeats_multigrid
        degree = forms.flux_degree
        self._reference = reference_fluxes(grid.dimension, degree, forms.degree)
        self._traces = reference_traces(grid.dimension, degree)
        self._kernels = forms.fields(component), forms.weights(component)
        numbers = discrete.assembler.trace_numbers(degree)
        count = self._traces.count
        by_cell = numbers.reshape(grid.cell_count, (grid.dimension + 1) * count)
        on_facets = np.arange(by_cell.shape[1]).reshape(-1, count)
        self._multiplier_nodes = grid.split(grid.facets.expanded(count, by_cell, on_facets))
        self._nodes = self._multiplier_nodes.by_cell.reshape(numbers.shape)
        points, self._weights = simplex.quadrature(grid.dimension - 1, forms.degree)
        self._basis = self._traces.basis_values(points)
        self._fixed = self._multiplier_nodes.touching(
            grid.sides(discrete.setup.equation.fixed_codes)
        )

    def misfits(self, with_algebraic_error: bool = True) -> Misfits:
        """Find the flux, and measure it. Only a guarantee needs the small algebraic error."""
        sides, loads, constants = self._neumann_data()
        contact = self._contact(sides, loads)
        prescribed = np.zeros(len(self._fixed))
        np.add.at(prescribed, self._nodes[tuple(sides.T)], (loads * self._weights) @ self._basis)
        multipliers, algebraic_error, load_error = self._solve(
            prescribed, contact, with_algebraic_error
        )
        squares = np.empty((3, self._discrete.grid.cell_count))
        for chunk, nodes, cells in self._chunks():
            squares[:, chunk] = cells.misfits(multipliers[nodes])
        flux, mass, oscillation = squares
        if contact is not None:
            nodal = multipliers[:, None]
            loads[self._is_on_joint(sides)] += contact.inflows(nodal)[..., 0]
            np.add.at(flux, contact.sides[:, 0], contact.products(nodal, nodal))
        stands_in = (self._added_mass == 0) & (self._discrete.forms.floating_mass > 0)
        return Misfits(
            flux=flux,
            mass=np.where(stands_in, 0, mass),
            stand_in=np.where(stands_in, mass, 0),
            oscillation=oscillation,
            neumann=self._missed(sides, loads, constants),
            algebraic_error=algebraic_error,
            load_error=load_error,
        )

    def _solve(
        self, rhs: Array, contact: Contact | None, with_algebraic_error: bool
    ) -> tuple[Array, float, float]:
        """The multipliers for prescribed outflows, with the last two fields of `Misfits`."""
        discrete = self._discrete
        owned = self._multiplier_nodes.owned
        with LinearSolver(discrete.comm) as solver:
            matrix = self._matrix(solver.workspace, contact, rhs)
            labels = next(discrete.labels_of(self._multiplier_nodes, [self._component]), None)
            rhs = self._assembled(rhs)
            hierarchy = (*discrete.state.hierarchy, self._from_linears())
            solver.set_up(
                discrete,
                System(
                    matrix,
                    self._fixed[:owned],
                    hierarchy,
                    is_hard=self._is_hard,
                    labels=None if labels is None else labels[:owned],
                ),
            )
            multipliers = np.zeros(len(self._fixed))
            multipliers[:owned] = solver.solve(rhs, _RTOL if with_algebraic_error else _CHECK_RTOL)
            algebraic_error = math.inf
            if with_algebraic_error:
                residual = rhs - solver.apply(multipliers[:owned])
                algebraic_error = _SAFETY * solver.dual_norm(residual)
            load_error = self._dual_norm_of_loads(solver) if solver.is_reliable else math.inf
        return self._multiplier_nodes.add_shared(multipliers), algebraic_error, load_error

    def _assembled(self, rhs: Array) -> Array:
        """The owned entries of a right-hand side, summed over the ranks; zero at fixed nodes."""
        nodes = self._multiplier_nodes
        return np.where(self._fixed, 0, nodes.add_shared(rhs))[: nodes.owned]

    def _matrix(self, workspace: Workspace, contact: Contact | None, rhs: Array) -> PETSc.Mat:
        """The multipliers' matrix. The cells' own outflows are subtracted from `rhs`, in place."""
        nodes = self._multiplier_nodes.by_cell
        if largest(self._discrete.comm, nodes.size * nodes.shape[1]) > MOST_ENTRIES:
            raise AilfemError("The error bound's matrix is too large for one rank. Use more ranks.")
        matrices = np.empty((len(nodes), math.comb(nodes.shape[1] + 1, 2)))
        for chunk, numbers, cells in self._chunks():
            matrices[chunk], vectors = cells.condensed()
            np.subtract.at(rhs, numbers.ravel(), vectors.ravel())
        loops = CellLoops(self._discrete.comm)
        numbering = Numbering(self._multiplier_nodes, self._fixed)
        matrix = numbering.summed(workspace, loops, nodes, matrices)
        add_contact(workspace, matrix, contact, numbering.numbers[:, None])
        return matrix

    def _dual_norm_of_loads(self, solver: LinearSolver) -> float:
        """The dual norm of the errors in the load's integrals, placed on the cells' facets.

        For such loads `l`, the least norm of a flux that balances them is `sqrt(l . K^-1 l)`, with
        the multipliers' matrix `K`.
        """
        if self._allowances is None:
            return 0.0
        loads = self._allowances.load_errors
        shares = self._traces.mass.sum(axis=0)
        if anywhere(self._discrete.comm, ~np.isfinite(loads)):
            return math.inf
        if self._discrete.forms.floating_mass:  # the terms that hold the constant take the net load
            volumes = simplex.volumes(self._discrete.grid.corners())
            comm = self._discrete.comm
            loads = 2 * (loads - volumes * total(comm, loads) / total(comm, volumes))
        rhs = np.zeros(len(self._fixed))
        np.add.at(rhs, self._nodes, loads[:, None, None] * shares / np.size(self._nodes, 1))
        rhs = self._assembled(rhs)
        return _LOADS_SAFETY * math.sqrt(abs(solver.dot(rhs, solver.solve(rhs, _LOADS_RTOL))))

    def _chunks(self) -> Iterator[tuple[slice, Array, CellFluxes]]:
        """For each chunk of cells: its slice, its multipliers' numbers and its local problems."""
        assembler = self._discrete.assembler
        reference = self._reference
        for chunk in assembler.chunks(reference.free * (reference.free + len(reference.moments))):
            cells = np.arange(chunk.start, chunk.stop)
            fields, weights = (assembler.sample(kernel, cells) for kernel in self._kernels)
            if self._allowances is not None:
                masses = weights[..., -2] * self._allowances.mass_factor[chunk, None]
                weights *= self._allowances.inverse_diffusion_factor[chunk, None, None]
                weights[..., -2] = masses
            added = self._added_mass[chunk]
            if self._discrete.forms.floating_mass:  # a slope needs no stand-in
                weights[added > 0, :, -2] = 0
            weights[..., -2] += added[:, None]
            has_mass = self._forms.has_mass(self._component) or bool(added.any())
            jacobians = np.stack(simplex.edge_vectors(assembler.grid.corners(chunk)), axis=1)
            fluxes = CellFluxes(reference, fields, weights, jacobians, has_mass)
            yield chunk, self._nodes[chunk].reshape(len(cells), -1), fluxes

    def _neumann_data(self) -> tuple[Array, Array, Array]:
        """The sides with a prescribed flux, its samples times the area, and the trace constants."""
        assembler = self._discrete.assembler
        parts = self._discrete.setup.equation.natural_parts
        sides = np.vstack([np.zeros((0, 2), int), *(assembler.sides[part] for part in parts)])
        samples = [np.zeros((0, len(self._weights), 2))]
        for part in parts:
            kernel = self._forms.boundary_load(self._component, part)
            samples.append(assembler.sample_sides(kernel, assembler.sides[part]))
        order = np.lexsort(sides.T[::-1])  # that of `Grid.joints`
        loads, constants = np.concatenate(samples)[order].transpose(2, 0, 1)
        return sides[order], loads, constants.max(axis=1)

    def _is_on_joint(self, sides: Array) -> Array:
        return self._discrete.grid.facet_codes[tuple(sides.T)] < 0

    def _contact(self, sides: Array, loads: Array) -> Contact | None:
        """The multipliers' contact term. That of the function is added to `loads`, in place."""
        discrete = self._discrete
        whole = discrete.contact_by_rule(self._forms.degree)
        if whole is None:
            return None
        inflows = whole.inflows(discrete.nodal(discrete.assembler.functions[self._forms.function]))
        loads[self._is_on_joint(sides)] += inflows[..., self._component]
        conductances = whole.conductances[..., [self._component]]
        basis = np.array([self._basis] * (discrete.grid.dimension + 1))
        return Contact(self._multiplier_nodes, whole.sides, conductances, self._forms.degree, basis)

    def _missed(self, sides: Array, loads: Array, constants: Array) -> Array:
        """By cell, the squared bound on what polynomials miss of the prescribed fluxes."""
        moments = (loads * self._weights) @ self._basis
        rest = loads - moments @ np.linalg.solve(self._traces.mass, self._basis.T)
        norms = np.sqrt(constants * (rest**2 @ self._weights))
        missed = np.bincount(sides[:, 0], norms, self._discrete.grid.cell_count)
        return missed**2 * (1 if self._allowances is None else self._allowances.trace_factor)

    def _from_linears(self) -> Prolongation:
        """The prolongation from linear functions, on whose traces `K` is the stiffness matrix."""
        grid = self._discrete.grid
        owned = self._multiplier_nodes.owned
        count = self._traces.count
        position = np.zeros(len(self._fixed), np.intp)
        position[self._nodes.ravel()] = np.arange(self._nodes.size)
        cells, places = np.divmod(position[:owned], (grid.dimension + 1) * count)
        weights = self._traces.weights
        if self._is_hard:  # the patch smoother needs whole facets around each vertex
            weights = weights + _TRACE_OF_WEIGHT * (weights.max(axis=1, keepdims=True) > 0)
        return Prolongation.from_weights(
            weights.reshape(-1, grid.dimension + 1)[places],
            grid.nodes(1).by_cell[cells],
            grid.nodes(1),
            self._fixed[:owned],
            self._discrete.fixed_vertices,
        )
