"""Values that stand for voids in rasters that do not say so."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import BoolArray, FloatArray

LOWEST_METRES, HIGHEST_METRES = -11_100.0, 9_000.0
HUGE = 1e20
# GDAL takes values within about 5e-7 of nodata, relatively, for nodata.
NODATA_CLEARANCE = 1e-6

_LOW_MARKERS = (-9999.0, -10000.0, -32767.0, -32768.0, -99999.0, -999999.0, -9999999.0, -(2.0**31))
_HIGH_MARKERS = (9999.0, 32767.0, 65535.0, 99999.0, 999999.0, 1e6, 2.0**31 - 1, 2.0**32 - 1)
# In stored units: how near a marker its neighbours must lie for it to be a real height.
_LEVEL_STEP, _SLOPE_STEP = 3.0, 500.0


class VoidRules(NamedTuple):
    """What marks voids besides what a file declares: a stored value, and collars of zeros."""

    nodata: float | None = None
    zero_collars: Literal["warn", "void", "keep"] = "warn"

    @classmethod
    def of_survey(cls, nodata: float | None) -> "VoidRules":
        """A void in a survey only leaves the model as it was, so a collar is taken for one unasked."""
        return cls(nodata, "void" if nodata is None else "keep")

    @classmethod
    def of_model(cls, nodata: float | None) -> "VoidRules":
        """`--nodata 0` is often meant for the survey, and must not take the model's sea with it."""
        return cls(None, "void") if nodata == 0 else cls(nodata)


def void_markers(dtype: np.dtype[Any], scale_metres: float, offset_metres: float) -> FloatArray:
    """The stored values to suspect. 9999 is among them in metres, but not in feet."""
    largest = np.iinfo(dtype).max if dtype.kind in "iu" else None
    high = [m for m in _HIGH_MARKERS if m == largest or m * scale_metres + offset_metres > HIGHEST_METRES]
    return np.array([*_LOW_MARKERS, *high])


def suspect_cells(values: FloatArray, markers: FloatArray) -> BoolArray:
    suspect = np.abs(values) >= np.abs(markers).min()
    far = values[suspect]
    suspect[suspect] = np.isin(far, markers) | (np.abs(far) >= HUGE)
    return suspect


def undeclared_voids(padded: FloatArray, markers: FloatArray) -> BoolArray:
    """Which cells hold a marker that is no height. `padded` has one more cell on each side than the result.

    An ocean trench passes through -9999 m, so a marker is a height where the ground beside it is level with
    it, or rises on one side and falls on the other. The answer depends on a cell's neighbours alone, and so
    not on the window that is read.
    """
    suspect = suspect_cells(padded, markers)
    ground = np.where(suspect, np.nan, padded)
    voids = suspect[1:-1, 1:-1].copy()
    rows, columns = np.nonzero(voids)
    marker = padded[rows + 1, columns + 1]
    level, above, below = np.zeros((3, rows.size), dtype=bool)
    for down, across in np.ndindex(3, 3):
        step: NDArray[Any] = ground[rows + down, columns + across] - marker
        level |= np.abs(step) <= _LEVEL_STEP
        above |= (step > 0) & (step <= _SLOPE_STEP)
        below |= (step < 0) & (step >= -_SLOPE_STEP)
    voids[rows, columns] = ~(level | (above & below))
    return voids
