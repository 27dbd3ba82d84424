"""A quick slice of `benchmarks/trust.py`."""

import pytest
from campaign.trials import FAMILIES, trial


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_no_false_verdict(family):
    dimension = min(FAMILIES[family])
    for seed in range(500, 503):
        row = trial(family, dimension, seed, degree=2)
        assert row["converged"] and not (row["false_claim"] or row["false_bound"]), row
