"""The words of heat transfer, electrostatics and mass transport, and the keywords that they mean.

They serve messages only. No synonym is accepted, since many have another sign or unit.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

# A misspelt word counts as a known one from this similarity on; a judgement.
_SIMILARITY = 0.88


@dataclass(frozen=True)
class Meaning:
    """The keyword for an engineer's word.

    Attributes:
        keyword: A keyword of `Problem`.
        what: The start of a sentence that says what belongs there.
        in_python: An example of its value in Python; on a boundary, that for one side.
        in_file: The same for a problem file.
    """

    keyword: str
    what: str
    in_python: str
    in_file: str

    @property
    def is_on_boundary(self) -> bool:
        """Whether the keyword is a boundary condition."""
        return self.keyword in ("dirichlet", "neumann", "robin")

    def for_python(self) -> str:
        """The advice, with an example in Python."""
        value = f'{{"side": {self.in_python}}}' if self.is_on_boundary else self.in_python
        return f"{self.what} belongs in {self.keyword}: write {self.keyword}={value}."

    def for_file(self) -> str:
        """The advice, with an example for a problem file."""
        line = f"{self.keyword} = {self.in_file} under [equation]"
        if self.is_on_boundary:
            line = f"side = {self.in_file} under [boundary.{self.keyword}]"
        return f"{self.what} belongs in {self.keyword}: write {line}."


FILM = Meaning(
    "robin",
    "Transfer to a fluid, with a film coefficient h,",
    "lambda u, x: h * (u - ambient)",
    '"h * (u - ambient)"',
)
INFLOW = Meaning("neumann", "A given flux q into the body, per area,", "q", '"q"')
FIXED = Meaning("dirichlet", "A fixed temperature, voltage or concentration", "350", "350")
_SOURCE = Meaning("source", "What is supplied, per volume,", "Q", '"Q"')
_RADIATION = "emissivity * 5.670374e-8 * (u**3 * abs(u) - ambient**4)"
# Each meaning with its words, in lower case and without separators.
_WORDS = {
    FILM: "convection convective film filmcoefficient h htc heattransfer heattransfercoefficient "
    "convectioncoefficient masstransfer masstransfercoefficient cooling ambient ambienttemperature "
    "tinf tambient mixed",
    INFLOW: "flux heatflux heatflow inflow massflux surfacecharge surfaceload currentdensity",
    _SOURCE: "heat heating heatsource heatgeneration generation power powerdensity load bodyload "
    "volumetricheat chargedensity charge production supply rhs f",
    Meaning(
        "robin", "Radiation, in kelvin,", f"lambda u, x: {_RADIATION}", f'"{_RADIATION}"'
    ): "radiation radiative emissivity",
    FIXED: "temperature fixedtemperature fixed isothermal voltage ground electrode concentration",
    Meaning(
        "neumann", "The zero flux of an insulated side", "0", "0"
    ): "insulated insulation adiabatic symmetry noflux zeroflux impermeable",
    Meaning(
        "diffusion", "A conductivity, permittivity or diffusivity k", "k", '"k"'
    ): "conductivity thermalconductivity heatconductivity electricalconductivity conduction "
    "permittivity dielectric diffusivity diffusioncoefficient permeability k kappa lambda epsilon "
    "material materials",
    Meaning(
        "capacity",
        "For a run in time, the density times the specific heat",
        "rho * cp",
        '"rho * cp"',
    ): "density rho cp specificheat heatcapacity storage",
    Meaning(
        "convection", "A flow within the body, for heat as rho c_p v,", "[1, 0]", "[1, 0]"
    ): "velocity flow advection drift wind",
    Meaning(
        "reaction", "What is consumed or lost, per volume,", "lambda u, x: k * u", '"k * u"'
    ): "rate reactionrate consumption sink heatsink decay absorption kinetics perfusion",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
_STEPS = ("timestep", "dt")
_INITIAL = ("initial", "initialtemperature", "initialcondition", "initialguess")
_OF_REVOLUTION = ("axisymmetric", "axisymmetry", "cylindrical", "spherical")


def advice(word: str, keywords: Iterable[str], in_file: bool = False) -> str | None:
    """What to write instead of an engineer's word; None unless it is nearer than all `keywords`."""
    plain = re.sub(r"[\W_]", "", word).lower()
    ours = [keyword.replace("_", "") for keyword in keywords]
    words = [*ours, *_MEANINGS, *_STEPS, *_INITIAL, *_OF_REVOLUTION]
    nearest = next(iter(get_close_matches(plain, words, n=1, cutoff=_SIMILARITY)), None)
    if nearest is None or nearest in ours:
        return None
    if nearest in _STEPS:
        return "A steady state has no time step, and a run in time chooses its own. Remove it."
    if nearest in _INITIAL:
        homes = ("under [time]", "under [solver]") if in_file else ("to evolve", "to solve")
        return "Give initial {} for a run in time, or {} as a first guess.".format(*homes)
    if nearest in _OF_REVOLUTION:
        return 'For a body of revolution, write coordinates = "cylindrical" or "spherical".'
    meaning = _MEANINGS[nearest]
    return meaning.for_file() if in_file else meaning.for_python()


def term_in_u(keyword: str, in_file: bool = False) -> str | None:
    """Where a term belongs that depends on the unknown, if `keyword` cannot hold one."""

    def example(home: str, formula: str) -> str:
        return f'{home} = "{formula}"' if in_file else f"{home}=lambda u, x: {formula}"

    return {
        "source": "A source in u belongs in reaction, with the opposite sign, since that is a "
        f"loss: {example('reaction', '-Q(u)')}. If Q rises with u, add "
        f"{'monotone = false' if in_file else 'monotone=False'}.",
        "neumann": "A flux that depends on u belongs in robin, with the opposite sign, since that "
        f"is a loss: {example('robin', 'h * (u - ambient)')}.",
        "mass": f"A factor c(u) on u belongs in reaction: {example('reaction', 'c(u) * u')}.",
        "dirichlet": "dirichlet fixes u itself. A relation between u and its flux belongs in "
        f"robin: {example('robin', 'h * (u - ambient)')}.",
        "convection": "convection is a velocity within the body. "
        + (FILM.for_file() if in_file else FILM.for_python()),
    }.get(keyword)
