"""Pictures in one dimension."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from .captions import Caption
from .figures import INK, Picture, add_legend, plain
from .sampling import Samples


def line_mesh(samples: Samples) -> Figure:
    """The plot of the cells' lengths against `x`."""
    figure = Picture()
    axes = figure.add_subplot(xlabel="x", ylabel="cell length")
    ends = np.sort(samples["points"][:, [0, -1], 0], axis=1)
    ends = ends[ends[:, 0].argsort()]
    axes.semilogy(ends.ravel(), np.ptp(ends, axis=1).repeat(2), color=INK, lw=1)
    axes.grid(alpha=0.3)
    return figure


def line_solution(samples: Samples, captions: Sequence[Caption]) -> Figure:
    """The plot of each component of `u` against `x`."""
    figure = Picture()
    axes = figure.add_subplot(xlabel="x", ylabel="u")
    x = samples["points"].ravel()
    values = samples["values"].reshape(len(x), -1)
    lines = axes.plot(np.sort(x), values[x.argsort()])
    axes.update_datalim([(x[0], end) for caption in captions for end in caption.limits or ()])
    axes.autoscale_view()
    if len(captions) > 1:
        add_legend(axes, lines, captions)
    else:
        axes.yaxis.label.set(**plain(captions[0]))
    axes.grid(alpha=0.3)
    return figure
