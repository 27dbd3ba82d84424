"""What pictures call the components of the solution."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...base.errors import ProblemError, printable

# The user's `label` or `unit`: one text, a text for each component, or none.
Texts = str | Sequence[str] | None


@dataclass(frozen=True)
class Caption:
    """A component's name and its unit, which may be empty. Both are plain text.

    With `limits`, pictures show that range of values and not the solution's own.
    """

    name: str
    unit: str = ""
    limits: tuple[float, float] | None = None

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def captions_of(label: Texts, unit: Texts, count: int) -> list[Caption]:
    """A caption for each of `count` components. One label for several gets their indices."""
    names = [name or "u" for name in _each("label", label, count)]
    is_shared = count > 1 and (label is None or isinstance(label, str))
    if is_shared:
        names = [f"{name}[{i}]" for i, name in enumerate(names)]
    return [Caption(*pair) for pair in zip(names, _each("unit", unit, count), strict=True)]


def _each(keyword: str, given: Texts, count: int) -> list[str]:
    """A keyword's text for each component."""
    texts = [given or ""] * count if given is None or isinstance(given, str) else given
    is_list = isinstance(texts, list | tuple) and len(texts) == count
    if not is_list or not all(isinstance(text, str) for text in texts):
        each = f", or a list of {count} texts" if count > 1 else ""
        raise ProblemError(f"{keyword} must be text{each}, not {given!r}.")
    return [printable(text) for text in texts]
