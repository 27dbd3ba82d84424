"""The free constant: one for each component and each connected piece without Dirichlet values.

The stiffness matrix does not see such a constant. Instead the loads on its piece have to balance,
`residual(u)(1) = 0`. There are two cases:

- `GivenMean`: nothing depends on the constant. A uniform load makes the others balance, and the
  user's `mean` fixes the constant.
- `HeldConstants`: a mass, a reaction or a Robin term depends on it, perhaps too weakly for the
  matrix to find it. The balance is then one equation for each constant.

In both, `forms.weak.Support` adds a little mass that keeps the matrices definite.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..base.parallel import Array, reduced
from ..base.ufl_internals import Expr
from ..forms.weak import TRACE_OF_MASS, Forms, Support
from ..mesh.nodes import Nodes
from .assembler import Assembler

# Newton's method with backtracking may need many steps up an exponential.
_MOST_STEPS = 300
# The matrix finds a constant by itself if the terms that hold it exceed its support this often.
_FIRM = 1e3
# Where a slope vanishes, a step is at most this many times the iterate.
_LONGEST_STEP = 1e3


@dataclass(frozen=True, eq=False)
class FreePieces:
    """The connected pieces of the domain on which some component has no Dirichlet values.

    Attributes:
        count: How many there are.
        by_start_cell: The number of each start cell's piece, or `count` for none.
        support: What keeps the matrices definite on them.
        is_free: By piece and component, whether it has none.
    """

    count: int
    by_start_cell: Array
    support: Support
    is_free: Array


@dataclass
class NetLoads:
    """The residual tested with each constant. Arrays are by piece, and then by component.

    Attributes:
        loads: `residual(u)(1)`.
        sizes: The same integral of the loads' absolute values.
        slopes: Minus the derivative of `loads` by each constant, as a last axis.
        volumes: The volume of each piece.
    """

    loads: Array
    sizes: Array
    slopes: Array
    volumes: Array

    @property
    def own_slopes(self) -> Array:
        """The slope of each net load by its own constant."""
        return np.einsum("pii->pi", self.slopes)


class NullSpace:
    """The free constants on one grid. It changes the assembler's functions in place.

    Args:
        forms: The level's compiled forms.
        assembler: It holds the iterates.
        nodes: The nodes of the iterates' space.
        pieces: The connected pieces without Dirichlet values.
        piece: The number of each cell's piece, or `pieces.count` for none.
    """

    def __init__(
        self, forms: Forms, assembler: Assembler, nodes: Nodes, pieces: FreePieces, piece: Array
    ) -> None:
        self._forms = forms
        self._assembler = assembler
        self._nodes = nodes
        self._pieces = pieces
        self._piece = piece
        self._components = forms.equation.components

    def net_loads(self, degree: int | None = None) -> NetLoads:
        """The net loads at the iterate, by the residual's quadrature or one of another degree."""
        kernel, columns = self._forms.net_loads(degree)
        table = self._assembler.by_cell(kernel, len(columns))
        sums = [np.bincount(self._piece, column, self._pieces.count + 1)[:-1] for column in table.T]
        found = dict(zip(columns, reduced(self._nodes.comm, sums), strict=True))
        each = range(self._components)
        slopes = np.array([[found["slope", i, j] for j in each] for i in each])
        is_free = self._pieces.is_free
        return NetLoads(
            loads=is_free * np.array([found["load", i] for i in each]).T,
            sizes=is_free * np.array([found["size", i] for i in each]).T,
            slopes=is_free[:, :, None] * is_free[:, None] * slopes.transpose(2, 0, 1),
            volumes=found["volume"],
        )

    def balance_exactly(self, degree: int) -> None:
        """Make the loads balance to rounding, by the quadrature of a degree."""
        raise NotImplementedError

    def _nodal(self, coefficient: Expr) -> Array:
        return self._assembler.functions[coefficient].x.array.reshape(-1, self._components)


class GivenMean(NullSpace):
    """A pure Neumann problem, on one piece.

    Attributes:
        misfit: By component, the net load of the data. Quadrature leaves a little.
        size: The integral of the loads' absolute values.
    """

    def __init__(
        self, forms: Forms, assembler: Assembler, nodes: Nodes, pieces: FreePieces, piece: Array
    ) -> None:
        super().__init__(forms, assembler, nodes, pieces, piece)
        equation = forms.equation
        self._space: fem.FunctionSpace = assembler.functions[forms.u].function_space
        weights = assembler.vector(forms.volume_weights, self._space)
        self._weights = weights.reshape(-1, self._components)
        self._volume = self._sums(self._weights)
        self._uniform_loads: dict[Expr, float] = {}
        for parameters in (equation.imbalance, equation.dual_imbalance):
            self._take_off(parameters, np.zeros(self._components))
        self.size = self.net_loads().sizes[0]
        self.misfit = self._sums(assembler.vector(forms.residual, self._space))
        self._take_off(equation.imbalance, self.misfit / self._volume)
        if forms.z in assembler.functions:
            net_loads = self._sums(assembler.vector(forms.dual_residual, self._space))
            self._take_off(equation.dual_imbalance, net_loads / self._volume)

    def balance_exactly(self, degree: int) -> None:
        """Balance the loads by adding a uniform one, which is zero on errors of mean zero."""
        net_loads = self.net_loads(degree).loads[0]
        self._take_off(self._forms.equation.imbalance, net_loads / self._volume)

    def centred(self, update: Array) -> Array:
        """An update without the constant that rounding has put into it."""
        nodal = update.reshape(-1, self._components)
        return (nodal - self._sums(self._weights * nodal) / self._volume).ravel()

    def balanced(self, functional: Array) -> Array:
        """A functional's vector, less the uniform load that makes it vanish on constants."""
        nodal = functional.reshape(-1, self._components)
        return (nodal - self._weights * self._sums(nodal) / self._volume).ravel()

    def restore(self) -> None:
        """Shift the solution to the given mean."""
        self._shift(self._forms.u, self._forms.equation.traits.mean)

    def restore_dual(self) -> None:
        """Shift the dual solution to the mean zero.

        The matrix's support has turned the load that was out of balance into the constant that is
        removed here. So that load is taken off too.
        """
        excess = -self._shift(self._forms.z, 0.0)
        uniform_mass = self._pieces.support.uniform_mass
        self._take_off(self._forms.equation.dual_imbalance, uniform_mass * excess)

    def _shift(self, coefficient: Expr, mean: object) -> Array:
        nodal = self._nodal(coefficient)
        present = self._sums(self._weights * nodal[: self._nodes.owned]) / self._volume
        shift = np.asarray(mean, float) - present
        nodal += shift
        return shift

    def _take_off(self, parameters: list[Expr], densities: Array) -> None:
        for parameter, density in zip(parameters, densities, strict=True):
            self._uniform_loads[parameter] = self._uniform_loads.get(parameter, 0.0) + density
            self._assembler.set_parameter(parameter, self._uniform_loads[parameter])

    def _sums(self, vector: Array) -> Array:
        return reduced(self._nodes.comm, vector.reshape(-1, self._components).sum(axis=0))


class HeldConstants(NullSpace):
    """Constants that terms in `u` hold.

    Attributes:
        are_firm: Whether the last `balance` found that the matrix sees them by itself.
        rounding: The share of the iterate by which rounding then left them open.
    """

    are_firm = False
    rounding = 0.0

    def balance(
        self, tolerance: float, degree: int | None = None, size: Array | None = None
    ) -> bool:
        """Shift the iterate if its constants are off by more than this share of it; say if so."""
        nodal = self._nodal(self._forms.u)
        size = self._nodes.sizes(nodal) if size is None else size
        net = self.net_loads(degree)
        support = self._pieces.support
        # The support of a stiff part is capped at 1e4 times that of the softest part.
        most_support = 1e4 * TRACE_OF_MASS * support.per_diffusion * support.least_diffusion
        is_firm = net.own_slopes >= _FIRM * most_support * net.volumes[:, None]
        self.are_firm = bool(is_firm[self._pieces.is_free].all())
        with np.errstate(all="ignore"):
            noise = np.nan_to_num(np.finfo(float).eps * net.sizes / net.own_slopes, posinf=0)
        self.rounding = float((noise / size).max())
        enough = np.maximum(tolerance * size, 4 * noise)
        if not (np.abs(_newton_steps(net, size)) > enough).any():
            return False
        return bool(self._shift_to_balance(net, size, enough, degree).any())

    def balance_exactly(self, degree: int) -> None:
        """Balance the loads by shifting `u`, which leaves the error's gradient as it is."""
        self.balance(np.finfo(float).eps, degree)

    def stiffness_by_cell(self) -> Array:
        """By cell and component, how firmly its piece's constant is held; zero if it has none."""
        own = self.net_loads().own_slopes
        return np.vstack([own, np.zeros(self._components)])[self._piece]

    def _shift_to_balance(
        self, net: NetLoads, size: Array, enough: Array, degree: int | None
    ) -> Array:
        """Newton's method with backtracking, on each piece by itself. Returns the shifts."""
        nodal = self._nodal(self._forms.u)
        start = nodal.copy()
        sums, counts = self._nodes.sum_at(self._nodes.by_cell, self._piece[:, None], 1).T
        piece_of_node = np.rint(sums / counts).astype(int)

        def move_to(shifts: Array) -> None:
            nodal[:] = start + np.vstack([shifts, np.zeros(self._components)])[piece_of_node]

        shifts = np.zeros((self._pieces.count, self._components))
        step = _newton_steps(net, size)
        for _ in range(_MOST_STEPS):
            move_to(shifts + step)
            new = self.net_loads(degree)
            better = np.linalg.norm(new.loads, axis=1) <= np.linalg.norm(net.loads, axis=1)
            better &= np.isfinite(new.slopes).all(axis=(1, 2))
            shifts[better] += step[better]
            net.loads[better] = new.loads[better]
            net.slopes[better] = new.slopes[better]
            step = np.where(better[:, None], _newton_steps(net, size + np.abs(shifts)), step / 4)
            if (np.abs(step) <= enough / 10).all():
                break
        move_to(shifts)
        return shifts


@np.errstate(all="ignore")
def _newton_steps(net: NetLoads, size: Array) -> Array:
    """Newton's steps for the constants, with the slopes scaled to a unit diagonal."""
    floor = np.abs(net.loads) / (_LONGEST_STEP * np.where(size > 1e-300, size, 1))
    floor += net.own_slopes + floor == 0
    matrices = np.nan_to_num(net.slopes + floor[:, :, None] * np.eye(net.loads.shape[1]))
    scale = np.sqrt(np.abs(np.einsum("pii->pi", matrices)))
    inverse = np.linalg.pinv(np.nan_to_num(matrices / scale[:, :, None] / scale[:, None]), 1e-14)
    return np.nan_to_num(np.einsum("pij,pj->pi", inverse, net.loads / scale) / scale)
