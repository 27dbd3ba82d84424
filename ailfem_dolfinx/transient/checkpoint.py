"""Saves a pass from time to time, and takes it up again on any number of ranks."""

import math
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import ufl.classes as uc

from ..adapt.checkpoint import plain_settings
from ..adapt.signature import differences, object_signature, start_signature
from ..base.errors import ProblemError
from ..base.parallel import Array, Comm, anywhere, warn
from ..base.ufl_internals import subexpressions
from ..forms.equation import Equation
from ..forms.symbols import Number
from ..io.writers import container
from ..io.writers.folder import remedy
from ..mesh.grid import cell_values
from ..problem.quantity import Quantity
from ..result.fields import holder_of
from ..result.loading import read_saved
from ..result.stored import Header
from .course import Control, Course
from .gauges import Gauges
from .instant import Instant
from .march import March
from .record import Record
from .stepper import Moment

# Checkpoints take at most this share of the time, and are at least so many seconds apart.
_SHARE_OF_TIME = 0.05
_LEAST_SECONDS = 1.0
# The data are compared at up to this many times.
_PROBED_TIMES = 6
_ARRAYS = {"floor", "low", "high", "hidden", "ceiling", "noise"}


def write_run(
    path: Path, last: Instant, record: Record, frames: Path, more: Header, arrays: dict[str, Any]
) -> None:
    """Write a run's container: its record and its last state. `frames` has its solutions."""
    comm = holder_of(last).geometry.comm
    header = {"run": record.entries(), "frames": os.path.relpath(frames, path.parent), **more}
    last.write(path, header, arrays | {"rows": record.rows[: None if comm.rank == 0 else 0]})


def stored_record(comm: Comm, header: Header, arrays: dict[str, Array]) -> Record:
    """The record in such a container."""
    return Record.of(header["run"], np.concatenate(comm.allgather(arrays["rows"])))


def stored_degree(comm: Comm, path: Path | None) -> int | None:
    """The degree of the run in a checkpoint, if that can be read."""
    with suppress(container.Damaged, OSError):  # opening it says what is wrong
        header = {} if path is None else container.read_header(comm, path)[0]
        if "control" in header:
            return int(header["problem"]["degree"])
    return None


class Checkpoint:
    """The checkpoint file of one problem in time."""

    def __init__(self, path: Path, frames: Path, course: Course, gauges: Gauges) -> None:
        self._gauges = gauges
        self._quantities = _described(gauges.quantities)
        self._path = path
        self._frames = frames
        self._course = course
        self._comm = course.model.comm
        self._problem = plain_settings(course.model.steady)
        schedule = course.schedule
        pieces = np.linspace(0, len(schedule.ends) - 1, _PROBED_TIMES).round().astype(int)
        self._probed = np.unique(
            0.37 * schedule.starts[pieces] + 0.63 * schedule.ends[pieces]
        ).tolist()
        self._signature: dict[str, Any] | None = None
        self._next = 0.0

    def is_due(self) -> bool:
        """Whether it is time to write."""
        return anywhere(self._comm, time.monotonic() >= self._next)

    def write(self, march: March) -> None:
        """Store the last step. A failure leaves the checkpoint before, and the run goes on."""
        began = time.monotonic()
        last = march.latest()
        if last is None or march.pair is None:
            return
        coarse, fine = march.pair
        self._signature = self._signature or self._signed(self._probed)
        contents = self._course.model.contents
        control = {
            name: np.array(value).tolist() for name, value in asdict(march.scout.control).items()
        }
        header = {
            "problem": self._problem,
            "signature": self._signature,
            "probed times": self._probed,
            "switches": self._switches(fine.time),
            "measured": self._quantities,
            "control": control,
            "origins": np.array(contents.origins).tolist(),
            "tabulated": [table.ends for _, table in contents.tables],
        }
        padding = [(0, 0), (0, fine.values.shape[1] - coarse.values.shape[1]), (0, 0)]
        scouted = [np.pad(a, padding) for a in (coarse.content, coarse.change, coarse.values)]
        in_time = np.concatenate([fine.change, fine.content, *scouted], axis=2)
        try:
            arrays = {"in time": in_time, "flux": None}
            write_run(self._path, last, march.record, self._frames, header, arrays)
        except OSError as error:
            warn(
                self._comm,
                f"The checkpoint '{self._path}' was not updated: {error.strerror}. {remedy(error)}",
            )
        now = time.monotonic()
        self._next = now + max(_LEAST_SECONDS, (now - began) / _SHARE_OF_TIME)

    def restore(self, wanted: Record) -> tuple[Record, Control, tuple[Moment, Moment], Instant]:
        """The stored pass, with the times and the tolerance of a new record."""
        _, header, arrays = read_saved(self._comm, self._path)
        if "control" not in header:
            raise ProblemError(
                f"'{self._path}' is no checkpoint of a run in time. Choose another path."
            )
        record = stored_record(self._comm, header, arrays)
        now = header["moment"]
        self._require_same(header, record, wanted, now)
        tightening = min(wanted.rtol / record.rtol, 1)
        record = replace(record, times=wanted.times, rtol=wanted.rtol, stop_reason=None)
        stored = header["control"]
        control = Control(
            **(stored | {name: np.array(stored[name]) for name in _ARRAYS & stored.keys()})
        )
        control.rtol *= tightening
        model = self._course.model
        model.contents.origins = np.array(header["origins"])
        for (i, table), ends in zip(model.contents.tables, header["tabulated"], strict=True):
            table.cover(ends[0], ends[1], header["origins"][i])
        last = Instant.read(self._comm, header, arrays, model)
        state = holder_of(last).state
        change, content, *scouted = np.split(np.asarray(holder_of(last).cell_data.in_time), 5, 2)
        count = model.coarse.forms.u.ufl_element().basix_element.dim
        coarse = Moment(now, state.grid, *(values[:, :count] for values in scouted))
        fine = Moment(now, state.grid, content, change, cell_values(state.u))
        return record, control, (coarse, fine), last

    def _require_same(self, header: Header, record: Record, wanted: Record, now: float) -> None:
        changed = [
            name for name, value in self._problem.items() if header["problem"][name] != value
        ]
        changed = changed or differences(header["signature"], self._signed(header["probed times"]))
        switches = self._switches(now)
        if len(switches) != len(header["switches"]) or not np.allclose(
            switches, header["switches"], 1e-9, 1e-12 * now
        ):
            changed.append("the times at which its data switch")
        if [*header["measured"].items()] != [*self._quantities.items()]:
            changed.append("quantities")
        reached = [reading.time for reading in record.readings]
        later = wanted.times[len(reached) :]
        if wanted.times[: len(reached)] != reached or (later or [now * 2])[0] <= now:
            changed.append(f"the requested times up to {now:.6g}, which it has reached")
        if os.path.normpath(self._path.parent / header["frames"]) != os.path.normpath(self._frames):
            changed.append("out")
        if changed:
            raise ProblemError(
                f"The checkpoint '{self._path}' is from another problem: it differs in "
                f"{', '.join(dict.fromkeys(name.partition(' at time ')[0] for name in changed))}. "
                "Restore the problem, or choose another path."
            )

    def _switches(self, until: float) -> list[float]:
        schedule = self._course.schedule
        starts = schedule.starts[schedule.is_fresh][1:]
        return starts[starts < until][:1000].tolist()

    def _signed(self, times: list[float]) -> dict[str, Any]:
        """The signature of the data at some times."""
        model = self._course.model
        start = model.steady.start
        signature = object_signature(model.equation) | {"initial": self._course.start.signature()}
        signature["the numbers in its formulas"] = _numbers(model.equation)
        for index, moment in enumerate(times):
            start.assembler.set_parameter(model.time, moment)
            found = start_signature(model.steady, start.diameter)
            signature |= {f"{name} at time {index}": sums for name, sums in found.items()}
        start.assembler.set_parameter(model.time, 0.0)
        return signature | self._gauges.signature(times)


def _numbers(equation: Equation) -> list[float]:
    """Sums of the numbers in the formulas, which show a change in a pulse that no probe hits."""
    initial = [] if equation.initial is None else [equation.initial]
    nodes = subexpressions(uc.ExprList(equation.all_data, *initial))
    found = [node.value for node in nodes if isinstance(node, Number)]
    values = np.concatenate([[], *map(np.ravel, [*found, *equation.symbols.tables.values()])])
    # A table's handle is its address. Logarithms keep large numbers from hiding small ones.
    logarithms = np.arcsinh(1e30 * values[np.abs(values) < 1e200])
    return [math.fsum(logarithms + np.sin(logarithms) / 2), 1.0]


def _described(quantities: Mapping[str, Quantity]) -> dict[str, str]:
    """What each quantity is of, without its tolerance."""
    found = {}
    for name, quantity in quantities.items():
        where = quantity if quantity.goal is None else quantity.goal
        found[name] = repr(
            [quantity.kind, quantity.point, quantity.component or 0, where.region, where.boundary]
        )
    return found
