"""The Fichera corner: a cube without one octant, singular at a vertex and along three edges."""

from mpi4py import MPI

import ailfem_dolfinx as ailfem

problem = ailfem.Problem(ailfem.domains.fichera(), reaction=lambda u, x: u**3, source=20)
result = ailfem.solve(problem, degree="auto", rtol=7e-2)
result.save("out/fichera", overwrite=True)

if MPI.COMM_WORLD.rank == 0:
    print(f"Energy: {result.energy:.2f}, check value: -70.99")
