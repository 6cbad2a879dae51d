"""What an open raster says about itself, and whether that can be a grid of heights."""

import math
from pathlib import Path
from typing import Any

from pyproj import CRS
from rasterio.enums import ColorInterp

from demassim.core.errors import InputError
from demassim.core.grid import Grid
from demassim.io.crs import compound, horizontal_part, vertical_part, vertical_unit
from demassim.io.gdal import crs_of
from demassim.io.geokeys import keys_of_tiff
from demassim.io.units import METRE, Unit, unit_named

_SPECTRAL_BANDS = ("red", "green", "blue", "nir")
_NO_UNIT = ("", "unknown", "unspecified", "none")


def read_grid(path: Path, dataset: Any) -> Grid:
    if dataset.count == 0:
        raise InputError(f"{path}: it holds several data sets or none. Extract the grid with gdal_translate.")
    transform = dataset.transform
    if transform.is_identity:
        if dataset.gcps[0] or dataset.rpcs:
            raise InputError(f"{path}: it is placed by control points, not as a grid. Rectify it with gdalwarp.")
        raise InputError(
            f"{path}: it has no georeferencing, so its cells have no place or size. "
            "Export it again with its position, or put its world file beside it."
        )
    if transform.determinant == 0 or not all(map(math.isfinite, transform[:6])):
        raise InputError(f"{path}: its georeferencing gives the cells no size. Export it again.")
    return Grid(transform, dataset.height, dataset.width)


def read_crs(path: Path, dataset: Any) -> CRS | None:
    """The whole CRS. GDAL alone drops the unit key that turns a metric vertical CRS into one in feet."""
    crs = crs_of(dataset)
    vertical = vertical_part(crs)
    if crs is None or vertical is None or dataset.driver != "GTiff":
        return crs
    keys = keys_of_tiff(path)
    # Metres beside a vertical CRS in feet are only a writer's default.
    if keys.z_unit in (None, METRE, vertical_unit(crs)) or keys.vertical_crs() != vertical:
        return crs
    return compound(horizontal_part(crs), vertical, keys.z_unit or METRE)


def check_holds_heights(path: Path, dataset: Any, warnings: list[str]) -> None:
    eight_bit = dataset.dtypes[0] in ("uint8", "int8")
    data_bands = [colour for colour in dataset.colorinterp if colour != ColorInterp.alpha]
    coloured = ColorInterp.red in data_bands or (eight_bit and ColorInterp.palette in data_bands)
    if coloured or (eight_bit and len(data_bands) >= 3):
        raise InputError(f"{path}: it is a colour image, not a grid of heights. Use the elevation raster.")
    description = dataset.descriptions[0] or ""
    if description.lower() in _SPECTRAL_BANDS:
        raise InputError(f"{path}: it is the {description} band of an image, not heights. Use the elevation raster.")
    if len(data_bands) > 1 and description.lower() != "elevation":
        warnings.append(f"{path}: it has {dataset.count} bands, and the first was taken as the heights.")
    if eight_bit and dataset.scales[0] == 1:
        warnings.append(f"{path}: its values are 8-bit, as in a hillshade, but were taken as heights.")


def declared_z_unit(path: Path, dataset: Any, crs: CRS | None, warnings: list[str]) -> Unit | None:
    """The unit of heights by the band or by the CRS."""
    label = (dataset.units[0] or "").strip()
    of_band, of_crs = unit_named(label), vertical_unit(crs)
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
