"""Units of length, and the ways that files and people spell them."""

import math
import re
from dataclasses import dataclass

from demassim.core.errors import InputError


@dataclass(frozen=True)
class Unit:
    """A unit, and how many metres one of it is."""

    name: str
    metres: float

    @property
    def is_foot(self) -> bool:
        return math.isclose(self.metres, 0.3048, rel_tol=1e-4)

    def agrees_with(self, other: "Unit") -> bool:
        """True for equal units, and for two kinds of foot, which files rarely tell apart."""
        return math.isclose(self.metres, other.metres, rel_tol=1e-4)


METRE = Unit("metre", 1.0)
FOOT = Unit("foot", 0.3048)
US_FOOT = Unit("US survey foot", 1200 / 3937)
DECIMETRE = Unit("decimetre", 0.1)
CENTIMETRE = Unit("centimetre", 0.01)
MILLIMETRE = Unit("millimetre", 0.001)

_SPELLINGS = {
    METRE: ("m", "metre"),
    FOOT: ("ft", "ift", "intlft", "ftintl", "internationalft", "ftinternational"),
    US_FOOT: ("usft", "ftus", "sft", "surveyft", "ussurveyft", "ftussurvey", "ftsurveyus"),
    DECIMETRE: ("dm", "decimetre"),
    CENTIMETRE: ("cm", "centimetre"),
    MILLIMETRE: ("mm", "millimetre"),
}


def unit_named(name: str) -> Unit | None:
    """The unit that `name` spells, or None."""
    letters = re.sub(r"[^a-z0-9/]", "", name.lower())
    letters = re.sub(r"foot|feet", "ft", re.sub(r"met(er|re)s?", "metre", letters))
    return next((unit for unit, spellings in _SPELLINGS.items() if letters in spellings), None)


def unit_of_size(name: str, metres: float) -> Unit:
    """The unit that a CRS gives by name and size, under its usual name if it has one."""
    named = unit_named(name)
    # Some writers name the foot but leave its size at 1.
    if named is not None and metres == 1:
        return named
    usual = (unit for unit in _SPELLINGS if math.isclose(unit.metres, metres, rel_tol=1e-7))
    return next(usual, Unit(name, metres))


def parse_z_unit(text: str) -> Unit:
    """The unit of heights that a person asked for."""
    unit = unit_named(text)
    if unit is None:
        raise InputError(f"{text!r} is not a unit of height. Use m, cm, mm, ft or us-ft.")
    return unit
