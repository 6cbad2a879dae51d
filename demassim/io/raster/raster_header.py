"""What an open raster says about itself, and whether that can be a grid of heights."""

import math
import re
from functools import cache
from pathlib import Path
from typing import Any, Literal, cast

from affine import Affine
from pyproj import CRS
from rasterio.enums import ColorInterp

from demassim.core.errors import InputError
from demassim.core.grid import Grid
from demassim.io.files.gdal import crs_of, open_dataset
from demassim.io.raster.sources import RasterSource
from demassim.io.reference.crs import (
    WGS84,
    compound,
    horizontal_part,
    horizontal_unit,
    linear_units,
    measures_depth,
    usual_z_unit,
    vertical_part,
    vertical_unit,
)
from demassim.io.reference.epochs import EPOCH_TAG, epoch_of
from demassim.io.reference.geokeys import keys_of_tiff
from demassim.io.reference.units import METRE, Unit, unit_named
from demassim.io.reference.vertical_systems import completed, depths_below, vertical_datum_name, vertical_in_wkt

Direction = Literal["up", "down"]

_SPECTRAL_BANDS = ("red", "green", "blue", "nir")
_NO_UNIT = ("", "unknown", "unspecified", "none")
_POSITIVE_TAG = "POSITIVE"
_FARTHEST_ORIGIN = 1e8  # m
_KNOWN_SYSTEMS: dict[str, CRS | None] = {}


def read_grid(path: Path, dataset: Any) -> Grid:
    if dataset.count == 0:
        raise InputError(f"{path}: it holds several data sets or none. Extract the grid with gdal_translate.")
    transform = read_transform(dataset)
    if dataset.transform.is_identity:
        if dataset.gcps[0] or dataset.rpcs:
            raise InputError(f"{path}: it is placed by control points, not as a grid. Rectify it with gdalwarp.")
        raise InputError(
            f"{path}: it has no georeferencing, so its cells have no place or size. "
            "Export it again with its position, or put its world file beside it."
        )
    if transform.determinant == 0 or not all(map(math.isfinite, transform[:6])):
        raise InputError(f"{path}: its georeferencing gives the cells no size. Export it again.")
    return Grid(transform, dataset.height, dataset.width)


def read_transform(dataset: Any) -> Affine:
    """In the unit of the CRS. GDAL leaves most netCDF axes in their own, such as km."""
    unit, crs = _axis_unit(dataset), _shared_crs(dataset)
    # Metres beside a CRS in feet are only a writer's default.
    if unit is None or unit == METRE or unit.agrees_with(horizontal_unit(crs)) or (crs and crs.is_geographic):
        return cast(Affine, dataset.transform)
    return cast(Affine, Affine.scale(unit.metres / horizontal_unit(crs).metres) @ dataset.transform)


def _axis_unit(dataset: Any) -> Unit | None:
    """That of a netCDF's x axis, unless GDAL has converted it, and dropped its tag."""
    if dataset.driver != "netCDF":
        return None
    tags = dataset.tags()
    for name, _, attribute in (key.partition("#") for key in tags):
        marks = (name.lower(), tags.get(f"{name}#axis", "").lower(), tags.get(f"{name}#standard_name"))
        if attribute == "units" and not {"x", "easting", "projection_x_coordinate"}.isdisjoint(marks):
            return _length_named(tags[f"{name}#units"])
    return None


def _with_false_origin(crs: CRS, dataset: Any) -> CRS:
    """CF gives the false easting and northing in the unit of the axes, and GDAL takes them as metres."""
    if horizontal_unit(crs) != METRE or any(key.endswith(("#crs_wkt", "#spatial_ref")) for key in dataset.tags()):
        return crs
    with open_dataset(dataset.name, PRESERVE_AXIS_UNIT_IN_CRS="YES") as unconverted:
        unit = _axis_unit(unconverted) or horizontal_unit(crs_of(unconverted))
    definition = crs.to_json_dict()
    parameters = definition.get("conversion", {}).get("parameters", [])
    origin = [each for each in parameters if re.search("easting|northing", each["name"], re.I) and each["value"]]
    # Some writers give metres all the same, which no origin could be in km.
    if unit == METRE or not origin or any(abs(each["value"]) * unit.metres >= _FARTHEST_ORIGIN for each in origin):
        return crs
    for each in origin:
        each["value"] *= unit.metres
    return CRS(CRS.from_json_dict(definition).to_wkt())


def _chart_datum(dataset: Any) -> str | None:
    """That of an S-102 file, or of a copy that has kept its tags and its band."""
    if dataset.descriptions[0] != "depth":
        return None
    tags: dict[str, str] = dataset.tags()
    return tags.get("VERTICAL_DATUM_MEANING") or tags.get("VERTICAL_DATUM_NAME")


def read_crs(path: Path, source: RasterSource, dataset: Any, warnings: list[str]) -> CRS | None:
    """The whole CRS. GDAL alone drops the unit key that turns a metric vertical CRS into one in feet."""
    crs = _shared_crs(dataset)
    if crs is None and _has_longitudes(dataset):
        warnings.append(f"{path}: it has longitudes and latitudes but no CRS, so WGS 84 was assumed.")
        return WGS84
    if crs is not None and dataset.driver == "netCDF" and crs.is_projected:
        crs = _with_false_origin(crs, dataset)
    if crs is not None and (datum := _chart_datum(dataset)):
        crs = _completed(crs.srs, depths_below(datum), METRE)
    if crs is not None and not _names_datum(crs.srs):
        crs = _with_datum_passed_over(crs, source, dataset)
    vertical = vertical_part(crs)
    if crs is None or vertical is None or dataset.driver != "GTiff":
        return crs
    with source.stored_file() as file:
        keys = keys_of_tiff(file)
    # Metres beside a vertical CRS in feet are only a writer's default.
    if keys.z_unit in (None, METRE, vertical_unit(crs)) or keys.vertical_crs() != vertical:
        return crs
    return compound(horizontal_part(crs), vertical, keys.z_unit or METRE)


@cache
def _names_datum(wkt: str) -> bool:
    return vertical_datum_name(CRS(wkt)) is not None


def _with_datum_passed_over(crs: CRS, source: RasterSource, dataset: Any) -> CRS:
    """GDAL misses a vertical datum in some GeoTIFF keys, in a .prj file, and in an extension of the WKT."""
    vertical, unit = vertical_in_wkt(crs.srs) if "geoidgrids" in crs.srs else None, None
    files = [file for file in map(Path, getattr(dataset, "files", ())) if file.suffix.lower() in (".prj", ".xml")]
    texts = {file.suffix.lower(): file.read_text("utf-8", "replace") for file in files if file.is_file()}
    if "<SRS" in texts.get(".xml", ""):
        pass  # it overrules the file's own
    elif dataset.driver == "GTiff":
        with source.stored_file() as file:
            keys = keys_of_tiff(file)
        vertical, unit = keys.heights() or vertical, keys.z_unit
        unit = unit or unit_named(dataset.units[0] or "") or keys.ellipsoidal_unit
    elif ".prj" in texts:
        vertical = vertical_in_wkt(texts[".prj"])
        unit = vertical_unit(vertical)
    if vertical is None:
        return crs
    unit = unit or vertical_unit(crs) or unit_named(dataset.units[0] or "") or usual_z_unit(horizontal_unit(crs))
    return _completed(crs.srs, vertical, unit)


@cache
def _completed(wkt: str, vertical: CRS, unit: Unit) -> CRS:
    return completed(CRS(wkt), vertical, unit)


def _shared_crs(dataset: Any) -> CRS | None:
    """Tiles repeat one CRS, and parsing it takes longer than opening them."""
    key = dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else ""
    if key not in _KNOWN_SYSTEMS:
        _KNOWN_SYSTEMS[key] = crs_of(dataset)
    return _KNOWN_SYSTEMS[key]


def _has_longitudes(dataset: Any) -> bool:
    units = {value.lower() for key, value in dataset.tags().items() if key.endswith("#units")}
    west, east = dataset.transform.c, (dataset.transform @ (dataset.width, 0))[0]
    # A projected grid may carry the longitudes of its cells as well.
    return bool(units & {"degrees_east", "degree_east", "degrees_e"}) and max(abs(west), abs(east)) <= 361


def read_tags(dataset: Any, crs: CRS | None) -> dict[str, str]:
    """The tags that stay true of an updated copy, unlike those that say how netCDF packed a variable."""
    tags = dataset.tags()
    if (epoch := epoch_of(dataset)) is not None:
        tags[EPOCH_TAG] = str(epoch)
    # A copy holds heights, but keeps the CRS, which alone would make them depths again.
    if positive_direction(dataset) and measures_depth(crs):
        tags[_POSITIVE_TAG] = "up"
    if dataset.driver != "netCDF":
        return tags
    return {key: value for key, value in tags.items() if "#" not in key or key.startswith("NC_GLOBAL#")}


def uncertainty_band(dataset: Any) -> int | None:
    """The number of the band that gives each height's uncertainty, as in a BAG."""
    names = [(description or "").lower() for description in dataset.descriptions]
    return names.index("uncertainty", 1) + 1 if "uncertainty" in names[1:] else None


def positive_direction(dataset: Any) -> Direction | None:
    """Which way the stored values grow, if the format or an attribute says so. That outranks the CRS."""
    positive = dataset.tags(1).get("positive", dataset.tags().get(_POSITIVE_TAG, "")).lower()
    if positive == "down" or dataset.driver == "S102" or _chart_datum(dataset):
        return "down"
    # A BAG names a depth datum but stores elevations.
    return "up" if positive == "up" or dataset.tags(ns="xml:BAG") else None


def is_called_depth(dataset: Any) -> bool:
    tags = dataset.tags(1)
    names = (dataset.descriptions[0] or "", tags.get("NETCDF_VARNAME", ""), tags.get("standard_name", ""))
    return any("depth" in name.lower() for name in names)


def check_holds_heights(path: Path, dataset: Any, warnings: list[str]) -> None:
    eight_bit = dataset.dtypes[0] in ("uint8", "int8")
    data_bands = [colour for colour in dataset.colorinterp if colour != ColorInterp.alpha]
    coloured = ColorInterp.red in data_bands or (eight_bit and ColorInterp.palette in data_bands)
    if coloured or (eight_bit and len(data_bands) >= 3):
        raise InputError(f"{path}: it is a colour image, not a grid of heights. Use the elevation raster.")
    description = dataset.descriptions[0] or ""
    if description.lower() in _SPECTRAL_BANDS:
        raise InputError(f"{path}: it is the {description} band of an image, not heights. Use the elevation raster.")
    if len(data_bands) > 1 and description.lower() != "elevation" and not _chart_datum(dataset):
        warnings.append(f"{path}: it has {dataset.count} bands, and the first was taken as the heights.")
    if dataset.tags().get("HAS_SUPERGRIDS") == "TRUE":
        warnings.append(f"{path}: it is a BAG of variable resolution, and only its coarse grid was read.")
    if eight_bit and dataset.scales[0] == 1:
        warnings.append(f"{path}: its values are 8-bit, as in a hillshade, but were taken as heights.")


def _length_named(label: str) -> Unit | None:
    if (usual := unit_named(label)) or label.lower() in _NO_UNIT:
        return usual
    name = label.lower().removesuffix("s").replace("meter", "metre").replace("km", "kilometre")
    return next((unit for unit in linear_units().values() if unit.name.lower() == name), None)


def declared_z_unit(path: Path, dataset: Any, crs: CRS | None, warnings: list[str]) -> Unit | None:
    """The unit of heights by the band or by the CRS."""
    label = (dataset.units[0] or "").strip()
    of_band, of_crs = _length_named(label), vertical_unit(crs)
    if of_band is None:
        if of_crs is None and label.lower() not in _NO_UNIT:
            warnings.append(f"{path}: its unit {label!r} is not a known length, and was ignored.")
        return of_crs
    if of_crs is None or of_crs.agrees_with(of_band) or of_band == vertical_unit(crs_of(dataset)):
        return of_crs or of_band
    # A band inherits the unit of the CRS, so one that differs was set on purpose.
    warnings.append(
        f"{path}: its CRS gives the unit of heights as the {of_crs.name}, but its band as the "
        f"{of_band.name}. The band's was used."
    )
    return of_band
