"""Runs the tests marked `parallel` again on 2 and 3 ranks, each with a share of the cases."""

import pytest
from support import ROOT, run

FILES = [
    f"tests/{path.name}"
    for path in sorted((ROOT / "tests").glob("test_*.py"))
    if "mark." + "parallel" in path.read_text()
]
# Starting the ranks takes as long as many a file's tests, so files share a start.
BATCHES = 7


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("batch", range(BATCHES))
def test_files_pass(batch, ranks):
    # mpi4py aborts all ranks if one fails, so that the others do not wait for it.
    pytest_call = [
        "-m",
        "pytest",
        "-x",
        "--some-cases",
        "-q",
        "--tb=short",
        "-p",
        "no:cacheprovider",
        "-m",
        "parallel and not large",
    ]
    output = run("-m", "mpi4py", *pytest_call, *FILES[batch::BATCHES], ranks=ranks)
    assert output.count(" passed") == ranks
