"""Several parts in one key, and "rest"."""

from dataclasses import replace

import pytest
from support import DATA, solve

import ailfem_dolfinx as ailfem
from ailfem_dolfinx import Goal, Problem, ProblemError
from ailfem_dolfinx.forms.equation import Equation

pytestmark = pytest.mark.parallel


def square():
    return ailfem.domains.unit_square()


def plate():
    """(0, 2) x (0, 1): `soft` and `hard` meet at `seam`; `inlet` is at x = 0, `outlet` at x = 2."""
    return ailfem.read_mesh(DATA / "plate_41_text.msh")


def conditions(domain, **keywords):
    """The kinds of condition on each side, in words."""
    equation = Equation(Problem(domain, **keywords), None)
    labels = equation.labels
    found = {}
    for part in equation.parts:
        kinds = {"dirichlet": part.dirichlet is not None, "neumann": part.neumann[0] != 0}
        kinds["robin"] = part.robin[0] != 0
        for code in part.codes:
            name = labels.boundaries.describe(labels.label(code)).strip("'")
            name = "axis" if labels.is_on_axis(code) else name
            found[name] = " ".join(kind for kind, is_given in kinds.items() if is_given)
    return found


def cooling(u, x):
    return 2 * u


def test_tuple_and_rest_give_the_exact_solution_and_its_fluxes():
    # u = x + 2 y
    problem = Problem(
        square(),
        dirichlet={("left", "bottom"): lambda x: x[0] + 2 * x[1]},
        neumann={"top": 2, "rest": 1},
    )
    result = solve(problem, degree=1, max_dofs=1)
    assert result.evaluate([1, 1]) == pytest.approx(3)
    assert result.flux("rest") == pytest.approx(1)
    assert result.flux(("left", "bottom")) == pytest.approx(-3)
    assert result.flux(["top", "rest", "top"]) == pytest.approx(3)


def test_rest_leaves_out_what_any_condition_names():
    found = conditions(square(), dirichlet={"left": 1}, neumann={"top": 1}, robin={"rest": cooling})
    assert found == {"left": "dirichlet", "top": "neumann", "right": "robin", "bottom": "robin"}


def test_neumann_and_robin_share_a_side_if_both_name_it():
    found = conditions(square(), neumann={"top": 1}, robin={("top", "rest"): cooling})
    assert found == {"top": "neumann robin"} | dict.fromkeys(["left", "right", "bottom"], "robin")
    found = conditions(square(), neumann={"rest": 1}, robin={"rest": cooling})
    assert set(found.values()) == {"neumann robin"}


def test_rest_has_untagged_sides_but_no_inner_line_and_no_axis():
    found = conditions(plate(), dirichlet={"rest": 0}, neumann={"inlet": 1})
    assert found.pop("inlet") == "neumann"
    assert "seam" not in found and set(found.values()) == {"dirichlet"}
    bare = ailfem.Domain(square().mesh)
    assert conditions(bare, robin={"rest": cooling}) == {"the untagged part": "robin"}
    assert conditions(square(), dirichlet={"rest": 1}, coordinates="cylindrical")["axis"] == ""


def test_a_part_called_rest_keeps_its_meaning():
    domain = square()
    domain = replace(domain, facet_names={"rest": domain.facet_names["top"]})
    found = conditions(domain, dirichlet={"rest": 1})
    assert found.pop("rest") == "dirichlet" and set(found.values()) == {""}


@pytest.mark.parametrize(
    "diffusion",
    [{"hard": 3, "rest": 1}, {"rest": 3, "soft": 1}, {("hard", "hard"): 3, ("soft",): 1}],
)
def test_regions(diffusion):
    problem = Problem(plate(), diffusion=diffusion, dirichlet={"inlet": 0, "outlet": 4})
    assert solve(problem, degree=1, max_dofs=1).evaluate([1, 0.5]) == pytest.approx(3)


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ({"region": ("soft", "hard")}, 2),
        ({"boundary": ("inlet", "outlet")}, 2),
        ({"boundary": "rest"}, 4),
    ],
)
def test_goals(place, value):
    problem = Problem(plate(), dirichlet={"inlet": 0, "outlet": 2})  # u = x
    assert solve(problem, degree=1, max_dofs=1, goal=Goal(1, **place)).goal == pytest.approx(value)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"dirichlet": {("inlet", "outlt"): 0}}, "Did you mean 'outlet'"),
        ({"dirichlet": {"Rest": 0}}, "Did you mean 'rest'"),
        ({"dirichlet": {(): 0}}, "selects no boundary"),
        ({"dirichlet": {("inlet", "outlet"): 0, "inlet": 1}}, "both 'inlet' and 'inlet'"),
        ({"dirichlet": {("inlet", "rest"): 0, "rest": 1}}, "twice for 'rest'"),
        ({"dirichlet": {"rest": 0}, "robin": {"rest": cooling}}, "Both dirichlet and robin"),
        ({"dirichlet": {"rest": 0}, "neumann": 1}, "Both dirichlet and neumann"),
        ({"contact": {("inlet", "seam"): 1}}, "on the outer boundary"),
        ({"source": {("soft", "hard"): 1, "rest": 2}}, "'rest', which is empty"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ProblemError, match=message):
        Equation(Problem(plate(), **keywords), None)


def test_rest_that_selects_nothing_or_has_no_meaning_is_refused():
    with pytest.raises(ProblemError, match="'rest' is empty"):
        conditions(ailfem.domains.interval(), dirichlet={("left", "right"): 0}, neumann={"rest": 1})
    with pytest.raises(ProblemError, match="cannot use 'rest' here"):
        Equation(Problem(plate(), diffusion={"hard": 3, "rest": 1}), Goal(1, region="rest"))


def test_a_tuple_hides_no_value_on_the_axis():
    with pytest.raises(ProblemError, match=r"'left'\] lies on the axis"):
        conditions(square(), dirichlet={("left", "top"): 1}, coordinates="cylindrical")
