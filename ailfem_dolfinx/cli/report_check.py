"""Checks `[report]` on the start mesh, so that a slip in it shows before the solve."""

import warnings
from typing import Any

import numpy as np
from dolfinx import fem

from ..base.errors import AilfemWarning, ProblemError
from ..base.parallel import Array
from ..fem.start_mesh import StartMesh
from ..forms.equation import Equation
from ..measure.flux import Surface
from ..mesh.points import evaluate
from ..problem.problem import Problem
from .domain_table import key_of
from .report_table import Request

_WHERE_IT_LIES = "ailfem info gives its extent and so its unit."


def check_request(request: Request, problem: Problem, certifies: bool, evolves: bool) -> None:
    """Refuse a request that the problem's solution could not answer. Nothing is compiled."""
    given = request.monotonicity
    if certifies and given is not None and (problem.mu is None or given <= 0):
        raise ProblemError("report.monotonicity must be positive, and needs a problem with mu.")
    for key, texts in request.names.items():
        if isinstance(texts, list) and len(texts) != problem.components:
            raise ProblemError(
                f"report.{key} has {len(texts)} entries. Give one text, or a list with one for "
                f"each of the {problem.components} components."
            )
    if not (request.fluxes or request.points or request.lines):
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AilfemWarning)  # the solve gives them
        equation = Equation(problem, None, evolves=evolves)
    start = StartMesh(equation, problem.domain)
    for parts in request.fluxes.values():
        try:
            Surface(equation, start, key_of(parts, problem.domain.facet_names), None)
        except ProblemError as error:
            remedy = " A flux under [quantities] takes a region." * ("region" in str(error))
            raise ProblemError(f"In report.fluxes: {error}{remedy}") from None
    _check_places(request, start)


def _check_places(request: Request, start: StartMesh) -> None:
    """Refuse a point outside the body, and a line that misses it."""
    zero = fem.Function(start.grid.space(1))

    def are_outside(where: str, points: Any) -> Array:
        try:
            return np.isnan(np.array(evaluate(start, start.grid, zero, points, "nan")))
        except ProblemError:
            count = start.grid.dimension
            example = [0.5] * count
            raise ProblemError(
                f"In {where}: The mesh is {count}D, so write each point like {example}."
            ) from None

    for point in request.points:
        if are_outside("report.points", point.coordinates).any():
            raise ProblemError(
                f"In report.points: {point.coordinates} lies outside the mesh. On a curved "
                f"boundary, move it inwards a little; else {_WHERE_IT_LIES}"
            )
    for name, line in request.lines.items():
        if are_outside(f"report.lines.{name}", line.points()).all():
            raise ProblemError(f"The line {name!r} lies outside the mesh; {_WHERE_IT_LIES}")
