"""From UFL's tensors and indices to the scalar nodes of a `Program`."""

from collections.abc import Sequence

import numpy as np
import ufl
import ufl.classes as uc
from ufl.algorithms import expand_derivatives

from ..base.ufl_internals import Expr, function_name
from ..jit.straight_cells import MapGradient
from ..jit.table_lookup import TableLookup, table_of
from .program import Field, Program

Component = tuple[int, ...]
Indices = dict[int, int]


class Translator:
    """Adds UFL expressions to a program.

    Args:
        program: The program that gets the nodes.
        unknowns: The coefficients that stand for the unknown; all others are data.
        exposed: One more coefficient for the unknown, which counts as varying data too.
    """

    def __init__(self, program: Program, unknowns: Sequence[Expr], exposed: Expr = None) -> None:
        self.program = program
        self._exposed = exposed
        self._unknowns = set(unknowns)
        self._known: dict[tuple[Expr, Component, Component], int] = {}

    def __call__(self, expression: Expr) -> list[int]:
        """The node of each entry of an expression."""
        expression = expand_derivatives(ufl.as_ufl(expression))
        return [self._entry(expression, entry, {}) for entry in np.ndindex(expression.ufl_shape)]

    def _entry(self, node: Expr, entry: Component, indices: Indices) -> int:
        """The node of one entry of a tensor, given the values of its free indices; built once."""
        key = (node, entry, tuple(indices[count] for count in node.ufl_free_indices))
        if key not in self._known:
            self._known[key] = self._tensor(node, entry, indices)
        return self._known[key]

    def _tensor(self, node: Expr, entry: Component, indices: Indices) -> int:
        """Build the node of one entry: resolve leaves and indexing, and pass operations on."""
        program = self.program
        operands = node.ufl_operands
        match node:
            case uc.Zero():
                return program.number(0)
            case uc.ScalarValue():
                return program.number(float(node))
            case uc.Identity():
                return program.number(entry[0] == entry[1])
            case uc.Constant():
                return program.number(node.value[entry])
            case uc.SpatialCoordinate():
                return program.coordinate(entry[0])
            case uc.FacetNormal():
                return program.normal(entry[0])
            case uc.Coefficient() | uc.Grad():
                return self._field(node, entry)
            case uc.Indexed():
                free = uc.Index
                inner = [indices[i.count()] if isinstance(i, free) else int(i) for i in operands[1]]
                return self._entry(operands[0], tuple(inner), indices)
            case uc.ComponentTensor():
                bound = {i.count(): value for i, value in zip(operands[1], entry, strict=True)}
                return self._entry(operands[0], (), indices | bound)
            case uc.IndexSum():
                choices = [indices | {node.index().count(): i} for i in range(node.dimension())]
                return program.sum([(1, self._entry(operands[0], entry, c)) for c in choices])
            case uc.ListTensor():
                return self._entry(operands[entry[0]], entry[1:], indices)
            case uc.Variable() | uc.Conj() | uc.Real():
                return self._entry(operands[0], entry, indices)
        scalars = [self._entry(o, entry if o.ufl_shape else (), indices) for o in operands]
        return self._scalar(node, scalars)

    def _field(self, node: Expr, entry: Component) -> int:
        """The node of an entry of a coefficient, or of one of its derivatives."""
        while isinstance(node, uc.Grad):
            node = node.ufl_operands[0]
        rank = len(node.ufl_shape)
        component = int(np.ravel_multi_index(entry[:rank], node.ufl_shape)) if rank else 0
        field = Field(node, component, entry[rank:])
        is_unknown = node in self._unknowns
        is_data = self.varies(node) and not is_unknown
        return self.program.field(field, is_data, is_unknown or node is self._exposed)

    def varies(self, coefficient: uc.Coefficient) -> bool:
        """Whether a coefficient varies within pieces."""
        degree = coefficient.ufl_element().embedded_superdegree
        return degree > 0 and not isinstance(coefficient, MapGradient)

    def _scalar(self, node: Expr, operands: list[int]) -> int:
        """The node of a scalar operation, given the nodes of its operands."""
        if isinstance(node, uc.Condition):
            return self._comparison(node, operands[0], operands[-1])
        if isinstance(node, uc.MathFunction | uc.BesselFunction | uc.Atan2):
            return self._function(node, operands[0], operands[-1])
        return self._arithmetic(node, operands)

    def _arithmetic(self, node: Expr, operands: list[int]) -> int:
        """The node of a sum, product, quotient or power, or of a choice between operands."""
        program = self.program
        first = operands[0]
        last = operands[-1]
        match node:
            case uc.Sum():
                return program.sum([(1, first), (1, last)])
            case uc.Product():
                return program.product(operands)
            case uc.Division():
                return program.product([first, program.power(last, -1)])
            case uc.Power():
                if (exponent := program.value(last)) is not None:
                    return program.power(first, exponent)
                logarithm = program.function("ln", first)
                return program.function("exp", program.product([last, logarithm]))
            case uc.Abs():
                return program.absolute(first)
            case uc.MaxValue():
                return program.maximum(first, last)
            case uc.MinValue():
                negated = [program.sum([(-1, operand)]) for operand in operands]
                return program.sum([(-1, program.maximum(*negated))])
            case uc.Conditional():
                return program.select(*operands)
        return program.function("unknown", first)

    def _function(self, node: Expr, first: int, last: int) -> int:
        """The node of a mathematical function or a table, given its first and last operand."""
        program = self.program
        match node:
            case uc.Sqrt():
                return program.power(first, 0.5)
            case uc.Tan():
                secant = program.power(program.function("cos", first), -1)
                return program.product([program.function("sin", first), secant])
            case uc.BesselFunction():
                kind = function_name(node)[-1]  # j, y, i or k
                return program.function((kind, program.value(first)), last)
            case TableLookup():
                handle = program.value(first)
                assert handle is not None
                return program.function(table_of(handle), last)
            case uc.Atan2():
                return program.angle(first, last)
        return program.function(function_name(node), first)

    def _comparison(self, node: Expr, first: int, last: int) -> int:
        """The node that is one where a condition holds, and zero elsewhere."""
        program = self.program
        match node:
            case uc.LT() | uc.LE():
                return program.less(first, last, isinstance(node, uc.LE))
            case uc.GT() | uc.GE():
                return program.less(last, first, isinstance(node, uc.GE))
            case uc.EQ() | uc.NE():
                both = [program.less(first, last, True), program.less(last, first, True)]
                equal = program.product(both)
                return equal if isinstance(node, uc.EQ) else program.opposite(equal)
            case uc.NotCondition():
                return program.opposite(first)
            case uc.AndCondition():
                return program.product([first, last])
            case uc.OrCondition():
                neither = program.product([program.opposite(first), program.opposite(last)])
                return program.opposite(neither)
        return program.function("unknown", first)
