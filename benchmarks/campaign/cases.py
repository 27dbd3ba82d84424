"""What a problem of the campaign consists of, and the random units that it is stated in."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import ufl
from scipy.interpolate import PchipInterpolator

import ailfem_dolfinx as ailfem

SIDES = ["left", "right", "bottom", "top", "back", "front"]


def _atan2(y, x):
    """It carries a complex step along, as NumPy's other functions do."""
    slope = (x.real * np.imag(y) - y.real * np.imag(x)) / (x.real**2 + y.real**2)
    return np.arctan2(y.real, x.real) + 1j * slope


NAMES = ["exp", "sin", "cos", "sqrt", "tanh", "cosh", "sinh"]
SYMBOLIC = SimpleNamespace(
    **{name: getattr(ufl, name) for name in [*NAMES, "ln", "atan2"]},
    table=ailfem.table,
    if_less=lambda a, b, then, otherwise: ufl.conditional(ufl.lt(a, b), then, otherwise),
)
NUMERIC = SimpleNamespace(
    **{name: getattr(np, name) for name in NAMES},
    ln=np.log,
    atan2=_atan2,
    table=PchipInterpolator,
    if_less=lambda a, b, then, otherwise: np.where(np.real(a) < np.real(b), then, otherwise),
)


@dataclass
class Functional:
    """A goal: the sum of its parts, integrated over the body or over a side.

    Attributes:
        weight: A formula, by which each field is multiplied.
        density: A function of `(u, grad_u, m)`, which is summed over the fields.
        has_flux: Whether the flux through the side is a part.
        value: The exact one, where the weight is too narrow for a plain quadrature.
    """

    weight: Callable | None = None
    density: Callable | None = None
    has_flux: bool = False
    side: str | None = None
    value: float | None = None


@dataclass
class Case:
    """A problem on the unit box, with its exact solution.

    Formulas are functions of `(x, m)`, where `m` holds the mathematical functions of UFL or NumPy.

    Attributes:
        source: By default the one that makes `exact` the solution.
        natural: The sides on which the exact solution's flux is prescribed.
        robin: The coefficient of a Robin term on those sides, or on the `cooled` ones among them.
        constant: The sides whose Dirichlet value is stated as a number, with that number.
        detail: From points to the size of the pieces that integrate the solution there.
        conductivity: A factor on the diffusion, as a function of `(u, m)`. In a system each field
            takes it from the other one.
        mu: Another factor, as a function of the squared gradient, and its `monotonicity`.
        bounds: The solution's `least` and `most` value and its `mean`, where the problem states
            them.
        point: The place and the radius of a point source of strength one.
        second: The second field of a system, and `coupling` the rate of their skew exchange.
        reacted: For each field a plainer formula for the reaction at the exact solution.
        offset: It is added to the solution. All formulas and laws are in the rest.
        bulge: How far the cells are bent; see `place`.
        is_resumed: Whether the run is cut short, and goes on from its checkpoint.
        joint: The condition on the line through the middle of the box: `"contact"` or `"sheet"`.
        conductance, sink: The contact's `h`, and the sheet's Robin coefficient.
        indicator: For `beyond`, as a symbol.
        floating: The side that floats.
        mixed: The side on which only the first field has Dirichlet values.
        heating: The factor on a reaction in the gradient, and on a flux in the solution.
    """

    dimension: int
    exact: Callable
    diffusion: Callable | float | np.ndarray = 1.0
    mass: Callable | None = None
    reaction: Callable | None = None
    source: Callable | None = None
    flux: Callable | None = None
    natural: tuple[str, ...] = ()
    robin: float = 0.0
    cells: tuple[int, ...] | None = None
    extent: tuple[float, ...] | None = None
    detail: Callable = lambda points: np.full(len(points), 0.1)
    goal: Functional | None = None
    keywords: dict = field(default_factory=dict)
    conductivity: Callable | None = None
    velocity: Callable | list[float] | None = None
    monotone: bool = True
    coordinates: str = "cartesian"
    bounds: dict = field(default_factory=dict)
    point: tuple[list[float], float] | None = None
    cooled: tuple[str, ...] | None = None
    constant: dict = field(default_factory=dict)
    mu: Callable | None = None
    monotonicity: float | None = None
    second: Callable | None = None
    coupling: float = 0.0
    reacted: list[Callable] | None = None
    offset: float = 0.0
    bulge: float = 0.0
    is_resumed: bool = False
    joint: str | None = None
    conductance: float = 0.0
    sink: float = 0.0
    indicator: object = None
    floating: str | None = None
    mixed: str | None = None
    heating: float = 0.0

    @property
    def fields(self):
        """The exact solution, by component."""
        return [self.exact, self.second] if self.second else [self.exact]

    @property
    def sides(self):
        """Those that take a condition, as the axis does not."""
        return SIDES[bool(self.turns) : 2 * self.dimension]

    @property
    def turns(self):
        """The directions of the body that the mesh leaves out."""
        return ["cartesian", "cylindrical", "spherical"].index(self.coordinates)

    def coefficient(self, name, x, m):
        """A scalar, or nested lists for a vector or a matrix."""
        value = getattr(self, name)
        value = value(x, m) if callable(value) else value
        return value.tolist() if value is self.diffusion and np.ndim(value) else value

    def conductivities(self, u, m):
        """The factor on each field's diffusion."""
        return [self.conductivity(v, m) if self.conductivity else 1 for v in reversed(u)]

    def radius(self, x):
        """Where the right side lies at the height of a point."""
        return 1 + self.bulge * x[1] * (1 - x[1]) if self.dimension == 2 else 1

    def place(self, s):
        """The cubic map from the box to the body: a barrel, or in 1D the same interval."""
        if self.dimension == 1:
            return [s[0] + self.bulge * s[0] * (1 - s[0])]
        return [s[0] * self.radius(s), *s[1:]]

    def past_joint(self, x):
        """About the signed distance from the joint."""
        return x[0] - self.place([0.5, *list(x)[1:]])[0]

    def beyond(self, x, m):
        """One to the right of the joint, and zero to its left."""
        return self.indicator if m is SYMBOLIC else 1.0 * (np.real(self.past_joint(x)) > 0)

    def drift(self, v, x):
        """The flux source of a field with the values `v`. None crosses the axis."""
        return [self.heating * x[0] * v**2, 0 * v][: self.dimension]

    def normal(self, side, x, m):
        """The outer unit normal. The joint's points to the right."""
        axis, is_upper = divmod(SIDES.index("right" if side == "joint" else side), 2)
        if side in ("right", "joint") and self.bulge and self.dimension == 2:
            slope = self.bulge * (2 * x[1] - 1) * (0.5 if side == "joint" else 1)
            return [entry / m.sqrt(1 + slope**2) for entry in (1, slope)]
        return [(2 * is_upper - 1) * (i == axis) for i in range(self.dimension)]


@dataclass(frozen=True)
class Units:
    """The factors on lengths, on the unknown and on the diffusion."""

    length: float
    value: float
    diffusion: float

    def energy(self, dimension):
        """The factor on the energy norm."""
        return self.value * np.sqrt(self.diffusion * self.length ** (dimension - 2))

    def goal(self, case):
        """The factor on the goal."""
        return self.value * self.length ** (case.dimension + case.turns - bool(case.goal.side))
