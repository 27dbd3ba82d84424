"""Problems and meshes that several test files use."""

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from support import WORLD, on_root
from ufl import as_vector, conditional, div, grad, pi, sin

from ailfem_dolfinx import Domain, Goal, Problem, domains, mesh_geometry

ENERGY_1, ENERGY_2, GOAL_3 = -2.680957062149554, -0.1659633487, -0.0015849518088245
BENCHMARK_ENERGY = -37.16169698699
BOXES = {1: domains.interval, 2: domains.unit_square, 3: domains.unit_cube}


def cubic(u, x):
    return u**3


def bump(x):
    return ufl.product([sin(pi * coordinate) for coordinate in x])


def benchmark(source=20, **domain):
    return Problem(domains.l_shape(**domain), reaction=cubic, source=source)


def manufactured(domain, exact, reaction=cubic, diffusion=1, mass=0, **conditions):
    """The problem that `exact` solves, if it meets the boundary conditions."""

    def source(x):
        a = diffusion(x) if callable(diffusion) else diffusion
        return -div(a * grad(exact(x))) + mass * exact(x) + reaction(exact(x), x)

    coefficients = {"diffusion": diffusion, "mass": mass, "reaction": reaction, "source": source}
    return Problem(domain, exact=exact, **coefficients, **conditions)


def experiment_1():
    return manufactured(domains.unit_square(), bump, lambda u, x: u**3 + sin(u))


def experiment_2():
    square = domains.unit_square()
    return Problem(square, diffusion=1e-5, mass=1, reaction=lambda u, x: u + sin(u), source=1)


def experiment_3():
    problem = Problem(
        domains.unit_square(),
        reaction=cubic,
        flux_source=lambda x: [conditional(x[0] + x[1] < 0.5, -1, 0), 0],
    )
    return problem, Goal(flux_weight=lambda x: [conditional(x[0] + x[1] > 1.5, -1, 0), 0])


def polar(x):
    """The radius, and the angle from 0 to 2 pi. The cut lies just below the positive x axis."""
    angle = ufl.atan2(x[1], x[0])
    return ufl.sqrt(x[0] ** 2 + x[1] ** 2), conditional(angle < -1e-9, angle + 2 * pi, angle)


def singular_l_shape():
    """The corner's singular function, cut off so that it vanishes on the boundary."""

    def exact(x):
        radius, angle = polar(x)
        return radius ** (2 / 3) * sin(2 * angle / 3) * (1 - x[0] ** 2) * (1 - x[1] ** 2)

    return manufactured(domains.l_shape(), exact)


def skew_system(coupling=5):
    def exact(x):
        return as_vector([bump(x), sin(2 * pi * x[0]) * sin(pi * x[1])])

    def reaction(u, x):
        return as_vector([u[0] ** 3 + coupling * u[1], u[1] ** 3 - coupling * u[0]])

    return manufactured(domains.unit_square(), exact, reaction, components=2)


def tagged_box(low, high, cells, regions, sides=None, comm=MPI.COMM_WORLD):
    """A ghosted rectangle whose regions and facets are named by tests on their midpoints."""
    mesh = dolfinx.mesh.create_rectangle(comm, np.array([low, high], float), [cells, cells])

    def tags(dimension, tests):
        mesh.topology.create_connectivity(dimension, 2)
        entities = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
        midpoints = dolfinx.mesh.compute_midpoints(mesh, dimension, entities).T
        values = np.zeros(len(entities), np.int32)
        for tag, test in enumerate(tests.values(), start=1):
            values[test(midpoints)] = tag
        names = {name: tag for tag, name in enumerate(tests, start=1)}
        return dolfinx.mesh.meshtags(
            mesh, dimension, entities[values > 0], values[values > 0]
        ), names

    mesh.topology.create_entities(1)
    (cell_tags, cell_names), (facet_tags, facet_names) = tags(2, regions), tags(1, sides or {})
    return Domain(mesh, cell_tags, facet_tags, cell_names=cell_names, facet_names=facet_names)


def two_layers():
    """The unit square, split at x = 1/2."""
    regions = {"soft": lambda x: x[0] < 0.5, "hard": lambda x: x[0] > 0.5}
    lines = {"left": 0, "seam": 0.5, "right": 1}
    sides = {name: lambda x, at=at: np.isclose(x[0], at) for name, at in lines.items()}
    return tagged_box([0, 0], [1, 1], 4, regions, sides)


def geometry(folder, script, **options):
    """The mesh of a Gmsh script."""
    on_root(lambda: (folder / "shape.geo").write_text('SetFactory("OpenCASCADE");\n' + script))
    return mesh_geometry(folder / "shape.geo", **options)


def measure(domain, over=ufl.dx):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(1 * over(domain.mesh, degree=12))))
