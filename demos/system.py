"""Two fields whose reaction is monotone but has no potential: its Jacobian is unsymmetric."""

from mpi4py import MPI

from ufl import as_vector, div, grad, pi, sin

import ailfem_dolfinx as ailfem


def exact(x):
    return as_vector([sin(pi * x[0]) * sin(pi * x[1]), sin(2 * pi * x[0]) * sin(pi * x[1])])


def reaction(u, x):
    return as_vector([u[0] ** 3 + 5 * u[1], u[1] ** 3 - 5 * u[0]])


problem = ailfem.Problem(
    ailfem.domains.unit_square(),
    components=2,
    reaction=reaction,
    source=lambda x: reaction(exact(x), x) - div(grad(exact(x))),
    exact=exact,
)
result = ailfem.solve(problem, degree="auto", rtol=3e-3)
value = result.evaluate([0.25, 0.5])
result.save("out/system", overwrite=True)

if MPI.COMM_WORLD.rank == 0:
    print(f"Second field at (0.25, 0.5): {value[1]:.6f}, check value: 1")
