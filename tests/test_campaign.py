"""A quick slice of `benchmarks/trust.py`."""

import pytest
from campaign.families import barrier, sensor
from campaign.trials import FAMILIES, trial


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_no_false_verdict(family):
    dimension = min(FAMILIES[family])
    rows = [trial(family, dimension, seed, degree=2) for seed in range(500, 503)]
    for row in rows:
        assert not (row["false_claim"] or row["false_bound"]), row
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
