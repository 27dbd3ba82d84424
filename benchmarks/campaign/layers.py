"""Thin layers of each kind, solved with slices. Each draws a `Case` like those of `families`."""

import math

import numpy as np

from .cases import SIDES, Case
from .families import decades, wave

SLICED = {"layers": True}


def thin(random, dimension):
    """A width. The true error takes pieces of about that size, which limits it."""
    return decades(random, {1: 1e-8, 2: 2e-4, 3: 1e-2}[dimension], 3e-2)


def beside(walls, width):
    """Pieces that grow with their distance from some walls, given as pairs of axis and place."""

    def detail(points):
        distance = np.min([np.abs(points[:, axis] - place) for axis, place in walls], axis=0)
        return np.clip(distance / 2, 3 * width, 0.1)

    return detail


def linear(width):
    return lambda u, x, m: u / width**2


def corner_layer(random, d):
    """Layers on two or three walls that meet, each varying along its wall, over a smooth bulk."""
    width = thin(random, d)
    bulk = wave(random, d)
    height = wave(random, d)
    share = decades(random, 1e-2, 1) * math.sqrt(width)

    def exact(x, m):
        fading = math.prod(1 - m.exp(-x[i] / width) for i in range(d))
        return share * bulk(x, m) + (2 + height(x, m)) * (1 - fading)

    walls = [(axis, 0) for axis in range(d)]
    return Case(d, exact, reaction=linear(width), detail=beside(walls, width), keywords=SLICED)


def double_layer(random, d):
    """Gouy and Chapman's solution, which is far steeper at the wall than where it fades."""
    width = thin(random, d)
    wall = random.uniform(1, 10 if d == 1 else 3)

    def exact(x, m):
        fading = math.tanh(wall / 4) * m.exp(-x[0] / width)
        return 2 * m.ln((1 + fading) / (1 - fading))

    return Case(
        d,
        exact,
        reaction=lambda u, x, m: m.sinh(u) / width**2,
        source=lambda x, m: 0,
        natural=tuple(SIDES[2 : 2 * d]),
        detail=beside([(0, 0)], width * math.exp(-wall / 2)),
        keywords=SLICED,
    )


def cubic_layer(random, d):
    """A layer that fades only like `1 / x`."""
    width = thin(random, d)
    return Case(
        d,
        lambda x, m: width / (x[0] + width),
        reaction=lambda u, x, m: 2 * u**3 / width**2,
        source=lambda x, m: 0,
        detail=beside([(0, 0)], width / 3),
        keywords=SLICED,
    )


def heated_skin(random, d):
    """A layer under a Neumann or a Robin wall, whose flux varies along it."""
    width = thin(random, d)
    height = wave(random, d)
    robin = decades(random, 1e-2, 1e2) / width if random.random() < 0.5 else 0.0
    holder = (
        {"reaction": linear(width)} if random.random() < 0.5 else {"mass": lambda x, m: width**-2}
    )
    return Case(
        d,
        lambda x, m: (2 + height(x, m)) * m.exp(-x[0] / width),
        natural=tuple(SIDES[: 2 * d]) if random.random() < 0.5 else ("left",),
        robin=robin,
        cooled=("left",),
        detail=beside([(0, 0)], width),
        keywords=SLICED,
        **holder,
    )


def varying_width(random, d):
    """The width changes along the wall, while the Dirichlet values do not."""
    width = thin(random, d)
    along = wave(random, d, np.eye(d)[1] + 1e-300)
    swing = random.uniform(0.05, 0.6)

    def rate(x, m):
        return (1 + swing * along(x, m)) / width

    return Case(
        d,
        lambda x, m: m.exp(-x[0] * rate(x, m)),
        reaction=lambda u, x, m: rate(x, m) ** 2 * u,
        detail=beside([(0, 0)], width),
        keywords=SLICED,
    )


def catalyst(random, d):
    """Only one half of the box reacts, so the layer lies on the interface."""
    width = thin(random, d)

    def exact(x, m):
        depth = m.if_less(x[0], 0.5, 0, x[0] - 0.5)
        return m.if_less(x[0], 0.5, 0.5 + width - x[0], width * m.exp(-depth / width))

    return Case(
        d,
        exact,
        reaction=lambda u, x, m: m.if_less(x[0], 0.5, 0, width**-2) * u,
        source=lambda x, m: 0,
        natural=tuple(SIDES[2 : 2 * d]),
        detail=beside([(0, 0.5)], width),
        keywords=SLICED,
    )


def thin_outflow(random, d):
    """A flow leaves through a side with Dirichlet values."""
    width = thin(random, d)
    height = wave(random, d, np.eye(d)[-1] + 1e-300)
    return Case(
        d,
        lambda x, m: (2 + height(x, m)) * (x[0] - m.exp((x[0] - 1) / width)),
        velocity=[1 / width] + [0.0] * (d - 1),
        detail=beside([(0, 1)], width),
        keywords=SLICED,
    )


LAYERS = {
    corner_layer: (1, 2, 3),
    double_layer: (1, 2, 3),
    cubic_layer: (1, 2),
    heated_skin: (1, 2, 3),
    varying_width: (2,),
    catalyst: (1, 2),
    thin_outflow: (1, 2),
}
