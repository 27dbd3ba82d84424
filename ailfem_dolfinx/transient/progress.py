"""The progress of a run in time: a bar on a terminal, and plain lines elsewhere."""

import time
from contextlib import ExitStack
from typing import Any

from ..result.progress import is_on_terminal
from .record import EXPLANATIONS, Reading, Record

# Without a terminal a line comes after this many seconds, and at each tenth of the run.
_SECONDS_PER_LINE = 10


class Progress(ExitStack):
    """Shows how far a run has come, if `active`."""

    def __init__(self, active: bool, end: float) -> None:
        super().__init__()
        self._active = active
        self._end = end
        self._bar: Any = None
        self._printed = time.monotonic()
        self._tenths = 0

    def __enter__(self) -> "Progress":
        if self._active and is_on_terminal():
            from rich import progress

            columns = progress.BarColumn(), progress.TextColumn("{task.description}", markup=False)
            self._bar = self.enter_context(progress.Progress(*columns, transient=True))
            self._task = self._bar.add_task("Compiling forms and solving", total=self._end)
        return self

    def say(self, *lines: str) -> None:
        """Print lines, above the bar if there is one."""
        for line in lines:
            if self._bar is not None:
                self._bar.console.print(line, highlight=False, markup=False, soft_wrap=True)
            elif self._active:
                print(line, flush=True)

    def add(self, reading: Reading, record: Record) -> None:
        """Show a step."""
        if not self._active:
            return
        text = f"time {reading.time:<11.5g} step {record.steps:<6,} {reading.dofs:>9,} unknowns"
        tenths = int(10 * reading.time / self._end)
        if self._bar is not None:
            self._bar.update(self._task, completed=reading.time, description=text)
        elif tenths != self._tenths or time.monotonic() > self._printed + _SECONDS_PER_LINE:
            self.say(f"{reading.time / self._end:4.0%}  {text}")
            self._printed = time.monotonic()
        self._tenths = tenths

    def conclude(self, record: Record) -> None:
        """Say why the run has ended, and what its quantities are at its last requested time."""
        self.say(f"Stopped at step {record.steps:,}: {EXPLANATIONS[record.stop_reason]}.")
        for reading in record.readings[-1:]:
            found = reading.quantities.items()
            self.say(*(f"At time {reading.time:.6g}, {name} = {value}" for name, value in found))
