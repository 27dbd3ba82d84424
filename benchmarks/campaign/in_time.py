"""Seeded problems in time with exact solutions, and the verdict on each run.

A family draws a `Case`. Most have no source, so that their errors add up as a user's would. Their
solutions are written once, for UFL and for NumPy.
"""

import math
import time
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import ufl
from scipy import optimize, special

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import Problem, domains
from ailfem_dolfinx.base import simplex
from ailfem_dolfinx.mesh.grid import cell_values, degree_of
from ailfem_dolfinx.result.fields import holder_of

NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in ("exp", "sin", "cos", "tanh", "sqrt")},
    erf=special.erf,
    conditional=np.where,
)


@dataclass
class Case:
    """A problem, and its solution as a function of `(x, time, library)`."""

    problem: Problem
    exact: Callable
    times: list
    initial: object = None
    rtols: tuple = (1e-2, 1e-3, 1e-4)
    options: dict = field(default_factory=dict)


def decades(rng, low, high):
    return 10 ** rng.uniform(low, high)


def cube(dimension, side=1.0):
    return (
        domains.interval(0, side)
        if dimension == 1
        else domains.box([0] * dimension, [side] * dimension)
    )


def some_times(rng, end):
    return [*np.sort(rng.uniform(0.1, 0.9, rng.integers(0, 3)) * end), end]


def direction(rng, dimension):
    vector = rng.uniform(0.2, 1, dimension)
    return vector / np.linalg.norm(vector)


def along(vector, x):
    return sum(float(entry) * x[i] for i, entry in enumerate(vector))


def on_walls(exact):
    return lambda x: exact(x, ailfem.time, ufl)


def manufactured(domain, exact, capacity=lambda u, x: 1, diffusion=1.0, reaction=None, **others):
    """The problem whose source makes a function its solution."""

    def source(x):
        u = exact(x, ailfem.time, ufl)
        a = diffusion(u, x) if callable(diffusion) else diffusion
        loss = 0 if reaction is None else reaction(u, x)
        return capacity(u, x) * ufl.diff(u, ailfem.time) - ufl.div(a * ufl.grad(u)) + loss

    data = {"capacity": capacity, "diffusion": diffusion, "reaction": reaction, "source": source}
    return Problem(domain, dirichlet=on_walls(exact), **data, **others)


def cooling(rng, dimension):
    """Modes that decay in a steel block, in SI units, over short or very long times."""
    side = decades(rng, -3, 0)
    conductivity = rng.uniform(10, 400)
    capacity = rng.uniform(2e6, 4e6)
    modes = rng.integers(1, 5 if dimension < 3 else 3, (3, dimension))
    heights = rng.uniform(-200, 200, 3)
    is_insulated = rng.random() < 0.5
    unit = capacity * side**2 / conductivity / np.pi**2

    def exact(x, t, lib):
        wave = lib.cos if is_insulated else lib.sin
        return 600 + sum(
            float(height)
            * lib.exp(-t * float(mode @ mode) / unit)
            * math.prod(wave(np.pi * float(k) * x[i] / side) for i, k in enumerate(mode))
            for height, mode in zip(heights, modes, strict=True)
        )

    walls = {} if is_insulated else 600
    problem = Problem(
        cube(dimension, side), diffusion=conductivity, capacity=capacity, dirichlet=walls
    )
    return Case(
        problem, exact, [*some_times(rng, unit * decades(rng, -2, 0)), unit * decades(rng, 0.1, 5)]
    )


def quench(rng, dimension):
    """A hot block whose walls are suddenly held cold, or cooled by a film."""
    side = decades(rng, -2, 0)
    conductivity = rng.uniform(15, 60)
    capacity = 3.6e6
    biot = decades(rng, 0, 2) if rng.random() < 0.6 else math.inf
    roots = (np.arange(200) + 0.5) * np.pi
    if math.isfinite(biot):
        equation = lambda z: z * np.sin(z) - biot * np.cos(z)
        roots = np.array([optimize.brentq(equation, z - np.pi / 2, z) for z in roots])
    weights = 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots))
    unit = capacity * (side / 2) ** 2 / conductivity

    def exact(x, t, _):
        kept = roots**2 * t / unit < 40
        decayed = (weights * np.exp(-(roots**2) * t / unit))[kept]
        return 300 + 800 * math.prod(
            np.cos(np.outer(2 * y / side - 1, roots[kept])) @ decayed for y in x
        )

    film = lambda u, x: biot * conductivity / (side / 2) * (u - 300)
    walls = {"robin": film} if math.isfinite(biot) else {"dirichlet": 300}
    problem = Problem(cube(dimension, side), diffusion=conductivity, capacity=capacity, **walls)
    return Case(problem, exact, some_times(rng, unit * decades(rng, dimension - 3.3, 0)), 1100)


def front(rng, dimension):
    """A travelling wave of Fisher's or of Nagumo's equation, which carries its errors along."""
    normal = direction(rng, dimension)
    width = decades(rng, *{1: (-2.3, -1.3), 2: (-1.6, -1.2), 3: (-1.1, -0.9)}[dimension])
    start = 0.25 * normal.sum()
    if rng.random() < 0.5:
        threshold = rng.uniform(0.1, 0.4)
        speed = (1 - 2 * threshold) / 2**0.5 * width
        reaction = lambda u, x: u * (u - threshold) * (u - 1)
        shape = lambda z, lib: 1 / (1 + lib.exp(z / 2**0.5))
    else:
        speed = 5 / 6**0.5 * width
        reaction = lambda u, x: u**2 - u
        shape = lambda z, lib: (1 + lib.exp(z / 6**0.5)) ** -2

    def exact(x, t, lib):
        return shape((along(normal, x) - start - speed * t) / width, lib)

    data = {"diffusion": width**2, "reaction": reaction, "monotone": False}
    problem = Problem(cube(dimension), capacity=1, dirichlet=on_walls(exact), **data)
    return Case(problem, exact, some_times(rng, min(0.5, 12 * width) / speed))


def pulse(rng, dimension):
    """A short flash on one mode, as a box, a bell or a table, long before the result is due."""
    width = decades(rng, -7, -2)
    when = rng.uniform(0.1, 0.8)
    rate = decades(rng, -1, 0.5)
    kind = rng.integers(3)
    t = ailfem.time
    if kind == 0:
        signal = lambda: ufl.conditional(abs(t - when) < width / 2, 1 / width, 0)
        gain = np.sinh(rate * width / 2) / (rate * width / 2)
    elif kind == 1:
        signal = lambda: ufl.exp(-(((t - when) / width) ** 2)) / (width * np.pi**0.5)
        gain = np.exp((rate * width) ** 2 / 4)
    else:
        bump = ailfem.table([0, when - width, when, when + width, 1], [0, 0, 1 / width, 0, 0])
        signal = lambda: bump(t)
        offsets = np.linspace(-width, width, 4001)
        gain = np.trapezoid(bump(when + offsets) * np.exp(rate * offsets), offsets)
    mode = lambda x, lib: math.prod(lib.sin(np.pi * x[i]) for i in range(dimension))

    def exact(x, moment, lib):
        return (moment > when) * gain * np.exp(-rate * (moment - when)) * mode(x, lib)

    source = lambda x: signal() * mode(x, ufl)
    problem = Problem(
        cube(dimension), capacity=1, diffusion=rate / dimension / np.pi**2, source=source
    )
    return Case(problem, exact, [when + 6 * width, 1.0], 0)


def spreading(rng, dimension):
    """A narrow bell, or a hot box, that spreads in an insulated or a drifting medium."""
    age = decades(rng, *{1: (-8, -3), 2: (-6, -3), 3: (-3, -2.5)}[dimension])
    centre = rng.uniform(0.3, 0.5, dimension)
    flow = rng.uniform(0, 20, dimension) * (rng.random() < 0.5)
    is_box = dimension < 3 and rng.random() < 0.4
    half = rng.uniform(0.05, 0.15)

    def exact(x, t, lib):
        offsets = [x[i] - float(centre[i]) - float(flow[i]) * t for i in range(dimension)]
        if is_box:
            length = 2 * lib.sqrt(t + 1e-30)
            return math.prod(
                (lib.erf((half - y) / length) + lib.erf((half + y) / length)) / 2 for y in offsets
            )
        return (age / (age + t)) ** (dimension / 2) * lib.exp(
            -sum(y * y for y in offsets) / (4 * (age + t))
        )

    def box(x):
        return math.prod(
            ufl.conditional(abs(x[i] - float(c)) < half, 1, 0) for i, c in enumerate(centre)
        )

    data = {"convection": flow.tolist()} if flow.any() else {}
    problem = Problem(cube(dimension), capacity=1, dirichlet=on_walls(exact), **data)
    end = decades(rng, -3, -2) if is_box else min(age * decades(rng, 0, 2), 0.01)
    return Case(problem, exact, some_times(rng, end), box if is_box else None)


def moving_spot(rng, dimension):
    """A bell that a source drags across the body."""
    width = decades(rng, *{1: (-2.7, -1.3), 2: (-1.5, -1), 3: (-0.8, -0.7)}[dimension])
    start = rng.uniform(0.2, 0.4, dimension)
    velocity = min(10 * width, 0.4) * direction(rng, dimension)

    def exact(x, t, lib):
        squares = [(x[i] - float(start[i]) - float(velocity[i]) * t) ** 2 for i in range(dimension)]
        return lib.exp(-sum(squares) / width**2)

    diffusion = width**2 * decades(rng, -1, 2)
    problem = manufactured(cube(dimension), exact, diffusion=diffusion, reaction=lambda u, x: u**3)
    return Case(problem, exact, some_times(rng, 1.0))


def stiff(rng, dimension):
    """A fast reaction, or a conductivity of `u`, beside waves in the data."""
    strength = decades(rng, 2, 9)
    normal = direction(rng, dimension) * rng.uniform(1, 8 / dimension)
    frequency = rng.uniform(1, 20)
    exact = lambda x, t, lib: lib.sin(along(normal, x) - frequency * t) + t / 2
    laws = [
        {"reaction": lambda u, x: strength * (u + u**3)},
        {"reaction": lambda u, x: strength * ufl.sinh(2 * u)},
        {
            "diffusion": lambda u, x: 0.1 + u**2,
            "capacity": lambda u, x: (2 + ufl.sin(u)) * (1 + x[0]),
        },
    ]
    return Case(
        manufactured(cube(dimension), exact, **laws[rng.integers(3)]), exact, some_times(rng, 1.0)
    )


def growth(rng, dimension):
    """A small seed that grows logistically, or a disturbance that grows beside a large decay."""
    seed = decades(rng, -7, -2)
    rate = decades(rng, -2, 3)
    end = -math.log(seed) / rate * rng.uniform(0.8, 1.2)
    if rng.random() < 0.5:
        exact = lambda x, t, lib: 0 * x[0] + 1 / (1 + (1 / seed - 1) * lib.exp(-rate * t))
        reaction = lambda u, x: rate * u * (u - 1)
    else:
        wave = lambda x, t, lib: lib.exp(-2 * rate * t) * lib.cos(np.pi * x[0])
        exact = lambda x, t, lib: seed * lib.exp(rate * t) + wave(x, t, lib)
        reaction = lambda u, x: -rate * u
    data = {"diffusion": 3 * rate / np.pi**2, "reaction": reaction, "monotone": False}
    return Case(
        Problem(cube(dimension), capacity=1, dirichlet={}, **data), exact, some_times(rng, end)
    )


def long_time(rng, dimension):
    """Many days of a wave of heat that enters the ground."""
    day = 86400
    diffusivity = decades(rng, -6.7, -6)
    depth = (diffusivity * day / np.pi) ** 0.5
    normal = direction(rng, dimension)

    def exact(x, t, lib):
        z = along(normal, x) / depth
        return 285 + 10 * lib.exp(-z) * lib.sin(2 * np.pi * t / day - z)

    data = {"diffusion": 2e6 * diffusivity, "capacity": 2e6, "dirichlet": on_walls(exact)}
    days = rng.uniform(5, 60) / dimension**2
    return Case(
        Problem(cube(dimension, 12 * depth / dimension**2), **data),
        exact,
        some_times(rng, days * day),
    )


def melting(rng, dimension):
    """A front of melting that travels at a constant speed through a peak of latent heat."""
    latent = decades(rng, -0.5, 1)
    spread = decades(rng, -2.3, -1) * dimension**2 / 2
    normal = direction(rng, dimension)
    # Along the wave the slope of u is minus the enthalpy, so the place follows by quadrature.
    values = np.geomspace(1e-3, 200, 400_001)
    enthalpy = values + latent * (special.erf((values - 1) / spread) + 1) / 2
    places = -np.cumsum(np.gradient(values) / enthalpy) + np.gradient(values) / enthalpy / 2
    places -= np.interp(1, values, places)
    places, values = places[::-1], values[::-1]
    profile = ailfem.table(places[::100], values[::100])
    exact = lambda x, t, lib: profile(along(normal, x) - 0.1 - t)
    peak = lambda u, x: 1 + latent * ufl.exp(-(((u - 1) / spread) ** 2)) / (spread * np.pi**0.5)
    problem = Problem(cube(dimension), capacity=peak, dirichlet=on_walls(exact))
    return Case(problem, exact, some_times(rng, 0.7), rtols=(1e-2, 1e-3))


def system(rng, dimension):
    """Two fields of different units that turn into each other, and one without a capacity."""
    turning = rng.uniform(1, 30)
    unit = decades(rng, -9, 3)
    mode = lambda x, t, lib: (
        lib.exp(-t) * math.prod(lib.sin(np.pi * x[i]) for i in range(dimension))
    )

    def exact(x, t, lib):
        first = mode(x, t, lib) * lib.cos(turning * t)
        return [first, unit * mode(x, t, lib) * lib.sin(turning * t), 100 * first]

    reaction = lambda u, x: [turning / unit * u[1], -turning * unit * u[0], -100 * u[0]]
    data = {"capacity": [1, 1, 0], "diffusion": 1 / dimension / np.pi**2, "reaction": reaction}
    problem = Problem(cube(dimension), components=3, monotone=False, **data)
    return Case(problem, exact, some_times(rng, 1.0), lambda x: [*exact(x, 0, ufl)[:2], 0])


def corner(rng, _):
    """A singularity at a re-entrant corner, whose strength changes."""
    frequency = rng.uniform(1, 8)
    domain = domains.l_shape()

    def exact(x, t, lib):
        angle = (np.arctan2 if lib is NUMPY else ufl.atan2)(x[0] + x[1], x[1] - x[0]) + 0.75 * np.pi
        return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * lib.sin(2 * angle / 3) * lib.sin(frequency * t)

    source = lambda x: ufl.diff(exact(x, ailfem.time, ufl), ailfem.time)
    problem = Problem(domain, capacity=1, source=source, dirichlet=on_walls(exact))
    return Case(problem, exact, some_times(rng, 1.0), 0)


def ball(rng, _):
    """A quenched ball, in spherical coordinates."""
    radius = decades(rng, -3, -1)
    unit = radius**2 / 1e-5
    orders = np.arange(1, 400)

    def exact(x, t, _):
        terms = 2 * (-1.0) ** (orders + 1) * np.exp(-((orders * np.pi) ** 2) * t / unit)
        return 300 + 500 * np.sinc(np.outer(x[0] / radius, orders)) @ terms

    data = {"diffusion": 40, "capacity": 4e6, "coordinates": "spherical"}
    problem = Problem(domains.interval(0, radius), dirichlet={"right": 300}, **data)
    return Case(problem, exact, some_times(rng, unit * decades(rng, -3, -0.5)), 800)


# Each family with its number of seeds by dimension.
FAMILIES = {
    cooling: {1: 6, 2: 6, 3: 3},
    quench: {1: 8, 2: 6, 3: 2},
    front: {1: 10, 2: 5, 3: 1},
    pulse: {1: 10, 2: 5, 3: 2},
    spreading: {1: 10, 2: 6, 3: 1},
    moving_spot: {1: 8, 2: 4, 3: 1},
    stiff: {1: 9, 2: 5, 3: 2},
    growth: {1: 8, 2: 3, 3: 1},
    long_time: {1: 5, 2: 3, 3: 1},
    melting: {1: 7, 2: 2},
    system: {1: 5, 2: 3, 3: 1},
    corner: {2: 4},
    ball: {1: 5},
}


def sampled(solution):
    """Points in all of a solution's cells, a row for each axis, and its values there."""
    state = holder_of(solution).state
    degree = degree_of(state.u)
    places = simplex.lattice_points(state.grid.dimension, degree + 2)
    points = places @ state.grid.corners()
    values = simplex.basis_values(degree, places[:, 1:]) @ cell_values(state.u)
    return points.reshape(-1, points.shape[2]).T, values.reshape(-1, values.shape[2]).T


def true_errors(case, run):
    """At each time, the largest error of any component over the exact solution's span."""
    comm = case.problem.domain.mesh.comm
    errors = []
    ends = []
    for solution in run.solutions:
        x, values = sampled(solution)
        errors.append(np.abs(values - case.exact(x, solution.time, NUMPY)).max(axis=1, initial=0))
        earliest = 1e-2 * solution.time if isinstance(case.initial, int) and case.initial else 0
        for moment in np.linspace(earliest, solution.time, 25):
            exact = np.atleast_2d(case.exact(x[:, :: 1 + x.shape[1] // 20_000], moment, NUMPY))
            ends.append([exact.max(axis=1, initial=-np.inf), (-exact).max(axis=1, initial=-np.inf)])
    if isinstance(case.initial, int):
        ends.append([[case.initial], [-case.initial]])
    spans = np.max(comm.allgather(np.max(ends, axis=0)), axis=0).sum(axis=0)
    return (np.max(comm.allgather(errors), axis=0) / spans).max(axis=1)


def trial(family, dimension, seed, time_limit=120):
    """Run one case, and return its row."""
    rng = np.random.default_rng([zlib.crc32(family.__name__.encode()), dimension, seed])
    case = family(rng, dimension)
    rtol = float(rng.choice(case.rtols[: 2 if dimension == 3 else None]))
    initial = (lambda x: case.exact(x, 0.0, ufl)) if case.initial is None else case.initial
    row = {"family": family.__name__, "dimension": dimension, "seed": seed, "rtol": rtol}
    began = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ailfem.AilfemWarning)
            options = {"times": case.times, "rtol": rtol, "time_limit": time_limit}
            run = ailfem.evolve(case.problem, initial=initial, progress=False, **options)
    except ailfem.ConvergenceError as error:
        return row | {"outcome": str(error), "converged": False, "excess": math.nan}
    row |= {"outcome": run.stop_reason, "converged": run.converged}
    row |= {"seconds": time.perf_counter() - began, "steps": run.steps, "passes": run.passes}
    excess = true_errors(case, run).max() / rtol if run.solutions else math.nan
    estimate = run.errors.max(initial=0) / rtol
    return row | {"dofs": run.last.dofs, "excess": float(excess), "estimate": float(estimate)}
