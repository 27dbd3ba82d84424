"""Curved cells, against exact solutions and the radial equation."""

import math
import warnings
from dataclasses import replace

import dolfinx.mesh
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from problems import geometry, measure
from support import DATA, WORLD, rate, solve

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import AilfemWarning, Goal, Problem, ProblemError, domains

SECTOR = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Circle(1) = {0, 0, 0, 1, 0, 3 * Pi / 2};
Line(2) = {4, 1}; Line(3) = {1, 3}; Curve Loop(1) = {1, 2, 3}; Plane Surface(1) = {1};"""
INCLUSION = """Disk(1) = {0, 0, 0, 0.5}; Disk(2) = {0, 0, 0, 1};
BooleanFragments{Surface{1, 2}; Delete;}{}
Physical Surface("core") = {1}; Physical Surface("shell") = {2};"""


def cubic(domain):
    return Problem(domain, reaction=lambda u, x: u**3, source=20)


@pytest.mark.parallel
def test_disk_meets_the_radial_solution():
    result = solve(cubic(domains.disk()), degree=4, rtol=1e-5)
    assert result.converged and result.dofs <= 40_000
    assert result.evaluate([0, 0]) == pytest.approx(2.4972808405, abs=1e-6)
    assert result.energy == pytest.approx(-55.155763470, abs=1e-8)
    assert result.flux("outer") == pytest.approx(-45.793796374, abs=1e-7)
    # Users' own integrals see the curved body. The equation gives this one.
    source = WORLD.allreduce(fem.assemble_scalar(fem.form((20 - result.u**3) * ufl.dx)))
    assert source == pytest.approx(45.793796374, abs=1e-6)
    assert measure(result.domain, ufl.ds) == pytest.approx(2 * math.pi, abs=1e-9)
    rim = np.column_stack([np.cos(np.arange(20)), np.sin(np.arange(20))])
    assert result.evaluate(rim) == pytest.approx(0, abs=1e-8)
    assert np.ptp(result.evaluate(0.99 * rim)) < 1e-6
    assert np.isnan(result.evaluate(1.001 * rim, outside="nan")).all()


@pytest.mark.parallel
def test_ball_meets_the_radial_solution():
    result = solve(cubic(domains.ball()), degree=4, rtol=3e-3)
    assert result.flux("outer") == pytest.approx(-73.554298531, abs=1e-5)


def smooth(domain):
    def exact(x):
        return (1 - ufl.dot(x, x)) * ufl.exp(x[0] + x[1] / 2)

    return Problem(domain, source=lambda x: -ufl.div(ufl.grad(exact(x))), exact=exact)


def sector(folder):
    def exact(x):
        angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * math.pi / 4
        return (1 - ufl.dot(x, x)) * ufl.dot(x, x) ** (1 / 3) * ufl.sin(2 * angle / 3)

    def source(x):
        return 20 / 3 * exact(x) / (1 - ufl.dot(x, x))

    return Problem(geometry(folder, SECTOR), source=source, exact=exact)


def interface(folder):
    def profile(x):
        return ufl.cos(3 * ufl.dot(x, x))

    return Problem(
        geometry(folder, INCLUSION),
        diffusion={"core": 10, "shell": 1},
        source=lambda x: -ufl.div(ufl.grad(profile(x))),
        exact={
            "core": lambda x: (profile(x) + 9 * math.cos(0.75)) / 10 - math.cos(3),
            "shell": lambda x: profile(x) - math.cos(3),
        },
    )


SHAPES = {
    "disk": lambda folder: smooth(domains.disk()),
    "sector": sector,
    "interface": interface,
    "ball": lambda folder: smooth(domains.ball()),
}


@pytest.mark.filterwarnings("ignore::ailfem_dolfinx.AilfemWarning")
@pytest.mark.parametrize(
    ("shape", "degree"),
    [("disk", 1), ("disk", 3), ("sector", 2), ("sector", 4), ("interface", 2), ("ball", 2)]
    if WORLD.size == 1
    else [("interface", 2)],  # one case shows that the ranks agree
)
@pytest.mark.parallel
def test_optimal_rate_and_sharp_bound(shape, degree, folder):
    ratios, problem = [], SHAPES[shape](folder)

    def check(level):
        certificate = level.solution.certify()
        ratios.append(certificate.bound / level.error if certificate.guaranteed else math.inf)

    result = solve(problem, degree=degree, max_dofs=8000 * degree, callback=check)
    dimension = problem.domain.mesh.topology.dim
    assert rate(result.levels, "error", "dofs") > 0.9 * degree / dimension
    assert min(ratios) >= 1 and ratios[-1] <= 1.5


def test_robin_goal_and_point_source_on_a_ring():
    problem = Problem(
        domains.annulus(1, 2),
        source=ailfem.point_source([0.6, 0.8], 3, radius=0.2),
        neumann={"inner": lambda x: 1 + x[0]},
        robin={"outer": lambda u, x: 2 * u},
    )
    result = solve(problem, goal=Goal(2, boundary="outer"), tol=1e-3)
    assert result.flux("inner") == pytest.approx(2 * math.pi, abs=1e-8)
    assert result.goal == pytest.approx(3 + 2 * math.pi, abs=1e-3)


def test_sphere_as_a_curved_section(folder):
    half = """Disk(1) = {0, 0, 0, 1}; Rectangle(2) = {-2, -2, 0, 2, 4};
    BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"""
    problem = Problem(
        geometry(folder, half), coordinates="cylindrical", reaction=lambda u, x: u**3, source=20
    )
    assert solve(problem, degree=3, rtol=1e-3).energy == pytest.approx(-48.409530681, abs=1e-5)


def test_flow_around_a_disk_is_certified():
    def exact(x):
        return (1 - ufl.dot(x, x)) * x[0]

    problem = Problem(
        domains.disk(),
        convection=lambda x: ufl.as_vector([-5 * x[1], 5 * x[0]]),
        source=lambda x: 8 * x[0] - 5 * x[1] * (1 - ufl.dot(x, x)),
        exact=exact,
    )
    result = solve(problem)
    certificate = result.certify()
    assert certificate.guaranteed and result.error <= certificate.bound < 1.5 * result.error
    assert "32 cells of order 6" in certificate.body


@pytest.mark.parallel
def test_resume_initial_and_files(folder):
    problem, path = cubic(domains.disk()), folder / "run.ailfem"
    first = solve(problem, rtol=0.03, checkpoint=path)
    result = solve(problem, rtol=3e-3, checkpoint=path, resume=True)
    assert result.levels[len(first.levels) - 1].dofs == first.dofs < result.dofs
    assert solve(problem, rtol=3e-3, initial=result).dofs == result.dofs
    result.save(folder / "out", pictures=False)
    grid = pyvista.read(folder / "out" / "solution.pvd")[0]
    assert np.linalg.norm(grid.points, axis=1)[np.abs(grid["u"]) < 1e-12] == pytest.approx(1)
    assert grid["u"] == pytest.approx(result.evaluate(grid.points), abs=1e-8)
    with pytest.raises(ProblemError, match="start mesh"):
        solve(cubic(domains.disk(2)), checkpoint=path, resume=True)


@pytest.mark.parallel
def test_checkpoint_of_a_straightened_mesh_resumes_on_it(folder):
    path = folder / "run.ailfem"
    if WORLD.rank == 0:
        path.write_bytes((DATA / "format_1_straightened.ailfem").read_bytes())
    WORLD.barrier()
    problem = Problem(ailfem.read_mesh(DATA / "disk_order_2.msh"), source=1)
    with pytest.warns() if WORLD.rank == 0 else np.errstate():
        result = solve(problem, rtol=0.03, checkpoint=path, resume=True)
    assert result.converged and measure(result.domain) == pytest.approx(3)  # a polygon of 12 sides


@pytest.mark.parallel
def test_polygon_gets_one_warning(recwarn):
    solve(Problem(ailfem.read_mesh(DATA / "disk_order_2.msh", curved=False), source=1), rtol=0.1)
    solve(Problem(domains.disk(), source=1), rtol=0.1)
    solve(Problem(domains.fichera(), source=1), max_dofs=1)
    messages = [str(w.message) for w in recwarn if w.category is AilfemWarning]
    assert len(messages) == (WORLD.rank == 0) and all("mesh_geometry" in m for m in messages)
    solve(Problem(ailfem.read_mesh(DATA / "disk_order_2.msh"), source=1), degree=4, rtol=1e-3)
    assert WORLD.rank > 0 or "higher order" in str(recwarn[-1].message)


def bent_square(bend):
    straight = dolfinx.mesh.create_unit_square(WORLD, 3, 3)
    mesh = fem.interpolate_geometry(
        straight, fem.coordinate_element(straight.topology.cell_type, 2)
    )
    mesh.geometry.x[:, 1] = bend(*mesh.geometry.x.T[:2])
    return mesh


@pytest.mark.parallel
def test_own_curved_mesh_with_a_function():
    mesh = bent_square(lambda x, y: y + x * (1 - x))
    height = fem.Function(fem.functionspace(mesh, ("P", 2)))
    height.interpolate(lambda x: x[1])
    problem = Problem(mesh, dirichlet=height, flux_source=ufl.grad(height), exact=lambda x: x[1])
    result = solve(problem, max_dofs=1)
    assert result.error < 1e-9 and result.evaluate([0.5, 1.24]) == pytest.approx(1.24)


@pytest.mark.parallel
def test_cell_that_folds_over_is_refused():
    mesh = bent_square(lambda x, y: y + 0.3 * (y == 0) * np.sin(3 * np.pi * x) ** 2)
    with pytest.raises(ProblemError, match="fold over"):
        solve(Problem(mesh, source=1))


@pytest.mark.parametrize(
    ("make", "volume"),
    [
        (lambda: domains.disk(2e-9), math.pi * 4e-18),
        (lambda: domains.annulus(1, 1.01), math.pi * 0.0201),
        (lambda: domains.annulus(1e-3, 1), math.pi * (1 - 1e-6)),
        (lambda: domains.box([1, -1], [8, 0]), 7),
        (lambda: domains.box([0, 0, 0], [3, 1, 0.5]), 1.5),
        (lambda: domains.box(2, 5), 3),
    ],
)
def test_built_in_domains(make, volume):
    assert measure(make()) == pytest.approx(volume, rel=1e-10, abs=0)


@pytest.mark.parallel
def test_geometric_error_is_stated_where_it_limits_the_answer(folder):
    domain = replace(domains.disk(), geometric_error=1e-3).named({"rim": "outer"})
    problem = Problem(domain, source=lambda x: ufl.exp(x[0]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert solve(problem, degree=1, rtol=0.3).converged
    with pytest.warns(AilfemWarning, match="differs from the CAD model's by 1.0e-03"):
        result = solve(problem, degree=4, rtol=5e-4)
    assert result.certify().body.endswith("by up to 1.0e-03")
    result.save(folder / "out", pictures=False)
    assert (
        result.domain.geometric_error == ailfem.load(folder / "out").domain.geometric_error == 1e-3
    )
