"""What the words in a table say: the role and unit in a heading, and the sigma of a GNSS solution."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from demassim.io.reference.units import Unit, unit_named

_NAMES = {
    "x": "x e east easting eastings rechtswert rechts ost ostwert este est",
    "y": "y n north northing northings hochwert hoch nord nordwert norte",
    "lon": "lon long lng longitude longitud",
    "lat": "lat latitude latitud",
    "z": "z h el elev elevation height ht level rl reducedlevel alt altitude orthoheight orthometricheight "
    "orthoht groundlevel groundelevation hohe hoehe hoogte hojd cota cote quota altura altitud elevacion",
    "ellipsoidal": "ellipsoidalheight ellipsoidheight ellipsoidalht ellipsoidht ellheight ellht hae",
    "depth": "depth depths waterdepth sounding soundings tiefe wassertiefe diepte djup profondeur profundidad",
    "sigma": "sigma sd std stdev stddev standarddeviation",
    "status": "status solution solutionstatus solutiontype solutionquality soltype fix fixtype fixstatus fixquality "
    "quality rtk rtkstatus rtkfix gnssstatus gpsstatus gnssquality gpsquality losung losungstyp",
    "time": "time gpstime timestamp datetime",
    "line": "line lineid linename flightline strip stripid pointsourceid sourceid",
    "class": "class classification lasclass",
}
# Not H, since HRMS is horizontal; nor "error", which is as often a signed residual.
_UPWARDS = "z v u up vert vertical el elev elevation height ht alt altitude hohe hoehe"
_SPREADS = _NAMES["sigma"] + " sig sdv sdev rms rmse prec precision acc accuracy uncertainty genauigkeit"
_VERTICAL_SIGMAS = frozenset(
    name for up in _UPWARDS.split() for spread in _SPREADS.split() for name in (up + spread, spread + up)
) | {"sz", "cq1d", "1dcq", "heightquality"}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_ROLES |= dict.fromkeys(_VERTICAL_SIGMAS, "sigma")
_CODES = (
    "(field|feature|feat|point|pt|punkt|string|survey)?(code|kode|codigo|codice)s?|punktart",
    "(raw|full|point|pt)?(d|desc|descr|description|descripcion|beschreibung)|feature",
)
_FILLERS = frozenset(("coord", "coordinate", "coords", "koordinate", "pos", "position", "point", "grid", "utm", "in"))
_ANGLES = frozenset(("deg", "degree", "degrees", "dd", "wgs84"))
_BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]?")
_LONGEST_UNIT_WORDS = 3
# Vertical sigmas in metres, on the cautious side of what receivers achieve in the open.
FIXED, FLOAT, DIFFERENTIAL, SINGLE = 0.03, 0.5, 1.0, 3.0

# The first match counts, since "DGPS fix" and "no fix" are no fixed solutions.
_SPELLINGS = (
    (r"float|flt|flotante|flottant", FLOAT),
    (r"dgps|dgnss|diff|sbas|waas|egnos|^code", DIFFERENTIAL),
    (r"single|autonom|^auto$|standalone|^sp[ps]$|navigat|uncorrected|(no|not|un)fix|^([23]d|gps|gnss)(fix)?$", SINGLE),
    (r"fix|^fij[oa]$|^(narrow|wide|l1)int$", FIXED),
)


@dataclass(frozen=True)
class Heading:
    """`remark` is what stands in brackets, if that names no unit. A sigma `is_vertical` if it says so."""

    role: str | None
    unit: Unit | None
    remark: str
    is_vertical: bool


@lru_cache(maxsize=4096)
def read_heading(text: str) -> Heading:
    remark = " ".join(_BRACKETS.findall(text))
    words = _words(_BRACKETS.sub(" ", text))
    name, unit = _without_unit(words)
    unit = _without_unit(["", *_words(remark)])[1] or unit
    name = [word for word in name if word not in _FILLERS | _ANGLES]
    if name and name[0] in ("time", "gps") and name[-1] in ("s", "sec", "seconds"):
        name.pop()
    role = _ROLES.get("".join(name)) or _ROLES.get("".join(words))
    return Heading(role, unit, "" if unit else remark, "".join(name) in _VERTICAL_SIGMAS)


def unit_in(cell: str) -> Unit | None:
    """The unit that a cell of a row of units names."""
    return _without_unit(["", *_words(cell)])[1]


def same_name(heading: str, name: str) -> bool:
    """Whether a person who types `name` means the heading, with or without its brackets."""
    return bool(_words(name)) and _words(name) in (_words(heading), _words(_BRACKETS.sub(" ", heading)))


def matches(name: str, pattern: str) -> bool:
    """In any case, with * for any text and ? for one character."""
    form = re.escape(" ".join(pattern.split())).replace(r"\*", ".*").replace(r"\?", ".")
    return re.fullmatch(form, " ".join(name.split()), re.IGNORECASE) is not None


def code_column(header: Sequence[str]) -> int | None:
    """The one that is headed as field codes, or else as descriptions."""
    plain = ["".join(_words(heading)) for heading in header]
    return next((index for form in _CODES for index, name in enumerate(plain) if re.fullmatch(form, name)), None)


def _words(text: str) -> list[str]:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+", plain.lower().replace("σ", "sigma"))


def _without_unit(words: list[str]) -> tuple[list[str], Unit | None]:
    """The first word is always part of the name. The longest spelling wins: `us ft` before `ft`."""
    for length in range(_LONGEST_UNIT_WORDS, 0, -1):
        for start in range(1, len(words) - length + 1):
            spelling = "".join(words[start : start + length])
            if spelling.isascii() and (unit := unit_named(spelling)):
                return words[:start] + words[start + length :], unit
    return words, None


@lru_cache(maxsize=256)
def typical_sigma(status: str) -> float:
    """NaN for an unknown word, and for a number: 5 is a float solution in NMEA, but a single one in RTKLIB."""
    plain = re.sub(r"[\W_]", "", status.lower())
    return next((sigma for pattern, sigma in _SPELLINGS if re.search(pattern, plain)), math.nan)
