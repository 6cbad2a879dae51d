"""The CRS and units of a LAS file, from its WKT and its GeoTIFF keys together."""

import re
from pathlib import Path

from pyproj import CRS
from pyproj.exceptions import CRSError

from demassim.core.errors import InputError
from demassim.core.notices import Notice
from demassim.io.clouds.layout import Records
from demassim.io.point_files import Declared
from demassim.io.reference import geokeys
from demassim.io.reference.crs import horizontal_unit, is_on_earth, measures_depth, usual_z_unit, vertical_unit
from demassim.io.reference.units import Unit, unit_named
from demassim.io.reference.vertical_systems import completed, vertical_datum_name, vertical_in_wkt

_USER, _WKT = "LASF_Projection", 2112


def declared_by(path: Path, records: Records, prefer_wkt: bool, warnings: list[str]) -> Declared:
    """What the preferred record says, with its gaps filled from the other."""
    first, second = _from_keys(path, records), _from_wkt(path, records)
    if prefer_wkt:
        first, second = second, first
    if first.z_unit and second.z_unit and not first.z_unit.agrees_with(second.z_unit):
        warnings.append(
            Notice(
                "two-units",
                "its two CRS records give the unit of heights as the {first} and the {second}. The first applies, "
                "unless {--z-unit} is passed.",
                path,
                first=first.z_unit.name,
                second=second.z_unit.name,
            )
        )
    crs, z_unit = first.crs or second.crs, first.z_unit or second.z_unit
    vertical = first.vertical or second.vertical
    datums = [name for each in (first, second) if (name := vertical_datum_name(each.crs))]
    if len(set(datums)) > 1:
        warnings.append(
            Notice(
                "two-datums",
                "its two CRS records give the vertical datum as {first} and {second}. The first applies, unless "
                "{--crs} is passed.",
                path,
                first=datums[0],
                second=datums[1],
            )
        )
    return Declared(
        crs=_with_datum(crs, vertical, z_unit),
        vertical=vertical,
        depths=True if crs is None and measures_depth(vertical) else None,
        xy_unit=first.xy_unit or second.xy_unit,
        z_unit=z_unit,
        unreadable=first.unreadable or second.unreadable,
    )


def _with_datum(crs: CRS | None, vertical: CRS | None, z_unit: Unit | None) -> CRS | None:
    return crs and completed(crs, vertical, z_unit or usual_z_unit(horizontal_unit(crs)))


def _from_wkt(path: Path, records: Records) -> Declared:
    body = records.get((_USER, _WKT)) or records.get(("liblas", _WKT), b"")
    text = body.split(b"\0")[0].decode("utf-8", errors="replace").strip()
    if not text:
        return Declared()
    vertical = vertical_in_wkt(text)
    try:
        crs = CRS.from_wkt(text)
    except CRSError:
        return Declared(z_unit=_vertical_unit_in(text), unreadable=True, vertical=vertical)
    if crs.is_geocentric:
        raise _geocentric(path)
    z_unit = vertical_unit(crs) or _vertical_unit_in(text)
    return Declared(
        crs=_with_datum(crs, vertical, z_unit) if is_on_earth(crs) else None,
        xy_unit=None if crs.is_vertical and not crs.is_compound else horizontal_unit(crs),
        z_unit=z_unit,
        vertical=vertical,
    )


def _vertical_unit_in(text: str) -> Unit | None:
    """The unit of a vertical CRS that PROJ passes over, because the WKT around it is malformed."""
    match = re.search(r'VERT_?(?:CS|CRS)\s*\[.*?UNIT\s*\[\s*"([^"]*)"', text, re.DOTALL)
    return unit_named(match[1]) if match else None


def _from_keys(path: Path, records: Records) -> Declared:
    numbers = (geokeys.DIRECTORY, geokeys.DOUBLES, geokeys.TEXT)
    keys = geokeys.GeoKeys(*(records.get((_USER, number), b"") for number in numbers))
    if keys.is_geocentric:
        raise _geocentric(path)
    vertical, z_unit = keys.heights(), keys.z_unit
    crs = _with_datum(keys.horizontal_crs(), vertical, z_unit)
    return Declared(crs, keys.xy_unit, z_unit, unreadable=crs is None and keys.names_a_crs, vertical=vertical)


def _geocentric(path: Path) -> InputError:
    return InputError(f"{path}: its coordinates are geocentric, so z is no height. Project it to a map first.")
