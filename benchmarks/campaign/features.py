"""Features that combine. Each one changes a plain case, and keeps its exact solution known.

A new feature is one function here. They act in the order of this file. `pairs.py` lists those that
do not combine.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .cases import NUMERIC, Case, Functional
from .exact_values import means
from .families import decades

WALL = "right"


@dataclass(frozen=True)
class Feature:
    """How to add it to a `Draft`, its kind, and the least dimension in which it shows fully."""

    add: Callable
    kind: str | None
    dimension: int


FEATURES = {}


def feature(kind=None, dimension=1):
    def register(add):
        FEATURES[add.__name__] = Feature(add, kind, dimension)
        return add

    return register


def of_kind(names, kind):
    return [name for name in names if FEATURES[name].kind == kind]


def generator(names, *seed):
    """Without a seed it is the same for all runs of these features."""
    return np.random.default_rng([zlib.crc32("+".join(names).encode()), len(seed), *seed])


class Draft:
    """A case in the making.

    Attributes:
        random: Draws numbers, which differ from seed to seed.
        choices: Draws formulas, which do not, since each one has to be compiled.
        free: The sides that no feature has taken yet, the wall first.
        conditions: For each side `"dirichlet"`, `"neumann"`, `"robin"`, `"floating"` or `"mixed"`.
    """

    def __init__(self, names, dimension, random):
        self.names = names
        self.random = random
        self.choices = generator(names)
        self.case = Case(dimension, None)
        self.case.exact = self.wave()
        if {"system", "by_component"} & set(names):
            self.case.second = self.wave()
        self.free = [WALL, "left"] if dimension == 1 else [WALL, "top", "bottom", "left"]
        self.conditions = dict.fromkeys(self.free, self.choose("dirichlet", "neumann"))

    def choose(self, *options):
        return options[self.choices.integers(len(options))]

    def wave(self):
        """Between a half and three halves. It is even in a radius, and so smooth on the axis."""
        case = self.case
        k = self.random.uniform(1.5, 4, 2).tolist()
        phase = self.random.uniform(0.1, 3)

        def formula(x, m):
            along = k[0] * x[0] ** (2 if case.turns else 1)
            return 1 + m.sin(along + (k[1] * x[1] if case.dimension == 2 else 0) + phase) / 2

        return formula

    def depth(self, x):
        """Zero on the wall, about one on the left, and even in a radius."""
        return self.case.radius(x) ** 2 - x[0] ** 2

    def change(self, changed):
        """Replace each field by `changed(field, x, m)`."""

        def wrapped(field):
            return field and (lambda x, m: changed(field, x, m))

        self.case.exact = wrapped(self.case.exact)
        self.case.second = wrapped(self.case.second)

    def impose(self, condition):
        """Give the next free side this condition, and return the side."""
        # A conductor on the wall must not touch Dirichlet values.
        is_apart = self.case.floating and condition in ("dirichlet", "mixed")
        side = self.free.pop(-1 if is_apart else 0)
        self.conditions[side] = condition
        return side

    def turn(self, coordinates):
        self.case.coordinates = coordinates
        self.free.remove("left")
        del self.conditions["left"]

    def goal(self):
        self.case.goal = self.case.goal or Functional()
        return self.case.goal

    def finished(self):
        """The case, with what depends on all features."""
        case = self.case
        conditions = self.conditions
        case.natural = tuple(side for side in conditions if conditions[side] != "dirichlet")
        case.cooled = tuple(side for side in conditions if conditions[side] == "robin")
        if "mean" in self.names:
            case.bounds["mean"] = means(case)
        elif set(conditions.values()) <= {"neumann", "floating", "mixed"} and not (
            case.mass or case.reaction
        ):
            case.reaction = lambda u, x, m: u + u**3  # something has to hold the constant
        for side in case.constant:
            corner = np.full(case.dimension, float(side == WALL))
            values = [float(field(corner, NUMERIC)) for field in case.fields]
            case.constant[side] = values if case.second else values[0]
        return case


@feature("coordinates")
def cylindrical(draft):
    draft.turn("cylindrical")


@feature("coordinates")
def spherical(draft):
    draft.turn("spherical")


@feature(dimension=2)
def curved(draft):
    """Cubic cells, in a barrel whose wall bulges."""
    draft.case.bulge = draft.random.uniform(0.2, 0.6)


@feature()
def system(draft):
    """Two fields with a skew exchange, except beside a `mean`, which takes no reaction."""
    draft.case.coupling = 0.0 if "mean" in draft.names else decades(draft.random, 0.5, 5)


@feature(dimension=2)
def matrix(draft):
    """A full matrix that varies. No flux crosses the axis."""
    first, second, shear = draft.random.uniform([1.1, 1.1, 0.3], [3, 3, 0.8]).tolist()

    def diffusion(x, m):
        if draft.case.dimension == 1:
            return [[first + x[0] ** 2]]
        return [[first + x[1], shear * x[0]], [shear * x[0], second + x[0] ** 2]]

    draft.case.diffusion = diffusion


@feature(dimension=2)
def anisotropic(draft):
    """A ratio of 1e2 to 1e6: at an angle, or along the axes with a wave across the fibres."""
    case = draft.case
    weak = decades(draft.random, 1e-6, 1e-2)
    is_slanted = draft.choose(False, True) and not case.turns
    angle = draft.random.uniform(0.1, 1.4) * is_slanted
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    root = turn @ np.diag([1, math.sqrt(weak)])
    inner = case.diffusion

    def stretched(x, m):
        a = inner(x, m)
        r = root.tolist()

        def entry(i, j):
            return sum(r[i][k] * r[j][n] * a[k][n] for k in range(2) for n in range(2))

        return [[entry(0, 0), entry(0, 1)], [entry(0, 1), entry(1, 1)]]

    case.diffusion = stretched if callable(inner) else root @ root.T
    if not is_slanted:
        draft.change(lambda u, x, m: u([weak**0.25 * x[0], x[1]], m))


@feature()
def sheet(draft):
    """A source and a sink on the middle line, where the solution has a kink."""
    case = draft.case
    case.joint = "sheet"
    case.sink = decades(draft.random, 0.3, 30)
    kink = draft.random.uniform(0.3, 1)
    draft.change(lambda u, x, m: u(x, m) + kink * case.beyond(x, m) * case.past_joint(x))


@feature()
def contact(draft):
    """A conductance of 1e-6 to 1e6 on that line, with a flux of at most about one across it."""
    case = draft.case
    case.joint = "contact"
    case.conductance = decades(draft.random, 1e-6, 1e6)
    jump = 0.3 / max(case.conductance, 1)
    draft.change(lambda u, x, m: u(x, m) * (1 + jump * case.beyond(x, m)))


@feature("condition")
def floating(draft):
    """The wall is a conductor."""
    draft.case.floating = draft.impose("floating")
    draft.conditions |= {side: "neumann" for side in draft.free if side != "left"}
    draft.change(lambda u, x, m: 1 + draft.depth(x) * (u(x, m) - 1))


@feature("condition")
def dirichlet(draft):
    """A constant value on the wall, or else on the left, stated as a number."""
    side = draft.impose("dirichlet")
    draft.case.constant[side] = None
    draft.change(lambda u, x, m: 1 + (draft.depth(x) if side == WALL else x[0]) * (u(x, m) - 1))


@feature("condition", dimension=2)
def varying(draft):
    """Values that no space holds. On the wall they ripple with the period of the start mesh."""
    height = decades(draft.random, 3e-3, 3e-2)

    def rippled(u, x, m):
        return u(x, m) + height * m.cos(8 * math.pi * x[1]) * m.exp(-4 * math.pi * draft.depth(x))

    if draft.impose("dirichlet") == WALL:
        draft.change(rippled)


@feature("condition")
def robin(draft):
    draft.impose("robin")
    draft.case.robin = decades(draft.random, 0.3, 100)


@feature("condition")
def neumann(draft):
    draft.impose("neumann")


@feature("condition")
def mean(draft):
    """A pure Neumann problem. Its mean is taken once the solution is complete."""
    while len(draft.free) > ("by_component" in draft.names):
        draft.impose("neumann")


@feature()
def mass(draft):
    """A mass, with the layer that it makes at the wall."""
    rate = decades(draft.random, 3, 100 if draft.case.dimension == 1 else 20)
    draft.case.mass = lambda x, m: rate**2
    draft.change(lambda u, x, m: u(x, m) + m.exp(-rate / 2 * draft.depth(x)))


@feature("condition")
def by_component(draft):
    """A second field that is a thousandth of the first, with a flux where that has values."""
    case = draft.case
    case.mixed = draft.impose("mixed")
    second = case.second
    case.second = lambda x, m: 1e-3 * second(x, m)


@feature()
def offset(draft):
    """Changes of about one kelvin around room temperature."""
    draft.case.offset = draft.random.uniform(270, 370)


@feature()
def u_range(draft):
    """A dead core at the low or the high end, by kinetics of order zero or one half."""
    case = draft.case
    edge = draft.random.uniform(0.3, 0.8)
    power = draft.choose(2, 4)
    sign = draft.choose(1, -1)
    rate = sign * power * (power - 1) * draft.random.uniform(1, 8)

    def alive(x, m):
        return m.if_less(draft.depth(x), edge, 1 - draft.depth(x) / edge, 0)

    def reaction(u, x, m):
        return m.if_less(0, sign * u, rate, 0) if power == 2 else rate * m.sqrt(sign * u)

    def reacted(field):
        if power == 2:
            return lambda x, m: m.if_less(draft.depth(x), edge, rate, 0)
        return lambda x, m: rate * alive(x, m) ** 2 * m.sqrt(field(x, m))

    case.bounds["least" if sign > 0 else "most"] = 0
    if "mean" not in draft.names:  # else the reaction would be refused, before the range is
        case.reaction = reaction
        case.reacted = [reacted(field) for field in case.fields]
    finest = 1e-6 if case.dimension == 1 else 5e-3
    case.detail = lambda p: np.clip(abs(draft.depth(p.T) - edge) / 3, finest, 0.1)
    draft.change(lambda u, x, m: sign * alive(x, m) ** power * u(x, m))


@feature()
def convection(draft):
    """A flow in through the wall that slows down. It is fast only if the wall has values."""
    speed = decades(draft.random, 1.5, 100 if draft.conditions[WALL] == "dirichlet" else 5)
    draft.case.velocity = lambda x, m: [-speed * x[0], 0][: draft.case.dimension]


@feature()
def conductivity(draft):
    """`A(u)`."""
    growth = draft.random.uniform(0.3, 1.5)
    draft.case.conductivity = draft.choose(
        lambda u, m: 1 + 5 * growth * u**2, lambda u, m: m.exp(growth * u)
    )


@feature()
def gradient(draft):
    """A reaction in the gradient and a flux in the solution, too weak for a second solution."""
    draft.case.heating = draft.random.uniform(0.02, 0.08)


@feature()
def mu(draft):
    """A law that softens. The least of `mu + 2 t mu'` is at `t = 3`."""
    excess = draft.random.uniform(0.5, 4)
    draft.case.mu = lambda t: 1 + excess / (1 + t)
    draft.case.monotonicity = 1 - excess / 8


@feature("goal")
def weight(draft):
    slope = draft.random.uniform(0.5, 2)
    draft.goal().weight = lambda x, m: m.exp(-slope * x[draft.case.dimension - 1])


@feature("goal")
def boundary(draft):
    """The integral over a side: one where the solution is not a given number, if there is any."""
    sides = [side for side in draft.conditions if side not in draft.case.constant]
    goal = draft.goal()
    goal.side = [*sides, WALL][0]
    goal.weight = goal.weight or (lambda x, m: 1)


@feature("goal")
def wall_flux(draft):
    goal = draft.goal()
    goal.side = WALL
    goal.has_flux = True


@feature("goal")
def density(draft):
    """Squares of the value and of a slope. With a dead core, a root that needs the range."""
    bounds = draft.case.bounds
    share = draft.random.uniform(0.05, 0.2)
    sign = ("least" in bounds) - ("most" in bounds)
    draft.goal().density = lambda u, g, m: m.sqrt(sign * u) if sign else u**2 + share * g[0] ** 2


@feature()
def resume(draft):
    draft.case.is_resumed = True
