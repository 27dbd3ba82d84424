"""The equation and the quantity of interest, as the user states them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import wraps
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from ..base.errors import ProblemError, unknown_name
from ..mesh.domain import Domain
from . import vocabulary
from .placement import require_right_places

# The highest dimension of a mesh in each system of coordinates.
_MOST_DIMENSIONS = {"cartesian": 3, "cylindrical": 2, "spherical": 1}
# A judgement, against mistyped input: the Jacobian's form grows with the square of this number.
_MOST_COMPONENTS = 100
T = TypeVar("T")
Coefficient = Any
Nonlinearity = Callable[[Any, Any], Any] | Mapping[Any, Any]


class _DefaultZero(int):
    """The default of `dirichlet`, which can be told from a zero that the user has written."""


class UnknownKeyword(ProblemError, TypeError):
    """A misspelt keyword."""


def _suggesting_keywords(cls: type[T]) -> type[T]:
    """Make a dataclass answer a misspelt keyword, or another field's word, with the right one."""
    initialise = cls.__init__
    known = [f.name for f in fields(cls)]  # type: ignore[arg-type]

    @wraps(initialise)
    def checked(self: T, *arguments: Any, **keywords: Any) -> None:
        misspelt = [name for name in keywords if name not in known]
        if misspelt:
            kind = f"keyword of {cls.__name__}"
            advice = vocabulary.advice(misspelt[0], known) if cls is Problem else None
            if advice is not None:
                raise UnknownKeyword(f"Unknown {kind} {misspelt[0]!r}. {advice}")
            raise UnknownKeyword(*unknown_name(kind, misspelt[0], known).args)
        initialise(self, *arguments, **keywords)

    cls.__init__ = checked  # type: ignore[method-assign, assignment]
    return cls


@dataclass(frozen=True)
class Traits:
    """A problem's plain settings. They hold no mesh, so a result may keep them.

    Attributes:
        has_plain_dirichlet: Whether `dirichlet` is one value, and no dict by part.
        has_default_dirichlet: Whether the user has left `dirichlet` out.

    The other attributes are those of `Problem`.
    """

    monotone: bool
    u_range: Sequence[float | None] | None
    ends: tuple[float, float]
    has_range: bool
    mean: float | Sequence[float] | None
    coordinates: str
    has_plain_dirichlet: bool
    has_default_dirichlet: bool

    @staticmethod
    def of(problem: "Problem") -> "Traits":
        """The traits of a problem."""
        return Traits(
            monotone=bool(problem.monotone),
            u_range=problem.u_range,
            ends=problem.ends,
            has_range=problem.has_range,
            mean=problem.mean,
            coordinates=problem.coordinates,
            has_plain_dirichlet=not isinstance(problem.dirichlet, Mapping),
            has_default_dirichlet=isinstance(problem.dirichlet, _DefaultZero),
        )


@_suggesting_keywords
@dataclass(frozen=True, eq=False)
class Problem:
    """`-div(mu A grad u) + beta . grad u + c u + b(u) = f - div F`, with its boundary conditions.

    A coefficient is a number, an array, a function of the UFL coordinate `x`, a `fem.Function`
    on the start mesh, or a dict from a tag's name or number to one of these.

    Args:
        domain: A `Domain`, or a DOLFINx mesh.
        diffusion: `A`: positive, or a symmetric positive definite matrix. It may be a function of
            `(u, x)`.
        mass: `c`, not negative.
        reaction: `b(u, x)`, not decreasing in `u`; or any `b(u, grad_u, x)`.
        potential: `B(u, x)`, instead of its derivative `reaction`.
        source: `f`.
        flux_source: `F`. It may be a function of `(u, grad_u, x)`.
        dirichlet: A plain value holds wherever `neumann` and `robin` name nothing. With a dict,
            unnamed parts have zero flux. In a system, None leaves a component to other conditions.
        neumann: `g` in `(mu A grad u - F).n + robin(u, x) = g`. On an inner surface, these two
            are a sheet's source and sink.
        robin: A function of `(u, x)`, not decreasing in `u`.
        exact: The solution, if known; then the result reports its error.
        components: The number of unknown fields.
        mu: A factor `mu(t, x)` on the diffusion, with `t = |grad u|^2`.
        convection: The velocity `beta`. It may be a function of `(u, x)`.
        monotone: False lets the reaction and the Robin terms decrease.
        u_range: The solution lies between these two ends, of which one may be None. The nonlinear
            terms need to hold only there.
        mean: The mean of `u`, which fixes the constant of a pure Neumann problem.
        coordinates: `"cylindrical"` makes `x` stand for `(r)` or `(r, z)`, `"spherical"` for `(r)`.
        contact: By inner surface, a conductance `h`: `u` jumps, and the flux is `h` times the jump.
        floating: By surface, the total flux of a conductor, on which `u` is one unknown constant.
        capacity: For `evolve`, the factor of `du/dt`, not negative. It may be a function of
            `(u, x)`. `solve` ignores it.
    """

    domain: Domain
    _: KW_ONLY
    diffusion: Coefficient = 1
    mass: Coefficient = 0
    reaction: Nonlinearity | None = None
    potential: Nonlinearity | None = None
    source: Coefficient = 0
    flux_source: Coefficient = None
    dirichlet: Coefficient = _DefaultZero()  # noqa: RUF009
    neumann: Coefficient = None
    robin: Nonlinearity | None = None
    exact: Coefficient = None
    components: int = 1
    mu: Nonlinearity | None = None
    convection: Coefficient = None
    monotone: bool = True
    u_range: Sequence[float | None] | None = None
    mean: float | Sequence[float] | None = None
    coordinates: str = "cartesian"
    contact: Mapping[Any, Coefficient] | None = None
    floating: Mapping[Any, Any] | None = None
    capacity: Coefficient = None

    def __post_init__(self) -> None:
        if not isinstance(self.domain, Domain):
            object.__setattr__(self, "domain", Domain(self.domain))
        count = self.components
        if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
            raise ProblemError(f"components must be a positive integer, not {count!r}.")
        if count > _MOST_COMPONENTS:
            raise ProblemError(f"components may be at most {_MOST_COMPONENTS}, not {count:,}.")
        if self.reaction is not None and self.potential is not None:
            raise ProblemError("Give reaction or potential, not both: each follows from the other.")
        if self.mu is not None and count > 1:
            raise ProblemError("mu needs a scalar problem. Remove it, or set components=1.")
        if not isinstance(self.monotone, bool | np.bool_):
            raise ProblemError(f"monotone must be True or False, not {self.monotone!r}.")
        for name, example in [("contact", '{"joint": h}'), ("floating", '{"wire": total}')]:
            if not isinstance(getattr(self, name), Mapping | None):
                raise ProblemError(f"{name} needs the names of its surfaces: {name}={example}.")
        self._check_range()
        self._check_mean()
        self._check_coordinates()
        require_right_places(self.domain, vars(self))

    @property
    def ends(self) -> tuple[float, float]:
        """The low and the high end of `u_range`; infinite where there is none."""
        if self.u_range is None:
            return -math.inf, math.inf
        low, high = self.u_range
        return -math.inf if low is None else float(low), math.inf if high is None else float(high)

    @property
    def has_range(self) -> bool:
        """Whether `u_range` has an end."""
        return self.ends != (-math.inf, math.inf)

    def _check_range(self) -> None:
        try:
            low, high = self.ends
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high or isinstance(self.u_range, str):
            raise ProblemError(
                f"u_range must be a low and a high end, such as (0, None), not {self.u_range!r}."
            )

    def _check_mean(self) -> None:
        if self.mean is None:
            return
        values = self.mean if isinstance(self.mean, Sequence | np.ndarray) else [self.mean]
        are_numbers = all(isinstance(v, Real) and math.isfinite(v) for v in values)
        if not are_numbers or len(values) not in (1, self.components):
            raise ProblemError(
                f"mean must be a number, or one for each component, not {self.mean!r}."
            )

    def _check_coordinates(self) -> None:
        if self.coordinates not in _MOST_DIMENSIONS:
            raise unknown_name("coordinates", self.coordinates, _MOST_DIMENSIONS)
        if self.domain.mesh.topology.dim > _MOST_DIMENSIONS[self.coordinates]:
            wanted = "(r) or (r, z)" if self.coordinates == "cylindrical" else "(r) alone"
            raise ProblemError(
                f"{self.coordinates} coordinates need a mesh in {wanted}. Mesh that section of "
                "the body, or use cartesian coordinates."
            )


@_suggesting_keywords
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
