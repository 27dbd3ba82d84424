"""Refuses data for a region that are given on a boundary, and the other way round."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..base.errors import ProblemError
from ..mesh.domain import Domain, Names
from ..mesh.groups import REST

_LOSS = "A loss through a boundary belongs in robin, as h * (u - ambient)."
# By keyword, the remedy for a key that names the wrong kind of part.
_ON_REGIONS = {
    "source": "A flux into the body through a boundary belongs in neumann, per area.",
    "flux_source": "A flux into the body through a boundary belongs in neumann, per area.",
    "convection": "convection is a velocity within the body. Transfer to a fluid, with a film "
    "coefficient h, belongs in robin, as h * (u - ambient).",
    "reaction": _LOSS,
    "mass": _LOSS,
    "potential": "potential is the integral of a reaction. A fixed voltage belongs in dirichlet.",
    "diffusion": "A thin coat of conductance h on a boundary belongs in robin, as "
    "h * (u - ambient).",
}
_ON_BOUNDARIES = {
    "dirichlet": "To hold a whole region at one value, name its surface.",
    "neumann": "What is supplied within a region belongs in source, per volume.",
    "robin": "Name its surface. A loss within a region belongs in reaction, per volume.",
    "contact": "Name the surface between the two regions.",
    "floating": "Name the conductor's surface.",
}


def require_right_places(domain: Domain, data: Mapping[str, Any]) -> None:
    """Refuse a keyword's dict whose key names only a part of the other kind."""
    regions = ("region", domain.cell_names)
    boundaries = ("boundary", domain.facet_names)
    for remedies, (kind, own), (other_kind, others) in [
        (_ON_REGIONS, regions, boundaries),
        (_ON_BOUNDARIES, boundaries, regions),
    ]:
        for keyword, remedy in remedies.items():
            keys = tuple(data[keyword]) if isinstance(data[keyword], Mapping) else ()
            for name in _names_in(keys, others):
                if name not in own:
                    raise ProblemError(
                        f"{keyword} is given by {kind}, but {name!r} is a {other_kind}. {remedy}"
                    )


def _names_in(key: object, names: Names) -> Iterator[str]:
    """The members of a key that are among `names`. Numbers and `"rest"` may mean either kind."""
    if isinstance(key, tuple | frozenset):
        for member in key:
            yield from _names_in(member, names)
    elif isinstance(key, str) and key in names and key != REST and not key.isdigit():
        yield key
