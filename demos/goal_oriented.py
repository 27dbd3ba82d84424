"""The paper's third experiment: refine for one number, far from where the load acts."""

from mpi4py import MPI

from ufl import conditional

import ailfem_dolfinx as ailfem

problem = ailfem.Problem(
    ailfem.domains.unit_square(),
    reaction=lambda u, x: u**3,
    flux_source=lambda x: [conditional(x[0] + x[1] < 0.5, -1, 0), 0],
)
goal = ailfem.Goal(flux_weight=lambda x: [conditional(x[0] + x[1] > 1.5, -1, 0), 0])
result = ailfem.solve(problem, degree="auto", goal=goal, tol=1e-6)
goal_error = result.estimate_goal_error()
result.save("out/goal_oriented", overwrite=True)

if MPI.COMM_WORLD.rank == 0:
    print(f"Its error is about {goal_error:.1e}.")
    print(f"Goal: {result.goal:.12f}, check value: -0.001584951809")
