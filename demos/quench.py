"""A steel roller that is quenched in water, in SI units. The mesh is a quarter of its section."""

from mpi4py import MPI

import numpy as np
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import quantities

RADIUS = 0.025
HALF_LENGTH = 0.04
CONDUCTIVITY = 28
CAPACITY = 7850 * 620
FILM = 5000
HOT = 1120
WATER = 300
END = 30

problem = ailfem.Problem(
    ailfem.domains.box([0, 0], [RADIUS, HALF_LENGTH]),
    coordinates="cylindrical",
    capacity=CAPACITY,
    diffusion=CONDUCTIVITY,
    robin={("right", "top"): lambda u, x: FILM * (u - WATER)},
    dirichlet={},
)
asked = {
    "core": quantities.value([0, 0]),
    "edge": quantities.minimum(),
    "heat flow": quantities.flux(("right", "top")),
}
run = ailfem.evolve(problem, initial=HOT, times=[1, 3, 10, END], rtol=1e-3, quantities=asked)
run.save("out/quench", overwrite=True, label="Temperature", unit="K")

# The check: the product of the series for a long cylinder and for a slab.
radial = FILM * RADIUS / CONDUCTIVITY
axial = FILM * HALF_LENGTH / CONDUCTIVITY
brackets = zip([0, *jn_zeros(1, 9)], jn_zeros(0, 10), strict=True)
r = np.array([brentq(lambda r: r * j1(r) - radial * j0(r), *ends) for ends in brackets])
brackets = np.pi * (np.arange(10)[:, None] + [0, 0.5])
z = np.array([brentq(lambda z: z * np.sin(z) - axial * np.cos(z), *ends) for ends in brackets])
square = CONDUCTIVITY / CAPACITY * END
cylinder = 2 * j1(r) / r / (j0(r) ** 2 + j1(r) ** 2) @ np.exp(-square * (r / RADIUS) ** 2)
slab = 4 * np.sin(z) / (2 * z + np.sin(2 * z)) @ np.exp(-square * (z / HALF_LENGTH) ** 2)
if MPI.COMM_WORLD.rank == 0:
    found = run.quantities["core"].values[-1]
    check = WATER + (HOT - WATER) * cylinder * slab
    print(f"Kelvin in the core after {END} s: {found:.3f}, check value: {check:.3f}")
