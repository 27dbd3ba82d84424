"""The equation and the quantity of interest, as the user states them."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

from ..errors import ProblemError
from .domain import Domain

Coefficient = Any
Nonlinearity = Callable[[Any, Any], Any] | Mapping[Any, Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """The equation `-div(mu A grad u) + c u + b(u) = f - div F` with its boundary conditions.

    A coefficient is a number, an array, a function of the UFL coordinate `x`, a `fem.Function`
    on the start mesh, or a dict from a tag's name or number to one of these.

    Args:
        domain: A `Domain`, or a DOLFINx mesh.
        diffusion: `A`: positive, or a symmetric positive definite matrix.
        mass: `c`, not negative.
        reaction: `b(u, x)`, not decreasing in `u`.
        potential: `B(u, x)`, instead of its derivative `reaction`.
        source: `f`.
        flux_source: `F`.
        dirichlet: A plain value holds wherever `neumann` and `robin` name nothing. With a dict,
            unnamed parts have zero flux.
        neumann: `g` in `(mu A grad u - F).n + robin(u, x) = g`.
        robin: A function of `(u, x)`, not decreasing in `u`.
        exact: The solution, if known; then the result reports its error.
        components: The number of unknown fields.
        mu: A factor `mu(t, x)` on the diffusion, with `t = |grad u|^2`.
    """

    domain: Domain
    _: KW_ONLY
    diffusion: Coefficient = 1
    mass: Coefficient = 0
    reaction: Nonlinearity | None = None
    potential: Nonlinearity | None = None
    source: Coefficient = 0
    flux_source: Coefficient = None
    dirichlet: Coefficient = 0
    neumann: Coefficient = None
    robin: Nonlinearity | None = None
    exact: Coefficient = None
    components: int = 1
    mu: Nonlinearity | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.domain, Domain):
            object.__setattr__(self, "domain", Domain(self.domain))
        count = self.components
        if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
            raise ProblemError(f"components must be a positive integer, not {count!r}.")
        if self.reaction is not None and self.potential is not None:
            raise ProblemError("Give reaction or potential, not both: each follows from the other.")
        if self.mu is not None and count > 1:
            raise ProblemError("mu needs a scalar problem. Remove it, or set components=1.")


@dataclass(frozen=True, eq=False)
class Goal:
    """The quantity `G(v) = (weight, v) + (flux_weight, grad v) + int density(v, grad v, x)`.

    Args:
        weight: A coefficient, as in `Problem`.
        flux_weight: A vector coefficient.
        density: A function of `(u, grad_u, x)`, or a dict of them by region.
        region: The name or number of the region to integrate over; all cells by default.
        boundary: The name or number of a boundary part to integrate over instead.
    """

    weight: Coefficient = None
    flux_weight: Coefficient = None
    _: KW_ONLY
    density: Callable[[Any, Any, Any], Any] | Mapping[Any, Any] | None = None
    region: str | int | None = None
    boundary: str | int | None = None

    def __post_init__(self) -> None:
        if self.weight is None and self.flux_weight is None and self.density is None:
            raise ProblemError("The goal is empty. Give it a weight, a flux_weight or a density.")
        if self.region is not None and self.boundary is not None:
            raise ProblemError("A goal lives on a region or on a boundary. Give only one of them.")
