"""Getting a whole CRS into a GeoTIFF's keys, where GDAL alone would drop a part or put it in a second file."""

from pathlib import Path

from pyproj import CRS

from demassim.io.crs import compound, horizontal_part, measures_depth, vertical_part, vertical_unit
from demassim.io.gdal import wkt_for_geotiff
from demassim.io.geokeys import set_vertical_code, set_vertical_unit
from demassim.io.units import METRE, Unit
from demassim.io.vertical_systems import (
    ELLIPSOIDAL,
    is_ellipsoidal,
    named_vertical,
    registered_heights,
    vertical_called,
)

_STAND_IN = 3855


class TiffCrs:
    """Create the file with `wkt`, and call `complete` once it is closed. `band_unit` is that of the stored heights."""

    def __init__(self, crs: CRS | None, band_unit: Unit | None = None) -> None:
        self.z_unit = vertical_unit(crs) or METRE
        self._code: int | None = None
        if crs is not None and is_ellipsoidal(crs) and crs.is_projected and vertical_part(crs) is None:
            if band_unit == METRE:
                self.z_unit = METRE  # GDAL would drop the band's label as needless, and leave the CRS's feet
            horizontal = horizontal_part(crs)
            # Dropping the third axis drops the code too, and GDAL sees ellipsoidal heights only beside one.
            if (code := horizontal.to_epsg()) and CRS(code).equals(horizontal, ignore_axis_order=True):
                horizontal = CRS(code)
            if self.z_unit == METRE and horizontal.geodetic_crs is not None:
                self._code = horizontal.geodetic_crs.to_3d().to_epsg()
            # GDAL reads the code of a geographic 3D CRS as ellipsoidal heights, but writes only vertical CRSs.
            vertical = CRS.from_epsg(_STAND_IN) if self._code else ELLIPSOIDAL
            definition = compound(horizontal, vertical, self.z_unit).to_json_dict()
            crs = CRS.from_json_dict(definition | {"name": crs.name})
        elif crs is not None and (vertical_to_write := _replacement_of_vertical(crs)) is not None:
            crs = compound(horizontal_part(crs), vertical_to_write, self.z_unit)
        self.wkt = wkt_for_geotiff(crs)

    def complete(self, path: Path) -> None:
        if self._code is not None:
            set_vertical_code(path, self._code)
        if self.z_unit != METRE:
            set_vertical_unit(path, self.z_unit)


def _replacement_of_vertical(crs: CRS) -> CRS | None:
    """Without a code, GDAL guesses the datum from a name when it reads the file. No key holds a geoid grid."""
    part = vertical_part(crs)
    if part is None or "id" in crs.to_json_dict():
        return None
    named = named_vertical(crs)
    if named and "id" not in part.to_json_dict() and not measures_depth(crs) and (coded := registered_heights(named)):
        return coded
    has_grid = any(each.is_bound and each.is_vertical for each in crs.sub_crs_list)
    return (named or vertical_called("unknown")) if has_grid else None
