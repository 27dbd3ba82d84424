"""Ions of 10 mM salt water at a wall at 200 mV, by the Poisson-Nernst-Planck equations."""

import math

from mpi4py import MPI

import ailfem_dolfinx as ailfem

PERMITTIVITY = 6.94e-10
FARADAY = 96485.33
THERMAL_VOLTAGE = 0.025693
DIFFUSIVITIES = [1.33e-9, 2.03e-9]  # of sodium and of chloride
BULK = 10  # mol/m^3
VOLTAGE = 0.2


def drift(u, grad_u, x):
    """`F` in each flux `D grad c - F`. The field drives the two kinds of ion apart."""
    field = -grad_u[0, :] / THERMAL_VOLTAGE
    return [0 * field, DIFFUSIVITIES[0] * u[1] * field, -DIFFUSIVITIES[1] * u[2] * field]


# u[0] is the voltage, and u[1] and u[2] are the concentrations. No ion passes the wall.
problem = ailfem.Problem(
    ailfem.domains.interval(0, 1e-7),
    components=3,
    diffusion=[PERMITTIVITY, *DIFFUSIVITIES],
    flux_source=drift,
    reaction=lambda u, x: [FARADAY * (u[2] - u[1]), 0, 0],
    dirichlet={"left": [VOLTAGE, None, None], "right": [0, BULK, BULK]},
)
result = ailfem.solve(problem, degree="auto", rtol=1e-3)
charge = result.flux("left")[0]
result.save("out/ions", overwrite=True, label=["Voltage", "Na+", "Cl-"], unit=["V", "mM", "mM"])

# The check: Grahame's equation, which follows from Poisson-Boltzmann.
check = math.sqrt(8 * PERMITTIVITY * FARADAY * THERMAL_VOLTAGE * BULK)
check *= math.sinh(VOLTAGE / THERMAL_VOLTAGE / 2)
if MPI.COMM_WORLD.rank == 0:
    print(f"Charge of the wall in C/m^2: {charge:.5f}, check value: {check:.5f}")
