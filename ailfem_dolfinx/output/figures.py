"""Matplotlib figures that need no pyplot, and their files."""

import io
import os
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from ..errors import ProblemError
from ..parallel import Comm, shared_errors
from .folder import write_whole

DPI = 200


class Picture(Figure):
    """A figure that a notebook shows, whether or not pyplot has been imported."""

    def __init__(self, width: float = 5.5, height: float = 4.0) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        return _encoded(self, "png", 110)


def made(
    comm: Comm, make: Callable[[], Figure], path: str | os.PathLike[str] | None
) -> Figure | None:
    """Draw on rank 0, and write the figure if there is a path."""
    with shared_errors(comm):
        figure = make() if comm.rank == 0 else None
        if figure is not None and path is not None:
            ending = Path(path).suffix[1:].lower()
            try:
                data = _encoded(figure, ending or "png", DPI)
            except ValueError as error:
                raise ProblemError(f"Cannot write '{path}': {error}.") from None
            write_whole(path if ending else f"{path}.png", data)
    return figure


def _encoded(figure: Figure, ending: str, dpi: int) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=ending, dpi=dpi)
    return file.getvalue()
