"""The public names that need DOLFINx."""

from .adaptive.records import Level, Step
from .analysis.certificate import Certificate
from .analysis.solution import Solution
from .api import iterate, solve
from .loading import load
from .model.domain import Domain
from .model.point_source import point_source
from .model.problem import Goal, Problem
from .model.table import table
from .reading.geometry import mesh_geometry
from .reading.read import read_mesh
from .result import Result

__all__ = [
    "Certificate",
    "Domain",
    "Goal",
    "Level",
    "Problem",
    "Result",
    "Solution",
    "Step",
    "iterate",
    "load",
    "mesh_geometry",
    "point_source",
    "read_mesh",
    "solve",
    "table",
]
