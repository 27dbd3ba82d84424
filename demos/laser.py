"""A laser spot that moves over a thin steel plate, in SI units. The mesh follows it."""

import math

from mpi4py import MPI

import numpy as np
import ufl
from scipy.integrate import quad

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import quantities

CONDUCTIVITY = 20
CAPACITY = 7900 * 500
POWER = 40 / 1e-3  # watts for each metre of the plate's thickness
RADIUS = 5e-4
SPEED = 0.02
START = 0.015
OFF = 1.5  # seconds
END = 2
PROBE = (0.04, 0.002)


def laser(x):
    square = (x[0] - START - SPEED * ailfem.time) ** 2 + x[1] ** 2
    power = ufl.conditional(ailfem.time < OFF, POWER, 0)
    return power / (math.pi * RADIUS**2) * ufl.exp(-square / RADIUS**2)


plate = ailfem.domains.box([0, -0.02], [0.06, 0.02])
problem = ailfem.Problem(
    plate, capacity=CAPACITY, diffusion=CONDUCTIVITY, source=laser, dirichlet={}
)
asked = {"hottest": quantities.maximum(), "probe": quantities.value(PROBE)}
run = ailfem.evolve(problem, initial=293, times=np.linspace(0.1, END, 20), quantities=asked)
run.save("out/laser", overwrite=True, animation=True, label="Temperature", unit="K")


def warming(then):
    """What the heat of one moment adds at the probe, in a plate without edges."""
    spread = RADIUS**2 + 4 * CONDUCTIVITY / CAPACITY * (END - then)
    square = (PROBE[0] - START - SPEED * then) ** 2 + PROBE[1] ** 2
    return POWER / CAPACITY / (math.pi * spread) * math.exp(-square / spread)


if MPI.COMM_WORLD.rank == 0:
    print(f"The plate reaches {run.quantities['hottest'].values.max():.0f} K.")
    found = run.quantities["probe"].values[-1]
    check = 293 + quad(warming, 0, OFF)[0]
    print(f"Kelvin at the probe: {found:.2f}, check value: {check:.2f}")
