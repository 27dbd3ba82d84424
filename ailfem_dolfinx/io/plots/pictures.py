"""Pictures of the mesh and the solution, in any dimension. Rank 0 collects the cells and draws."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import matplotlib
from matplotlib.figure import Figure

from ...base.errors import unknown_name
from ...base.parallel import on_root
from ...mesh.geometry import Geometry
from ...mesh.state import State
from .captions import Caption
from .extremes import find_extremes
from .figures import draw_on_root
from .lines import line_mesh, line_solution
from .planes import plane_mesh, plane_solution
from .profile import add_profile, layer_profile
from .sampling import collect_samples
from .solids import solid_figures


def draw(
    geometry: Geometry,
    state: State,
    paths: Mapping[str, str | os.PathLike[str] | None],
    cmap: str,
    captions: Sequence[Caption],
) -> dict[str, Figure | None]:
    """The pictures `mesh` and `solution`, or one of them, each written if it has a path."""
    if isinstance(cmap, str) and cmap not in matplotlib.colormaps:
        raise unknown_name("colour map", cmap, ["viridis", "inferno", "coolwarm", "gray", "turbo"])
    samples = collect_samples(geometry, state)
    comm = geometry.comm
    drawers: dict[str, Callable[[], Figure]]
    if state.grid.dimension == 1:
        drawers = {
            "mesh": partial(line_mesh, samples),
            "solution": partial(line_solution, samples, captions),
        }
    elif state.grid.dimension == 2:
        drawers = {
            "mesh": partial(plane_mesh, samples),
            "solution": partial(plane_solution, samples, cmap, captions),
        }
    else:
        # One child process draws all pictures of a solid. The figures stay on rank 0.
        solids: dict[str, Figure] = {}
        extremes = find_extremes(geometry, state)
        figures = partial(solid_figures, samples, extremes, list(paths), cmap, captions)
        on_root(comm, lambda: solids.update(figures()))
        drawers = {"mesh": lambda: solids["mesh"], "solution": lambda: solids["solution"]}
    if "solution" in paths and (profile := layer_profile(geometry, state)):
        whole = drawers["solution"]
        drawers["solution"] = lambda: add_profile(whole(), profile, captions)
    return {kind: draw_on_root(comm, drawers[kind], path) for kind, path in paths.items()}
