"""The two races in time, with their exact solutions. Both lie on the unit square and span one."""

import numpy as np

WIDTH = 0.02
BIOT = 1.0
PLATE_TIMES = np.linspace(0.02, 0.2, 10).tolist()
# Kennedy and Carpenter's ARK4(3)6L[2]SA, without its diagonal of 1/4.
ESDIRK = [
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
]


def spot(x, y, time, sin, cos, exp):
    """A bell that goes once round a circle, and its source in `du/dt - 0.01 laplace u + u^3`."""
    angle = 2 * np.pi * time
    dx = x - 0.5 - 0.3 * cos(angle)
    dy = y - 0.5 - 0.3 * sin(angle)
    square = (dx * dx + dy * dy) / WIDTH**2
    u = exp(-square)
    ahead = 1.2 * np.pi * (dy * cos(angle) - dx * sin(angle))
    return u, u * (ahead + 0.04 - 0.04 * square) / WIDTH**2 + u * u * u


def spot_places():
    """Where its error is measured at the end: densely around it, and all over."""
    near = np.mgrid[0.7:0.9:101j, 0.35:0.6:126j].reshape(2, -1)
    return np.hstack([near, np.mgrid[0:1:61j, 0:1:61j].reshape(2, -1)])


def plate(x, y, time):
    """A plate that starts at one, and is cooled by a film on all sides."""
    roots = np.arange(30) * np.pi + 0.5
    for _ in range(60):
        roots = np.arange(30) * np.pi + (roots % np.pi + np.arctan(BIOT / roots)) / 2
    weights = 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots)) * np.exp(-4 * roots**2 * time)
    return np.prod([np.cos(np.outer(2 * z - 1, roots)) @ weights for z in (x, y)], axis=0)
