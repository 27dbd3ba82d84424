"""The plot of the estimator against work."""

import io
import os
from fractions import Fraction
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..adaptive.records import Level
from ..errors import ProblemError
from ..parallel import Comm, shared_errors
from .folder import write_whole


def plot_convergence(
    comm: Comm, levels: list[Level], rate: float, path: str | os.PathLike[str] | None
) -> Figure | None:
    """Draw on rank 0, and write the figure if there is a path."""
    with shared_errors(comm):
        figure = _figure(levels, rate) if comm.rank == 0 else None
        if figure is not None and path is not None:
            image = io.BytesIO()
            try:
                figure.savefig(image, format=Path(path).suffix[1:] or None, dpi=200)
            except ValueError as error:
                raise ProblemError(f"Cannot write '{path}': {error}.") from None
            write_whole(path if Path(path).suffix else f"{path}.png", image.getvalue())
    return figure


def _figure(levels: list[Level], rate: float) -> Figure:
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="work (cells, summed over all steps)", xscale="log")
    last = levels[-1]
    for field, label, style in [
        ("estimator", "estimator" if last.goal is None else "product estimator", "o-"),
        ("error", "error in the energy norm", "s-"),
    ]:
        points = [(level.work, getattr(level, field)) for level in levels]
        if known := [point for point in points if point[1] is not None]:
            axes.plot(*zip(*known, strict=True), style, markersize=4, label=label)
    if last.estimator > 0:
        axes.set_yscale("log")
        work = np.array([levels[len(levels) // 3].work, last.work])
        slope = f"expected slope \N{MINUS SIGN}{Fraction(rate).limit_denominator(3)}"
        axes.plot(work, 2 * last.estimator * (work / last.work) ** -rate, "k--", lw=1, label=slope)
    if last.work < 30 * levels[0].work:  # the usual labels between the decades would overlap
        axes.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
