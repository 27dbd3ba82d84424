"""The mesh of a run in time: finer where errors are large, and made anew once it is too fine.

Plaza cannot undo a refinement. So a coarser mesh is refined anew from the start mesh.
"""

import numpy as np
from dolfinx import fem

from .. import tuning
from ..base import simplex
from ..base.parallel import Array, anywhere, total
from ..fem.setup import Setup
from ..mesh.grid import Grid
from ..mesh.overlay import Locator
from ..mesh.plan import Plan
from ..mesh.refine import refine
from ..mesh.state import State

# A cell is halved at most this often at once, and doubled at most that often.
_MOST_HALVINGS = 2
_MOST_DOUBLINGS = 2
# A cell may be this many times longer than is wished: the middle between two of its sizes.
_LEEWAY = 1.2


class Mesher:
    """Changes meshes by each cell's *excess*: its error over what it may have.

    A mesh is a `State` whose function means nothing.
    """

    def __init__(self, setup: Setup, degree: int) -> None:
        self._setup = setup
        self._order = degree + 1

    def wrapped(self, grid: Grid) -> State:
        """A grid as a mesh without coarser levels."""
        return State(grid, (fem.Function(grid.space(1)),))

    def refined(self, mesh: State, excess: Array) -> State | None:
        """A mesh on which the excess will be below one for some time; None if none is finer."""
        depth = np.clip(self._halvings(excess), 0, _MOST_HALVINGS)
        return self._refine(mesh, np.where(excess > 1, np.maximum(depth, 0.5), depth))

    def needed_cells(self, grid: Grid, excess: Array) -> float:
        """About the number of cells that `coarsened` would leave, were there no start mesh."""
        return total(grid.comm, 2.0 ** (grid.dimension * self._wish(excess)))

    def coarsened(self, grid: Grid, excess: Array) -> State:
        """A mesh that is coarser where the excess is small."""
        return self.rebuilt(grid, simplex.diameters(grid.corners()) * 0.5 ** self._wish(excess))

    def rebuilt(self, grid: Grid, diameters: Array) -> State:
        """The start mesh, refined until it has the wanted diameter in each cell of a grid."""
        centres = grid.corners().mean(axis=1)
        mesh = self.wrapped(self._setup.start.grid)
        while True:
            wanted = Locator(mesh.grid).least(centres, diameters)
            ratios = simplex.diameters(mesh.grid.corners()) / (_LEEWAY * wanted)
            depth = np.where(ratios > 2**0.5, 1, 0.4 * (ratios > 1))
            if not anywhere(grid.comm, depth) or (finer := self._refine(mesh, depth)) is None:
                return mesh
            mesh = finer

    def _halvings(self, excess: Array) -> Array:
        return np.log2(np.maximum(excess, 1e-300) / tuning.MESH_RESERVE) / self._order

    def _wish(self, excess: Array) -> Array:
        return np.clip(self._halvings(excess), -_MOST_DOUBLINGS, 0)

    def _refine(self, mesh: State, depth: Array) -> State | None:
        nowhere = np.zeros(len(depth), np.int8)
        plan = Plan(depth.astype(np.float32), nowhere, nowhere.astype(np.int32))
        return refine(mesh, plan, self._setup.equation.fixed_codes)
