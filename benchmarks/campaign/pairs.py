"""Which features combine, and a few cases that between them hold every allowed pair."""

from collections import Counter
from functools import cache
from itertools import combinations

from .features import FEATURES, Draft, of_kind

# The most features in a case. More would be faster, but one feature can hide another's error.
SIZE = 4


def ordered(names):
    return tuple(sorted(set(names), key=list(FEATURES).index))


def pairs_in(names):
    return list(combinations(ordered(names), 2))


# What the manual says does not combine, with words that the refusal has to hold.
REFUSED = {
    ordered([name, other]): words
    for name, others, words in [
        (
            "mean",
            ["dirichlet", "varying", "robin", "mass", "by_component", "sheet"],
            "fixes the constant already",
        ),
        ("mean", ["convection", "u_range", "gradient"], "does not combine"),
        ("wall_flux", ["floating", "by_component"], "does not combine"),
        ("mu", ["system", "by_component", "matrix", "anisotropic"], "mu needs a scalar"),
        ("spherical", ["anisotropic", "varying"], "need a mesh in (r) alone"),
    ]
    for other in others
}
# Two values of one keyword cannot even be stated.
EXCLUSIVE = pairs_in(of_kind(FEATURES, "coordinates"))
ALLOWED = [pair for pair in pairs_in(FEATURES) if pair not in [*REFUSED, *EXCLUSIVE]]


def dimension_of(names):
    """The least in which the features show, and each condition has a side."""
    if "spherical" in names and not set(pairs_in(names)) & set(REFUSED):
        return 1
    sides_in_1d = 1 if of_kind(names, "coordinates") else 2
    if len(of_kind(names, "condition")) > sides_in_1d:
        return 2
    return max(FEATURES[name].dimension for name in names)


def can_state(names):
    """Whether the body has one kind of coordinates, and a side for each condition."""
    coordinates = of_kind(names, "coordinates")
    sides = 2 * dimension_of(names) - bool(coordinates)
    with_values = len({"dirichlet", "varying", "by_component"} & set(names))
    if "floating" in names and with_values > (not coordinates):  # only the left side is apart
        return False
    return len(coordinates) <= 1 and len(of_kind(names, "condition")) <= sides


def shows_each(names):
    """Whether no feature hides another: as a second goal would, or a sphere one that needs 2D."""
    is_flattened = any(FEATURES[name].dimension > dimension_of(names) for name in names)
    return len(of_kind(names, "goal")) <= 1 and not is_flattened


def draw(names, random):
    """The case with these features. If they name no condition, the wall gets one."""
    draft = Draft(names, dimension_of(names), random)
    default = "robin" if "boundary" in names else "dirichlet"
    for name in names if of_kind(names, "condition") else ordered([*names, default]):
        FEATURES[name].add(draft)
    return draft.finished()


def coverage(cases):
    """How often each pair occurs."""
    return Counter(pair for names in cases for pair in pairs_in(names))


@cache
def design():
    """A greedy cover of the allowed pairs. Those that hide each other get a case to themselves."""
    cases = [pair for pair in ALLOWED if not shows_each(pair)]
    missing = set(ALLOWED) - set(cases)
    candidates = {
        names: pairs
        for size in range(2, SIZE + 1)
        for names in combinations(FEATURES, size)
        if (pairs := set(pairs_in(names))) <= missing and can_state(names) and shows_each(names)
    }
    while missing:
        # Among equals, take the features with the most pairs left, so that few stay over.
        left = Counter(name for pair in missing for name in pair)
        merits = {
            names: (len(pairs & missing), -len(names), sum(left[name] for name in names))
            for names, pairs in candidates.items()
        }
        cases.append(max(merits, key=merits.get))
        missing -= candidates[cases[-1]]
    return cases
