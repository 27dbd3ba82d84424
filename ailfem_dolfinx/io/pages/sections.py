"""What a page shows beside its scene: tables and charts. All their text is plain text."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """Rows of text. Without titles of the `columns`, each row's first entry is its title."""

    rows: Sequence[Sequence[str]]
    columns: Sequence[str] = ()


@dataclass(frozen=True)
class Curve:
    """Points that are joined by lines. A guide is dashed, and its points are not marked."""

    name: str
    x: Sequence[float]
    y: Sequence[float]
    is_guide: bool = False


@dataclass(frozen=True)
class Chart:
    """Curves over a logarithmic axis, or over time. `is_logarithmic` is for the upright axis."""

    x_title: str
    y_title: str
    curves: Sequence[Curve]
    is_logarithmic: bool = True
    is_over_time: bool = False


@dataclass(frozen=True)
class Section:
    """Tables and charts under a heading."""

    heading: str
    items: Sequence[Table | Chart]
