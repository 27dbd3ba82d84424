"""A quick slice of `benchmarks/trust.py`."""

from itertools import combinations

import numpy as np
import pytest
from campaign.cases import Case
from campaign.exact_values import quadrature, sampled
from campaign.families import barrier, sensor
from campaign.features import FEATURES, generator
from campaign.pairs import ALLOWED, REFUSED, coverage, design, draw, ordered
from campaign.statement import Statement
from campaign.summary import line
from campaign.trials import FAMILIES, FAULTS, is_refused, pair_trial, trial


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_no_false_verdict(family):
    dimension = min(FAMILIES[family])
    rows = [trial(family, dimension, seed, degree=2) for seed in range(500, 503)]
    for row in rows:
        assert not any(row[fault] for fault in FAULTS), row
        # The thinnest barriers need cells that floating point cannot hold, and the run says so.
        assert row["converged"] or (family.__name__, row["outcome"]) == ("barrier", "resolution")
    assert any(row["converged"] for row in rows)


@pytest.mark.parametrize("seed", [28003, 28006, 28012])
def test_bound_covers_rounding_in_tiny_cells(seed):
    """The sensor draws cells below 1e-7, where rounding is all that is left of the error."""
    row = trial(sensor, 1, seed)
    assert row["guaranteed"] and 1 <= row["bound_over_error"] < 10


def test_automatic_degree_stays_low_at_a_thin_barrier():
    """At degree 4 this one needs cells that floating point cannot hold."""
    row = trial(barrier, 1, 11203, degree="auto")
    assert row["converged"] and not row["false_claim"]


def test_design_holds_every_allowed_pair():
    assert set(coverage(design())) == set(ALLOWED)
    left_out = set(combinations(FEATURES, 2)) - set(ALLOWED) - set(REFUSED)
    assert left_out == {("cylindrical", "spherical")}


def drawn_with(name):
    cases = [draw(names, generator(names, 0)) for names in design() if name in names]
    assert cases
    return cases


def test_solutions_reach_the_end_of_their_range():
    for case in drawn_with("u_range"):
        values, _ = sampled(case, quadrature(case)[0])
        inwards = values if "least" in case.bounds else -values
        assert inwards.min() == 0 < inwards.max() and np.mean(inwards == 0) > 0.1


def test_varying_values_vary():
    for case in drawn_with("varying"):
        sides = set(case.sides) - set(case.natural)
        assert max(np.ptp(sampled(case, quadrature(case, s)[0])[0][0]) for s in sides) > 1e-3


def test_quadrature_knows_a_barrel():
    barrel = Case(2, None, coordinates="cylindrical", bulge=0.5)
    assert quadrature(barrel)[1].sum() == pytest.approx(np.pi * (1 + 0.5 / 3 + 0.25 / 30))
    wall = quadrature(Case(2, None, bulge=1.0), "right")[1].sum()
    assert wall == pytest.approx((np.sqrt(2) + np.arcsinh(1)) / 2)


@pytest.mark.parametrize("pair", REFUSED, ids="+".join)
def test_pair_is_refused_before_the_run(pair):
    assert is_refused(pair)


@pytest.mark.parametrize(
    "features",
    [
        pytest.param("cylindrical+curved+dirichlet+resume", marks=pytest.mark.parallel),
        pytest.param("spherical+system+mean+weight", marks=pytest.mark.parallel),
        pytest.param("robin+mass+offset+mu", marks=pytest.mark.parallel),
        "matrix+anisotropic+varying+neumann",
        "u_range+convection+conductivity+density",
        "boundary+wall_flux",
        pytest.param("cylindrical+contact+floating+resume", marks=pytest.mark.parallel),
        pytest.param("sheet+by_component+gradient+weight", marks=pytest.mark.parallel),
    ],
)
def test_features_combine(features):
    row = pair_trial(ordered(features.split("+")), 0)
    assert row["converged"] and not any(row[fault] for fault in FAULTS), line(row)


@pytest.mark.parametrize("features", ["spherical+curved+system", "spherical+weight"])
def test_wrong_solution_is_caught(features, monkeypatch):
    """The solver gets a source that is a tenth too large, and has no way to know."""
    source = Statement._source
    monkeypatch.setattr(Statement, "_source", lambda self, x: 1.1 * source(self, x))
    row = pair_trial(ordered(features.split("+")), 0, degree=2)
    assert row["false_claim"] and row["false_bound"], row
