"""What a contact and Joule heating cost for each unknown, and their linear iterations."""

import statistics
import time

import ufl
from tables import print_table

import ailfem_dolfinx as ailfem

LORENZ = 2.44e-8
SHAPES = {"L-shape": ailfem.domains.l_shape, "Fichera": ailfem.domains.fichera}


def plain(domain, **more):
    return ailfem.Problem(domain, reaction=lambda u, x: u**3, source=20, **more)


def contact(domain):
    """A joint from the reentrant corner through the body, in the plane `x = 0`."""

    def is_on_joint(x):
        is_inside = x[1] > -1e-9 if domain.mesh.topology.dim == 2 else x[1] < 1e-9
        return (abs(x[0]) < 1e-9) & is_inside

    return plain(domain.named({"joint": is_on_joint}), contact={"joint": 3})


def joule(domain):
    """Copper in SI units, at 0.1 V."""

    def sigma(u):
        return 400 / (LORENZ * u[1])

    return ailfem.Problem(
        domain,
        components=2,
        diffusion=lambda u, x: [sigma(u), 400],
        reaction=lambda u, grad_u, x: [0, -sigma(u) * ufl.dot(grad_u[0, :], grad_u[0, :])],
        dirichlet={"left": [0, 300], "right": [0.1, 300]},
    )


def run(problem, degree, max_dofs):
    start = time.perf_counter()
    result = ailfem.solve(problem, degree=degree, max_dofs=max_dofs, progress=False)
    return 1e6 * (time.perf_counter() - start) / result.dofs, result


def compare(repeats, max_dofs=2e5):
    """Medians, in turns, after small runs that compile."""
    rows = []
    for shape, degree in [("L-shape", 2), ("L-shape", 4), ("Fichera", 2)]:
        problems = [make(SHAPES[shape]()) for make in (plain, contact, joule)]
        for problem in problems:
            run(problem, degree, 40_000)
        turns = [
            [run(problem, degree, max_dofs)[0] for problem in problems] for _ in range(repeats)
        ]
        base, *others = map(statistics.median, zip(*turns, strict=True))
        row = {"body": shape, "degree": degree, "plain, microseconds": f"{base:.1f}"}
        rows.append(
            row | {n: f"{c / base:.2f}" for n, c in zip(("contact", "Joule"), others, strict=True)}
        )
    print_table("Time for each unknown, over that of the plain run", rows)


def iterations():
    """The most linear iterations of a step, on levels up to a million unknowns."""
    rows = []
    for shape, domain in SHAPES.items():
        for make in (contact, joule):
            result = run(make(domain()), 2, 1e6)[1]
            counts = []
            for level in result.levels:
                most = max(s.linear_iterations for s in result.steps if s.level == level.index)
                counts += [f"{most} at {level.dofs:,}"] * (level.dofs > 5000)
            rows.append({"body": shape, "problem": make.__name__, "iterations": ", ".join(counts)})
    print_table("Linear iterations for each step, at so many unknowns", rows)
