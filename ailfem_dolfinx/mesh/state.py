"""What one level hands to the next."""

from dataclasses import dataclass

from dolfinx import fem

from ..base.parallel import Array
from .grid import Grid
from .hierarchy import Hierarchy
from .layers.records import Layering


@dataclass(frozen=True, eq=False)
class State:
    """A grid, the iterates on it, and the way up to its linear functions from coarser ones.

    Attributes:
        functions: The solution, followed by the dual solution if there is a goal.
        unresolved: The cells in which data may still hide; None for all.
        regularisation_width: With `u_range`, the width of the chords at its ends.
        layering: For a layered mesh, how it came from its base grid.
    """

    grid: Grid
    functions: tuple[fem.Function, ...]
    hierarchy: Hierarchy = ()
    unresolved: Array | None = None
    regularisation_width: float = 0.0
    layering: Layering | None = None

    @property
    def u(self) -> fem.Function:
        """The solution."""
        return self.functions[0]

    @property
    def dofs(self) -> int:
        """The number of the solution's degrees of freedom, boundary ones included."""
        dofmap = self.u.function_space.dofmap
        return dofmap.index_map.size_global * dofmap.bs
