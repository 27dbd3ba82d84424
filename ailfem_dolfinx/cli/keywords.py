"""Turns a table of a problem file into keywords for `Problem` or `Goal`."""

from collections.abc import Mapping
from typing import Any

from ..base.errors import ProblemError
from ..forms.sites import CONDITIONS
from ..mesh.domain import Domain
from .domain_table import key_of
from .file_keys import AS_WRITTEN, GOAL_PLACES, LISTS_OF_NUMBERS
from .values import Values


def read_keywords(title: str, table: Mapping[str, Any], values: Values) -> dict[str, Any]:
    """The keywords that a table gives, as far as that needs no mesh."""
    keywords = {}
    for key, value in table.items():
        where = f"{title}.{key}"
        if key in AS_WRITTEN or key in GOAL_PLACES:
            keywords[key] = value
        elif key in LISTS_OF_NUMBERS:
            keywords[key] = values.numbers(where, value)
        else:
            keywords[key] = values.coefficient(where, key, value)
    return keywords


def with_keys_of(domain: Domain, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords, with each list of parts, such as `"top, left"`, turned into a tuple."""
    result = dict(keywords)
    for keyword, value in keywords.items():
        is_on_facets = keyword in CONDITIONS or keyword == "boundary"
        names = domain.facet_names if is_on_facets else domain.cell_names
        if keyword in GOAL_PLACES:
            result[keyword] = key_of(value, names)
        elif isinstance(value, dict):
            result[keyword] = {key_of(key, names): entry for key, entry in value.items()}
            if len(result[keyword]) < len(value):
                raise ProblemError(f"{keyword} lists the same parts twice. Give them one value.")
    return result


def require_parts(where: str, given: Any) -> None:
    """Refuse anything but a part's name or number, or an array of these."""
    if isinstance(given, list) and given:
        for member in given:
            require_parts(where, member)
    elif type(given) not in (str, int):
        raise ProblemError(f'{where} needs names or numbers of parts, such as "top" or [3, 7].')
