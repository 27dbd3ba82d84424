"""Contact, sheets, floating conductors, and the flux through inner surfaces."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, WORLD, certified, rate, solve

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import Problem, ProblemError, domains, quantities
from ailfem_dolfinx.checks.preparation import prepare

pytestmark = pytest.mark.parallel
SHAPES = {1: domains.interval, 2: domains.unit_square, 3: domains.unit_cube}
ENDS = {"left": 1, "right": 0}


def at(value, axis=0):
    return lambda x: abs(x[axis] - value) < 1e-9


def halves(dimension=2, **more):
    """The regions `a` and `b` on both sides of `joint`, with the other outer sides of each."""

    def on_walls(x):
        return (np.abs(x[1:dimension] - 0.5) > 0.5 - 1e-9).any(axis=0)

    names = {"joint": at(0.5)} | more
    if dimension > 1:
        names["walls a"] = lambda x: on_walls(x) & (x[0] < 0.5 + 1e-9)
        names["walls b"] = lambda x: on_walls(x) & (x[0] > 0.5 - 1e-9)
    regions = {"a": lambda x: x[0] < 0.5 + 1e-9, "b": lambda x: x[0] > 0.5 - 1e-9}
    return SHAPES[dimension]().named(names, regions)


def manufactured(dimension, size, varies=False, sheet=0.0, sink=0.0):
    """A smooth solution on each half, with the conductance `size`, or none if that is None."""

    def along(x):
        return sum(x[i] for i in range(1, dimension)) + 0 * x[0]

    def h(x):
        return size * (1 + varies * ufl.sin(3 * along(x)) ** 2)

    def inflow(x):
        return min(size or 1, 1) * ufl.cos(2 * along(x))

    def field(k, side):
        def u(x):
            common = (x[0] - 0.5) ** 2 * ufl.sin(3 * x[0] + along(x)) + ufl.exp(along(x))
            slope = inflow(x) - side * (sheet - sink * ufl.exp(along(x)) ** 3)
            jump = 0 if size is None else side * inflow(x) / h(x)
            return common + (x[0] - 0.5) * slope / k + jump

        return u

    a, b = field(1, 0), field(4, 1)
    values = {"left": a, "right": b} | ({"walls a": a, "walls b": b} if dimension > 1 else {})
    return Problem(
        halves(dimension),
        diffusion={"a": 1, "b": 4},
        source={
            "a": lambda x: -ufl.div(ufl.grad(a(x))),
            "b": lambda x: -4 * ufl.div(ufl.grad(b(x))),
        },
        dirichlet=values,
        exact={"a": a, "b": b},
        contact=None if size is None else {"joint": h if varies else size},
        neumann={"joint": sheet} if sheet else None,
        robin={"joint": lambda u, x: sink * u**3} if sink else None,
    )


@pytest.mark.parametrize(
    ("dimension", "degree", "options"),
    [
        (1, 2, {"size": 3}),
        (2, 1, {"size": 3, "varies": True}),
        (2, 3, {"size": 3, "varies": True}),
        (2, 2, {"size": None, "sheet": 2, "sink": 0.1}),
        (3, 2, {"size": 3}),
    ],
)
@pytest.mark.large
def test_optimal_rates(dimension, degree, options):
    budget = {1: 500, 2: 8000, 3: 20_000}[dimension]
    result = certified(manufactured(dimension, **options), degree=degree, max_dofs=budget)
    assert rate(result.levels, "error", "dofs") > 0.85 * degree / dimension
    assert 1 < result.estimator / result.error < 25


@pytest.mark.parametrize("size", [1e-6, 1e-3, 1, 1e3, 1e6])
@pytest.mark.large
def test_bound_is_sharp_for_any_conductance(size):
    result = certified(manufactured(2, size), rtol=2e-3)
    assert result.converged and result.certify().bound < 2 * result.error
    assert result.estimator < 15 * result.error


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_resistances_add_up(dimension):
    problem = Problem(
        halves(dimension), diffusion={"a": 2, "b": 5}, dirichlet=ENDS, contact={"joint": 4}
    )
    current = 1 / (0.25 + 0.25 + 0.1)
    result = solve(problem)
    assert result.flux("left") == pytest.approx(current)
    assert result.flux("joint", region="b") == pytest.approx(current)
    assert result.flux("joint", region="a") == pytest.approx(-current)
    assert result.energy == pytest.approx(current / 2)
    points = np.full((2, dimension), 0.3)
    points[:, 0] = [0.5 - 1e-9, 0.5 + 1e-9]
    assert -np.diff(result.evaluate(points))[0] == pytest.approx(current / 4, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The region")
@pytest.mark.large
def test_curved_contact_around_a_floating_core():
    ring = domains.annulus(1, 4)
    shell = domains.disk(1).named(
        {"joint": lambda x: abs(np.hypot(x[0], x[1]) - 0.57) < 0.04},
        {"core": lambda x: np.hypot(x[0], x[1]) < 0.61},
    )
    result = solve(Problem(shell, source=3, contact={"joint": 2}), rtol=1e-2)
    area = 4 * 0.6**2 * math.sin(math.pi / 4)
    assert result.flux("joint", region="core") == pytest.approx(-3 * area)
    assert result.certify().guaranteed
    exact = lambda x: 5 / (2 * math.pi) * ufl.ln(4 / ufl.sqrt(ufl.dot(x, x)))  # noqa: E731
    result = certified(
        Problem(ring, floating={"inner": 5}, exact=exact), max_dofs=10_000, marking="uniform"
    )
    assert rate(result.levels, "error", "dofs") > 0.85
    assert result.flux("inner") == pytest.approx(5, rel=1e-9)
    assert result.flux("outer") == pytest.approx(-5, rel=1e-9)


def test_contact_in_a_body_of_revolution():
    body = domains.interval(0, 2).named({"joint": at(1)})
    result = solve(
        Problem(body, coordinates="spherical", source=6, contact={"joint": 8}), rtol=1e-6
    )
    assert result.evaluate(0) == pytest.approx(4 + 2 / 8, rel=1e-6)


def test_joint_that_ends_inside():
    crack = {"crack": lambda x: at(0.5)(x) & (x[1] < 0.5 + 1e-9)}
    body = domains.unit_square().named(crack)
    results = [
        solve(Problem(body, dirichlet=ENDS, contact={"crack": h}), rtol=5e-3) for h in (0, 2, 1e7)
    ]
    fluxes = [result.flux("left") for result in results]
    assert fluxes[0] == pytest.approx(slit_conductance(), rel=1e-4)
    assert fluxes[0] < fluxes[1] < fluxes[2] == pytest.approx(1, rel=1e-6)
    assert all(result.certify().guaranteed for result in results)


def slit_conductance():
    """By symmetry, that of the left half with the value 1/2 beside the slit."""
    half = domains.box((0, 0), (0.5, 1)).named({"gap": lambda x: at(0.5)(x) & (x[1] > 0.5 - 1e-9)})
    return solve(Problem(half, dirichlet={"left": 1, "gap": 0.5}), degree=4, rtol=1e-3).flux("left")


@settings(max_examples=10)
@given(st.integers(2, 3), st.sets(st.integers(0, 2), min_size=1), st.integers(1, 3))
def test_each_sector_gets_its_own_nodes(dimension, axes, degree):
    axes = sorted(axis for axis in axes if axis < dimension) or [0]
    body = SHAPES[dimension]().named({f"cut {axis}": at(0.5, axis) for axis in axes})
    problem = Problem(body, contact={f"cut {axis}": 1 for axis in axes})
    nodes = prepare(problem, None, 1).start.grid.nodes(degree)
    assert nodes.global_count == math.prod(2 * degree + 1 + (i in axes) for i in range(dimension))
    assert (nodes.sum_at(nodes.by_cell, 1) > 0).all()
    assert (np.bincount(nodes.by_cell.ravel(), minlength=nodes.count)[: nodes.owned] > 0).all()


def test_joints_that_cross():
    body = halves(2, floor=at(0.5, 1))
    problem = Problem(body, dirichlet=ENDS, contact={"joint": 2, "floor": 0.1})
    assert solve(problem).flux("left") == pytest.approx(1 / 1.5)


def test_narrow_weld_in_a_gap_is_found():
    def weld(x):
        return 1e-9 + ufl.conditional(abs(x[1] - 0.3217) < 1e-4, 1, 0)

    result = solve(Problem(halves(), dirichlet=ENDS, contact={"joint": weld}), rtol=0.1)
    assert result.converged and result.flux("left") == pytest.approx(2e-4, rel=0.02)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_sheet_with_a_source_and_a_sink(dimension):
    problem = Problem(
        halves(dimension),
        dirichlet={"left": 0, "right": 0},
        neumann={"joint": 6},
        robin={"joint": lambda u, x: 2 * u},
    )
    result = solve(problem, rtol=1e-6)
    assert result.evaluate([0.5] * dimension) == pytest.approx(1)
    assert result.flux("joint") == pytest.approx(4)
    assert result.flux("joint", region="a") == pytest.approx(2)


def test_flux_through_part_of_an_interface():
    body = halves(2, lower=lambda x: at(0.5)(x) & (x[1] < 0.5 + 1e-9))

    def exact(x):
        return ufl.exp(x[0]) * ufl.sin(x[1])

    wanted = math.exp(0.5) * (1 - math.cos(0.5))
    asked = {"q": quantities.flux("lower", region="a", rtol=1e-5)}
    result = solve(Problem(body, dirichlet=exact), quantities=asked)
    found = result.quantities["q"]
    assert result.converged and abs(found.value - wanted) <= found.error
    assert result.flux("lower", region="b") == pytest.approx(-wanted, rel=1e-4)


@pytest.mark.parametrize("size", [0.5, 1e5])
def test_quantities_and_goals_across_a_joint(size):
    problem = manufactured(2, size)
    through = min(size, 1) * math.sin(2) / 2
    inside = math.exp(0.3) + 0.04 * math.sin(2.4)
    inside += min(size, 1) * math.cos(0.6) * (0.05 + 1 / size)
    asked = {
        "q": quantities.flux("joint", region="a", tol=1e-6),
        "u": quantities.value((0.7, 0.3), tol=1e-5),
    }
    result = solve(problem, quantities=asked, degree="auto")
    assert result.converged
    for found, wanted in zip(result.quantities.values(), (through, inside), strict=True):
        assert abs(found.value - wanted) <= found.error
    goal = ailfem.Goal(1, region="b")
    exact = solve(problem, goal=goal, degree=5, tol=1e-9).goal
    assert solve(problem, goal=goal, tol=1e-5).goal == pytest.approx(exact, abs=1e-5)


def test_floating_sheet_shields_one_half_from_the_other():
    values = {"left": lambda x: ufl.cos(math.pi * x[1]), "right": 0}
    result = solve(Problem(halves(), dirichlet=values, floating={"joint": 4}), rtol=1e-3)
    assert result.evaluate([[0.5, 0.1], [0.5, 0.9], [0.75, 0.2]]) == pytest.approx(
        [1, 1, 0.5], abs=1e-4
    )
    assert result.flux("joint", region="b") == pytest.approx(2, abs=1e-4)
    found = result.measure(quantities.value((0.5, 0.2)))
    assert abs(found.value - 1) <= found.error < 1e-3 and result.certify().guaranteed


@pytest.mark.parametrize("dimension", [2, 3])
def test_multigrid_copes(dimension):
    problem = Problem(
        halves(dimension),
        source=1,
        dirichlet={"left": 0},
        floating={"right": 1},
        contact={"joint": 3},
    )
    result = solve(problem, max_dofs=30_000, marking="uniform")
    assert max(step.linear_iterations for step in result.steps) <= 15
    assert result.evaluate([1] * dimension) == pytest.approx(1.5 + 1.5 / 3, rel=1e-3)


def test_two_conductors_and_a_mean():
    problem = Problem(domains.unit_square(), floating={"left": 2, "right": -2}, mean=1)
    assert solve(problem).evaluate([0, 0.3]) == pytest.approx(2)


def test_layers_at_a_joint():
    width = 1e-5
    problem = Problem(
        halves(),
        mass=width**-2,
        source={"a": width**-2},
        dirichlet={},
        contact={"joint": 1 / width},
    )
    result = solve(problem, degree="auto", rtol=1e-6)
    assert result.converged and result.dofs < 1 / width
    assert result.flux("joint", region="b") == pytest.approx(1 / (3 * width), rel=1e-3)


def test_jump_survives_files_and_restarts(folder):
    problem = manufactured(2, 3)
    path = folder / "run.ailfem"
    solve(problem, max_dofs=300, checkpoint=path)
    with pytest.raises(ProblemError, match=r"differs in .*contact"):
        solve(
            ailfem.Problem(**vars(problem) | {"contact": {"joint": 4}}),
            checkpoint=path,
            resume=True,
        )
    result = solve(problem, rtol=1e-3, checkpoint=path, resume=True)
    result.save(folder / "saved")
    points = [[0.5 - 1e-9, 0.2], [0.5 + 1e-9, 0.2]]
    for fields in (result, ailfem.load(folder / "saved"), solve(problem, initial=result)):
        assert np.diff(fields.evaluate(points))[0] == pytest.approx(math.cos(0.4) / 3, rel=1e-3)
    grid = result.to_pyvista()
    on_joint = np.abs(grid.points[:, :2] - [0.5, 0]).sum(axis=1) < 1e-12
    assert np.ptp(np.concatenate(WORLD.allgather(np.array(grid["u"][on_joint])))) == pytest.approx(
        1 / 3
    )
    ghosted = result.ghosted
    jump = ufl.jump(ghosted.u) ** 2 * ufl.dS
    squares = WORLD.allreduce(fem.assemble_scalar(fem.form(jump)))
    assert squares == pytest.approx((0.5 + math.sin(4) / 8) / 9, rel=1e-3)
    whole = Problem(problem.domain, dirichlet=ENDS)
    assert solve(whole, initial=result).evaluate([0.5, 0.5]) == pytest.approx(0.5, abs=1e-3)


def test_stored_sample_with_a_joint():
    stored = ailfem.load(DATA / "format_2.ailfem")
    assert stored.evaluate([0.5 - 1e-12, 0.5 + 1e-12]) == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"contact": {"joint": -1}}, "contact is negative"),
        ({"contact": {"joint": lambda x: x[1] - 0.5}}, "contact is negative"),
        ({"contact": {"top": 1}}, "lies on the outer boundary"),
        ({"contact": {"a": 1}}, "between the two regions"),
        ({"contact": 3}, "needs the names"),
        ({"contact": {"jiont": 1}}, "joint"),
        ({"contact": {"joint": 0}, "dirichlet": {"left": 1}}, "pure Neumann"),
        ({"contact": {"joint": 1}, "dirichlet": {"joint": 1}}, "also has a dirichlet value"),
        ({"contact": {"joint": [1, None]}, "components": 2}, "for every component"),
        ({"floating": {"top": 1}}, "touches a dirichlet value"),
        ({"floating": {"left": 1}}, "also has a dirichlet value"),
        ({"floating": {"top": 1, "right": 0}, "dirichlet": {}, "mass": 1}, "in one key"),
        ({"floating": {"joint": lambda x: x[1]}}, "plain number"),
        ({"floating": {"joint": 1}, "neumann": {"joint": 1}}, "also has a floating one"),
        ({"floating": {"joint": 1}, "dirichlet": {}}, "pure Neumann"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises(ProblemError, match=words):
        solve(Problem(halves(), **{"dirichlet": ENDS} | keywords))


def test_value_on_a_joint_and_flux_need_a_side():
    result = solve(Problem(halves(floor=at(0.5, 1)), dirichlet=ENDS, contact={"joint": 1}))
    found = result.measure(quantities.value((0.5, 0.3)))
    assert math.isinf(found.error) and "two values" in found.note
    for arguments, words in [
        (("joint", None), "no outward direction"),
        (("floor", "a"), "on both sides"),
        (("left", "b"), "does not touch"),
    ]:
        with pytest.raises(ProblemError, match=words):
            result.flux(arguments[0], region=arguments[1])
