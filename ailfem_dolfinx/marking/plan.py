"""What marking asks of refinement."""

from dataclasses import dataclass

import numpy as np

from ..parallel import Array


@dataclass(frozen=True)
class Plan:
    """How deeply to refine each cell before the next solve.

    Attributes:
        depth: How many times to halve the cell's edges; a fraction spares the short ones.
        focus_depth: How many times to do so next to one of its vertices.
        focus: That vertex, as a local number.
    """

    depth: Array
    focus_depth: Array
    focus: Array

    @staticmethod
    def once(marked: Array) -> "Plan":
        """Refine the marked cells."""
        nowhere = np.zeros(len(marked), np.int8)
        return Plan(marked.astype(np.float32), nowhere, nowhere)
