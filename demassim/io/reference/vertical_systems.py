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
    """Its vertical part. If that has an unknown datum, the one that its name or its geoid grid points to."""
    part = vertical_part(crs)
    if part is None or not (_own_datum_name(part) or "unknown").lower().startswith("unknown"):
        return part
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
    codes = sorted(_registered_heights().values(), key=int, reverse=True)
    return {_own_datum_name(crs): crs for crs in map(CRS.from_epsg, codes)}


def vertical_named_in(text: str) -> CRS | None:
    """The CRS that a description begins with, as in "NAVD88 - Geoid12B (Meters)"."""
    words = _words(text)
    names = [name for name in _registered_heights() if words.startswith(name)]
    if names:
        return CRS.from_epsg(_registered_heights()[max(names, key=len)])
    return ELLIPSOIDAL if "ellipsoid" in words and "geoid" not in words else None


@cache
def _registered_heights() -> dict[str, str]:
    entries = query_crs_info("EPSG", PJType.VERTICAL_CRS)
    return {_words(e.name.removesuffix(" height")): e.code for e in entries if e.name.endswith(" height")}


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", text.lower())) + " "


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
