"""The hottest point of a copper busbar that carries 600 A across a bolted joint, in SI units."""

import math
from pathlib import Path

from mpi4py import MPI

import ufl

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import quantities

CURRENT = 600
AMBIENT = 300
JOINT_AREA = 0.04 * 0.03 - math.pi * 0.0045**2
JOINT_RESISTANCE = 1e-5  # ohm
JOINT_HEAT = CURRENT**2 * JOINT_RESISTANCE


def conductivity(u):
    return 5.8e7 / (1 + 0.0039 * (u[1] - 293))


def joule_heat(u, grad_u, x):
    return [0, -conductivity(u) * ufl.dot(grad_u[0, :], grad_u[0, :])]


# u[0] is the voltage, and u[1] the temperature. The current spreads almost evenly over the joint,
# since the joint's resistance is far above the copper's. So does the heat that it makes there.
problem = ailfem.Problem(
    ailfem.mesh_geometry(Path(__file__).parent / "meshes" / "busbar.geo"),
    components=2,
    diffusion=lambda u, x: [conductivity(u), 400],
    reaction=joule_heat,
    dirichlet={"return": [0, None]},
    floating={"feed": [CURRENT, None]},
    contact={"joint": [1 / (JOINT_RESISTANCE * JOINT_AREA), 2e4]},
    neumann={"joint": [None, JOINT_HEAT / JOINT_AREA]},
    robin={"rest": lambda u, x: [None, 12 * (u[1] - AMBIENT)]},
)
asked = {
    "hottest": quantities.maximum(component=1, tol=0.1),
    "voltage": quantities.mean(boundary="feed", component=0, rtol=2e-3),
}
result = ailfem.solve(problem, degree="auto", quantities=asked)
loss = -result.flux("rest")[1]
result.save("out/busbar", overwrite=True, label=["Voltage", "Temperature"], unit=["V", "K"])

# The check: the air takes up all electric power.
power = CURRENT * result.quantities["voltage"].value
if MPI.COMM_WORLD.rank == 0:
    print(f"Heat given to the air in W: {loss:.4f}, check value: {power:.4f}")
