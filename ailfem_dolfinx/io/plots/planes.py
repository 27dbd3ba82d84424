"""Pictures in two dimensions. They are laid out here: Matplotlib's layout is as slow as drawing."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ...base.parallel import Array
from .captions import Caption
from .figures import INK, Picture, SharedPowerFormatter, name_bar
from .sampling import Samples

# The longer side of a panel, in inches.
_PANEL_SIZE = 4.4
# A domain is drawn to scale unless one side of its bounding box is this many times the other.
_MOST_ELONGATION = 50
# The gap between a panel and its colour bar, in inches.
_BAR_GAP = 0.2
# The width of a colour bar, in inches.
_BAR_WIDTH = 0.2
# The number of edges that are drawn as one line with gaps.
_EDGES_PER_LINE = 5000
# More edges than this go into a PDF or SVG file as an image, not as lines.
_MOST_VECTOR_EDGES = 50_000


def plane_mesh(samples: Samples) -> Figure:
    """The picture of the cells' edges."""
    figure, (axes,) = _panels(samples, count=1, right_margin=2.5)
    edges = samples["points"][:, samples["edges"]].reshape(-1, samples["edges"].shape[1], 2)
    # Two cells share an inner edge. The sum of its ends identifies it, so it is drawn once.
    sums = edges[:, 0] + edges[:, -1]
    _, distinct = np.unique(sums[:, 0] + 1j * sums[:, 1], return_index=True)
    # The more cells there are, the thinner the lines.
    width = float(np.clip(22 / np.sqrt(len(samples["points"])), 0.1, 0.7))
    _draw_edges(axes, edges[distinct], width)
    return figure


def plane_solution(samples: Samples, cmap: str, captions: Sequence[Caption]) -> Figure:
    """The picture of `u` in colours, with a panel and a colour bar for each component."""
    points = samples["points"]
    values = samples["values"]
    count = values.shape[2]
    x, y = points.reshape(-1, 2).T
    figure, panels = _panels(samples, count, right_margin=9.0)
    numbers = np.arange(len(x)).reshape(points.shape[:2])
    triangles = numbers[:, samples["pieces"]].reshape(-1, 3)
    for i, axes in enumerate(panels):
        field = values[..., i].ravel()
        image = axes.tripcolor(
            x, y, triangles, field, shading="gouraud", cmap=cmap, rasterized=True
        )
        image.set_clim(captions[i].limits)
        box = axes.get_position(original=True).transformed(figure.transFigure)
        right, bottom, height = np.array([box.x1, box.y0, box.height]) / figure.dpi
        bar = figure.add_axes_in_inches([right + _BAR_GAP, bottom, _BAR_WIDTH, height])
        figure.colorbar(image, cax=bar, format=SharedPowerFormatter())
        name_bar(bar, captions[i])
        _draw_edges(axes, samples["outer points"], width=0.7)
    return figure


def _panels(samples: Samples, count: int, right_margin: float) -> tuple[Picture, list[Any]]:
    """A figure with a row of empty panels that frame the domain. Margins are in font heights."""
    points = samples["points"].reshape(-1, 2)
    low = points.min(axis=0)
    high = points.max(axis=0)
    extent = high - low
    aspect = extent[1] / extent[0]
    width = _PANEL_SIZE / np.clip(aspect, 1, 2)
    height = _PANEL_SIZE * np.clip(aspect, 0.3, 1)
    font_height = matplotlib.rcParams["font.size"] / 72  # in inches
    left = 6.8 * font_height
    right = right_margin * font_height
    below = 4.2 * font_height
    above = 3.6 * font_height
    stride = left + width + right
    figure = Picture(count * stride, below + height + above, layout="none")
    is_to_scale = 1 / _MOST_ELONGATION < aspect < _MOST_ELONGATION
    # The short side of an elongated domain has room for fewer ticks.
    ticks = np.clip(np.round([5 / aspect, 10 * aspect]), 1, 5) if is_to_scale else [5, 5]
    rim = 0.02 * extent
    limits = np.column_stack([low - rim, high + rim])
    panels = []
    for i in range(count):
        axes = figure.add_axes_in_inches([left + i * stride, below, width, height])
        axes.set(xlabel="x", ylabel="y", xlim=limits[0], ylim=limits[1])
        axes.set_aspect("equal" if is_to_scale else "auto")
        axes.locator_params("x", nbins=ticks[0])
        axes.locator_params("y", nbins=ticks[1])
        axes.xaxis.set_major_formatter(SharedPowerFormatter())
        axes.yaxis.set_major_formatter(SharedPowerFormatter())
        panels.append(axes)
    return figure, panels


def _draw_edges(axes: Any, edges: Array, width: float) -> None:
    """Draw edges, given as an array of shape (edges, points, 2)."""
    # A few long lines, with NaN for their gaps, draw far faster than many short ones.
    gapped = np.pad(edges, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
    for first in range(0, len(edges), _EDGES_PER_LINE):
        x, y = gapped[first : first + _EDGES_PER_LINE].reshape(-1, 2).T
        axes.plot(x, y, color=INK, lw=width, rasterized=len(edges) > _MOST_VECTOR_EDGES)
