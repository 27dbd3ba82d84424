"""Where a run keeps its solutions and its rows as it goes: in memory, or in a folder."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..base.errors import AilfemError
from ..base.parallel import Comm, on_root
from ..io.writers.files import FORMAT_VERSION
from ..io.writers.folder import remedy
from ..io.writers.vtk import write_series
from ..result.fields import prepare_for_user
from ..result.loading import read_saved
from .instant import Instant, frame_path
from .model import Model
from .record import Record

STEPS_FILE = "time_steps.csv"


class StoredSolutions(Sequence[Instant]):
    """The solutions in a folder. Each is read when it is asked for, which takes all ranks."""

    def __init__(self, comm: Comm, folder: Path, record: Record, model: Model | None) -> None:
        self.folder = folder.absolute()
        self._comm = comm
        self._record = record
        self._model = model
        self._latest: tuple[int, Instant] | None = None

    def __len__(self) -> int:
        return len(self._record.readings)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        index = range(len(self))[index]
        if self._latest is None or self._latest[0] != index:
            path = frame_path(self.folder, index)
            _, header, arrays = read_saved(self._comm, path)
            reading = self._record.readings[index]
            if header["reading"]["errors"] != reading.errors:
                raise AilfemError(f"Another run has replaced '{path}'. Load its folder anew.")
            header["reading"] = reading.entries()
            self._latest = index, Instant.read(self._comm, header, arrays, self._model)
        return self._latest[1]


class Output:
    """Takes the steps and the solutions of a pass.

    Args:
        folder: Where the solutions go; None to keep them in memory.
        is_shown: Whether that folder also gets the files for ParaView and the CSV file.
    """

    def __init__(self, model: Model, record: Record, folder: Path | None, is_shown: bool) -> None:
        self._comm = model.comm
        self._record = record
        self._folder = folder
        self._is_shown = is_shown
        self._kept: list[Instant] = []
        self.solutions: Sequence[Instant] = self._kept
        if folder is not None:
            self.solutions = StoredSolutions(self._comm, folder, record, model)
        if folder is not None and is_shown:
            with self._writing():
                on_root(self._comm, lambda: write_lists(folder, record))

    def add_step(self, row: list[float]) -> None:
        """Append a row to the CSV file."""
        if self._is_shown and (folder := self._folder) is not None:
            with self._writing():
                on_root(self._comm, lambda: _write_rows(folder / STEPS_FILE, "a", [row]))

    def add_solution(self, solution: Instant) -> None:
        """Keep the solution of the record's last reading."""
        if (folder := self._folder) is None:
            self._kept.append(prepare_for_user(solution))
            return
        times = [reading.time for reading in self._record.readings]
        with self._writing():
            solution.write_frame(folder, len(times) - 1, self._is_shown)
            if self._is_shown:
                on_root(self._comm, lambda: write_series(folder, "solution", times))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise AilfemError(
                f"Writing into '{self._folder}' failed ({error.strerror}). {remedy(error)} With "
                "resume, the run then goes on from its checkpoint."
            ) from error


def write_lists(folder: Path, record: Record) -> None:
    """Write the CSV file of the steps and ParaView's list of the solutions, as far as they go."""
    with open(folder / STEPS_FILE, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerow([*record.columns, "format_version"])
    _write_rows(folder / STEPS_FILE, "a", record.rows.tolist())
    write_series(folder, "solution", [reading.time for reading in record.readings])


def _write_rows(path: Path, mode: str, rows: Iterable[list[float]]) -> None:
    with open(path, mode, newline="", encoding="utf-8") as file:
        lines = ([time, int(dofs), *others, FORMAT_VERSION] for time, dofs, *others in rows)
        csv.writer(file, lineterminator="\n").writerows(lines)
