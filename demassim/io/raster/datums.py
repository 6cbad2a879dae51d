"""Laying other data on a raster: whether the shift between horizontal datums can be trusted, and the vertical one."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyproj
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError
from pyproj.transformer import TransformerGroup

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.core.notices import Notice
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.reference.crs import (
    WGS84,
    horizontal_part,
    horizontal_transformer,
    measures_depth,
    reproject,
    vertical_part,
)
from demassim.io.reference.frames import Frame
from demassim.io.reference.vertical_systems import is_ellipsoidal, vertical_datum_name

# Datums that were realised by satellite, such as NAD83, ETRS89 and CGCS2000, lie about this near to each other.
_MODERN_DATUMS_METRES = 2.0
# A missing shift can put points this far beside the model.
_LARGEST_SHIFT_METRES = 1000.0
_PROBES_A_SIDE = 9
_LARGEST_GEOID_HEIGHT = 120.0
_CHART_DATUM = re.compile(r"\b(tide|water|chart|local)\b", re.IGNORECASE)
_WORLD = (-180.0, -90.0, 180.0, 90.0)
_LEVEL_ADVICE = " Give that datum's height in the model's with --water-level."


_Area = tuple[float, float, float, float]  # west, south, east and north, in degrees


class _Shift(NamedTuple):
    """`metres` is how far off a position may be, if anything tells."""

    is_ballpark: bool
    metres: float | None
    is_abroad: bool = False


def check_horizontal_datum(path: Path, crs: CRS | None, model: Frame, x: FloatArray, y: FloatArray) -> list[str]:
    """Judge the transformation that brought points of the file `path` from `crs` to (x, y) in the model's CRS.

    PROJ chooses a transformation for each point, so it is judged at the outermost points near the model.
    Returns a warning if its stated accuracy is over a cell. Raises `InputError` if it is a ballpark one, which
    leaves out the shift between two datums, unless `model.accept_ballpark` is set: that is then a warning too.
    """
    if crs is None or model.crs is None or horizontal_transformer(crs, model.crs) is None:
        return []
    cell = max(model.cell_size())
    places = reproject(*_outermost(model, np.ravel(x), np.ravel(y)), model.crs, crs)
    return _judge(path, crs, model.crs, places, cell, model.accept_ballpark)


def check_ballpark(
    path: Path, source: CRS | None, target: CRS | None, x: FloatArray, y: FloatArray, accept_ballpark: bool
) -> list[str]:
    """As `check_horizontal_datum`, for points (x, y) in `source` that go to no grid, so that no cell sets a limit."""
    if source is None or target is None or horizontal_transformer(source, target) is None:
        return []
    return _judge(path, source, target, _extremes(x, y), np.inf, accept_ballpark)


def _judge(
    path: Path, source: CRS, target: CRS, places: tuple[FloatArray, FloatArray], cell: float, accept_ballpark: bool
) -> list[str]:
    shifts = [_shift_at(source.srs, target.srs, *place) for place in zip(*places, strict=True) if np.isfinite(place[0])]
    is_ballpark, metres, _ = max(
        shifts, key=lambda each: (each.is_ballpark, each.metres or 0), default=_Shift(False, None)
    )
    pair = f"between the horizontal datums {_datum_name(source)} and {_datum_name(target)}"
    if is_ballpark:
        off = f"about {float(f'{metres:.2g}'):,.0f} m" if metres else "perhaps hundreds of metres"
        if accept_ballpark:
            return [f"{path}: no shift was applied {pair}, so positions are {off} off."]
        raise InputError(
            Notice(
                "no-datum-shift",
                "PROJ knows no shift here {pair}, so positions would be {off} off. Install PROJ's grid for them, or "
                "bring the files to one datum first. To go on without a shift, {pass --accept-ballpark}.",
                path,
                pair=pair,
                off=off,
            )
        )
    if any(each.is_abroad for each in shifts):
        return [f"{path}: the shift {pair} is meant for another area, so its error here is not known. Check the CRS."]
    if metres is not None and metres > round(cell, 2):
        return [f"{path}: the shift {pair} is only good to {metres:.3g} m, more than a cell of {cell:.3g} m."]
    return []


def check_datum_of_grid(other: Raster, model: Frame) -> list[str]:
    """As `check_horizontal_datum`, where two rasters overlap."""
    if horizontal_transformer(other.crs, model.crs) is None:
        return []
    ours, theirs = (each.grid.to_world(*each.grid.probes(_PROBES_A_SIDE)) for each in (model, other))
    shared = other.covers(*other.project(*ours, model.crs))
    x, y = model.project(*theirs, other.crs)
    x, y = np.r_[x.ravel(), ours[0][shared]], np.r_[y.ravel(), ours[1][shared]]
    return check_horizontal_datum(other.path, other.crs, model, x, y)


def _outermost(model: Frame, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Of the points on the model or, if there are none, of those beside it."""
    grid = model.grid
    column, row = grid.to_cells(x, y)
    beyond = np.maximum(
        np.abs(column - grid.width / 2) - grid.width / 2, np.abs(row - grid.height / 2) - grid.height / 2
    )
    near = beyond <= (0 if (beyond <= 0).any() else _LARGEST_SHIFT_METRES / min(model.cell_size()))
    return _extremes(x[near], y[near])


def _extremes(x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    if x.size == 0:
        return x, y
    chosen = np.unique([x.argmin(), x.argmax(), y.argmin(), y.argmax(), x.size // 2])
    return x[chosen], y[chosen]


def _shift_at(source_text: str, target_text: str, x: float, y: float) -> _Shift:
    source, target = _horizontal(source_text), _horizontal(target_text)
    used = horizontal_transformer(source, target)
    if used is None:
        return _Shift(False, None)
    moved = used.transform(x, y)
    # A transformer that has only one operation is that operation.
    with suppress(ProjError):
        used = used.get_last_used_operation()
    if "ballpark" not in used.description.lower():
        # A projection is exact anywhere, so only the steps that have an error are tied to their areas.
        areas = [step.area_of_use.bounds for step in used.operations or () if step.accuracy > 0 and step.area_of_use]
        place = reproject(np.array([x]), np.array([y]), source, WGS84)
        is_abroad = not all(_within(area, *place).all() for area in areas)
        return _Shift(False, used.accuracy if used.accuracy >= 0 else None, is_abroad)
    # PROJ has no direct shift even between NAD83 and NAD83(2011). The way over WGS 84 shows what is left out.
    before, after = _in_wgs84(source, x, y), _in_wgs84(target, *moved)
    if before is None or after is None:
        # A PROJ string names only an ellipsoid, and nothing then says that the datums differ.
        unnamed = any(_datum_name(crs).lower().startswith(("unknown", "not specified")) for crs in (source, target))
        return _Shift(not (unnamed and _same_ellipsoid(source, target)), None)
    geod = WGS84.get_geod()
    assert geod is not None
    missed = geod.inv(*before, *after)[2]
    return _Shift(missed > _MODERN_DATUMS_METRES, max(missed, _MODERN_DATUMS_METRES))


def _in_wgs84(crs: CRS, x: float, y: float) -> tuple[float, float] | None:
    transformer = _to_wgs84(crs.srs)
    place = transformer.transform(x, y) if transformer else None
    return place if place and np.isfinite(place).all() else None


@lru_cache(maxsize=64)
def _to_wgs84(text: str) -> Transformer | None:
    crs = CRS(text)
    with suppress(ProjError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return Transformer.from_crs(crs, WGS84, always_xy=True, allow_ballpark=False)
    # The few datums on this ellipsoid that are not centred on the Earth have a registered shift.
    return Transformer.from_crs(crs, WGS84, always_xy=True) if _same_ellipsoid(crs, WGS84) else None


@lru_cache(maxsize=64)
def _horizontal(text: str) -> CRS:
    return horizontal_part(CRS(text))


def _same_ellipsoid(first: CRS, second: CRS) -> bool:
    a, b = first.get_geod(), second.get_geod()
    return a is not None and b is not None and max(abs(a.a - b.a), abs(a.b - b.b)) < 0.01


def _datum_name(crs: CRS) -> str:
    return (_horizontal(crs.srs).geodetic_crs or crs).name


@dataclass(frozen=True)
class GeoidShift:
    """`sign` is -1 from the ellipsoid to the geoid, and +1 the other way."""

    geoid: Raster
    model: Frame
    sign: int

    @property
    def failure(self) -> str:
        return f"the geoid grid {self.geoid.path} does not cover it. Give --geoid a grid that does."

    def convert(self, x: FloatArray, y: FloatArray, z: FloatArray) -> FloatArray:
        with self.geoid:
            undulation = self.geoid.sample(x, y, self.model.crs)
        if (np.abs(undulation) > _LARGEST_GEOID_HEIGHT).any():
            raise InputError(
                f"{self.geoid.path}: it holds {np.nanmax(np.abs(undulation)):.0f} m, more than any geoid height. "
                "Give --geoid a grid of the geoid's height above the ellipsoid."
            )
        return z + self.sign * undulation


@dataclass(frozen=True)
class ProjShift:
    source: CRS
    target: CRS
    failure = "PROJ's conversion of its vertical datum does not cover all of it. Pass a geoid grid with --geoid."

    def convert(self, x: FloatArray, y: FloatArray, z: FloatArray) -> FloatArray:
        transformer = _exact_transformer(self.source.srs, self.target.srs)
        assert transformer is not None
        # One spare point, since pyproj takes an array of one element for a scalar.
        east, north = reproject(np.r_[x, x[0]], np.r_[y, y[0]], self.target, self.source)
        converted = transformer.transform(east, north, np.r_[z, z[0]] / _upward_metres(self.source))[2][:-1]
        return np.where(np.isfinite(converted) & self._holds_at(x, y), converted * _upward_metres(self.target), np.nan)

    def reaches(self, model: Frame) -> bool:
        """Whether it holds anywhere on the model, which may also be far larger than the area of use."""
        if _exact_transformer(self.source.srs, self.target.srs) is None:
            return False
        if self._holds_at(*map(np.ravel, model.grid.to_world(*model.grid.probes(_PROBES_A_SIDE)))).any():
            return True
        corners = np.array(list(_areas_of_use(self.source.srs, self.target.srs))).reshape(-1, 2)
        return bool(model.covers(*model.project(corners[:, 0], corners[:, 1], WGS84)).any())

    def _holds_at(self, x: FloatArray, y: FloatArray) -> BoolArray:
        """Where no operation is meant to be used, PROJ applies one from elsewhere, and says nothing."""
        longitude, latitude = reproject(x, y, self.target, WGS84)
        held = np.zeros(x.shape, bool)
        for area in _areas_of_use(self.source.srs, self.target.srs):
            held |= _within(area, longitude, latitude)
        return held


DatumShift = GeoidShift | ProjShift


def open_geoid(path: Path) -> Raster:
    """In metres unless it says otherwise, whatever the unit of its coordinates."""
    grid = open_raster(path)
    return grid if grid.z_unit_declared else open_raster(path, z_unit="m")


def datum_shift(path: Path, crs: CRS | None, model: Frame, geoid: Path | None) -> tuple[DatumShift | None, str | None]:
    """How to convert the heights of the survey at `path`, and a warning if they may differ unconverted."""
    ours, theirs = vertical_datum_name(crs), vertical_datum_name(model.crs)
    if geoid is not None:
        if is_ellipsoidal(model.crs) and is_ellipsoidal(crs):
            raise InputError(f"{path}: its heights and the model's are both ellipsoidal. Leave out --geoid.")
        grid, doubt = open_geoid(geoid), None
        if vertical_part(crs) is not None and not is_ellipsoidal(model.crs):
            doubt = f"it declares the datum {ours}, but --geoid took its heights as ellipsoidal."
        return GeoidShift(grid, model, 1 if is_ellipsoidal(model.crs) else -1), doubt
    if crs is None or model.crs is None or ours is None or theirs is None or ours == theirs:
        if is_ellipsoidal(crs) and theirs is None:
            return None, "its heights are ellipsoidal, and the model's were taken to be too. If not, pass --geoid."
        # A model that names no datum is nearly always on a land datum, which lies metres from low water.
        if measures_depth(crs) and theirs is None and ours is not None and _CHART_DATUM.search(ours):
            return None, f"its depths are below {ours}, which was taken as the model's zero.{_LEVEL_ADVICE}"
        return None, None
    if (shift := ProjShift(crs, model.crs)).reaches(model):
        return shift, None
    if is_ellipsoidal(crs) != is_ellipsoidal(model.crs):
        raise InputError(
            Notice(
                "no-datum-grid",
                "its vertical datum is {ours} and the model's is {theirs}, and PROJ has no grid between them here. "
                "Pass a geoid grid with {--geoid}; or, if its header is wrong, the horizontal CRS alone with "
                "{--crs}.",
                path,
                ours=ours,
                theirs=theirs,
            )
        )
    doubt = f"its vertical datum is {ours} and the model's is {theirs}. PROJ has no grid here to convert it."
    return None, doubt + _LEVEL_ADVICE * measures_depth(crs)


def _upward_metres(crs: CRS) -> float:
    axis = next(axis for axis in crs.axis_info if axis.direction in ("up", "down"))
    return axis.unit_conversion_factor * (1 if axis.direction == "up" else -1)


def _within(area: _Area, longitude: FloatArray, latitude: FloatArray) -> BoolArray:
    """An area may cross the antimeridian."""
    west, south, east, north = area
    return ((longitude - west) % 360 <= ((east - west) % 360 or 360)) & (latitude >= south) & (latitude <= north)


@lru_cache(maxsize=16)
def _areas_of_use(source: str, target: str) -> frozenset[_Area]:
    """Of the operations that PROJ can carry out. One by a grid of the user's names none, and holds where that does."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        operations = TransformerGroup(CRS(source), CRS(target), allow_ballpark=False).transformers
    return frozenset(each.area_of_use.bounds if each.area_of_use else _WORLD for each in operations)


@lru_cache(maxsize=16)
def _exact_transformer(source: str, target: str) -> Transformer | None:
    pyproj.network.set_network_enabled(False)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # A ballpark transformation would pass the heights through unchanged, and say nothing.
            return Transformer.from_crs(CRS(source), CRS(target), always_xy=True, allow_ballpark=False)
    except ProjError:
        return None
