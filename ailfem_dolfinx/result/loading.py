"""A saved result, without its problem."""

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from ..base.errors import ProblemError
from ..base.parallel import Array, Comm, on_root, shared_errors
from ..io.plots.captions import Texts
from ..io.writers import container
from ..mesh.grid import degree_of
from .fields import Fields
from .first_format import read_folder
from .keeping import StateHolder
from .outcome import CHECKPOINT, SAVED_SOLUTION, Outcome
from .plotting import FilePath, convergence_plot, field_captions, field_plots
from .report import write_report
from .stored import Header, require_known_format, stored_geometry, stored_records, stored_state

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SavedResult(Fields):
    """A result from a file. It has all of a `Result` that does not need the equation.

    Attributes:
        summary: What `summary.json` holds, with any fluxes and certificate; empty for a checkpoint.
    """

    def __init__(self, comm: Comm, header: Header, arrays: dict[str, Array]) -> None:
        geometry = stored_geometry(comm, header, arrays)
        state, cell_data = stored_state(comm, header, arrays)
        super().__init__(StateHolder(geometry, state, cell_data))
        self.summary: dict[str, Any] = header.get("summary", {})
        is_monotone = header["problem"].get("monotone", True)
        self.others_may_exist: bool = self.summary.get("others_may_exist", not is_monotone)
        self.stable: bool | None = self.summary.get("stable")
        self.levels, self.steps = stored_records(header)
        stop_reason = self.summary.get("stop_reason", header.get("stop_reason"))
        last = replace(self.levels[-1], stop_reason=stop_reason)
        self.levels[-1] = last
        self._outcome = Outcome(
            levels=self.levels,
            steps=self.steps,
            degree=degree_of(state.u),
            dimension=state.grid.dimension,
            others_may_exist=self.others_may_exist,
            stable=self.stable,
        )
        self.estimator = last.estimator
        self.energy = last.energy
        self.error = last.error
        self.goal = last.goal
        self.quantities = dict(last.quantities)
        self.dofs = last.dofs
        self.cells = last.cells
        self.stop_reason = last.stop_reason
        self.converged = self._outcome.converged

    def __repr__(self) -> str:
        return self._outcome.as_text(type(self).__name__)

    def _repr_html_(self) -> str:
        return self._outcome.as_html()

    def plot_convergence(self, path: FilePath | None = None) -> "Figure | None":
        """Plot the estimator against work, with its expected slope; and any error bars."""
        return convergence_plot(self._holder.geometry.comm, self._outcome, path)

    def plot_mesh(self, path: FilePath | None = None) -> "Figure | None":
        """Draw the mesh; in three dimensions, its surface."""
        return field_plots(self._holder, {"mesh": path})["mesh"]

    def plot_solution(
        self,
        path: FilePath | None = None,
        *,
        cmap: str = "viridis",
        label: Texts = None,
        unit: Texts = None,
    ) -> "Figure | None":
        """Draw the solution, with one of Matplotlib's colour maps.

        `label` and `unit` name the field. For a system each may be a list over the components.
        """
        return field_plots(self._holder, {"solution": path}, cmap, label, unit)["solution"]

    def write_report(self, path: FilePath, *, label: Texts = None, unit: Texts = None) -> None:
        """Write the page that `save` calls `report.html`, but without the problem."""
        captions = field_captions(self._holder, label, unit)
        write_report(Path(path), self._holder, None, self._outcome, self.summary, captions)

    def flux(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse: fluxes, certificates and error bars need the equation."""
        raise ProblemError(
            "A loaded result has no equation, which fluxes, certificates and error bars need. "
            "Look into its summary, or pass it to solve as initial."
        )

    certify = flux
    measure = flux
    estimate_goal_error = flux


def read_saved(comm: Comm, place: Path) -> tuple[Path, Header, dict[str, Array]]:
    """The container at a path or in a folder, with its header and this rank's rows of its arrays.

    Raises:
        ProblemError: If there is no result, or it is damaged.
    """
    file, summary = on_root(comm, lambda: _find_result(place))
    try:
        if file is None:
            header, arrays = _read_vtk_folder(comm, place)
        else:
            header, offset = container.read_header(comm, file)
            require_known_format(file, header)
            arrays = container.read_arrays(comm, file, header, offset)
    except (container.Damaged, OSError) as error:
        raise ProblemError(
            f"'{file or place}' is damaged or unreadable: {error}. Restore it from a copy."
        ) from None
    # A summary with other unknowns is an earlier run's, from which the checkpoint has gone on.
    if "levels" in header and summary.get("dofs") == header["levels"][-1]["dofs"]:
        header = {"summary": summary} | header
    return file or place, header, arrays


def _find_result(place: Path) -> tuple[Path | None, dict[str, Any]]:
    """The container at a path or in a folder, if there is one, and the summary beside it."""
    if place.is_file():
        return place, {}
    candidates = [place / SAVED_SOLUTION, place / CHECKPOINT]
    file = next((candidate for candidate in candidates if candidate.is_file()), None)
    try:
        return file, json.loads((place / "summary.json").read_text())
    except (OSError, ValueError):
        if file is not None:
            return file, {}
    raise ProblemError(
        f"'{place}' holds no saved result. Give the folder that save or --out has written, or a "
        "checkpoint."
    )


def _read_vtk_folder(comm: Comm, folder: Path) -> tuple[Header, dict[str, Array]]:
    """The header and the arrays of a folder without a container. Rank 0 gets all rows."""
    header: Header = {}
    arrays: dict[str, Array] = {}
    with shared_errors(comm):
        try:
            if comm.rank == 0:
                header, arrays = read_folder(folder)
        except Exception as error:  # VTK's reader fails in many ways
            raise container.Damaged(f"its files cannot be read ({error})") from None
    without_rows = {name: values[:0] for name, values in arrays.items()}
    header, without_rows = comm.bcast((header, without_rows))
    require_known_format(folder, header)
    return header, arrays if comm.rank == 0 else without_rows
