"""`evolve` against exact solutions and invariants."""

import gc
import math
import weakref

import numpy as np
import pytest
import ufl
from campaign.in_time import FAMILIES, trial
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from support import evolve, halves, solve

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import Goal, Problem, domains, quantities, time
from ailfem_dolfinx.base import simplex
from ailfem_dolfinx.base.parallel import total
from ailfem_dolfinx.checks.preparation import prepare
from ailfem_dolfinx.jit import modules
from ailfem_dolfinx.mesh.overlay import Locator, carried
from ailfem_dolfinx.transient.meshing import Mesher
from ailfem_dolfinx.transient.schedule import find_schedule
from ailfem_dolfinx.transient.schemes import ESDIRK, EULER
from ailfem_dolfinx.transient.stepper import Stepper


def latent(u, x):
    return 1 + 100 * ufl.exp(-(((u - 1) / 0.01) ** 2)) / (0.01 * np.sqrt(np.pi))


def tableau(scheme):
    matrix = np.zeros((len(scheme.rows) + 1,) * 2)
    for i, row in enumerate(scheme.rows, 1):
        matrix[i, : i + 1] = [*row, scheme.diagonal]
    return matrix


def test_scheme_has_order_four_and_embeds_three():
    a = tableau(ESDIRK)
    c = a.sum(axis=1)
    trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
    assert trees @ a[-1] == pytest.approx(1 / np.array([1, 2, 3, 6, 4, 8, 12, 24]), abs=1e-12)
    assert trees[:4] @ ESDIRK.error_weights == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("scheme", [EULER, ESDIRK])
def test_scheme_is_l_stable(scheme):
    a = tableau(scheme)

    def damping(z):
        return abs(np.linalg.solve(np.eye(len(a)) - z * a, np.ones(len(a)))[-1])

    assert max(map(damping, 1j * np.geomspace(1e-2, 1e4, 200))) <= 1 + 1e-12
    assert damping(-1e8) < 1e-6


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_campaign_slice(family):
    row = trial(family, min(FAMILIES[family]), 1002)
    assert row["converged"] and row["excess"] <= 2, row


@pytest.mark.parallel
def test_nafems_t3():
    ends = {"left": 0, "right": 100 * ufl.sin(np.pi * time / 40)}
    bar = Problem(domains.interval(0, 0.1), diffusion=35, capacity=7200 * 440.5, dirichlet=ends)
    run = evolve(bar, initial=0, times=[32], rtol=1e-4)
    assert run.converged and run.span == pytest.approx(100, rel=0.02)
    assert isinstance(run.solutions[0], ailfem.Solution)
    assert run.solutions[0].evaluate(0.08) == pytest.approx(36.603, abs=0.005)


@pytest.mark.parallel
def test_mesh_follows_a_spot_and_keeps_its_heat():
    def spot(x):
        square = (x[0] - 0.2 - 0.6 * time) ** 2 + (x[1] - 0.5) ** 2
        return ufl.exp(-square / 0.03**2) / (np.pi * 0.03**2) * (1 - 2 * time)

    problem = Problem(domains.unit_square(), capacity=2, diffusion=0.1, source=spot, dirichlet={})
    asked = {"mean": quantities.mean()}
    run = evolve(problem, initial=5, times=[0.2, 1], rtol=1e-2, degree=4, quantities=asked)
    mean = run.quantities["mean"]
    assert run.converged and run.solutions[1].dofs <= 2 * run.solutions[0].dofs
    assert np.abs(mean.values - 5 - (mean.times - mean.times**2) / 2).max() < 1e-3 * run.span


@pytest.mark.parallel
@pytest.mark.parametrize("coordinates", ["cartesian", "cylindrical"])
def test_heat_stays_through_changes_of_mesh(coordinates):
    def bell(x):
        return ufl.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2) / 0.03**2)

    problem = Problem(domains.unit_square(), capacity=1, dirichlet={}, coordinates=coordinates)
    asked = {"mean": quantities.mean()}
    run = evolve(problem, initial=bell, times=[1e-4, 1], degree=4, quantities=asked)
    means = run.quantities["mean"].values
    assert run.converged and run.solutions[1].dofs < run.solutions[0].dofs / 4
    assert np.ptp(means) < 1e-8 * means[0]
    assert means[0] == pytest.approx(
        np.pi * 0.03**2 * (1 if coordinates == "cartesian" else 0.8), 1e-3
    )


@pytest.mark.parallel
@pytest.mark.large
def test_front_of_melting_keeps_the_enthalpy():
    """The heat of one end melts the whole bar, and then evens out."""
    heater = {"left": lambda x: ufl.conditional(time < 1, 4, 0)}
    peak = lambda u, x: 1 + (latent(u, x) - 1) / 50  # noqa: E731
    problem = Problem(domains.interval(), capacity=peak, neumann=heater, dirichlet={})
    run = evolve(problem, initial=0, times=[0.3, 20], rtol=1e-2)
    assert run.converged and run.last.evaluate([0, 1]) == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(
    "capacity",
    [
        latent,
        lambda u, x: ufl.conditional(abs(u - 1) < 1e-7, 1 + 5e8, 1),
        lambda u, x: ailfem.table([0, 0.999, 1, 1.001, 3], [1, 1, 1 + 1e5, 1, 1])(u),
    ],
)
def test_no_peak_of_latent_heat_is_passed_over(capacity):
    problem = Problem(domains.interval(), capacity=capacity, source=1, dirichlet={})
    run = evolve(problem, initial=0, times=[50, 102])
    assert run.converged and run.solutions[0].evaluate(0.5) == pytest.approx(1, abs=2e-3)
    assert run.solutions[1].evaluate(0.5) == pytest.approx(2, abs=2e-3)


def test_capacity_of_the_time_multiplies_the_rate():
    problem = Problem(domains.interval(), capacity=1 + time, source=1, dirichlet={})
    assert evolve(problem, initial=0, times=[3]).last.evaluate(0.5) == pytest.approx(
        math.log(4), 1e-3
    )


@pytest.mark.parallel
def test_regions_even_out_across_a_joint():
    data = {"capacity": {"a": 1, "b": 3}, "diffusion": 1e6, "contact": {"joint": 1 + time}}
    problem = Problem(halves(domains.unit_square()), dirichlet={}, **data)
    asked = {"gain": quantities.flux("joint", region="b", rtol=1e-3)}
    run = evolve(problem, initial={"a": 4, "b": 0}, times=[0.5], quantities=asked)
    jump = 4 * math.exp(-(2 + 2 / 3) * (0.5 + 0.125))
    found = run.last.evaluate([[0.2, 0.5], [0.8, 0.5]])
    assert run.converged and found == pytest.approx([1 + 0.75 * jump, 1 - 0.25 * jump], abs=4e-3)
    assert run.last.quantities["gain"].value == pytest.approx(1.5 * jump, 2e-3)
    assert run.last.flux("joint", region="b") == pytest.approx(1.5 * jump, 2e-3)


@pytest.mark.parallel
def test_joule_heat_from_a_voltage_without_capacity():
    def heat(u, grad_u, x):
        return [0, -5e7 * ufl.dot(grad_u[0, :], grad_u[0, :])]

    problem = Problem(
        domains.box([0, 0], [0.1, 0.02]),
        components=2,
        capacity=[0, 3.4e6],
        diffusion=[5e7, 400],
        reaction=heat,
        dirichlet={"left": [0, None]},
        floating={"right": [2e5 * time, None]},
    )
    run = evolve(problem, initial=[0, 300], times=[3])
    voltage, kelvin = run.last.evaluate([0.1, 0.01])
    assert run.converged and voltage == pytest.approx(3e7 * 0.1 / 5e7, 1e-3)
    assert kelvin - 300 == pytest.approx(1e14 * 9 / 5e7 / 3.4e6, 1e-3)


@pytest.mark.parallel
@pytest.mark.large
def test_stationary_result_as_the_start_and_as_the_end():
    heated = Problem(domains.disk(), capacity=1, source=4)
    steady = solve(heated, rtol=1e-3)
    cooling = Problem(heated.domain, capacity=1)
    asked = {"top": quantities.maximum(), "heat": quantities.integral(Goal(weight=1))}
    run = evolve(cooling, initial=steady, times=[0, 0.5], quantities=asked)
    assert run.converged and run.solutions[0].evaluate([0, 0]) == pytest.approx(1, 1e-3)
    root = 2.404825557695773
    centre = 8 / root**3 / 0.5191474972894669 * math.exp(-0.5 * root**2)
    assert run.last.quantities["top"].value == pytest.approx(centre, abs=1e-3)
    assert run.last.flux("outer") == pytest.approx(
        -(root**2) * run.last.quantities["heat"].value, 1e-3
    )
    assert solve(heated, initial=run.last).evaluate([0, 0]) == pytest.approx(1, 1e-2)


def test_kinetics_end_at_the_end_of_u_range():
    data = {"reaction": lambda u, x: 2 * ufl.sqrt(u), "u_range": (0, None), "dirichlet": {}}
    run = evolve(Problem(domains.interval(), capacity=1, **data), initial=1, times=[0.5, 2])
    assert run.converged
    assert [found.evaluate(0.3) for found in run.solutions] == pytest.approx([0.25, 0], abs=1e-3)


@pytest.mark.parallel
@pytest.mark.large
def test_narrow_source_that_is_switched_on_is_found():
    def flash(x):
        square = (x[0] - 0.3137) ** 2 + (x[1] - 0.6211) ** 2
        return (
            ufl.conditional(abs(time - 0.5) < 0.01, 50, 0) * ufl.exp(-square / 1e-6) / np.pi / 1e-6
        )

    problem = Problem(domains.unit_square(), capacity=1, source=flash, dirichlet={})
    run = evolve(problem, initial=0, times=[3], rtol=1e-2, degree=4)
    assert run.converged and run.last.evaluate([0.5, 0.5]) == pytest.approx(1, abs=2e-2)


def test_source_that_flies_through_the_body_is_found():
    def bullet(x):
        return 1e4 * ufl.exp(-(((x[0] - 1e4 * (time - 0.4321)) / 0.05) ** 2)) / (0.05 * np.pi**0.5)

    problem = Problem(domains.interval(), capacity=1, source=bullet, dirichlet={})
    assert evolve(problem, initial=0, times=[2]).last.evaluate(0.5) == pytest.approx(1, abs=2e-3)


@pytest.mark.parallel
def test_dirichlet_values_that_jump_are_named():
    problem = Problem(domains.unit_square(), capacity=1, dirichlet={"left": 1, "rest": 0})
    with pytest.warns(ailfem.AilfemWarning, match=r"does not hold within 0\.028"):
        run = evolve(problem, initial=0, times=[2], degree=4)
    assert run.converged and run.last.evaluate([0.5, 0.5]) == pytest.approx(0.25, abs=1e-3)


@pytest.mark.parallel
@pytest.mark.large
def test_blow_up_gives_its_time():
    data = {"reaction": lambda u, x: -(u**2), "monotone": False, "dirichlet": {}}
    with pytest.raises(
        ailfem.ConvergenceError, match=r"blows up at about time 0\.(5,|500|499)"
    ) as caught:
        evolve(Problem(domains.interval(), capacity=1, **data), initial=2, times=[0.25, 1])
    kept = caught.value.result
    assert kept.times == [0.25] and kept.solutions[0].evaluate(0.5) == pytest.approx(4, 1e-3)
    assert kept.last.time > 0.49 and not kept.converged
    assert kept.last.evaluate(0.5) == pytest.approx(1 / (0.5 - kept.last.time), 0.05)


@pytest.mark.parametrize("initial", [1.3, 2.4])
def test_thermal_runaway_keeps_a_good_state_and_seldom_fails_a_step(initial, monkeypatch):
    trials = []
    step = Stepper.step
    monkeypatch.setattr(Stepper, "step", lambda *a: trials.append(step(*a)) or trials[-1])
    data = {"reaction": lambda u, x: -ufl.exp(u), "monotone": False, "dirichlet": {}}
    problem = Problem(domains.interval(), capacity=1, **data)
    with pytest.raises(ailfem.ConvergenceError, match="blows up") as caught:
        evolve(problem, initial=initial, times=[1], rtol=1e-2)
    last = caught.value.result.last
    left = math.exp(-initial) - last.time
    assert 0 < left < 0.01 * last.time
    assert abs(last.evaluate(0.5) + math.log(left)) <= last.estimator
    assert trials.count(None) < 0.1 * len(trials)


def test_limits_end_a_run_unconverged():
    problem = Problem(domains.unit_square(), capacity=1)
    small = evolve(problem, initial=1, times=[1e-4], max_dofs=300, degree=4)
    assert (small.converged, small.stop_reason, small.times) == (False, "max_dofs", [1e-4])
    short = evolve(problem, initial=1, times=[1], time_limit=1e-3, degree=4)
    assert (short.converged, short.stop_reason, short.times) == (False, "time_limit", [])
    assert 0 < short.last.time < 1


def test_steps_compile_nothing(monkeypatch):
    requests = []
    original = modules.Request.__init__
    monkeypatch.setattr(
        modules.Request, "__init__", lambda *a: requests.append(a[2]) or original(*a)
    )
    problem = Problem(domains.interval(), capacity=1, source=ufl.sin(20 * time))
    counts = []
    for end in (1, 5):
        requests.clear()
        run = evolve(problem, initial=0, times=[end])
        counts.append((len(set(requests)), run.steps))
    assert counts[1][0] == counts[0][0] and counts[1][1] > 3 * counts[0][1]


def test_old_meshes_are_freed_without_the_garbage_collector(monkeypatch):
    grids = weakref.WeakSet()
    counts = []
    original = Stepper.__init__

    def counted(stepper, *arguments):
        original(stepper, *arguments)
        grids.add(stepper.grid.mesh)
        counts.append(len(grids))

    monkeypatch.setattr(Stepper, "__init__", counted)
    problem = Problem(
        domains.interval(),
        capacity=1,
        diffusion=1e-3,
        source=lambda x: ufl.exp(-(((x[0] - time) / 0.002) ** 2)),
    )
    gc.disable()
    try:
        evolve(problem, initial=0, times=[0.5], quantities={"mean": quantities.mean()})
    finally:
        gc.enable()
    assert len(counts) > 30 and max(counts) <= 5


def test_solve_refuses_the_time_and_ignores_a_capacity():
    with pytest.raises(ailfem.ProblemError, match=r"source depends on ailfem.time.*evolve"):
        solve(Problem(domains.interval(), source=lambda x: time))
    found = solve(Problem(domains.interval(), source=8, capacity=lambda u, x: u - time))
    assert found.evaluate(0.5) == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({}, {"times": [2, 1]}, "times must rise, but 1 follows 2"),
        ({}, {"times": [-1, 1]}, "starts at time 0"),
        ({}, {"times": None}, "times must be"),
        ({}, {"initial": None}, "needs the values at time 0"),
        ({}, {"initial": lambda x: ufl.ln(x[0] - 0.5)}, "initial is not finite"),
        ({}, {"bound_tol": 1}, "no guaranteed bound"),
        ({}, {"rtoll": 1}, "Did you mean 'rtol'"),
        ({}, {"resume": True}, "Give out or checkpoint"),
        ({"capacity": None}, {}, "Give the problem a capacity"),
        ({"capacity": -1}, {}, "capacity is negative"),
        ({"capacity": lambda x: x[0] - 0.3}, {}, "capacity is negative"),
        ({"diffusion": -1}, {}, "diffusion is not positive"),
        ({"source": lambda x: ufl.sqrt(0.5 - time)}, {}, "source is not finite"),
        ({"reaction": lambda u, x: -u}, {}, "monotone=False"),
        ({"mean": 0}, {}, "Remove mean"),
        ({"u_range": (0, 0.5)}, {}, "outside u_range"),
    ],
)
def test_bad_input(data, options, words):
    problem = Problem(domains.interval(), **{"capacity": 1} | data)
    with pytest.raises(ailfem.ProblemError, match=words):
        evolve(problem, **{"initial": 1, "times": [1]} | options)


@settings(max_examples=20)
@given(st.floats(0.01, 0.99), st.floats(-10, -3), st.sampled_from(["box", "bell", "table"]))
def test_schedule_has_a_short_piece_at_any_pulse(when, exponent, kind):
    width = 10**exponent
    bump = ailfem.table([when - width, when, when + width], [0, 1, 0])
    sources = {
        "box": lambda x: ufl.conditional(abs(time - when) < width, 1, 0),
        "bell": lambda x: ufl.exp(-(((time - when) / width) ** 2)),
        "table": lambda x: bump(time),
    }
    problem = Problem(domains.interval(), capacity=1, source=sources[kind])
    schedule = find_schedule(
        prepare(problem, None, 3, evolves=True), np.ones(1), 1e-3, np.zeros((2, 1))
    )
    piece = np.searchsorted(schedule.ends, when)
    assert schedule.ends[piece] - schedule.starts[piece] <= 6 * width and len(schedule.ends) < 150
    assert np.sum(schedule.ends - schedule.starts) == pytest.approx(1, abs=1e-11)


@pytest.mark.parallel
@settings(max_examples=6)
@given(st.sampled_from([domains.interval, domains.l_shape, domains.unit_cube]), st.integers(0, 99))
def test_transfer_keeps_polynomials_and_integrals(shape, seed):
    setup = prepare(Problem(shape()), None, 1)
    mesher = Mesher(setup, 2)
    rng = np.random.default_rng(seed)
    grids = []
    for _ in range(2):
        mesh = mesher.wrapped(setup.start.grid)
        for _ in range(2):
            mesh = mesher.refined(mesh, rng.uniform(0, 1, mesh.grid.cell_count) ** 4 * 3) or mesh
        grids.append(mesh.grid)
    old, new = grids
    nodes = simplex.nodes(old.dimension, 2)
    points, weights = simplex.quadrature(old.dimension, 2)

    def parabola(grid):
        return (nodes @ grid.corners()).sum(axis=2) ** 2

    def integral(grid, values):
        means = values[..., 1] @ (weights @ simplex.basis_values(2, points))
        return total(grid.comm, simplex.volumes(grid.corners()) * means)

    values = np.stack([parabola(old), rng.uniform(0, 1, (old.cell_count, len(nodes)))], axis=2)
    moved = carried(Locator(old), values, new)
    assert moved[..., 0] == pytest.approx(parabola(new), abs=1e-11)
    assert integral(new, moved) == pytest.approx(integral(old, values), 1e-13)


@pytest.mark.parametrize("times", [[1], [1, 2], [1, 1.1], [1, 4]])
def test_requested_time_on_a_switch_has_the_state_before_it(times):
    heater = {"left": ufl.conditional(time < 1, 1, 0)}
    problem = Problem(domains.interval(), capacity=1, neumann=heater, dirichlet={})
    run = evolve(problem, initial=0, times=times, quantities={"in": quantities.flux("left")})
    first = run.solutions[0]
    assert run.converged and first.evaluate(0) == pytest.approx(4 / 3, abs=2e-3)
    assert first.quantities["in"].value == first.flux("left") == pytest.approx(1)


def test_fast_oscillation_is_not_damped_away():
    data = {"reaction": lambda u, x: [3e3 * u[1], -3e3 * u[0]], "components": 2, "dirichlet": {}}
    run = evolve(
        Problem(domains.interval(), capacity=1, **data), initial=[1, 0], times=[1], time_limit=1
    )
    angle = 3e3 * run.last.time
    assert run.last.evaluate(0.5) == pytest.approx([math.cos(angle), math.sin(angle)], abs=0.05)


def test_fast_whirl_is_not_damped_away():
    whirl = {"convection": lambda x: [-1e4 * x[1], 1e4 * x[0]], "diffusion": 0.01, "dirichlet": {}}
    problem = Problem(domains.disk(), capacity=1, **whirl)
    run = evolve(problem, initial=lambda x: x[0], times=[1], rtol=1e-2, degree=4, time_limit=2)
    assert math.hypot(*run.last.evaluate([[0.5, 0], [0, 0.5]])) == pytest.approx(0.5, 0.05)


@pytest.mark.parametrize(
    ("data", "value"),
    [
        ({"source": 1 / ufl.sqrt(time)}, 2),
        (
            {
                "reaction": lambda u, x: (
                    -ufl.exp(-(((time - 0.6) / 3e-3) ** 2) - u) / 3e-3 / np.pi**0.5
                )
            },
            math.log(2),
        ),
        (
            {
                "reaction": lambda u, x: ufl.conditional(
                    abs(time - 0.37 - 1e-9 * u) < 1e-4, 1e4 * (u - 1), 0
                )
            },
            1 - math.exp(-2),
        ),
    ],
)
def test_poles_and_pulses_in_u_are_integrated(data, value):
    run = evolve(
        Problem(domains.interval(), capacity=1, dirichlet={}, **data), initial=0, times=[1]
    )
    assert run.converged and run.last.evaluate(0.5) == pytest.approx(value, 1e-3)


def test_strong_pole_gets_a_warning():
    with pytest.warns(ailfem.AilfemWarning, match="pole at time 0"):
        evolve(Problem(domains.interval(), capacity=1, source=time**-0.9), initial=0, times=[1])


def test_time_just_before_a_blow_up_is_reached():
    data = {"reaction": lambda u, x: -(u**2), "monotone": False, "dirichlet": {}}
    run = evolve(
        Problem(domains.interval(), capacity=1, **data), initial=1, times=[0.999], rtol=1e-2
    )
    assert run.converged and run.last.evaluate(0.5) == pytest.approx(1e3, 1e-2)


def test_stefan_problem_with_a_sharp_melting_point():
    """Neumann's solution for a solid at its melting point, with the Stefan number one."""
    problem = Problem(
        domains.interval(),
        capacity=lambda u, x: ufl.conditional(abs(u - 2e-7) < 1e-7, 1 + 5e6, 1),
        dirichlet={"left": 1},
    )
    run = evolve(problem, initial=0, times=[0.2], rtol=1e-2)
    x = np.linspace(0, 1, 41)
    exact = np.maximum(1 - special.erf(x / 2 / 0.2**0.5) / special.erf(0.620063), 0)
    assert run.converged and run.last.evaluate(x) == pytest.approx(exact, abs=1e-2)


def test_point_source_may_vary_in_time():
    source = ailfem.point_source(0.3, strength=2 * time) + ailfem.point_source(0.6) * time**2
    problem = Problem(domains.interval(), capacity=1, source=source, dirichlet={})
    run = evolve(problem, initial=0, times=[1], quantities={"mean": quantities.mean()})
    assert run.last.quantities["mean"].value == pytest.approx(4 / 3, 1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", [domains.interval, domains.unit_square])
@pytest.mark.large
def test_thin_heated_layer_shows_beside_a_slope(shape):
    width = 1e-4 if shape is domains.interval else 3e-3
    problem = Problem(shape(), capacity=1, neumann={"left": 1 / width}, dirichlet={})
    run = evolve(problem, initial=lambda x: 5 * x[0] ** 2, times=[width**2], rtol=1e-2, degree=4)
    point = [0] if shape is domains.interval else [[0, 0.4]]
    assert run.converged and run.last.evaluate(point) == pytest.approx(2 / np.pi**0.5, abs=0.05)


def test_thin_steady_layer_at_a_film():
    data = {"diffusion": 1e-8, "mass": 1, "robin": {"left": lambda u, x: 1e-4 * (u - 2)}}
    problem = Problem(domains.interval(), capacity=1, dirichlet={}, **data)
    run = evolve(problem, initial=lambda x: x[0] ** 2, times=[10], rtol=1e-2)
    assert run.converged and run.last.evaluate(0) == pytest.approx(1, abs=1e-2)


def test_growth_after_a_decay():
    data = {"reaction": lambda u, x: -100 * (time - 0.5) * u, "monotone": False, "dirichlet": {}}
    run = evolve(Problem(domains.interval(), capacity=1, **data), initial=1, times=[1], rtol=1e-2)
    assert run.converged and run.last.evaluate(0.5) == pytest.approx(1, abs=1e-2)


def test_peak_of_the_reaction_stops_a_ramp():
    data = {"reaction": lambda u, x: 2 * ufl.exp(-(((u - 1.13) / 0.03) ** 2)), "monotone": False}
    problem = Problem(domains.interval(), capacity=1, source=1, dirichlet={}, **data)
    found = evolve(problem, initial=0, times=[3], rtol=1e-2).last.evaluate(0.5)
    assert found == pytest.approx(1.13 - 0.03 * math.log(2) ** 0.5, abs=1e-2)


def test_window_of_another_component_is_not_skipped():
    def cure(u, x):
        return [
            0,
            ufl.conditional(u[0] > 1.13, ufl.conditional(u[0] < 1.14, 100 * (u[1] - 1), 0), 0),
        ]

    data = {"components": 2, "source": [1, 0], "reaction": cure, "monotone": False}
    problem = Problem(domains.interval(), capacity=1, dirichlet={}, **data)
    found = evolve(problem, initial=0, times=[3], rtol=1e-2).last.evaluate(0.5)
    assert found == pytest.approx([3, 1 - math.exp(-1)], 1e-2)


def test_flash_that_fades_with_depth_is_found_in_a_long_run():
    def flash(x):
        return ufl.exp(-(((time - 3e-3) / 1e-13) ** 2) - x[0]) / 1e-13 / np.pi**0.5

    problem = Problem(domains.interval(), capacity=1, diffusion=1e4, source=flash, dirichlet={})
    found = evolve(problem, initial=0, times=[1e-2], rtol=1e-2).last.evaluate(0.5)
    assert found == pytest.approx(1 - math.exp(-1), 1e-2)
