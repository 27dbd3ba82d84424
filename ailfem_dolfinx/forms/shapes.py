"""Conversions that give every coefficient one row for each component of the unknown."""

import numpy as np
import ufl

from ..base.errors import ProblemError
from ..base.ufl_internals import Expr
from .calculus import is_zero

# A larger array is taken for data by position that were given by mistake. It is a judgement.
_MOST_ENTRIES = 1000


class WrongShape(Exception):
    """Raised by a conversion, with the shapes that it takes."""


class Shapes:
    """The conversions for a number of components and a space dimension."""

    def __init__(self, components: int, dimension: int) -> None:
        self._n = components
        self._d = dimension

    def scalar(self, value: Expr) -> Expr:
        """A value that must be one scalar."""
        if value.ufl_shape != ():
            raise WrongShape("a scalar")
        return value

    def strict_values(self, value: Expr) -> Expr:
        """A scalar for each component. Each must be given, unless the value is a single zero."""
        if value.ufl_shape == (self._n,):
            return value
        if value.ufl_shape == () and (self._n == 1 or is_zero(value)):
            return ufl.as_vector([value] * self._n)
        raise WrongShape("a scalar" if self._n == 1 else f"a vector of {self._n} components")

    def values(self, value: Expr) -> Expr:
        """A scalar for each component. A single scalar serves for all."""
        return self.strict_values(value) if value.ufl_shape else ufl.as_vector([value] * self._n)

    def vectors(self, value: Expr) -> Expr:
        """A vector in space for each component."""
        n = self._n
        d = self._d
        if value.ufl_shape == (n, d):
            return value
        if is_zero(value) and value.ufl_shape == ():
            return ufl.zero((n, d))
        if n == 1 and value.ufl_shape == (d,):
            return ufl.as_tensor([value])
        if d == 1 and value.ufl_shape == ((n,) if n > 1 else ()):
            return ufl.as_tensor([[entry] for entry in rows(self.values(value))])
        raise WrongShape(f"a vector of length {d}" if n == 1 else f"of shape {(n, d)}")

    def shared_vectors(self, value: Expr) -> Expr:
        """A vector in space for each component. A single vector serves for all."""
        if self._d == 1 and value.ufl_shape == ():
            value = ufl.as_vector([value])
        if value.ufl_shape == (self._d,):
            return ufl.as_tensor([value] * self._n)
        return self.vectors(value)

    def diffusions(self, value: Expr) -> Expr:
        """A scalar or a matrix for each component."""
        n = self._n
        d = self._d
        if value.ufl_shape in [(), (d, d)]:
            return ufl.as_tensor([value] * n)
        if value.ufl_shape in [(n,), (n, d, d)]:
            return value
        each = f", or one of these for each of the {n} components" if n > 1 else ""
        raise WrongShape(f"a scalar or a {d} x {d} matrix{each}")


def rows(tensor: Expr) -> list[Expr]:
    """A tensor's entries along its first axis."""
    rest = (slice(None),) * (len(tensor.ufl_shape) - 1)
    return [tensor[(i, *rest)] for i in range(tensor.ufl_shape[0])]


def rows_by_branch(tensor: Expr) -> list[Expr]:
    """`rows`, with each taken inside the conditionals that choose among tensors, as by region."""
    if not isinstance(tensor, ufl.classes.Conditional):
        return rows(tensor)
    condition, *branches = tensor.ufl_operands
    pairs = zip(*map(rows_by_branch, branches), strict=True)
    return [ufl.conditional(condition, *pair) for pair in pairs]


def components(field: Expr) -> list[Expr]:
    """The scalar components of the unknown, or of a test function."""
    return rows(field) if field.ufl_shape else [field]


def packed(entries: list[Expr]) -> Expr:
    """Components as users see them: a vector, or the entry itself if there is only one."""
    return entries[0] if len(entries) == 1 else ufl.as_tensor(entries)


def require_small(name: str, value: object) -> None:
    """Refuse a large array before any work is spent on its entries."""
    if _entries(value) > _MOST_ENTRIES:
        raise ProblemError(
            f"{name} is an array of more than {_MOST_ENTRIES} entries. An array gives a value for "
            "each component or direction. For data by position, use a table or a fem.Function."
        )


def _entries(value: object) -> int:
    """The number of entries in an array or in nested lists."""
    if isinstance(value, list | tuple):
        return sum(map(_entries, value))
    return value.size if isinstance(value, np.ndarray) else 1
