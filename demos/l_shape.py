"""A cubic reaction on the L-shape: the mesh finds the corner singularity and the layer."""

from mpi4py import MPI

import ailfem_dolfinx as ailfem

problem = ailfem.Problem(ailfem.domains.l_shape(), reaction=lambda u, x: u**3, source=20)
result = ailfem.solve(problem, degree="auto", rtol=5e-3)
certificate = result.certify()
result.save("out/l_shape", overwrite=True)

if MPI.COMM_WORLD.rank == 0:
    print(f"The error in the energy norm is at most {certificate.bound:.2e}.")
    print(f"Energy: {result.energy:.6f}, check value: -37.161697")
    print("The pictures are in out/l_shape: mesh.png, solution.png and convergence.png.")
