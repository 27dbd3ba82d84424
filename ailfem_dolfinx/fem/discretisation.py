"""The discrete problem on one grid."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .. import tuning
from ..base.errors import ProblemError
from ..base.parallel import Array, anywhere, largest, reduced, total, warn
from ..base.timing import phase
from ..base.ufl_internals import Expr
from ..interval.evaluation import Enclosures
from ..interval.pieces import Pieces
from ..jit.kernel import Kernel
from ..mesh.grid import degree_of
from ..mesh.nodes import Nodes
from ..mesh.state import State
from .assembler import Assembler
from .contact import Contact, sampled_conductances
from .null_space import GivenMean, HeldConstants, NullSpace
from .setup import Setup

# Values that differ by no more than this share are equal but for rounding.
_ROUNDING = 1e-13
# The span of a nearly constant function counts as this share of its size. A judgement.
LEAST_SPAN = 1e-3
# The labels of unknowns that lie on no conductor. Those that do have its number.
FREE = -1
FIXED = -2
# The bound changes the jump of `u` across a joint, so the data there count this many times.
_JUMP_MARGIN = 2


class Discretisation:
    """Residuals, energies and estimates of the state's functions, which it changes in place.

    Vectors are arrays of the owned degrees of freedom.

    Attributes:
        data: The functions of the data on the grid. Another degree's can be passed in.
        fixed_nodes: Whether all components have Dirichlet values at each local node.
        is_fixed: By local node and component, whether it has a Dirichlet value.
        labels: By local node and component, what `fixed_nodes` does not say: `FIXED`, the number
            of a conductor, or `FREE`. None if all are free.
        contact: The contact term, if there are joints.
    """

    def __init__(
        self, setup: Setup, state: State, data: dict[Expr, fem.Function] | None = None
    ) -> None:
        self.setup = setup
        self.state = state
        self.forms = setup.forms
        self.grid = state.grid
        self.comm = state.grid.comm
        self.u = state.u
        self.space = state.u.function_space
        dofmap = self.space.dofmap
        equation = setup.equation
        self.nodes = self.grid.nodes(degree_of(self.u), self.u.ufl_shape)
        self.fixed_nodes = self.nodes.touching(self.grid.sides(equation.fixed_codes))
        self.is_fixed = self.fixed_nodes[:, None].repeat(dofmap.bs, axis=1)
        self.labels = None
        if labels := [*self.labels_of(self.nodes, range(dofmap.bs))]:
            self.labels = np.column_stack(labels)
            self.is_fixed |= self.labels == FIXED
        self._fixed = np.flatnonzero(self.is_fixed[: self.nodes.owned])
        self._earlier_values: Array | None = None
        self._size = dofmap.index_map.size_local * dofmap.bs
        self._arrived = self.values(self.u).copy()
        self.data = setup.start.coefficients(self.grid) if data is None else data
        functions = self.data | dict(
            zip((self.forms.u, self.forms.z), state.functions, strict=False)
        )
        functions[self.forms.u_as_data] = self.u
        if equation.goal is not None and len(state.functions) == 1:  # a copy without its dual
            functions[self.forms.z] = fem.Function(self.space)
        self.assembler = Assembler(self.grid, functions, [part.codes for part in equation.parts])
        self.regularise(state.regularisation_width)
        self.update_gradient_floor()
        if equation.stated.has_coupling:
            self.assembler.set_parameter(equation.coupling_strength, 1.0)
        self.contact = self.contact_by_rule(self.forms.boundary_degree)
        self.null_space = self._null_space()

    def labels_of(self, nodes: Nodes, components: Iterable[int]) -> Iterator[Array]:
        """Some components' `labels` for any nodes on this grid; nothing if all are free."""
        equation = self.setup.equation
        is_uniform = all(codes == equation.fixed_codes for codes in equation.fixed_codes_of)
        if is_uniform and not equation.conductors:
            return
        for component in components:
            labels = np.full(nodes.count, FREE, np.int32)
            labels[nodes.touching(self.grid.sides(equation.fixed_codes_of[component]))] = FIXED
            labels[nodes.touching(self.grid.sides(equation.fixed_codes))] = FREE
            for number, (_, i, codes) in enumerate(equation.conductors.values()):
                if i == component:
                    labels[nodes.touching(self.grid.sides(codes))] = number
            yield labels

    def contact_by_rule(self, degree: int) -> Contact | None:
        """The contact term by a quadrature of some degree, if there are joints."""
        if not self.setup.equation.joints:
            return None
        samples = sampled_conductances(self.assembler, self.forms.conductances(degree))
        return Contact.of_lagrange(self.nodes, self.grid.joints, samples, degree, self.forms.degree)

    def update_jump_sizes(self) -> None:
        """Fit `Equation.jump_sizes` to the iterates, for the enclosures of the conductances."""
        if self.contact is None:
            return
        functions = self.assembler.functions
        for sizes, symbol in zip(
            self.setup.equation.jump_sizes, (self.forms.u, self.forms.z), strict=True
        ):
            if symbol in functions:
                jumps = np.abs(self.contact.jumps(self.nodal(functions[symbol]))).max(axis=1)
                by_cell = np.zeros((self.grid.cell_count, len(sizes)))
                np.maximum.at(by_cell, self.contact.sides[:, 0], _JUMP_MARGIN * jumps)
                for size, values in zip(sizes, by_cell.T, strict=True):
                    self.assembler.set_parameter(size, values)

    def _null_space(self) -> NullSpace | None:
        if (pieces := self.setup.free_pieces) is None:
            return None
        kind = GivenMean if self.setup.equation.imbalance else HeldConstants
        piece = self.setup.start.inherited(pieces.by_start_cell, self.grid)
        return kind(self.forms, self.assembler, self.nodes, pieces, piece)

    @property
    def mean(self) -> GivenMean | None:
        """The null space of a pure Neumann problem."""
        return self.null_space if isinstance(self.null_space, GivenMean) else None

    @property
    def held_constants(self) -> HeldConstants | None:
        """The constants on pieces without Dirichlet values, unless the problem is pure Neumann."""
        return self.null_space if isinstance(self.null_space, HeldConstants) else None

    def regularise(self, width: float) -> None:
        """Make the nonlinear terms linear in `u` within `width` of each end of `u_range`.

        `forms/regularisation.py` says how and why. Without a `u_range` this does nothing.
        """
        if (within := self.setup.equation.range) is not None:
            self.state = replace(self.state, regularisation_width=width)
            self.assembler.set_parameter(within.regularisation_width, width)

    def update_gradient_floor(self) -> None:
        """Fit the floor under a degenerate `mu` to the iterate; to a unit scale at zero."""
        if (floor := self.setup.equation.gradient_floor) is not None:
            least, most = self.extremes()
            typical = ((most - least) / self.setup.start.diameter) ** 2
            rounding = (_ROUNDING * max(most, -least) / self.setup.start.diameter) ** 2
            self.assembler.set_parameter(floor.value, max(floor.share * typical, rounding) or 1.0)

    def values(self, function: fem.Function) -> Array:
        """A function's vector, not copied."""
        return function.x.array[: self._size]

    def nodal(self, function: fem.Function) -> Array:
        """A function's values by local node and component, not copied."""
        return function.x.array.reshape(-1, self.space.dofmap.bs)

    def tied(self, vector: Array) -> Array:
        """A vector, with its entries on each conductor set to their mean in place."""
        if count := len(self.setup.equation.conductors):
            assert self.labels is not None
            labels = self.labels.ravel()[: self._size]
            tied = np.flatnonzero(labels >= 0)
            columns = [np.bincount(labels[tied], v, count) for v in (vector[tied], None)]
            sums, counts = reduced(self.comm, columns)
            vector[tied] = (sums / counts)[labels[tied]]
        return vector

    def assign(self, function: fem.Function, values: Array) -> None:
        """Set a function's vector."""
        function.x.array[: self._size] = values
        function.x.scatter_forward()

    def without_boundary(self, vector: Array) -> Array:
        """A vector, with its entries at Dirichlet nodes set to zero in place."""
        vector[self._fixed] = 0
        return vector

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest nodal value of `u`."""
        values = self.values(self.u)
        return -largest(self.comm, -values), largest(self.comm, values)

    def bounds(self, vector: Array) -> tuple[Array, Array]:
        """The least and the greatest entry of each component."""
        nodal = vector.reshape(-1, self.space.dofmap.bs)
        ends = [(-nodal).max(axis=0, initial=-np.inf), nodal.max(axis=0, initial=-np.inf)]
        least, most = reduced(self.comm, np.where(np.isnan(ends), np.inf, ends), MPI.MAX)
        return -least, most

    def ranges(self, expression: Expr, pieces: Pieces | None = None) -> tuple[Array, Array]:
        """Lower and upper bounds on an expression, by entry and piece; by default on each cell."""
        varying_data = self.setup.varying_data
        nodes = varying_data.translate(expression)
        count = self.grid.cell_count if pieces is None else len(pieces.cells)
        low, high = np.empty((2, len(nodes), count))
        for first in range(0, count, tuning.PIECES_PER_CHUNK):
            chunk = np.arange(first, min(first + tuning.PIECES_PER_CHUNK, count))
            some = self.assembler.pieces(chunk) if pieces is None else pieces[chunk]
            found = Enclosures(varying_data.program, nodes, some)
            low[:, chunk] = [found[node].low for node in nodes]
            high[:, chunk] = [found[node].high for node in nodes]
        return low, high

    def sizes(self, vector: Array) -> Array:
        """The largest entry of each component, but no less than a millionth of the largest.

        With scales of their own, that largest is the component's own in this run, if it has one.
        """
        nodal = vector.reshape(-1, self.space.dofmap.bs)
        peaks = self.setup.peaks
        return self.nodes.sizes(nodal, None if peaks is None else peaks.sizes)

    def variations(self, vector: Array) -> Array:
        """Each component's span, but no less than a share of its size."""
        least, most = self.bounds(vector)
        return np.maximum(most - least, LEAST_SPAN * self.sizes(vector))

    def relative_size(self, change: Array, vector: Array) -> float:
        """The largest entry of a change, beside the size of its component of the vector."""
        entries = np.abs(np.nan_to_num(change, nan=np.inf)).reshape(-1, self.space.dofmap.bs)
        with np.errstate(over="ignore"):
            return largest(self.comm, entries.max(axis=0, initial=0) / self.sizes(vector))

    def check_range(self, gradients: Array | None = None) -> None:
        """Raise a `ProblemError` if the iterates so far span a pole or a falling stretch.

        `gradients` are each cell's mean squared gradient, for a `mu`.
        """
        self.setup.range_check.cover(self.assembler, self.forms.u, self._earlier_values)
        self._earlier_values = self.u.x.array.copy()
        self.setup.range_check.cover_gradients(self.assembler, gradients)

    def forget_steps(self) -> None:
        """Tell `check_range` that the iterate does not come from the one that it saw last."""
        self._earlier_values = None

    def impose_boundary_values(self, warn_of_jumps: bool = False) -> None:
        """Interpolate the Dirichlet values; where parts meet, their mean. Level the conductors."""
        mean, mean_square = self._means_where_fixed(self._boundary_values_on)
        if anywhere(self.comm, ~np.isfinite(mean_square)):
            raise ProblemError("dirichlet is not finite at a node of the mesh. Give finite values.")
        self.nodal(self.u)[self.is_fixed] = mean
        self._require_in_range(mean)
        if self.setup.equation.conductors:
            self.assign(self.u, self.tied(self.values(self.u)))
        if warn_of_jumps and anywhere(self.comm, self.boundary_jumps()):
            warn(
                self.comm,
                "The dirichlet values jump where two parts meet. Such a solution has infinite "
                "energy, so the estimator will not fall. Make the values agree there.",
            )

    def boundary_jumps(self) -> Array:
        """By local node and component, whether Dirichlet parts that meet there disagree."""
        squares, variances = np.zeros((2, *self.is_fixed.shape))
        mean, squares[self.is_fixed] = self._means_where_fixed(self._boundary_values_on)
        variances[self.is_fixed] = squares[self.is_fixed] - mean**2
        return variances > 1e-10 * reduced(self.comm, squares.max(axis=0, initial=0), MPI.MAX)

    def _boundary_values_on(self, part: int, sides: Array) -> Array | None:
        kernel = self.forms.boundary_values.get(part)
        return None if kernel is None else self.assembler.sample(kernel, sides[:, 0])

    def impose_dual_boundary_values(self) -> None:
        """Set the dual solution's Dirichlet values: zero, except on the wall of a wall flux."""
        dual = self.state.functions[1]
        if self.setup.equation.conductors:
            self.assign(dual, self.tied(self.values(dual)))
        if self.forms.wall_flux is None:
            self.nodal(dual)[self.is_fixed] = 0
            return

        def on_part(index: int, sides: Array) -> Array | None:
            if not self.setup.equation.parts[index].in_goal:
                return None
            values = self.assembler.sample(self.forms.dual_boundary_values, sides[:, 0])
            return values[np.arange(len(sides)), :, sides[:, 1]]

        self.nodal(dual)[self.is_fixed] = self._means_where_fixed(on_part)[0]

    @np.errstate(all="ignore")
    def _means_where_fixed(self, on_part: Callable[[int, Array], Array | None]) -> Array:
        """The mean over the Dirichlet facets of some values, and of their squares, as two rows.

        `on_part` gives them at all nodes of the cells on a part's sides, or None for zeros.
        """
        sums = np.zeros((*self.is_fixed.shape, 3))
        for index, part in enumerate(self.setup.equation.parts):
            if part.dirichlet is None:
                continue
            sides = self.assembler.sides[index]
            places, nodes = self.nodes.on_sides(sides)
            np.add.at(sums[..., 0], nodes, np.array(part.is_fixed, float))
            if (values := on_part(index, sides)) is not None:
                values = np.take_along_axis(values, places[:, :, None], axis=1)
                np.add.at(sums[..., 1:], nodes, np.stack([values, values**2], axis=3))
        sums = self.nodes.add_shared(sums)[self.is_fixed].T
        return sums[1:] / sums[0]

    def _require_in_range(self, values: Array) -> None:
        problem = self.setup.equation.traits
        if problem.has_range:
            least = -largest(self.comm, -values)
            most = largest(self.comm, values)
            (low, high) = problem.ends
            rounding = 1e-12 * max(most, -least)
            if least < low - rounding or most > high + rounding:
                raise ProblemError(
                    f"The dirichlet value {least if least < low - rounding else most:.6g} lies "
                    f"outside u_range={tuple(problem.u_range or ())}. Correct one of the two; a "
                    "boundary for which nothing is given has the value 0."
                )

    def residual(self) -> Array:
        """The residual of `u`."""
        return self.without_boundary(self.whole_residual())

    @phase("residual")
    def whole_residual(self) -> Array:
        """The residual of `u`, with its entries at Dirichlet nodes."""
        return self.with_contact(self.assembler.vector(self.forms.residual, self.space), self.u)

    def with_contact(self, functional: Array, function: fem.Function) -> Array:
        """A functional's vector, with what a function drives across the joints added in place."""
        if self.contact is not None:
            functional += self.contact.load(self.nodal(function)).ravel()
        return functional

    @phase("residual")
    def dual_residual(self) -> Array:
        """The residual of the dual solution."""
        vector = self.assembler.vector(self.forms.dual_residual, self.space)
        return self.without_boundary(
            self.with_contact(vector, self.assembler.functions[self.forms.z])
        )

    @phase("energy")
    def energy_change(self, start: Array, step: Array) -> float:
        """`E(start + step) - E(start)`; infinite where the energy overflows or is undefined."""
        for function, values in zip(self._segment, (start, step), strict=True):
            self.assign(function, values)
        change = self.assembler.scalar(self.forms.energy_change)
        if self.contact is not None:
            first, second = map(self.nodal, self._segment)
            with np.errstate(all="ignore"):
                change += self.contact.product(first + second / 2, second)
        return change if math.isfinite(change) else math.inf

    def keeps_boundary_values(self) -> bool:
        """Whether `u` has the Dirichlet values with which it came to this grid."""
        values = self.values(self.u)
        change = np.abs(values[self._fixed] - self._arrived[self._fixed])
        return largest(self.comm, change) <= 1e-12 * largest(self.comm, np.abs(values))

    def energy_change_on_grid(self) -> float:
        """The energy's change since `u` came to this grid, at the present Dirichlet values."""
        values = self.values(self.u)
        step = self.without_boundary(values - self._arrived)
        return self.energy_change(values - step, step)

    def error(self) -> float | None:
        """`|||exact - u|||`, if the solution is known."""
        if self.setup.equation.stated.exact is None:
            return None
        return math.sqrt(self._finite("exact", self.forms.error))

    def goal(self) -> float | None:
        """`G(u)`, if there is a goal."""
        if self.setup.equation.goal is None:
            return None
        value = self._finite("The goal", self.forms.goal)
        if self.forms.wall_flux is not None:
            value += total(self.comm, self.whole_residual() @ self.values(self.state.functions[1]))
        return value

    def blame_input(self) -> None:
        """Raise a `ProblemError` if the data break a requirement at the current iterate."""
        kernel, messages = self.forms.diagnosis
        amounts = reduced(self.comm, self.assembler.by_cell(kernel, len(messages)).sum(axis=0))
        for message, amount in zip(messages, amounts, strict=True):
            if amount > 0:
                raise ProblemError(message)

    @cached_property
    def fixed_vertices(self) -> Array:
        """Whether each local node of the linear functions is among the `fixed_nodes`."""
        return self.grid.nodes(1).touching(self.grid.sides(self.setup.equation.fixed_codes))

    @cached_property
    def _segment(self) -> list[fem.Function]:
        functions = [fem.Function(self.space), fem.Function(self.space)]
        self.assembler.functions |= {self.forms.start: functions[0], self.forms.step: functions[1]}
        return functions

    def _finite(self, name: str, kernel: Kernel) -> float:
        value = self.assembler.scalar(kernel)
        if not math.isfinite(value):
            raise ProblemError(f"{name} is not finite everywhere. Check its formula.")
        return value
