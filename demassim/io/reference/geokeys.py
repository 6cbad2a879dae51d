"""GeoTIFF keys, by which TIFF files, and LAS files before 1.4, give their CRS: the parts that GDAL drops."""

import io
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from pyproj import CRS
from pyproj.exceptions import CRSError
from rasterio.io import MemoryFile

from demassim.core.errors import InputError
from demassim.io.files.gdal import GDAL_ERRORS, crs_of, open_dataset, wkt_for_geotiff
from demassim.io.files.remote import FetchError
from demassim.io.files.tiff import open_tiff
from demassim.io.reference.crs import (
    compound,
    horizontal_part,
    is_on_earth,
    linear_units,
    measures_depth,
    vertical_part,
    vertical_unit,
)
from demassim.io.reference.units import METRE, Unit
from demassim.io.reference.vertical_systems import (
    ELLIPSOIDAL,
    is_ellipsoidal,
    named_vertical,
    registered_heights,
    vertical_called,
    vertical_named_in,
    vertical_on_datum,
)

DIRECTORY, DOUBLES, TEXT = 34735, 34736, 34737

_MODEL_TYPE, _GEOGRAPHIC_CRS, _PROJECTED_CRS, _PROJECTION, _METHOD = 1024, 2048, 3072, 3074, 3075
_LINEAR_UNIT, _VERTICAL_CRS, _VERTICAL_CITATION, _VERTICAL_DATUM, _VERTICAL_UNIT = 3076, 4096, 4097, 4098, 4099
_EPOCH = 5120
# GeoTIFF 1.0 has its own codes for heights above an ellipsoid, and gives a datum's code for other heights.
_ELLIPSOIDS, _VERTICAL_DATUMS, _GEODETIC_DATUMS = range(5001, 5036), range(5100, 5220), range(6001, 6905)
_USER_DEFINED = 32767
_PROJECTED, _GEOCENTRIC = 1, 3
_STAND_IN = 3855


class GeoKeys:
    def __init__(self, directory: bytes, doubles: bytes = b"", text: bytes = b"") -> None:
        entries = list(struct.iter_unpack("<4H", directory[8 : len(directory) // 8 * 8]))
        self.has_epoch = any(entry[0] == _EPOCH for entry in entries)
        # Writers pad the directory with zeros, and leave keys whose values are missing; GDAL rejects both.
        available = {0: 1 << 17, DOUBLES: len(doubles) // 8, TEXT: len(text) + 1}
        self._entries = sorted(e for e in entries if e[0] and e[2] + e[3] <= available.get(e[1], -1))
        self._codes = {key: value for key, location, _, value in self._entries if location == 0 and value}
        self._doubles, self._text = doubles[: len(doubles) // 8 * 8], text

    @property
    def is_geocentric(self) -> bool:
        return self._codes.get(_MODEL_TYPE) == _GEOCENTRIC

    @property
    def names_a_crs(self) -> bool:
        return bool({_GEOGRAPHIC_CRS, _PROJECTED_CRS, _PROJECTION, _METHOD} & self._codes.keys())

    @property
    def xy_unit(self) -> Unit | None:
        return linear_units().get(self._codes.get(_LINEAR_UNIT, 0))

    @property
    def z_unit(self) -> Unit | None:
        # The usual way to say "NAVD88 in feet" is the code of the metric CRS, with a unit beside it.
        return linear_units().get(self._codes.get(_VERTICAL_UNIT, 0)) or vertical_unit(self.vertical_crs())

    @property
    def ellipsoidal_unit(self) -> Unit | None:
        """That of the geographic 3D CRS by which GeoTIFF 1.1 declares ellipsoidal heights."""
        code = self._codes.get(_VERTICAL_CRS, 0)
        return vertical_unit(CRS.from_epsg(code)) if _is_geographic(code) else None

    def vertical_crs(self) -> CRS | None:
        with suppress(CRSError, KeyError):
            crs = CRS.from_epsg(self._codes[_VERTICAL_CRS])
            return crs if crs.is_vertical and not crs.is_compound else None
        return None

    def heights(self) -> CRS | None:
        """The datum of the heights, however it is given. Unlike `vertical_crs`, it says nothing of their unit."""
        if (registered := self.vertical_crs()) is not None:
            return registered
        code, datum = self._codes.get(_VERTICAL_CRS, 0), self._codes.get(_VERTICAL_DATUM, _USER_DEFINED)
        if code in _VERTICAL_DATUMS:
            datum = code
        elif code in _ELLIPSOIDS or datum in _GEODETIC_DATUMS or _is_geographic(code):
            return ELLIPSOIDAL
        if datum != _USER_DEFINED and (known := vertical_on_datum(datum)):
            return known
        for key, location, length, start in self._entries:
            if (key, location) == (_VERTICAL_CITATION, TEXT):
                return vertical_named_in(self._text[start : start + length].decode(errors="replace"))
        return None

    def horizontal_crs(self) -> CRS | None:
        """The CRS of x and y as GDAL reads it, user-defined projections and overridden units included."""
        if not self.names_a_crs:
            return None
        projected = {_PROJECTED_CRS, _PROJECTION, _METHOD} & self._codes.keys()
        entries = [entry for entry in self._entries if _MODEL_TYPE < entry[0] < _VERTICAL_CRS]
        model_type = _PROJECTED if projected else self._codes.get(_MODEL_TYPE, 2)
        tiff = self._as_tiff([(_MODEL_TYPE, 0, 1, model_type), *entries])
        try:
            with MemoryFile(tiff) as file, open_dataset(file.name) as dataset:
                crs = crs_of(dataset)
        except GDAL_ERRORS:
            return None
        # The geographic base of a projection that is not described would put the points anywhere.
        if crs is None or not is_on_earth(crs) or (model_type == _PROJECTED and not crs.is_projected):
            return None
        return crs

    def _as_tiff(self, entries: list[tuple[int, ...]]) -> bytes:
        """A GeoTIFF of one cell that carries these keys."""
        directory = [short for entry in [(1, 1, 0, len(entries)), *entries] for short in entry]
        tags: list[Any] = [(DIRECTORY, "H", len(directory), directory)]
        if self._doubles:
            tags.append((DOUBLES, "d", len(self._doubles) // 8, np.frombuffer(self._doubles, "<f8").tolist()))
        if self._text:
            tags.append((TEXT, "s", 0, self._text.replace(b"\0", b"|") + b"|"))
        tiff = io.BytesIO()
        tifffile.imwrite(tiff, np.zeros((1, 1), np.uint8), extratags=tags)
        return tiff.getvalue()


def _is_geographic(code: int) -> bool:
    with suppress(CRSError):
        return code not in (0, _USER_DEFINED) and (crs := CRS.from_epsg(code)).is_geographic and not crs.is_compound
    return False


def keys_of_tiff(path: Path) -> GeoKeys:
    """The numeric keys of the first image in a TIFF; none for any other file."""
    try:
        with open_tiff(path) as tiff:
            return GeoKeys(np.array(tiff.pages.first.tags.valueof(DIRECTORY, ()), "<u2").tobytes())
    except FetchError:
        raise
    except InputError:
        return GeoKeys(b"")


def set_vertical_unit(path: Path, unit: Unit) -> None:
    """Correct a TIFF's unit key. GDAL writes metres for any vertical CRS that has no code."""
    code = next((code for code, known in linear_units().items() if known == unit), None)
    if code is not None:
        _set_key(path, _VERTICAL_UNIT, code)


def _set_key(path: Path, key: int, code: int) -> None:
    """In place, so that a COG keeps its layout."""
    with tifffile.TiffFile(path, mode="r+") as tiff:
        if tag := tiff.pages.first.tags.get(DIRECTORY):
            entries = np.array(tag.value).reshape(-1, 4)
            entries[entries[:, 0] == key, 3] = code
            tag.overwrite(entries.ravel().tolist())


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
            _set_key(path, _VERTICAL_CRS, self._code)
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
