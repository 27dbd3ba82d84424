"""The term `capacity du/dt` in an implicit stage of a step in time."""

import ufl

from ...base.ufl_internals import Expr
from ..calculus import derivative, finite_part
from ..shapes import rows
from ..symbols import Symbols
from .term import Contribution, Operator, Point, Term


class Storage(Term):
    """The load `factor (history - rate content(u))`, by component.

    Args:
        unknown: The placeholders.
        symbols: The equation's.
        contents: What is conserved: the integral of the capacity over `u`. Where there is none,
            `u` itself.
        factors: One; or the capacity, where the content is `u`.
        degree: That of the Lagrange elements.

    Attributes:
        rate: A parameter for one over the stage's implicit share of the step.
        history: A discontinuous coefficient for what earlier stages contribute. Like `densities`
            it is a density on the mesh, so its plain integral is conserved on curved cells too.
        densities: The contents as densities on the mesh.
    """

    def __init__(
        self,
        unknown: Point,
        symbols: Symbols,
        contents: list[Expr],
        factors: list[Expr],
        degree: int,
    ) -> None:
        self.contents = contents
        self.factors = factors
        self.rate = symbols.parameter()
        self.history = ufl.Coefficient(symbols.space(degree, (len(contents),), continuous=False))
        volume = symbols.pull_back.density(ufl.as_ufl(1.0))
        self.densities = [volume * content for content in contents]
        triples = zip(factors, rows(self.history), contents, strict=True)
        loads = [f * (earlier / volume - self.rate * content) for f, earlier, content in triples]
        super().__init__(unknown, Contribution(load=loads))

    def linearized(self, kind: Operator, u: Point, w: Point) -> Contribution:
        """The load `-rate capacity w`. A factor's own slope is small in a step, and left out."""
        capacities = [
            self._put(factor * derivative(content, symbol), u)
            for factor, content, symbol in zip(
                self.factors, self.contents, self.unknown.values, strict=True
            )
        ]
        pairs = zip(capacities, w.values, strict=True)
        return Contribution(load=[-self.rate * finite_part(c, 0.0) * value for c, value in pairs])
