"""The report, the plots against time, and the animation."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.environment import loading
from ..base.errors import ProblemError, printable
from ..base.parallel import Array, Comm, on_root
from ..forms.equation import Equation
from ..io.pages.sections import Chart, Curve, Section, Table
from ..io.plots.captions import Caption
from ..io.writers.folder import write_whole
from ..problem.quantity import rounded
from ..result.fields import holder_of
from ..result.plotting import FilePath
from ..result.report import write_field_page
from ..result.report_tables import problem_tables
from .instant import Instant
from .record import EXPLANATIONS, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The most stretches of a curve, rows of a table, and frames of an animation.
_MOST_STRETCHES = 1000
_MOST_ROWS = 50
_MOST_FRAMES = 100
_FRAME_DPI = 80
_MILLISECONDS_PER_FRAME = 120


def history_plot(comm: Comm, record: Record, path: FilePath | None) -> "Figure | None":
    """The picture of the charts against time."""
    with loading():
        from ..io.plots.convergence import chart_figure
        from ..io.plots.figures import draw_on_root

    return draw_on_root(
        comm, lambda: chart_figure(_quantity_charts(record) + _run_charts(record)), path
    )


def write_report(
    path: Path,
    last: Instant,
    record: Record,
    equation: Equation | None,
    constants: Mapping[str, Any],
    captions: Sequence[Caption],
) -> None:
    """Write the page of a run, which shows its last solution."""

    def sections() -> list[Section]:
        found = [Section("Numbers", [_readings_table(record), *_quantity_charts(record)])]
        if equation is not None:
            found.append(Section("Problem", problem_tables(equation, constants)))
        return [*found, Section("Steps", _run_charts(record))]

    outcome = "Converged" if record.stop_reason == "rtol" else "Not converged"
    verdict = [
        f"{outcome}: {EXPLANATIONS[record.stop_reason]}.",
        f"The field is that at time {last.time:.6g}.",
    ]
    write_field_page(path, holder_of(last), captions, verdict, sections)


def write_animation(
    path: Path, solutions: Sequence[Instant], record: Record, cmap: str, captions: Sequence[Caption]
) -> None:
    """Write a GIF with a frame for each solution, or for an even choice of many."""
    if path.suffix.lower() != ".gif":
        raise ProblemError(f"An animation's file ends in .gif, but '{path}' does not.")
    if not solutions:
        raise ProblemError("The run has reached none of its times, so there is nothing to animate.")
    with loading():
        from PIL import Image

        from ..io.plots.pictures import draw

    ends = zip(captions, record.low, record.low + record.span, strict=True)
    captions = [replace(caption, limits=(low, high)) for caption, low, high in ends]
    frames = []
    for index in _chosen(len(solutions), _MOST_FRAMES):
        solution = solutions[index]
        holder = holder_of(solution)
        figure = draw(holder.geometry, holder.state, {"solution": None}, cmap, captions)["solution"]
        if figure is not None:
            figure.suptitle(f"time = {solution.time:.6g}")
            picture = io.BytesIO()
            figure.savefig(picture, format="png", dpi=_FRAME_DPI)
            frames.append(Image.open(picture).convert("RGB"))

    def write() -> None:
        size = np.max([frame.size for frame in frames], axis=0).tolist()
        pages = [Image.new("RGB", size, "white") for _ in frames]
        for page, frame in zip(pages, frames, strict=True):
            page.paste(frame)
        file = io.BytesIO()
        options = {"duration": _MILLISECONDS_PER_FRAME, "loop": 0}
        pages[0].save(file, "GIF", save_all=True, append_images=pages[1:], **options)
        write_whole(path, file.getvalue())

    on_root(holder.geometry.comm, write)


def _quantity_charts(record: Record) -> list[Chart]:
    return [
        Chart("time", "value", [_curve(printable(name), s.times, s.values)], False, True)
        for name, s in record.series().items()
    ]


def _run_charts(record: Record) -> list[Chart]:
    times, dofs, *errors = record.rows.T[: 2 + len(record.span)]
    relative = np.max(np.transpose(errors) / record.span, axis=1, initial=1e-6 * record.rtol)
    ends = [0.0, float(times.max(initial=0))]
    curves = [_curve("estimate", times, relative), Curve("rtol", ends, [record.rtol] * 2, True)]
    return [
        Chart("time", "error over span", curves, True, True),
        Chart("time", "unknowns", [_curve("unknowns", times, dofs)], False, True),
    ]


def _curve(name: str, times: Array, values: Array) -> Curve:
    """A curve. A long one keeps the lowest and the highest point of each stretch."""
    stretches = np.array_split(np.arange(len(times)), _MOST_STRETCHES)
    kept = sorted({s[f(values[s])] for s in stretches if len(s) for f in (np.argmin, np.argmax)})
    return Curve(name, times[kept].tolist(), values[kept].tolist())


def _readings_table(record: Record) -> Table:
    errors = record.relative_errors()
    rows = []
    for index in _chosen(len(errors), _MOST_ROWS):
        reading = record.readings[index]
        measured = [rounded(found.value, found.error) for found in reading.quantities.values()]
        rows.append([f"{reading.time:.6g}", *measured, f"{errors[index]:.1e}", f"{reading.dofs:,}"])
    return Table(rows, ["time", *map(printable, record.names), "error over span", "unknowns"])


def _chosen(count: int, most: int) -> list[int]:
    """Up to so many indices, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
