"""Reference systems: parsing, their parts and units, and horizontal transformation."""

import math
from functools import cache, lru_cache

import numpy as np
import pyproj
from pyproj import CRS, Transformer
from pyproj.crs import CompoundCRS
from pyproj.database import get_units_map, query_crs_info
from pyproj.enums import PJType
from pyproj.exceptions import CRSError, ProjError

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.notices import Notice
from demassim.io.reference.units import METRE, Unit, unit_of_size

WGS84 = CRS.from_epsg(4326)

_EQUATORIAL_RADIUS = 6378137.0


def parse_crs(text: str) -> CRS:
    """The CRS that a person gave as a code, as WKT or as a PROJ string."""
    try:
        crs = CRS.from_user_input(text)
    except CRSError:
        shown = " ".join(text.split())[:60]
        raise InputError(
            f"{shown!r} is not a known CRS. Give a code such as EPSG:25832 or EPSG:2264+6360, or WKT."
        ) from None
    if not is_on_earth(crs):
        raise InputError(f"{crs.name} is not a projected or geographic CRS. Give the CRS of x and y.")
    return crs


def is_on_earth(crs: CRS | None) -> bool:
    """Whether x and y in `crs` name a place on a map, unlike those of a local or geocentric system."""
    return crs is not None and (crs.is_projected or crs.is_geographic)


def site_grid(unit: Unit) -> CRS | None:
    """What says that x and y are in this unit, and nothing more. For metres, nothing need be said."""
    if unit == METRE:
        return None
    return CRS(f'LOCAL_CS["site grid by the {unit.name}",UNIT["{unit.name}",{unit.metres!r}]]')


def horizontal_part(crs: CRS) -> CRS:
    if crs.is_compound and crs.sub_crs_list:
        return crs.sub_crs_list[0]
    return crs.to_2d() if len(crs.axis_info) > 2 else crs


def vertical_part(crs: CRS | None) -> CRS | None:
    if crs is None:
        return None
    return next((_unbound(part) for part in _unbound(crs).sub_crs_list if part.is_vertical), None)


def _unbound(crs: CRS) -> CRS:
    """Without the TOWGS84 or the geoid grid that older WKT ties to it."""
    return crs.source_crs or crs if crs.is_bound else crs


def rough_metres_per_unit(crs: CRS | None) -> float:
    """Of x and y. A degree counts as one of latitude."""
    return 111_000.0 if crs and crs.is_geographic else horizontal_unit(crs).metres


def horizontal_unit(crs: CRS | None) -> Unit:
    """The unit of x and y. An angle's `metres` is its length along the equator."""
    if crs is None or not crs.axis_info:
        return METRE
    axis = crs.axis_info[0]
    if crs.is_geographic:
        return Unit(axis.unit_name.lower(), axis.unit_conversion_factor * _EQUATORIAL_RADIUS)
    return unit_of_size(axis.unit_name, axis.unit_conversion_factor)


def vertical_unit(crs: CRS | None) -> Unit | None:
    """The unit of the vertical axis, if `crs` has one."""
    for axis in crs.axis_info if crs else ():
        if axis.direction in ("up", "down"):
            return unit_of_size(axis.unit_name, axis.unit_conversion_factor)
    return None


@cache
def linear_units() -> dict[int, Unit]:
    """Units of length by their EPSG codes."""
    units = get_units_map(auth_name="EPSG", category="linear").values()
    return {int(unit.code): unit_of_size(unit.name, unit.conv_factor) for unit in units}


def compound(horizontal: CRS, vertical: CRS, unit: Unit) -> CRS:
    """A CRS whose heights are on the datum of `vertical`, but in `unit`."""
    if vertical_unit(vertical) != unit:
        vertical = _in_unit(vertical, unit)
    return CRS(CompoundCRS(f"{horizontal.name} + {vertical.name}", [horizontal, vertical]).to_wkt())


def _in_unit(vertical: CRS, unit: Unit) -> CRS:
    # A registered CRS is better than a made-up one, whose datum a GeoTIFF would lose.
    for entry in query_crs_info("EPSG", PJType.VERTICAL_CRS):
        if entry.name.startswith(vertical.name.split(" (")[0]):
            registered = CRS.from_epsg(entry.code)
            if registered.datum == vertical.datum and vertical_unit(registered) == unit:
                return registered
    definition = vertical.to_json_dict()
    definition.pop("id", None)
    definition["name"] += f" ({unit.name})"
    axis = definition["coordinate_system"]["axis"][0]
    axis["unit"] = {"type": "LinearUnit", "name": unit.name, "conversion_factor": unit.metres}
    return CRS.from_json_dict(definition)


def usual_z_unit(xy_unit: Unit) -> Unit:
    """The likeliest unit of undeclared heights: data in feet are nearly always in feet throughout."""
    return xy_unit if xy_unit.is_foot else METRE


def measures_depth(crs: CRS | None) -> bool:
    return crs is not None and any(axis.direction == "down" for axis in crs.axis_info)


def horizontal_transformer(source: CRS | None, target: CRS | None) -> Transformer | None:
    """From (east, north) in `source` to the same in `target`. None if they are equivalent or unknown."""
    if source is None or target is None or source is target:
        return None
    # Asking a CRS for more than its text makes pyproj open its database, once in each thread.
    return _transformer(source.srs, target.srs)


@lru_cache(maxsize=64)
def _transformer(source_text: str, target_text: str) -> Transformer | None:
    if source_text == target_text:
        return None
    source, target = CRS(source_text), CRS(target_text)
    if not (is_on_earth(source) and is_on_earth(target)):
        return None
    source, target = horizontal_part(source), horizontal_part(target)
    if source.equals(target, ignore_axis_order=True):
        return None
    # A result must not depend on which grids could be downloaded that day.
    pyproj.network.set_network_enabled(False)
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise InputError(
            Notice(
                "no-transformation",
                "there is no transformation from {source} to {target}. If the first is wrong, pass the right one "
                "with {--crs}.",
                source=source.name,
                target=target.name,
            )
        ) from None


def reproject(x: FloatArray, y: FloatArray, source: CRS | None, target: CRS | None) -> tuple[FloatArray, FloatArray]:
    """Coordinates in `target`. Points that cannot be transformed come out as NaN."""
    transformer = horizontal_transformer(source, target)
    if transformer is None or np.size(x) == 0:
        return x, y
    # pyproj takes an array of one element for a scalar, which NumPy objects to.
    east, north = transformer.transform(*((x.item(), y.item()) if np.size(x) == 1 else (x, y)))
    found = np.reshape(np.isfinite(east) & np.isfinite(north), np.shape(x))
    return np.where(found, east, np.nan), np.where(found, north, np.nan)


def longitudes_near(longitude: FloatArray, centre: float, crs: CRS) -> FloatArray:
    """The same longitudes within half a turn of `centre`, for grids that run past the antimeridian."""
    turn = round(math.tau / crs.axis_info[0].unit_conversion_factor, 6)
    turns = np.round((longitude - centre) / turn)
    # More than one turn away is no longitude at all, and must not be folded onto the grid.
    return longitude - turn * np.where(np.abs(turns) == 1, turns, 0)
