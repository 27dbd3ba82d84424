"""The paper's first experiment: a variant of the sine-Gordon equation with a known solution."""

from mpi4py import MPI

from ufl import pi, sin

import ailfem_dolfinx as ailfem


def exact(x):
    return sin(pi * x[0]) * sin(pi * x[1])


def reaction(u, x):
    return u**3 + sin(u)


problem = ailfem.Problem(
    ailfem.domains.unit_square(),
    reaction=reaction,
    source=lambda x: 2 * pi**2 * exact(x) + reaction(exact(x), x),
    exact=exact,
)
result = ailfem.solve(problem, degree=1, method="practical", max_dofs=20_000)
result.save("out/experiment_1", overwrite=True)

if MPI.COMM_WORLD.rank == 0:
    print(f"Energy: {result.energy:.6f}, check value: -2.680957")
