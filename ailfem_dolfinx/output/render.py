"""Draws what `pictures` has collected: `python render.py KIND FORMAT [KIND FORMAT]`.

Arrays come in on standard input and the pictures' bytes go out, both as `.npz`. It runs without
MPI, so it imports nothing of the package.
"""

import io
import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyvista as pv
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import MaxNLocator

Cells = Mapping[str, Any]
_SIDE = 1400
_INK = "#1b2a41"
_TYPES = {2: pv.CellType.TRIANGLE, 3: pv.CellType.TETRA}


def draw_line(cells: Cells, kind: str) -> Figure:
    """In one dimension: the solution, or the cells' lengths, over x."""
    corners = cells["corners"][..., 0]
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="x", ylabel="u" if kind == "solution" else "cell length")
    if kind == "mesh":
        order = np.argsort(corners.min(axis=1))
        lengths = np.ptp(corners, axis=1)[order].repeat(2)
        axes.semilogy(np.sort(corners[order]).ravel(), lengths, color=_INK, lw=1)
    else:
        x = (corners @ cells["places"].T).ravel()
        order = np.argsort(x)
        values = cells["values"].reshape(len(x), -1)[order]
        axes.plot(x[order], values)
        if values.shape[1] > 1:
            axes.legend([f"u[{i}]" for i in range(values.shape[1])])
    axes.grid(alpha=0.3)
    return figure


def draw_mesh(cells: Cells) -> Any:
    """The edges, in three dimensions those on the surface."""
    surface = _surface(cells)
    plotter = _plotter(surface, 1, 0)
    plotter.enable_anti_aliasing("ssaa")
    flat = cells["corners"].shape[2] == 2
    plotter.add_mesh(
        surface,
        color="white",
        lighting=not flat,
        ambient=0.62,
        diffuse=0.4,
        show_edges=True,
        edge_color=_INK,
        line_width=float(np.clip(250 / np.sqrt(surface.n_cells), 1, 3)),
    )
    _aim(plotter, surface, flat, 0)
    return plotter.screenshot(return_img=True)


def draw_solution(cells: Cells) -> Any:
    """A panel for each component. A solid that hides its extremes is cut through its peak."""
    surface, values = _surface(cells), cells["values"]
    count, flat = values.shape[2], cells["corners"].shape[2] == 2
    numbers = np.arange(values.shape[0] * values.shape[1]).reshape(values.shape[:2])
    body = _grid(_scaled(cells, cells["places"] @ cells["corners"]), numbers[:, cells["pieces"]])
    outline = surface.extract_feature_edges(40, non_manifold_edges=False, manifold_edges=False)
    margin = 260
    plotter = _plotter(surface, count, margin)
    for i in range(count):
        plotter.subplot(0, i)
        name = "u" if count == 1 else f"u[{i}]"
        body[name] = values[..., i].ravel()
        bar = {
            "title": f"{name}\n", "vertical": True, "fmt": " %.4g", "color": "black",
            "position_x": 0.88, "position_y": 0.15, "height": 0.7, "width": 0.07,
            "title_font_size": 40, "label_font_size": 32,
        }  # fmt: skip
        shown = body
        if not flat and _hides_extremes(cells, surface, values[..., i]):
            peak = np.abs(values[..., i]).mean(axis=1).argmax()
            shown = body.slice_orthogonal(
                *_scaled(cells, cells["corners"][peak]).mean(axis=0)
            ).combine()
            plotter.add_mesh(surface, color="gray", opacity=0.08)
        limits = np.array([body[name].min(), body[name].max()])
        limits[np.abs(limits) < 1e-12 * np.abs(limits).max()] = 0
        plotter.add_mesh(
            shown.copy(),
            scalars=name,
            clim=limits,
            cmap="viridis",
            lighting=False,
            scalar_bar_args=bar,
        )
        _round_labels(plotter.scalar_bars[bar["title"]], limits)
        if outline.n_cells:
            plotter.add_mesh(outline, color=_INK, line_width=2)
        _aim(plotter, surface, flat, margin)
    return plotter.screenshot(return_img=True)


def _hides_extremes(cells: Cells, surface: Any, values: Any) -> bool:
    at_vertices = np.zeros(cells["vertices"].max() + 1)
    at_vertices[cells["vertices"]] = values[:, cells["places"].argmax(axis=0)]
    return bool(np.ptp(at_vertices[surface["vtkOriginalPointIds"]]) < 0.8 * np.ptp(values))


def _round_labels(bar: Any, limits: Any) -> None:
    ticks = np.asarray(MaxNLocator(6).tick_values(*limits))
    ticks = ticks[(ticks >= limits[0]) & (ticks <= limits[1])]
    if len(ticks) > 1:
        bar.SetCustomLabels(pv.convert_array(ticks))
        bar.SetUseCustomLabels(True)


def _scaled(cells: Cells, points: Any) -> Any:
    """Points in a box of size one, since OpenGL works in single precision."""
    corners = cells["corners"].reshape(-1, points.shape[-1])
    return (points - corners.min(axis=0)) / np.ptp(corners, axis=0).max()


def _grid(points: Any, simplices: Any) -> Any:
    dimension = points.shape[-1]
    points = np.pad(points.reshape(-1, dimension), [(0, 0), (0, 3 - dimension)])
    return pv.UnstructuredGrid({_TYPES[dimension]: simplices.reshape(-1, dimension + 1)}, points)


def _surface(cells: Cells) -> Any:
    points = np.zeros((cells["vertices"].max() + 1, cells["corners"].shape[2]))
    points[cells["vertices"]] = _scaled(cells, cells["corners"])
    # With one orientation for all cells, only true edges count as features.
    vertices, corners = cells["vertices"].copy(), cells["corners"]
    flipped = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    vertices[flipped, :2] = vertices[flipped, 1::-1]
    return _grid(points, vertices).extract_surface(algorithm="dataset_surface")


def _plotter(surface: Any, panels: int, margin: int) -> Any:
    width, height, depth = np.ptp(surface.points, axis=0)
    shape = 1.0 if depth else np.clip(height / width, 0.45, 1)
    size = [panels * (_SIDE + margin), int(_SIDE * shape)]
    plotter = pv.Plotter(off_screen=True, window_size=size, shape=(1, panels), border=False)
    plotter.set_background("white")
    return plotter


def _aim(plotter: Any, surface: Any, flat: bool, margin: int) -> None:
    """Fill the panel, but for a margin on the right."""
    plotter.enable_parallel_projection()
    if flat:
        plotter.view_xy()
    else:
        plotter.view_vector((1, 0.7, 0.6))
    camera = plotter.camera
    right = np.cross(camera.direction, camera.up)
    right /= np.linalg.norm(right)
    up = np.cross(right, camera.direction)
    across, upwards = ((surface.points - camera.focal_point) @ axis for axis in (right, up))
    pixel = 1.06 * max(np.ptp(across) / _SIDE, np.ptp(upwards) / plotter.window_size[1])
    shift = right * ((across.min() + across.max() + margin * pixel) / 2)
    shift += up * (upwards.min() + upwards.max()) / 2
    camera.position, camera.focal_point = camera.position + shift, camera.focal_point + shift
    camera.parallel_scale = pixel * plotter.window_size[1] / 2


def _encoded(cells: Cells, kind: str, file_format: str) -> Any:
    file = io.BytesIO()
    if cells["corners"].shape[2] == 1:
        draw_line(cells, kind).savefig(file, format=file_format, dpi=200)
    else:
        imsave(file, (draw_mesh if kind == "mesh" else draw_solution)(cells), format=file_format)
    return np.frombuffer(file.getvalue(), np.uint8)


if __name__ == "__main__":
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the libraries print must not mix with the pictures
    collected = dict(np.load(io.BytesIO(sys.stdin.buffer.read())))
    wanted = zip(sys.argv[1::2], sys.argv[2::2], strict=True)
    with answer:
        np.savez(answer, **{kind: _encoded(collected, kind, ending) for kind, ending in wanted})
