"""The solution at one time, in memory and in a file."""

from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ..base.errors import ProblemError
from ..base.parallel import Array, Comm
from ..fem.discretisation import Discretisation
from ..io.plots.captions import Texts
from ..io.writers.vtk import write_frame
from ..measure.flux import Surface, boundary_flux
from ..mesh.grid import cell_values, from_cell_values
from ..mesh.state import State
from ..result.fields import Fields, prepare_for_user
from ..result.gradients import flux_values
from ..result.keeping import StateHolder
from ..result.packing import CellData
from ..result.plotting import FilePath, field_plots
from ..result.solution import Solution
from ..result.stored import Header, stored_geometry, stored_state, write_state
from .model import Model
from .record import Reading
from .stepper import Moment, Stepper

_STEADY_ONLY = (
    "This is a solution of a run in time, which has no guaranteed bound and no error bars "
    "afterwards. Give the quantities to evolve, which records them with their errors."
)


class Instant(Solution):
    """A `Solution` of a run in time.

    Attributes:
        time: Its time.
        dofs: The number of its unknowns.
        estimator: The estimate of the largest error of `u`, in its units; for a system, a list.
        quantities: By name, each quantity at this time.
    """

    def __init__(
        self, holder: StateHolder, reading: Reading, moment: float, model: Model | None
    ) -> None:
        """`moment` is the time of the data. At a switch it is just before the reading's."""
        Fields.__init__(self, holder)
        self._reading = reading
        self._moment = moment
        self._model = model
        self.time = reading.time
        self.dofs = reading.dofs
        self.quantities = reading.quantities
        errors: Any = reading.errors
        self.estimator = errors[0] if len(errors) == 1 else errors
        self.energy = None
        self.others_may_exist = False
        self.stable = None

    @staticmethod
    def of(
        model: Model, moment: Moment, reading: Reading, errors: Array, width: float
    ) -> "Instant":
        """That of a moment, with its errors by cell and the width of the chords of `u_range`."""
        space = moment.grid.space(model.fine.degree, model.fine.forms.shape)
        u = from_cell_values(space, moment.values)
        state = State(moment.grid, (u,), regularisation_width=width)
        cell_data = CellData(squares=errors**2, in_time=moment.change)
        return Instant(
            StateHolder(model.steady.start, state, cell_data), reading, moment.time, model
        )

    @staticmethod
    def read(
        comm: Comm, header: Header, arrays: dict[str, Array], model: Model | None
    ) -> "Instant":
        """That in a container."""
        geometry = stored_geometry(comm, header, arrays) if model is None else model.steady.start
        holder = StateHolder(geometry, *stored_state(comm, header, arrays))
        return prepare_for_user(
            Instant(holder, Reading.of(header["reading"]), header["moment"], model)
        )

    def __repr__(self) -> str:
        return f"Solution(time={self.time:.6g}, dofs={self.dofs})"

    def write(
        self, path: Path, more: Header | None = None, arrays: dict[str, Array | None] | None = None
    ) -> None:
        """Write it into a container, with further entries, and other arrays than its own."""
        data = self._holder.cell_data
        stored = {"squares": data.squares, "in time": data.in_time} | (arrays or {})
        if "flux" not in stored:
            stored["flux"] = self._flux_values()
        kept = {name: values for name, values in stored.items() if values is not None}
        header = {"reading": self._reading.entries(), "moment": self._moment, **(more or {})}
        write_state(path, self._holder.geometry, self._holder.state, kept, header)

    def write_frame(self, folder: Path, index: int, for_paraview: bool) -> None:
        """Write it as one of a series."""
        flux = self._flux_values()
        self.write(frame_path(folder, index), arrays={"flux": flux})
        if for_paraview:
            comm = self._holder.geometry.comm
            write_frame(comm, folder, "solution", index, self._lagrange_cells(flux))

    def flux(self, boundary: str | int, *, region: str | int | None = None) -> Array | float:
        """As `Solution.flux`. The fluxes balance the sources and what the body stores."""
        if self._model is None:
            raise ProblemError(
                "A loaded result has no equation, which fluxes need. Give the flux to evolve as a "
                "quantity."
            )
        setup = self._model.fine.setup
        return boundary_flux(
            self._discrete(), Surface(setup.equation, setup.start, boundary, region)
        )

    def plot_mesh(self, path: FilePath | None = None) -> Any:
        """As `Result.plot_mesh`."""
        return field_plots(self._holder, {"mesh": path})["mesh"]

    def plot_solution(
        self,
        path: FilePath | None = None,
        *,
        cmap: str = "viridis",
        label: Texts = None,
        unit: Texts = None,
    ) -> Any:
        """As `Result.plot_solution`."""
        return field_plots(self._holder, {"solution": path}, cmap, label, unit)["solution"]

    @property
    def _snapshot(self) -> NoReturn:
        raise ProblemError(_STEADY_ONLY)

    def _flux_values(self) -> Any:
        if self._model is None or self._holder.cell_data.flux is not None:
            return self._holder.cell_data.flux
        return flux_values(self._discrete())

    def _discrete(self) -> Discretisation:
        """The stage's problem, with `du/dt` as a known load."""
        assert self._model is not None
        state = self._holder.state
        stepper = Stepper(self._model.fine, state)
        stepper.set_values(cell_values(state.u))
        stepper.set_time(self._moment)
        change = self._holder.cell_data.in_time
        stepper.history[:] = -np.asarray(change)[..., : stepper.history.shape[2]]
        return stepper.discrete


def frame_path(folder: Path, index: int) -> Path:
    """The container of the solution at a requested time."""
    return folder / f"solution{index:06d}.ailfem"
