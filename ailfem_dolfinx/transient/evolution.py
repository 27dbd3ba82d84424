"""What `evolve` returns."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..base.errors import ProblemError
from ..base.notices import waiting
from ..base.parallel import Array, Comm, on_root, warn
from ..forms.equation import Equation
from ..io.plots.captions import Texts
from ..io.writers import folder
from ..io.writers.files import write_summary
from ..result.fields import holder_of, prepare_for_user
from ..result.outcome import SAVED_SOLUTION
from ..result.plotting import FilePath, field_captions, field_plots
from ..result.stored import Header
from . import showing
from .checkpoint import stored_record, write_run
from .instant import Instant
from .output import StoredSolutions, write_lists
from .record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Evolution:
    """A run in time. Call its methods, and take items of `solutions`, on all ranks.

    Attributes:
        converged: Whether the estimated error meets `rtol` at every requested time.
        stop_reason: Why the run ended.
        times: The requested times that it has reached.
        solutions: A `Solution` for each of them, which also has `time` and `quantities`.
        errors: For each, the estimate of the largest error, as a share of the span.
        span: The span of `u` over the run; for a system, an array over the components.
        quantities: By name, each quantity's `times`, `values` and `errors` at every step.
        last: The last good solution, whether or not its time was requested.
        steps: The number of steps.
        passes: How often the run has started from time zero.
    """

    def __init__(
        self,
        record: Record,
        solutions: Sequence[Instant],
        last: Instant,
        equation: Equation | None = None,
    ) -> None:
        self._record = record
        self._equation = equation
        self._comm = holder_of(last).geometry.comm
        self.stop_reason = record.stop_reason
        self.converged = record.stop_reason == "rtol"
        self.times = [reading.time for reading in record.readings]
        self.solutions = solutions
        self.errors = record.relative_errors()
        self.span = record.span if len(record.span) > 1 else float(record.span[0])
        self.quantities = record.series()
        self.last = prepare_for_user(last)
        self.steps = record.steps
        self.passes = record.passes
        # Further entries for summary.json, from the command.
        self._summary_extras: dict[str, Any] = {}

    def __repr__(self) -> str:
        return (
            f"Evolution(converged={self.converged}, stop_reason={self.stop_reason!r}, "
            f"time={self.last.time:.6g}, steps={self.steps}, dofs={self.last.dofs})"
        )

    def plot_history(self, path: FilePath | None = None) -> "Figure | None":
        """Plot the quantities, the estimated error and the unknowns against time, on rank 0."""
        return showing.history_plot(self._comm, self._record, path)

    def write_report(self, path: FilePath, *, label: Texts = None, unit: Texts = None) -> None:
        """Write the page that `save` calls `report.html`. `label` and `unit` name the field."""
        captions = field_captions(holder_of(self.last), label, unit)
        constants = self._summary_extras.get("constants", {})
        showing.write_report(
            Path(path), self.last, self._record, self._equation, constants, captions
        )

    def animate(
        self, path: FilePath, *, cmap: str = "viridis", label: Texts = None, unit: Texts = None
    ) -> None:
        """Write the solutions as an animated GIF, with one colour scale for all."""
        captions = field_captions(holder_of(self.last), label, unit)
        with waiting("Drawing the animation"):
            showing.write_animation(Path(path), self.solutions, self._record, cmap, captions)

    def save(
        self,
        path: FilePath,
        *,
        overwrite: bool = False,
        pictures: bool = True,
        animation: bool = False,
        label: Texts = None,
        unit: Texts = None,
    ) -> None:
        """Write the series for ParaView and for `load`, the steps, the summary and a report.

        The arguments are those of `Result.save`; `animation` adds `solution.gif`. In the folder
        that the run has written as it went, only the report and the pictures are new.
        """
        comm = self._comm
        own = self.solutions.folder if isinstance(self.solutions, StoredSolutions) else None
        if own is not None and on_root(comm, lambda: Path(path).exists() and own.samefile(path)):
            write_summary(comm, own, self._record.summary() | self._summary_extras)
        else:
            with folder.staged(comm, path, overwrite) as stage:
                self._write_data(stage)
        try:
            field_captions(holder_of(self.last), label, unit)
        except ProblemError as error:  # a slip in a caption should not cost a long run its files
            warn(comm, f"The report and the pictures have no label and no unit: {error}")
            label = unit = None
        if pictures:
            with folder.optional_pictures(comm, "the report"), waiting("Writing the report"):
                self.write_report(Path(path, folder.REPORT), label=label, unit=unit)
            with folder.optional_pictures(comm), waiting("Drawing the pictures"):
                self.plot_history(os.path.join(path, "time_steps.png"))
                paths = {kind: os.path.join(path, f"{kind}.png") for kind in ("mesh", "solution")}
                field_plots(holder_of(self.last), paths, label=label, unit=unit)
        if animation:
            with folder.optional_pictures(comm, "the animation"):
                self.animate(Path(path, "solution.gif"), label=label, unit=unit)

    def _write_data(self, stage: Path) -> None:
        """Write all files but the report and the pictures into a folder."""
        for index, solution in enumerate(self.solutions):
            solution.write_frame(stage, index, for_paraview=True)
        on_root(self._comm, lambda: write_lists(stage, self._record))
        write_run(stage / SAVED_SOLUTION, self.last, self._record, stage, {}, {})
        write_summary(self._comm, stage, self._record.summary() | self._summary_extras)


def loaded(comm: Comm, file: Path, header: Header, arrays: dict[str, Array]) -> Evolution | Instant:
    """The run in a container; or the solution, if it is one of a series."""
    last = Instant.read(comm, header, arrays, None)
    if "run" not in header:
        return last
    record = stored_record(comm, header, arrays)
    return Evolution(
        record, StoredSolutions(comm, file.parent / header["frames"], record, None), last
    )
