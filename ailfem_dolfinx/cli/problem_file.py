"""The problem file: TOML tables whose keys are the keywords of the Python interface."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..adapt.settings import POSITIVE_NUMBERS
from ..base.errors import ProblemError, unknown_name
from ..base.parallel import Comm, on_root
from ..io.cad.mesh_geometry import mesh_geometry
from ..mesh.domain import Domain
from ..problem.problem import Goal, Problem
from .domain_table import Mesher, read_domain
from .file_keys import TABLES, check_table
from .keywords import read_keywords, with_keys_of
from .quantity_table import quantities_on, read_quantities
from .report_table import Request, read_request
from .tables import read_table
from .time_table import read_time
from .toml_file import read_toml
from .values import Values

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Task:
    """What a problem file asks for: a problem, keywords for the run, and what to report."""

    problem: Problem
    options: dict[str, Any]
    report: Request


class ProblemFile:
    """A problem file whose keys and constants are checked. Its mesh is read only on demand.

    Attributes:
        changed_constants: The values of the constants that `with_constants` has set.
    """

    def __init__(self, comm: Comm, path: Path) -> None:
        self._comm = comm
        self._folder = path.parent
        self._tables = on_root(comm, lambda: read_tables(path))
        self._functions = {
            name: read_table(comm, name, entry, self._folder)
            for name, entry in self._tables["tables"].items()
        }
        self._values = Values(self._tables["constants"], self._functions)
        self.changed_constants: dict[str, float] = {}

    def with_constants(self, formulas: Mapping[str, str]) -> "ProblemFile":
        """A copy with other formulas for some constants. Those that use them follow."""
        constants = self._tables["constants"]
        for name in formulas:
            if name not in constants:
                error = unknown_name("constant", name, constants)
                raise ProblemError(f"--set changes only what [constants] holds. {error}")
        changed = copy(self)
        changed._values = Values(constants | dict(formulas), self._functions)
        changed.changed_constants = {name: changed._values.constant(name) for name in formulas}
        return changed

    @property
    def evolves(self) -> bool:
        """Whether it has a `[time]` table."""
        return "time" in self._tables["given"]

    def solver_options(self) -> dict[str, Any]:
        """The keywords for `solve` that `[solver]` gives."""
        options = dict(self._tables["solver"])
        for key, value in options.items():
            if key in POSITIVE_NUMBERS:
                options[key] = self._values.number(f"solver.{key}", value)
            elif key == "initial":
                options[key] = self._values.piece("solver.initial", key, value)
        return options

    def domain(self, mesher: Mesher) -> Domain:
        """The file's domain. A geometry is meshed by `mesher`."""
        return read_domain(self._comm, self._tables["domain"], self._values, self._folder, mesher)

    def task(self, mesher: Mesher) -> Task:
        """All that the file asks for. A geometry is meshed by `mesher`, after all else is read."""
        options = self.solver_options()
        if self.evolves:
            options = read_time(self._tables, options, self._values)
        goal = self._keywords("goal")
        keywords = self._keywords("equation") | self._keywords("boundary")
        asked = read_quantities(self._tables["quantities"], self._values)
        request = read_request(self._tables["report"], self._values)
        domain = self.domain(mesher)
        if "goal" in self._tables["given"]:
            options["goal"] = Goal(**with_keys_of(domain, goal))
        if self.evolves:
            options |= with_keys_of(domain, {"initial": options["initial"]})
        if asked:
            options["quantities"] = quantities_on(domain, asked)
        return Task(Problem(domain, **with_keys_of(domain, keywords)), options, request)

    def _keywords(self, table: str) -> dict[str, Any]:
        """The keywords for `Problem` or `Goal` that a table gives."""
        return read_keywords(table, self._tables[table], self._values)


def read_task(comm: Comm, path: Path) -> Task:
    """Read a problem file and its mesh."""
    return ProblemFile(comm, path).task(mesh_geometry)


def read_tables(path: Path) -> dict[str, Any]:
    """All tables, with their keys checked, and under `given` the names of those in the file."""
    tables = read_toml(path)
    version = tables.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise ProblemError(f"'{path}' has format_version {version!r}. Upgrade ailfem-dolfinx.")
    for name, table in tables.items():
        check_table(name, table)
    if twice := set(tables.get("equation", ())) & set(tables.get("boundary", ())):
        raise ProblemError(f"{min(twice)} is in both [equation] and [boundary]. Keep one.")
    return {name: {} for name in TABLES} | tables | {"given": list(tables)}
