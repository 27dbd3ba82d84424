"""`report.html`: the problem, the numbers, the convergence and the field on one page."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import AilfemError, ProblemError, printable
from ..base.parallel import on_root
from ..forms.equation import Equation
from ..io.pages.page import write_page
from ..io.pages.scene import Body, Extreme, Field, FieldScene
from ..io.pages.sections import Section
from ..io.plots.captions import Caption
from ..io.plots.curves import estimator_chart, quantity_chart
from ..io.plots.extremes import Extremes, find_extremes
from ..io.plots.thinning import ThinMesh, thin_mesh
from ..io.writers.folder import REPORT, is_foreign_report
from ..mesh.geometry import Geometry
from . import report_tables
from .keeping import StateHolder
from .outcome import Outcome


def write_report(
    path: Path,
    holder: StateHolder,
    equation: Equation | None,
    outcome: Outcome,
    extras: Mapping[str, Any],
    captions: Sequence[Caption],
) -> None:
    """Write the page of a result. This takes all ranks.

    Args:
        path: The file. Its name is the page's title; for `report.html`, that of its folder.
        holder: The solution.
        equation: The problem, which a loaded result lacks.
        outcome: The run's history.
        extras: The summary's certificate, and what the command reports.
        captions: What to call each component.
    """
    sections = partial(_sections, equation, outcome, extras, captions)
    write_field_page(path, holder, captions, report_tables.verdict(outcome), sections)


def write_field_page(
    path: Path,
    holder: StateHolder,
    captions: Sequence[Caption],
    verdict: list[str],
    sections: Callable[[], list[Section]],
) -> None:
    """Write a page with a field, some lines above it, and sections beside it."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise ProblemError(f"A report's file ends in .html, but '{path}' does not.")
    geometry = holder.geometry
    extremes = find_extremes(geometry, holder.state)
    mesh = thin_mesh(geometry, holder.state)

    def write() -> None:
        assert mesh is not None
        if is_foreign_report(path):
            raise ProblemError(
                f"'{path}' is not from ailfem, so it stays. Move it to get a report."
            )
        fields = [_field(mesh, extremes, i, caption) for i, caption in enumerate(captions)]
        scene = FieldScene(_bodies(mesh, geometry), fields)
        title = path.resolve().parent.name if path.name == REPORT else path.stem
        write_page(path, printable(title), verdict, scene, sections())

    try:
        on_root(geometry.comm, write)
    except AilfemError:
        raise
    except Exception as error:  # all ranks have it, so `save` can warn and go on to the pictures
        raise AilfemError(f"Writing '{path}' failed ({error!r}).") from error


def _sections(
    equation: Equation | None,
    outcome: Outcome,
    extras: Mapping[str, Any],
    captions: Sequence[Caption],
) -> list[Section]:
    """All that stands beside the field."""
    numbers = [report_tables.summary_table(outcome, extras)]
    charts = [estimator_chart(outcome.levels, outcome.expected_rate)]
    if chart := quantity_chart(outcome.levels):
        units = {caption.unit for caption in captions}
        unit = units.pop() if len(units) == 1 else ""
        numbers.insert(0, report_tables.quantity_table(outcome.last.quantities, unit))
        charts.insert(0, chart)
    sections = [Section("Numbers", numbers)]
    if equation is not None:
        tables = report_tables.problem_tables(equation, extras.get("constants", {}))
        sections.append(Section("Problem", tables))
    levels = Section("Levels", [report_tables.level_table(outcome)])
    return [*sections, Section("Convergence", charts), levels]


def _field(mesh: ThinMesh, extremes: Extremes, component: int, caption: Caption) -> Field:
    """A component's name and its extremes."""
    ends = zip(
        extremes.values[component].tolist(),
        extremes.texts(component),
        extremes.places[component].tolist(),
        strict=True,
    )
    hidden = extremes.hidden(component, mesh.values[mesh.is_outer, component])
    return Field(caption.name, caption.unit, [Extreme(*end) for end in ends], hidden)


def _bodies(mesh: ThinMesh, geometry: Geometry) -> list[Body]:
    """A body for each region, with only its own nodes."""
    bodies = []
    for label in np.unique(mesh.regions):
        cells = mesh.cells[mesh.regions == label]
        used = np.flatnonzero(np.bincount(cells.ravel()))
        name = _region_name(geometry, label)
        bodies.append(Body(name, mesh.points[used], used.searchsorted(cells), mesh.values[used]))
    return bodies


def _region_name(geometry: Geometry, label: int) -> str:
    """The name of the smallest group that has a label, or its tag. A loaded result knows it too."""
    if label <= 0:
        return "the domain" if label < 0 else "the untagged part"
    tag = geometry.facts["tags"][0][label - 1]
    sizes = {
        name: np.size(tags) for name, tags in geometry.facts["names"][0] if tag in np.ravel(tags)
    }
    return printable(min(sizes, key=sizes.__getitem__, default=f"region {tag}"))
