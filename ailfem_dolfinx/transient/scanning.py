"""Cuts the axis of one variable, the time or a value of `u`, into pieces that hide nothing."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl.classes as uc

from ..base.errors import ProblemError
from ..base.parallel import Array
from ..base.ufl_internals import Expr
from ..interval.enclosure import ROUGH, Enclosure
from ..interval.evaluation import Enclosures, sample
from ..interval.program import Node, Program
from ..interval.translation import Translator

# No piece is cut below this share of its distance from zero, where rounding decides tests.
LEAST_WIDTH = 1e-13
_MOST_PIECES = 2_000_000
_PIECES_PER_CHUNK = 20_000
# From the ends of some pieces, to whether each has to be cut.
Test = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Stretches:
    """Pieces of the axis, as places to enclose on.

    Attributes:
        variable: The symbol that the axis stands for.
        others: For each other leaf, its least and its greatest value on each piece.
    """

    variable: Expr
    low: Array
    high: Array
    others: Mapping[Node, Array] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of ends of each piece, and the number of pieces."""
        return 2, len(self.low)

    def enclose(self, leaf: Node) -> Enclosure:
        """The enclosure of the variable, or of another leaf."""
        if leaf not in self.others:
            ends = np.array([self.low, self.high])
            return Enclosure.smooth(self.low, self.high, ends, np.zeros_like(self.low))
        low, high = self.others[leaf]
        return Enclosure.smooth(low, high, np.array([(low + high) / 2] * 2), (high - low) / 2)

    def sample(self, leaf: Node, points: Array) -> Array:
        """A leaf at barycentric points, of shape (points, pieces)."""
        return points @ self.enclose(leaf).linear


class Scan(Translator):
    """Formulas as a program in which one variable is what varies within pieces.

    Attributes:
        outputs: The nodes of the formulas.
        leaves: By node, the leaves that it is made of.
        leaf: The variable's node.
    """

    def __init__(self, variable: Expr, formulas: Sequence[Expr], complaint: str) -> None:
        super().__init__(Program(), [])
        self.variable = variable
        self._complaint = complaint
        (self.leaf,) = self(variable)
        with np.errstate(all="ignore"):
            self.outputs = [node for formula in formulas for node in self(formula)]
        self.leaves: list[set[int]] = []
        for index, node in enumerate(self.program.nodes):
            own = {index} if node.kind in ("x", "normal", "field") else set()
            self.leaves.append(own.union(*(self.leaves[i] for i in node.operands)))

    def varies(self, coefficient: uc.Coefficient) -> bool:
        """Whether a coefficient varies within pieces."""
        return coefficient is self.variable

    def is_pure(self, node: int) -> bool:
        """Whether a node depends on the variable, and on nothing else."""
        return self.leaves[node] == {self.leaf}

    def enclosures(self, nodes: Sequence[int], low: Array, high: Array) -> Enclosures:
        """Those of pure nodes on some pieces."""
        return Enclosures(self.program, nodes, Stretches(self.variable, low, high))

    def values(self, node: int, arguments: Array) -> Array:
        """A pure node's values."""
        flat = np.ravel(arguments)
        found = sample(self.program, [node], Stretches(self.variable, flat, flat), np.eye(1, 2))
        return found.reshape(np.shape(arguments))

    def bisected(self, low: Array, high: Array, test: Test, least: float) -> tuple[Array, Array]:
        """Pieces, cut until they pass a test or are tiny, as two rows; and which did not pass.

        A piece is tiny below a share of its distance from zero, or of `least`.
        """
        done = [np.zeros((3, 0))]
        count = 0
        while len(low):
            chunks = (
                slice(i, i + _PIECES_PER_CHUNK) for i in range(0, len(low), _PIECES_PER_CHUNK)
            )
            with np.errstate(all="ignore"):
                fails = np.concatenate([test(low[chunk], high[chunk]) for chunk in chunks])
            sizes = np.maximum(np.maximum(np.abs(low), np.abs(high)), least)
            is_cut = fails & (high - low > LEAST_WIDTH * sizes)
            done.append(np.array([low, high, fails])[:, ~is_cut])
            count += np.sum(~is_cut)
            if count + 2 * is_cut.sum() > _MOST_PIECES:
                raise ProblemError(
                    f"{self._complaint} too often: it takes more than {_MOST_PIECES:,} pieces to "
                    f"follow that, near {low[is_cut][0]:.6g}. Smooth it, or take its mean."
                )
            middles = (low[is_cut] + high[is_cut]) / 2
            low = np.concatenate([low[is_cut], middles])
            high = np.concatenate([middles, high[is_cut]])
        pieces = np.hstack(done)
        pieces = pieces[:, np.argsort(pieces[0])]
        return pieces[:2], pieces[2] > 0


def may_hide(enclosure: Enclosure, negligible: Array | float) -> Array:
    """On each piece, whether samples may miss more of a function than is negligible."""
    is_rough = enclosure.flags & ROUGH != 0
    return is_rough & ~(enclosure.remainder <= negligible)
