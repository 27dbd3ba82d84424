"""The table of levels: live on a terminal, plain lines elsewhere."""

import os
import sys
from contextlib import ExitStack
from typing import Any

from ..problem.quantity import rounded
from .records import Level

# Each stop reason in words.
EXPLANATIONS = {
    "tol": "the estimator meets tol",
    "rtol": "the estimator meets rtol",
    "bound_tol": "the guaranteed bound meets bound_tol",
    "bound_rtol": "the guaranteed bound meets bound_rtol",
    "quantities": "every quantity meets its tolerance",
    "exact": "the solution is exact to rounding",
    "max_dofs": "the mesh has reached max_dofs",
    "time_limit": "another level would not end within the time limit",
    "interrupted": "the run was interrupted",
    "memory": "the next level would not fit into memory; raise the degree or the tolerance",
    "resolution": "the cells with most of the error are too small for floating point to split; "
    "look for a jump in the dirichlet values or a point load, or raise the tolerance",
    "rounding": "rounding errors allow no more accuracy; raise the tolerance, or look for a "
    "singular source, a huge contrast or a constant that is barely held",
    "geometry": "the mesh's distance from the CAD model exceeds a quantity's tolerance",
    "no_error_bar": "a quantity has no error bar",
    "failed": "the iteration failed on the next level",
}
# With monotone=False, what a result's `stable` means.
STABILITY = {
    True: "The solution is stable. Others may exist; initial chooses among them.",
    False: "The solution is not stable. Others may exist; initial chooses among them.",
    None: "The solution may be unstable. Others may exist; initial chooses among them.",
}
# For each field of a level that the table shows, the column's width and format.
_COLUMNS = {
    "index": (5, "d"),
    "degree": (6, "d"),
    "dofs": (10, ",d"),
    "cells": (10, ",d"),
    "steps": (5, "d"),
    "delta": (6, ".3g"),
    "estimator": (9, ".3e"),
    "energy": (17, ".10g"),
    "error": (9, ".3e"),
    "goal": (19, ".12g"),
    "seconds": (7, ".2f"),
}


def is_on_terminal() -> bool:
    """Whether the output goes to a terminal."""
    # Open MPI's mpirun gives each rank a terminal, even when its output goes into a file.
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ


class Progress(ExitStack):
    """Prints a row for each level, if `active`. On a terminal a spinner shows what is going on."""

    def __init__(self, active: bool, shows_degree: bool) -> None:
        super().__init__()
        self._columns = [name for name in _COLUMNS if shows_degree or name != "degree"]
        self._active = active
        self._has_heading = False
        self._status: Any = None

    def __enter__(self) -> "Progress":
        if self._active and is_on_terminal():
            from rich.console import Console

            self._status = self.enter_context(Console().status("Compiling forms and solving"))
        return self

    def introduce(self, lines: list[str]) -> None:
        """Print lines of text above or below the table."""
        for line in lines:
            self._print(line)

    def add(self, level: Level, excess: float | None) -> None:
        """Print the row of a finished level, and before the first row the heading.

        `excess` is the factor between its error and the tolerance, if there is one.
        """
        headings = []
        entries = []
        for name in self._columns:
            value = getattr(level, name)
            if value is not None:
                width, number_format = _COLUMNS[name]
                heading = "level" if name == "index" else name
                headings.append(heading.rjust(width))
                entries.append(f"{value:{width}{number_format}}")
        if excess is not None:
            headings.append("over tol")
            entries.append(f"{excess:8.2g}" if not 10 <= excess < 1e6 else f"{excess:8.0f}")
        if level.quantities:
            headings.append(" furthest quantity")
            name = max(level.quantities, key=lambda name: level.quantities[name].excess)
            found = level.quantities[name]
            entries.append(f" {name} = {rounded(found.value, found.error)}")
        if not self._has_heading:
            self._print(" ".join(headings), "bold")
            self._has_heading = True
        self._print(" ".join(entries))
        if self._status is not None:
            self._status.update(f"Refining and solving level {level.index + 1}")

    def conclude(self, last: Level) -> None:
        """Say why the run has ended, and what its quantities are."""
        self._print(f"Stopped at {last.dofs:,} unknowns: {EXPLANATIONS[str(last.stop_reason)]}.")
        for name, found in last.quantities.items():
            self._print(f"{name} = {found}")

    def _print(self, line: str, style: str | None = None) -> None:
        """Print a line, above the spinner if there is one."""
        if self._status is not None:
            self._status.console.print(
                line, style=style, highlight=False, markup=False, soft_wrap=True
            )
        elif self._active:
            print(line, flush=True)
