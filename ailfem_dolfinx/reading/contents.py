"""What a mesh file holds, whatever its format."""

from collections import Counter
from dataclasses import dataclass, field

from ..errors import ProblemError
from ..parallel import Array

# The dimension of each simplex, and how a message names the other shapes.
SIMPLICES = {"vertex": 0, "line": 1, "triangle": 2, "tetra": 3}
_OTHERS = {"quad": "quadrilaterals", "hexahedron": "hexahedra", "wedge": "prisms"}


@dataclass(frozen=True)
class Block:
    """Elements of one shape. An element in several groups is listed once for each.

    Attributes:
        shape: Its name, as in meshio but without the number of nodes.
        nodes: Rows of the points, for each element; its vertices come first.
        tags: The group of each element, or `UNTAGGED`.
    """

    shape: str
    nodes: Array
    tags: Array


@dataclass
class Contents:
    """Points, elements, and the groups' tags by dimension and name."""

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, str], int] = field(default_factory=dict)

    def require_simplices(self) -> None:
        """Refuse other shapes."""
        counts: Counter[str] = Counter()
        for block in self.blocks:
            if block.shape not in SIMPLICES and len(block.nodes):
                counts[_OTHERS.get(block.shape, f"{block.shape} cells")] += len(block.nodes)
        if counts:
            listing = " and ".join(f"{count} {name}" for name, count in counts.items())
            raise ProblemError(
                f"It has {listing}, which cannot be refined locally. Mesh it with triangles or "
                "tetrahedra only (in Gmsh: no Recombine)."
            )
