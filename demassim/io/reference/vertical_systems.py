"""Vertical CRSs from what files give in their place: a datum's code, a name, or WKT that PROJ passes over."""

import re
from contextlib import suppress
from functools import cache

from pyproj import CRS
from pyproj.crs import Datum
from pyproj.database import query_crs_info
from pyproj.enums import PJType
from pyproj.exceptions import CRSError

from demassim.io.reference.crs import compound, horizontal_part, is_on_earth, vertical_part, vertical_unit
from demassim.io.reference.units import METRE, Unit

_OF_GRID = "the geoid of "
# A year as it stands, without its century, and with it.
_YEARS = (("^", ""), (r"(?:19|20)(\d\d)\b", r"\1"), (r"(?<!\d)([2-9]\d)\b", r"19\1"))
_VERTICAL_NODE = re.compile(r"\bVERT_?(?:CS|CRS)\s*\[")
_GEOID_GRID = re.compile(r'\+geoidgrids=@?([^\s",]+)|"Geoid \(height correction\) model file","@?([^",]+)')


def vertical_called(name: str) -> CRS:
    """Heights in metres on a datum that has no code."""
    return CRS.from_wkt(f'VERT_CS["{name}",VERT_DATUM["{name}",2005],UNIT["metre",1],AXIS["Up",UP]]')


ELLIPSOIDAL = vertical_called("ellipsoidal height")


def with_heights(horizontal: CRS, vertical: CRS, unit: Unit) -> CRS:
    """As `compound`, but a CRS of three axes for `ELLIPSOIDAL`, which is the form that PROJ can convert."""
    if vertical is not ELLIPSOIDAL:
        return compound(horizontal, vertical, unit)
    definition = horizontal.to_3d().to_json_dict()
    if unit != METRE:
        own = definition.get("source_crs", definition)
        own.pop("id", None)
        axis = own["coordinate_system"]["axis"][2]
        axis["unit"] = {"type": "LinearUnit", "name": unit.name, "conversion_factor": unit.metres}
    return CRS(CRS.from_json_dict(definition).to_wkt())


def is_ellipsoidal(crs: CRS | None) -> bool:
    if crs is None or vertical_unit(crs) is None:
        return False
    part = vertical_part(crs)
    return part is None or "ellipsoid" in f"{part.name} {_own_datum_name(part)}".lower()


def vertical_datum_name(crs: CRS | None) -> str | None:
    """None if `crs` says nothing of the datum of its heights."""
    if crs is not None and is_ellipsoidal(crs):
        return f"the ellipsoid of {crs.geodetic_crs.name if crs.geodetic_crs else crs.name}"
    known = named_vertical(crs) if crs is not None else None
    return _own_datum_name(known) if known else None


def named_vertical(crs: CRS) -> CRS | None:
    """Its vertical part, with the datum as registered. If that is unknown, the one that its name or geoid points to."""
    part = vertical_part(crs)
    if part is None or "id" in part.to_json_dict():
        return part
    if not (datum := _own_datum_name(part) or "unknown").lower().startswith("unknown"):
        known = _spelt(datum)
        return known if known and _own_datum_name(known) != datum else part
    # A GeoTIFF keeps the name of a vertical CRS that has no code, but not the name of its datum.
    if part.name.startswith(_OF_GRID):
        return vertical_called(part.name)
    return vertical_named_in(part.name) or _vertical_on_grid(crs.to_wkt())


def _own_datum_name(vertical: CRS) -> str:
    definition = vertical.to_json_dict()
    definition = definition.get("base_crs", definition)
    datum = definition.get("datum") or definition.get("datum_ensemble") or {}
    return str(datum.get("name", "")).removesuffix(" ensemble")


def vertical_on_datum(code: int) -> CRS | None:
    """A registered CRS of heights on the vertical datum that has this EPSG code."""
    with suppress(CRSError):
        return _heights_by_datum().get(Datum.from_epsg(code).name.removesuffix(" ensemble"))
    return None


def registered_heights(vertical: CRS) -> CRS | None:
    """A registered CRS of heights on the same datum."""
    return _heights_by_datum().get(_own_datum_name(vertical))


@cache
def _heights_by_datum() -> dict[str, CRS]:
    return {_own_datum_name(crs): crs for crs in reversed(_registered("height"))}


def vertical_named_in(text: str) -> CRS | None:
    """The CRS that a description begins with, as in "NAVD 88 - Geoid12B", or the only one with a year in it."""
    words = _words(text)
    found = [_longest_name(words[start:]) for start in range(len(words))]
    if found and found[0]:
        return _spellings()[found[0]]
    if "ellipsoid" in text.lower() and "geoid" not in text.lower():
        return ELLIPSOIDAL
    # Other names, such as Douglas, may be there by chance.
    dated = {_spellings()[name].srs for name in found if name and re.search(r"\D{3}\d\d", name)}
    return CRS(dated.pop()) if len(dated) == 1 else None


def _longest_name(words: list[str]) -> str | None:
    return next((name for end in range(len(words), 0, -1) if (name := "".join(words[:end])) in _spellings()), None)


def _spelt(name: str) -> CRS | None:
    """The CRS whose datum has just this name, but for its geoid model. "NAVD88 + 100" is another datum."""
    return _spellings().get(re.sub(r"(?<=\d)geoid\d*[ab]?$", "", "".join(_words(name))))


@cache
def _spellings() -> dict[str, CRS]:
    """Registered CRSs by their names and their datums', and by the variants of these that mean only one datum."""
    exact: dict[str, CRS] = {}
    variants: dict[str, dict[str, CRS]] = {}
    for crs in _registered("height"):
        datum = _own_datum_name(crs)
        for name in (re.sub(r" height.*", "", crs.name), datum):
            exact.setdefault("".join(_words(name)), crs)
            for form in (name, re.sub(r"\(.*", "", name)):
                for years in _YEARS:
                    variants.setdefault("".join(_words(re.sub(*years, form))), {}).setdefault(datum, crs)
    return {name: own.popitem()[1] for name, own in variants.items() if len(own) == 1} | exact


@cache
def _registered(direction: str) -> list[CRS]:
    """Those of "height" or of "depth", by their codes, but for those that repeat one in feet."""
    entries = query_crs_info("EPSG", PJType.VERTICAL_CRS)
    codes = sorted(int(entry.code) for entry in entries if re.search(rf" {direction}( \(m\))?$", entry.name))
    return [CRS.from_epsg(code) for code in codes]


def depths_below(datum: str) -> CRS:
    """In metres. The name may be spelt as in "lowestAstronomicalTide"."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z\d])", " ", datum).title()
    known = (crs for crs in _registered("depth") if _words(_own_datum_name(crs)) == _words(name))
    return next(known, None) or CRS(f'VERT_CS["{name}",VERT_DATUM["{name}",2005],UNIT["metre",1],AXIS["Down",DOWN]]')


def _words(text: str) -> list[str]:
    return [word for word in re.findall(r"[^\W\d_]+|\d+", text.lower()) if word not in ("of", "height")]


def _vertical_on_grid(wkt: str) -> CRS | None:
    match = _GEOID_GRID.search(wkt)
    if match is None:
        return None
    grid = re.split(r"[/\\]", match[1] or match[2])[-1]
    return vertical_named_in(grid) or vertical_called(_OF_GRID + grid)


def vertical_in_wkt(text: str) -> CRS | None:
    """The vertical CRS anywhere in some WKT: inside or after the horizontal one, or as a grid in an extension."""
    start = _VERTICAL_NODE.search(text)
    if start is None:
        return _vertical_on_grid(text)
    depth = 0
    for token in re.compile(r'"[^"]*"|[][]').finditer(text, start.start()):
        depth += {"[": 1, "]": -1}.get(token[0], 0)
        if depth == 0:
            node = text[start.start() : token.end()]
            # Type 2002 in OGC's WKT, and a geodetic datum in Esri's.
            if re.search(r'VERT_DATUM\s*\[\s*"[^"]*"\s*,\s*2002|SPHEROID', node):
                return ELLIPSOIDAL
            with suppress(CRSError):
                return CRS.from_wkt(node)
            break
    return vertical_named_in(text[start.end() :].lstrip(' "').partition('"')[0])


def completed(crs: CRS, vertical: CRS | None, unit: Unit | None = None) -> CRS:
    """`crs`, with heights on `vertical` if it names no datum for them itself."""
    if vertical is None or not is_on_earth(crs) or vertical_datum_name(crs) is not None:
        return crs
    horizontal = horizontal_part(crs)
    if "+geoidgrids" in horizontal.srs:
        # PROJ would need the grid even to move x and y.
        horizontal = CRS(re.sub(r' ?\+geoidgrids=[^\s"]+', "", horizontal.srs))
    return with_heights(horizontal, vertical, unit or vertical_unit(crs) or vertical_unit(vertical) or METRE)
