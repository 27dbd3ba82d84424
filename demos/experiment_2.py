"""The paper's second experiment: a singularly perturbed problem with thin boundary layers."""

from mpi4py import MPI

from ufl import sin

import ailfem_dolfinx as ailfem

problem = ailfem.Problem(
    ailfem.domains.unit_square(), diffusion=1e-5, mass=1, reaction=lambda u, x: u + sin(u), source=1
)
result = ailfem.solve(problem, degree=2, method="practical", max_dofs=30_000)
result.save("out/experiment_2", overwrite=True)

if MPI.COMM_WORLD.rank == 0:
    print(f"Energy: {result.energy:.7f}, check value: -0.1659633")
