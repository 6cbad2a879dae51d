"""What the status of a GNSS solution says about a height, where no sigma is stated."""

import math
import re
from functools import lru_cache

# Vertical sigmas in metres, on the cautious side of what receivers achieve in the open.
FIXED, FLOAT, DIFFERENTIAL, SINGLE = 0.03, 0.5, 1.0, 3.0

# The first match counts, since "DGPS fix" and "no fix" are no fixed solutions.
_SPELLINGS = (
    (r"float|flt|flotante|flottant", FLOAT),
    (r"dgps|dgnss|diff|sbas|waas|egnos|^code", DIFFERENTIAL),
    (r"single|autonom|^auto$|standalone|^sp[ps]$|navigat|uncorrected|(no|not|un)fix|^([23]d|gps|gnss)(fix)?$", SINGLE),
    (r"fix|^fij[oa]$|^(narrow|wide|l1)int$", FIXED),
)


@lru_cache(maxsize=256)
def typical_sigma(status: str) -> float:
    """NaN for an unknown word, and for a number: 5 is a float solution in NMEA, but a single one in RTKLIB."""
    plain = re.sub(r"[\W_]", "", status.lower())
    return next((sigma for pattern, sigma in _SPELLINGS if re.search(pattern, plain)), math.nan)
