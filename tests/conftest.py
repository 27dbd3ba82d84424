import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import pytest
from browser import CHROMIUM, Browser
from hypothesis import HealthCheck, settings

# The tests' forms outgrow the cache's default size, and would be compiled again under mpirun.
os.environ.setdefault("AILFEM_CACHE_MB", "400")

# Every rank has to draw the same examples, whatever the clock says.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--some-cases", action="store_true", help="run this rank count's share")


@pytest.hookimpl(trylast=True)  # after -m has chosen
def pytest_collection_modifyitems(config, items):
    """Two and three ranks take other cases of a test. They share out the tests with one case."""
    if config.getoption("--some-cases"):
        tests = {}
        for item in items:
            tests.setdefault((item.path, item.originalname), []).append(item)
        offset = MPI.COMM_WORLD.size - 2
        items[:] = [item for cases in tests.values() if cases[1:] for item in cases[offset::4]]
        for path in dict.fromkeys(path for path, _ in tests):
            plain = [cases[0] for key, cases in tests.items() if key[0] == path and not cases[1:]]
            on_two = [item for index, item in enumerate(plain) if index % 3 != 1]
            on_three = plain[1::3] or plain  # three ranks are slower, so they take fewer
            items += on_three if offset else on_two
        items.sort(key=lambda item: (item.path, item.location[1]))


def pytest_configure(config):
    """Give each xdist worker its own cores: ranks crawl beside a process that never yields."""
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        cores, worker = sorted(os.sched_getaffinity(0)), config.workerinput
        share = cores[int(worker["workerid"][2:]) :: worker["workercount"]]
        os.sched_setaffinity(0, share or cores)
        # A waiting rank wakes up often. With this policy it does not interrupt one that works.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    return Path(MPI.COMM_WORLD.bcast(tmp_path))


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    """A headless Chromium without a network."""
    if CHROMIUM is None:
        pytest.skip("no chromium is on the PATH")
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()
