"""The profile of `u` across a layer that is too thin to see in a picture of the whole body."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from ...base import simplex
from ...base.parallel import Array, reduced
from ...mesh.curved_cells import place_text
from ...mesh.geometry import Geometry
from ...mesh.grid import cell_values
from ...mesh.points import evaluate
from ...mesh.state import State
from .captions import Caption
from .figures import SharedPowerFormatter, add_legend, plain, power_of_ten

# A layer can be seen if it is thicker than this share of the body's diameter.
_VISIBLE = 0.03
# A profile ends where no more than this share of the change of `u` is left.
_LEFT = 0.01
# Its axis is logarithmic if half of the change lies within this share of its length.
_STEEP = 0.01
_POINTS = 300
# The width of its panel with the margins, in inches.
_PANEL_WIDTH = 4.2


@dataclass(frozen=True)
class Profile:
    """The values of `u`, by point and component, at some distances from a place on a wall."""

    place: Array
    distances: Array
    values: Array


def layer_profile(geometry: Geometry, state: State) -> Profile | None:
    """The profile across the strongest layer, if the mesh has one that is too thin to see."""
    if state.layering is None or (start := _strongest_wall(geometry, state)) is None:
        return None
    place, inwards, first = start
    cuts = state.layering.profiles[0]
    distances = np.append(0, np.geomspace(first / 30, first * cuts[-1] / cuts[0], _POINTS))
    points = place + distances[:, None] * inwards
    values = np.reshape(evaluate(geometry, state.grid, state.u, points, "nan"), (len(points), -1))
    is_inside = np.isfinite(values).all(axis=1)
    if not is_inside.any():
        return None
    distances = distances[is_inside]
    values = values[is_inside]
    is_changing = (np.abs(values - values[-1]) > _LEFT * np.ptp(values, axis=0)).any(axis=1)
    if not is_changing.any() or distances[is_changing][-1] > _VISIBLE * geometry.diameter:
        return None
    is_shown = distances <= 1.5 * distances[is_changing][-1]
    place = np.round(place, 3 - int(np.floor(np.log10(geometry.diameter)))) + 0.0  # without -0
    return Profile(place, distances[is_shown], values[is_shown])


def _strongest_wall(geometry: Geometry, state: State) -> tuple[Array, Array, float] | None:
    """A wall facet's centre and inner normal in the body, and the thickness of its slice."""
    assert state.layering is not None
    grid = state.grid
    slices = state.layering.slices
    on_facets = simplex.facet_vertices(grid.dimension)
    is_wall = (slices.heights[:, on_facets, 0] == 0).all(axis=2) & (slices.slabs[:, :1] == 0)
    cells, facets = np.nonzero(is_wall)
    gradients = simplex.barycentric_gradients(grid.corners(cells))
    apexes = simplex.opposite_vertices(grid.dimension)[facets]
    towards_apex = gradients[apexes, :, np.arange(len(cells))]
    thicknesses = 1 / np.linalg.norm(towards_apex, axis=1)
    changes = np.square(np.ptp(cell_values(state.u, cells), axis=1)).sum(axis=1)
    strengths = changes * simplex.volumes(grid.corners(cells)) / thicknesses

    # The facet's tangents in the body come from places a little way from its centre.
    best = strengths.argsort()[-1:]
    vertices = np.eye(grid.dimension + 1)[on_facets[facets[best].sum()]]
    centre = vertices.mean(axis=0)
    places = np.vstack([centre, centre + 1e-5 * (vertices[1:] - centre)])
    found = np.zeros((grid.comm.size, 2 * grid.dimension + 2))
    for i, points in zip(best, geometry.positions(grid, places, cells[best]), strict=True):
        normal = np.linalg.svd(points - points[0])[2][-1]
        normal *= np.sign(normal @ towards_apex[i])
        found[grid.comm.rank] = [*points[0], *normal, thicknesses[i], strengths[i]]
    found = reduced(grid.comm, found)
    *both, thickness, strength = found[found[:, -1].argmax()]
    place, inwards = np.reshape(both, (2, -1))
    return (place, inwards, thickness) if strength > 0 else None


def add_profile(figure: Figure, profile: Profile, captions: Sequence[Caption]) -> Figure:
    """Widen a figure by a panel with the profile."""
    if (layout := figure.get_layout_engine()) is not None:
        layout.execute(figure)
        figure.set_layout_engine("none")
    width, height = figure.get_size_inches()
    whole = width + _PANEL_WIDTH
    for axes in figure.axes:
        left, bottom, across, up = axes.get_position(original=True).bounds
        axes.set_position((left * width / whole, bottom, across * width / whole, up))
    figure.set_size_inches(whole, height)
    tall = min(height - 1.1, 3.4)
    box = (width + 0.8) / whole, 0.6 / height, (_PANEL_WIDTH - 1.1) / whole, tall / height
    axes = figure.add_axes(box, xlabel="distance from the wall")
    axes.set_title(f"the layer at {place_text(profile.place)}", fontsize="medium")
    lines = axes.plot(profile.distances, profile.values)
    if len(captions) > 1:
        add_legend(axes, lines, captions)
    else:
        axes.yaxis.label.set(**plain(captions[0]))
    changes = np.abs(profile.values - profile.values[0]) / (np.ptp(profile.values, axis=0) + 1e-300)
    if profile.distances[(changes > 0.5).any(axis=1).argmax()] < _STEEP * profile.distances[-1]:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: power_of_ten(round(np.log10(x)))))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_formatter(SharedPowerFormatter())
    axes.grid(alpha=0.3)
    return figure
