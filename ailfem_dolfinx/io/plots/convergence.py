"""Charts as pictures, such as that of the estimator against work."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ..pages.sections import Chart
from .curves import estimator_chart, quantity_chart
from .figures import Picture, add_legend, power_of_ten

# The width of one chart, in inches.
_CHART_WIDTH = 5.5


def convergence_figure(levels: list[Any], rate: float) -> Picture:
    """The estimator against work, with the slope `-rate`; beside it, any quantities' error bars."""
    charts = [chart for chart in (estimator_chart(levels, rate), quantity_chart(levels)) if chart]
    return chart_figure(charts)


def chart_figure(charts: list[Chart]) -> Picture:
    """Charts side by side, in rows of up to three."""
    columns = min(len(charts), 3)
    rows = -(-len(charts) // columns)
    figure = Picture(columns * _CHART_WIDTH, 4 * rows)
    for number, chart in enumerate(charts, 1):
        _draw(figure.add_subplot(rows, columns, number), chart)
    return figure


def _draw(axes: Axes, chart: Chart) -> None:
    """Draw a chart's curves, with their legend."""
    axes.set(xlabel=chart.x_title, ylabel=chart.y_title)
    for curve, marker in zip(chart.curves, cycle([""] if chart.is_over_time else "os^Dv")):
        if curve.is_guide:
            axes.plot(curve.x, curve.y, "k--", lw=1, label=curve.name)
        else:
            axes.plot(curve.x, curve.y, f"{marker}-", markersize=4, label=curve.name)
    if chart.is_logarithmic:
        axes.set_yscale("log")
        _label_sparsely(axes.yaxis)
    if not chart.is_over_time:
        axes.set_xscale("log")
        _label_sparsely(axes.xaxis)
    axes.grid(alpha=0.3)
    add_legend(axes, axes.get_lines(), [curve.name for curve in chart.curves])


def _label_sparsely(axis: Axis) -> None:
    """Label a logarithmic axis at powers of ten, or at a few round numbers if it is short."""
    low, high = axis.get_view_interval()
    axis.set_minor_locator(NullLocator())
    if not 0 < 100 * low <= high:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 6 * low else MaxNLocator(4))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.7g}"))
    else:
        axis.set_major_formatter(
            FuncFormatter(lambda value, _: power_of_ten(round(np.log10(value))))
        )
