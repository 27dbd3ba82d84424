from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

# Every rank has to draw the same examples, whatever the clock says.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    return Path(MPI.COMM_WORLD.bcast(tmp_path))
