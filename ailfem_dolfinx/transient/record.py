"""What a run in time records, as plain data. All ranks have the same."""

import math
from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..base.parallel import Array
from ..problem.quantity import Measurement, Quantity
from ..result.records import as_entries, from_entries

# Each stop reason in words.
EXPLANATIONS = {
    "rtol": "the error meets rtol at every requested time",
    "max_dofs": "the mesh has reached max_dofs",
    "memory": "a finer mesh would not fit into memory; raise the tolerance",
    "accuracy": "shorter steps and finer meshes no longer lower the error enough; raise the "
    "tolerance, or look for a singular source or an unstable solution",
    "time_limit": "the time limit has passed",
    "interrupted": "the run was interrupted",
    "failed": "no step was short enough",
    None: "the run had not ended",
}
# A span counts as at least this share of the values' size, below which rounding decides.
_LEAST_SPAN = 1e-6
_TINY = 1e-100


def span_of(low: Array, high: Array) -> Array:
    """The span of a range, but no less than rounding allows."""
    sizes = np.maximum(np.abs(low), np.abs(high))
    sizes = np.where(np.isfinite(sizes), sizes, 0)
    return np.maximum(high - low, _LEAST_SPAN * sizes + _TINY)


@dataclass(frozen=True)
class Reading:
    """What is known of the solution at one time.

    Attributes:
        errors: By component, the estimate of its largest error.
    """

    time: float
    dofs: int
    errors: list[float]
    quantities: dict[str, Measurement]

    def entries(self) -> dict[str, Any]:
        """The reading as JSON files hold it."""
        return vars(self) | {"quantities": as_entries(self.quantities)}

    @staticmethod
    def of(entries: Mapping[str, Any]) -> "Reading":
        """The inverse of `entries`."""
        return Reading(**{**entries, "quantities": from_entries(entries["quantities"])})


@dataclass(frozen=True, eq=False)
class Series:
    """A quantity at the end of every step, with the estimates of its error."""

    times: Array
    values: Array
    errors: Array


@dataclass(eq=False)
class Record:
    """The history of one pass from time zero.

    Attributes:
        times: Those that were requested.
        names: Those of the quantities.
        low, high: By component, a range that the solution has surely covered.
        readings: One for each requested time that has been reached.
        passes: The number of this pass, from 1.
        seconds: The wall time of all passes.
    """

    times: list[float]
    rtol: float
    names: list[str]
    low: Array
    high: Array
    readings: list[Reading] = field(default_factory=list)
    passes: int = 1
    seconds: float = 0.0
    stop_reason: str | None = None
    _rows: array = field(default_factory=lambda: array("d"))

    @property
    def span(self) -> Array:
        """What `rtol` is relative to, by component."""
        return span_of(self.low, self.high)

    @property
    def columns(self) -> list[str]:
        """The headings of `rows`. None starts with the user's text."""
        count = len(self.low)
        errors = ["error"] if count == 1 else [f"error[{i}]" for i in range(count)]
        measured = [f"{part} of {name}" for name in self.names for part in ("value", "error")]
        return ["time", "dofs", *errors, *measured]

    @property
    def rows(self) -> Array:
        """A row for each step."""
        return np.array(self._rows).reshape(-1, len(self.columns))

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self._rows) // len(self.columns)

    def add_step(self, reading: Reading) -> list[float]:
        """Append a step's row, and return it."""
        measured = [x for found in reading.quantities.values() for x in (found.value, found.error)]
        row = [reading.time, reading.dofs, *reading.errors, *measured]
        self._rows.extend(row)
        return row

    def series(self) -> dict[str, Series]:
        """Each quantity's."""
        columns = dict(zip(self.columns, self.rows.T, strict=True))
        return {
            name: Series(columns["time"], columns[f"value of {name}"], columns[f"error of {name}"])
            for name in self.names
        }

    def relative_errors(self) -> Array:
        """For each reading, the largest error of any component over its span."""
        return np.array([np.max(reading.errors / self.span) for reading in self.readings])

    def excess(self, quantities: Mapping[str, Quantity]) -> float:
        """The largest error over its tolerance. It enters the quantities' own tolerances too."""
        for name, quantity in quantities.items():
            if quantity.tol is not None or quantity.rtol is not None:
                size = max(abs(reading.quantities[name].value) for reading in self.readings)
                tolerance = quantity.tolerance(size, self.span[quantity.component or 0])
                for reading in self.readings:
                    reading.quantities[name] = replace(
                        reading.quantities[name], tolerance=tolerance
                    )
        found = [0.0]
        for reading, error in zip(self.readings, self.relative_errors(), strict=True):
            if reading.time > 0:
                asked = [m for m in reading.quantities.values() if math.isfinite(m.tolerance)]
                found += [error / self.rtol, *(measurement.excess for measurement in asked)]
        return float(np.max(np.nan_to_num(found, nan=np.inf)))

    def seen_excess(self, gaps: Mapping[str, float]) -> float:
        """The part of `excess` that the difference of the two solutions shows."""
        measured = self.readings[-1].quantities
        found = [replace(measured[name], error=gap).excess for name, gap in gaps.items()]
        is_later = [reading.time > 0 for reading in self.readings]
        return float(max([*found, *self.relative_errors()[is_later] / self.rtol]))

    def entries(self) -> dict[str, Any]:
        """All but the rows, as JSON files hold it."""
        plain = {name: value for name, value in vars(self).items() if name != "_rows"}
        ranges = {"low": self.low.tolist(), "high": self.high.tolist()}
        return plain | ranges | {"readings": [reading.entries() for reading in self.readings]}

    @staticmethod
    def of(entries: Mapping[str, Any], rows: Array) -> "Record":
        """The inverse of `entries`, with the rows."""
        changed = {name: np.array(entries[name]) for name in ("low", "high")}
        readings = [Reading.of(reading) for reading in entries["readings"]]
        record = Record(**{**entries, **changed, "readings": readings})
        record._rows.extend(rows.ravel())
        return record

    def summary(self) -> dict[str, Any]:
        """The entries of `summary.json`."""
        return {
            "converged": self.stop_reason == "rtol",
            "stop_reason": self.stop_reason,
            "rtol": self.rtol,
            "span": self.span.tolist(),
            "steps": self.steps,
            "passes": self.passes,
            "seconds": self.seconds,
            "times": [reading.entries() for reading in self.readings],
        }
