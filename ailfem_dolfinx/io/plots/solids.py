"""Pictures in three dimensions. PyVista draws them in a process of its own.

VTK aborts where it finds no OpenGL, and that must not take a finished run with it.
"""

import io
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ...base.child import child_command
from ...base.errors import AilfemError
from ...base.parallel import Array
from .captions import Caption
from .extremes import Extremes
from .figures import Picture, name_bar
from .sampling import Samples
from .viewpoints import USUAL, View, choose_views, frame

# The side of one image in a figure, in inches.
_IMAGE_SIZE = 5
# The room for a colour bar beside an image, in inches.
_COLOUR_BAR_ROOM = 1
# The colour of the arrows that point at the extremes.
_MARK_COLOUR = "#d62728"


def solid_figures(
    samples: Samples, extremes: Extremes, kinds: list[str], cmap: str, captions: Sequence[Caption]
) -> dict[str, Figure]:
    """The rendered images, with a scale, the axes' directions and colour bars around them."""
    colours = matplotlib.colormaps.get_cmap(cmap)
    count = len(captions) if "solution" in kinds else 0
    views = [choose_views(samples, extremes, component) for component in range(count)]
    # The component of each image, which is -1 for the mesh, and its view.
    shots = [(component, view) for component in range(count) for view in views[component]]
    if "mesh" in kinds:
        shots.append((-1, View(USUAL)))
    pairs = zip(captions, extremes.values, strict=True)
    limits = np.array([caption.limits or own for caption, own in pairs])
    orders = {
        "colours": colours(np.linspace(0, 1, 256)),
        "limits": limits,
        "components": np.array([component for component, _ in shots]),
        "cameras": np.array([[*frame(view.direction), view.direction] for _, view in shots]),
        "cuts": np.array([np.full(3, np.nan) if v.cut is None else v.cut for _, v in shots]),
    }
    drawn = _rendered(samples | orders)
    images = map(_Image, drawn["images"], drawn["centres"], drawn["widths"])
    figures: dict[str, Figure] = {}
    if count:
        figures["solution"], panels = _panels([len(row) for row in views])
        for component, row in enumerate(panels):
            for axes, view in zip(row, views[component], strict=True):
                _show(axes, next(images), view, extremes.texts(component))
            shades = ScalarMappable(Normalize(*limits[component]), colours)
            bar = figures["solution"].colorbar(shades, ax=row, shrink=0.7)
            name_bar(bar.ax, captions[component])
    if "mesh" in kinds:
        figures["mesh"] = Picture(_IMAGE_SIZE, _IMAGE_SIZE)
        _show(figures["mesh"].add_subplot(), next(images), View(USUAL), [])
    return figures


class _Image(NamedTuple):
    """An image's pixels, the point at its centre, and the length that it spans."""

    pixels: Array
    centre: Array
    width: float


def _panels(counts: list[int]) -> tuple[Figure, list[list[Any]]]:
    """A figure with some panels for each component: in one row, unless one has several."""
    columns = max(counts)
    if columns == 1:
        figure = Picture(len(counts) * (_IMAGE_SIZE + _COLOUR_BAR_ROOM), _IMAGE_SIZE)
        return figure, [[axes] for axes in figure.subplots(1, len(counts), squeeze=False)[0]]
    figure = Picture(columns * _IMAGE_SIZE + _COLOUR_BAR_ROOM, len(counts) * _IMAGE_SIZE)
    places = figure.add_gridspec(len(counts), columns)
    return figure, [
        [figure.add_subplot(places[row, column]) for column in range(count)]
        for row, count in enumerate(counts)
    ]


def _show(axes: Any, image: _Image, view: View, texts: list[str]) -> None:
    """Fill a panel with an image, its scale and the marks of the extremes, which `texts` name."""
    axes.imshow(image.pixels, extent=(0, 1, 0, 1))
    axes.set(xlim=(-0.08, 1), ylim=(-0.08, 1))
    axes.set_axis_off()
    directions = frame(view.direction).T
    _add_scale(axes, directions, image.width)
    if view.direction[2] < 0:
        axes.text(1, -0.07, "seen from below", ha="right")
    for side, point in view.marks.items():
        place = 0.5 + (point - image.centre) @ directions / image.width
        axes.annotate(
            f"{('min', 'max')[side]} {texts[side]}",
            place,
            np.clip(place + np.array([0, 0.12 if side else -0.12]), 0.1, 0.96),
            ha="center",
            bbox={"boxstyle": "round", "facecolor": "white", "alpha": 0.85},
            arrowprops={"arrowstyle": "->", "color": _MARK_COLOUR, "lw": 1.5},
        )


def _add_scale(axes: Any, directions: Array, width: float) -> None:
    """Draw arrows along x, y and z, of a round length, on an image that spans `width`."""
    longest = width / 7
    decade = 10 ** np.floor(np.log10(longest))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= longest * (1 + 1e-9))
    origin = np.array([0.07, 0.05])
    for name, tip in zip("xyz", directions * length / width, strict=True):
        axes.annotate(
            "", origin + tip, origin, arrowprops={"arrowstyle": "->", "shrinkA": 0, "shrinkB": 0}
        )
        axes.text(*origin + tip * (1 + 0.025 / np.linalg.norm(tip)), name, ha="center", va="center")
    axes.text(-0.06, -0.07, f"each arrow is {length:g} long")


def _rendered(arrays: dict[str, Array]) -> Any:
    """The arrays that `render.py` returns. Both ways they go through pipes, not files."""
    data = io.BytesIO()
    np.savez(data, allow_pickle=False, **arrays)
    script = Path(__file__).with_name("render.py")
    done = subprocess.run(child_command(script), input=data.getvalue(), capture_output=True)
    if done.returncode:
        errors = done.stderr.decode(errors="replace")
        cause = (errors.strip().splitlines() or [f"exit code {done.returncode}"])[-1]
        message = f"Drawing failed ({cause[:200]})."
        if any(word in errors for word in ("EGL", "OpenGL", "libGL", "OSMesa")):
            message += (
                " Without a display PyVista needs Mesa's EGL (Debian: libegl1 libgl1-mesa-dri)."
            )
        raise AilfemError(message)
    return np.load(io.BytesIO(done.stdout))
