"""Bringing a survey's heights onto the model's vertical datum, by a geoid grid or by PROJ."""

import re
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyproj
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.crs import measures_depth, reproject, vertical_part
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.vertical_systems import is_ellipsoidal, vertical_datum_name

_LARGEST_GEOID_HEIGHT = 120.0
_CHART_DATUM = re.compile(r"\b(tide|water|chart|local)\b", re.IGNORECASE)
_LEVEL_ADVICE = " Give that datum's height in the model's with --water-level."


@dataclass(frozen=True)
class GeoidShift:
    """`sign` is -1 from the ellipsoid to the geoid, and +1 the other way."""

    geoid: Raster
    model: Raster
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
    failure = "PROJ's grid for its vertical datum does not cover it. Pass a geoid grid with --geoid."

    def convert(self, x: FloatArray, y: FloatArray, z: FloatArray) -> FloatArray:
        transformer = _exact_transformer(self.source.srs, self.target.srs)
        assert transformer is not None
        # One spare point, since pyproj takes an array of one element for a scalar.
        east, north = reproject(np.r_[x, x[0]], np.r_[y, y[0]], self.target, self.source)
        converted = transformer.transform(east, north, np.r_[z, z[0]] / _upward_metres(self.source))[2][:-1]
        return np.where(np.isfinite(converted), converted * _upward_metres(self.target), np.nan)


DatumShift = GeoidShift | ProjShift


def open_geoid(path: Path) -> Raster:
    """In metres unless it says otherwise, whatever the unit of its coordinates."""
    grid = open_raster(path)
    return grid if grid.z_unit_declared else open_raster(path, z_unit="m")


def datum_shift(path: Path, crs: CRS | None, model: Raster, geoid: Path | None) -> tuple[DatumShift | None, str | None]:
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
    if _exact_transformer(crs.srs, model.crs.srs) is not None:
        return ProjShift(crs, model.crs), None
    if is_ellipsoidal(crs) != is_ellipsoidal(model.crs):
        raise InputError(
            f"{path}: its vertical datum is {ours} and the model's is {theirs}, and PROJ has no grid between them "
            "here. Pass a geoid grid with --geoid; or, if its header is wrong, the horizontal CRS alone with --crs."
        )
    doubt = f"its vertical datum is {ours} and the model's is {theirs}. PROJ has no grid here to convert it."
    return None, doubt + _LEVEL_ADVICE * measures_depth(crs)


def _upward_metres(crs: CRS) -> float:
    axis = next(axis for axis in crs.axis_info if axis.direction in ("up", "down"))
    return axis.unit_conversion_factor * (1 if axis.direction == "up" else -1)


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
