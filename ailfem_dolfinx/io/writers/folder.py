"""The output folder: checked early, and changed only once the new files are complete."""

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from ...base.errors import AilfemError, ProblemError
from ...base.parallel import Comm, on_root, warn

# The names of the files that a saved result consists of. No other file is ever replaced.
_RESULT_FILE = re.compile(
    r"summary\.json|(history|steps)\.csv|(convergence|mesh|solution)\.png|report\.html"
    r"|time_steps\.(csv|png)|solution(\.gif|(\d{6})?\.ailfem|\.pvd|\d+\.pvtu|_p\d+_\d+\.vtu)"
)
REPORT = "report.html"
# Our pages have this line near their start. A user's own file may well have the report's name.
_OUR_PAGE = b'<meta name="generator" content="ailfem">'
# New files are first written into a hidden subfolder whose name begins with this.
_STAGE_PREFIX = ".saving-"


def check(comm: Comm, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Create the folder, and make sure that results can go there."""

    def inspect() -> None:
        try:
            os.makedirs(path, exist_ok=True)
            _remove_leftovers(Path(path))
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            raise ProblemError(
                f"Cannot write into the folder '{path}' ({error.strerror}). {remedy(error)}"
            ) from None
        if not overwrite and (earlier := _result_files(Path(path))):
            raise ProblemError(
                f"'{path}' holds earlier results ({earlier[0].name}). Choose another folder, or "
                "replace them with overwrite=True or --overwrite."
            )

    on_root(comm, inspect)


@contextmanager
def staged(comm: Comm, path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """A temporary subfolder. Its files replace the folder's results if the block succeeds."""
    check(comm, path, overwrite)
    stage = None
    try:
        stage = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=_STAGE_PREFIX, dir=path)))
        yield stage
        comm.barrier()
        on_root(comm, partial(_publish, stage, Path(path)))
    except OSError as error:
        raise AilfemError(
            f"Saving into '{path}' failed ({error.strerror}), and any earlier results there are "
            f"untouched. {remedy(error)}"
        ) from error
    finally:
        if comm.rank == 0 and stage is not None:
            shutil.rmtree(stage, ignore_errors=True)


def _publish(stage: Path, folder: Path) -> None:
    """Replace a folder's results with the staged files."""
    clear(folder)
    for file in sorted(stage.iterdir(), key=lambda file: file.suffix == ".json"):
        file.replace(folder / file.name)


def clear(folder: Path, but_series: bool = False) -> None:
    """Remove a folder's results; or all but the numbered solutions of a series."""
    # The summary is removed first and written last, so it stands only beside a whole set.
    for file in sorted(_result_files(folder), key=lambda file: file.suffix != ".json"):
        if not (but_series and file.stem[-1].isdigit()):
            file.unlink()


def write_whole(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace a file in one step, or leave it as it is."""
    draft = Path(path).with_name(f".{Path(path).name}.part")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    except OSError as error:
        raise ProblemError(f"Cannot write '{path}' ({error.strerror}). {remedy(error)}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def remedy(error: OSError) -> str:
    """The advice that an error message gives after a failed write."""
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return "Free some space there, or raise the quota." if is_full else "Choose another path."


@contextmanager
def optional_pictures(comm: Comm, missing: str = "all pictures") -> Iterator[None]:
    """Turn a failure to draw into a warning: it should not spoil a run whose numbers are saved."""
    try:
        yield
    except AilfemError as error:
        warn(comm, f"The results are saved, but not {missing}. {error}")


def is_foreign_report(file: Path) -> bool:
    """Whether something of the report's name is there, which this package has not written."""
    if file.name != REPORT or not file.exists():
        return False
    with suppress(OSError), open(file, "rb") as page:
        return _OUR_PAGE not in page.read(1000)
    return True


def _result_files(folder: Path) -> list[Path]:
    """The files of a saved result in a folder."""
    named = (file for file in folder.iterdir() if _RESULT_FILE.fullmatch(file.name))
    return sorted(file for file in named if not is_foreign_report(file))


def _remove_leftovers(folder: Path) -> None:
    """Remove the staging folders and drafts of a run that was killed while it wrote."""
    for stage in folder.glob(f"{_STAGE_PREFIX}*"):
        shutil.rmtree(stage, ignore_errors=True)
    for draft in folder.glob(".*.part"):
        if _RESULT_FILE.fullmatch(draft.name.removeprefix(".").removesuffix(".part")):
            draft.unlink(missing_ok=True)
