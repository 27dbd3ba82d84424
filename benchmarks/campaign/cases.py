"""What a problem of the campaign consists of, and the random units that it is stated in."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace

from mpi4py import MPI

import dolfinx.mesh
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
class Case:
    """A problem on the unit box, with its exact solution.

    Formulas are functions of `(x, m)`, where `m` holds the mathematical functions of UFL or NumPy.

    Attributes:
        source: By default the one that makes `exact` the solution.
        natural: The sides on which the exact solution's flux is prescribed.
        robin: The coefficient of a Robin term on those sides.
        detail: From points to the size of the pieces that integrate the solution there.
        goal: A weight, and the exact value of its integral with the solution.
        conductivity: A factor on the diffusion, as a function of `(u, m)`.
        velocity: That of a uniform flow.
        bounds: The solution's `least` value and its `mean`, where the problem states them.
        point: The place and the radius of a point source of strength one.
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
    goal: tuple[Callable, float] | None = None
    keywords: dict = field(default_factory=dict)
    conductivity: Callable = lambda u, m: 1
    velocity: list[float] | None = None
    monotone: bool = True
    coordinates: str = "cartesian"
    bounds: dict = field(default_factory=dict)
    point: tuple[list[float], float] | None = None

    @property
    def turns(self):
        """The directions of the body that the mesh leaves out."""
        return ["cartesian", "cylindrical", "spherical"].index(self.coordinates)

    def coefficient(self, name, x, m):
        value = getattr(self, name)
        return value(x, m) if callable(value) else value


@dataclass(frozen=True)
class Units:
    """The factors on lengths, on the unknown and on the diffusion."""

    length: float
    value: float
    diffusion: float

    def energy(self, dimension):
        """The factor on the energy norm."""
        return self.value * np.sqrt(self.diffusion * self.length ** (dimension - 2))


def box(case, length, comm):
    """A structured mesh with named sides."""
    d = case.dimension
    upper, cells = length * np.array(case.extent or [1.0] * d), case.cells or [4 - (d == 3) * 2] * d
    if d == 1:
        mesh = dolfinx.mesh.create_interval(comm, cells[0], [0, upper[0]])
    else:
        create = dolfinx.mesh.create_rectangle if d == 2 else dolfinx.mesh.create_box
        mesh = create(comm, [np.zeros(d), upper], list(cells))
    found = [
        dolfinx.mesh.locate_entities(
            mesh, d - 1, lambda x, i=i: abs(x[i // 2] / upper[i // 2] - i % 2) < 1e-9
        )
        for i in range(2 * d)
    ]
    facets, tags = np.concatenate(found), np.repeat(np.arange(2 * d), list(map(len, found)))
    order = facets.argsort()
    tags = dolfinx.mesh.meshtags(mesh, d - 1, facets[order], tags[order].astype(np.int32))
    return ailfem.Domain(mesh, None, tags, facet_names=dict(zip(SIDES, range(2 * d), strict=False)))


def problem(case, units, comm=MPI.COMM_WORLD):
    """The case as a user would state it in these units, and its goal."""
    length, value, stiffness = units.length, units.value, units.diffusion / units.length**2
    m = SYMBOLIC

    def exact(x):
        return value * case.exact(x / length, m)

    def diffusion(u, x):
        a = case.coefficient("diffusion", x / length, m)
        a = ufl.as_matrix(a.tolist()) if isinstance(a, np.ndarray) else a
        return units.diffusion * case.conductivity(u / value, m) * a

    def flux(x):
        return diffusion(exact(x), x) * ufl.grad(exact(x))

    velocity = case.velocity and [units.diffusion / length * v for v in case.velocity]

    def mass(x):
        return stiffness * case.mass(x / length, m) if case.mass else 0

    def reaction(u, x):
        return stiffness * value * case.reaction(u / value, x / length, m) if case.reaction else 0

    def source(x):
        if case.source:
            return stiffness * value * case.source(x / length, m)
        if case.point:
            centre, radius = np.multiply(length, case.point[0]), length * case.point[1]
            return ailfem.point_source(centre, stiffness * value * length**case.dimension, radius)(
                x
            )
        inner = -ufl.div(flux(x)) - case.turns * flux(x)[0] / x[0]
        inner += ufl.dot(ufl.as_vector(velocity), ufl.grad(exact(x))) if velocity else 0
        return inner + mass(x) * exact(x) + reaction(exact(x), x)

    def outflow(side):
        axis, sign = SIDES.index(side) // 2, 2 * (SIDES.index(side) % 2) - 1
        if case.flux:
            return lambda x: units.diffusion * value / length * case.flux(side, x / length, m)
        return lambda x: sign * flux(x)[axis]

    def robin(u, x):
        return case.robin * units.diffusion / length * (u - exact(x))

    stated = ailfem.Problem(
        box(case, length, comm),
        diffusion=diffusion,
        mass=mass,
        reaction=reaction,
        source=source,
        dirichlet={
            s: exact for s in SIDES[bool(case.turns) : 2 * case.dimension] if s not in case.natural
        },
        neumann={side: outflow(side) for side in case.natural},
        robin={side: robin for side in case.natural if case.robin},
        convection=velocity,
        monotone=case.monotone,
        coordinates=case.coordinates,
        mean=value * case.bounds["mean"] if "mean" in case.bounds else None,
        u_range=(value * case.bounds["least"], None) if "least" in case.bounds else None,
    )
    goal = case.goal and ailfem.Goal(lambda x: case.goal[0](x / length, m))
    return stated, goal
