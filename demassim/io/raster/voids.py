"""Values that stand for voids in rasters that do not say so: far-off markers, and collars.

A collar is a round value, above all zero, that fills what a survey did not reach. The sea is zero too. But land comes
down to the sea, whereas a collar meets the ground in a wall all round.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window

LOWEST_METRES, HIGHEST_METRES = -11_100.0, 9_000.0
HUGE = 1e20
# GDAL takes values within about 5e-7 of nodata, relatively, for nodata.
NODATA_CLEARANCE = 1e-6

_LOW_MARKERS = (-9999.0, -10000.0, -32767.0, -32768.0, -99999.0, -999999.0, -9999999.0, -(2.0**31))
_HIGH_MARKERS = (9999.0, 32767.0, 65535.0, 99999.0, 999999.0, 1e6, 2.0**31 - 1, 2.0**32 - 1)
# In stored units: how near a marker its neighbours must lie for it to be a real height.
_LEVEL_STEP, _SLOPE_STEP = 3.0, 500.0
FILLERS = (0.0, -99.0, -999.0, -1000.0)
ZEROS_KEPT = (
    "its exact zeros meet the ground in a wall, as voids do, but were read as heights. If they are voids, "
    "pass --nodata 0 where the command has it, or declare it, as with rio edit-info --nodata 0."
)

Reader = Callable[[Window], FloatArray]

_READ_WHOLE = 1 << 22  # cells
_PROBES, _LOOKS, _LOOK = 9, 24, 32  # in a larger grid: probes a side, places on the rim, and cells around each
_RAMP = 2  # cells: resampling blurs a wall this far
_LEAST_RIM = 8  # cells
_LOW = 0.1  # the share of a wall that may be lower than its stated height
_STEEPER = 10.0  # times the ground's own steps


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


def wall_around(filler: float, read: Reader, grid: Window) -> float:
    """The height of the wall between the cells of `filler` and the ground, in stored units; 0 if there is none.

    It depends on the file alone, and not on the part that is wanted.
    """
    small = grid.height * grid.width <= _READ_WHOLE
    windows = [grid] if small else islice(_places_on_the_rim(filler, read, grid), _LOOKS)
    rims = [rim for window in windows for rim in _rims(read(window), filler)]
    walls, steps = np.concatenate([np.empty((2, 0)), *rims], axis=1)
    if walls.size < _LEAST_RIM:
        return 0.0
    wall = float(np.quantile(walls, _LOW))
    return wall if wall > _STEEPER * np.median(steps) else 0.0


def _rims(values: FloatArray, filler: float) -> Iterator[FloatArray]:
    """From each side: how far the ground just inside the rim is from `filler`, and the step that it takes there."""
    for turned in (values, values[::-1], values.T, values.T[::-1]):
        filled, count = turned == filler, max(len(turned) - _RAMP - 2, 0)
        rows, columns = np.nonzero(filled[:count] & ~filled[1 : count + 1])
        ground, further = turned[rows + _RAMP + 1, columns], turned[rows + _RAMP + 2, columns]
        usable = np.isfinite(turned[rows + 1, columns] + ground + further) & (ground != filler) & (further != filler)
        yield np.abs([ground - filler, further - ground])[:, usable]


def _places_on_the_rim(filler: float, read: Reader, grid: Window) -> Iterator[Window]:
    """Found by halving the way between a probe in the filler and a neighbour that is not."""

    def is_filled(cell: FloatArray) -> bool:
        return bool(read(Window(int(cell[0]), int(cell[1]), 1, 1)).item() == filler)

    axes = (np.linspace(0, size - 1, _PROBES) for size in grid.shape)
    probes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    filled = np.apply_along_axis(is_filled, -1, probes)
    for cells, kinds in ((probes, filled), (probes.swapaxes(0, 1), filled.T)):
        for row, column in np.argwhere(kinds[1:] != kinds[:-1]):
            near, far = cells[row, column], cells[row + 1, column]
            while np.abs(far - near).max() > _LOOK / 2:
                middle = (near + far) / 2
                near, far = (middle, far) if is_filled(middle) == kinds[row, column] else (near, middle)
            yield Window(int(near[0]), int(near[1]), 1, 1).grown(_LOOK)


def round_samples(samples: NDArray[Any], step: float, nodata: float | None) -> NDArray[Any]:
    """The nearest multiples of `step`, which for integers is first taken down to a whole number."""
    step = step if samples.dtype.kind == "f" else np.floor(step * (1 + 1e-9))
    if samples.dtype.kind != "f" and step <= 1:
        return samples
    markers = void_markers(samples.dtype, np.inf, 0.0)
    limits = np.finfo(samples.dtype) if samples.dtype.kind == "f" else np.iinfo(samples.dtype)
    with np.errstate(all="ignore"):
        values = samples.astype(np.float64)
        # Dividing by a whole number gives the float nearest to each decimal, which multiplying by 0.01 does not.
        whole = np.rint(np.divide(1, step))
        parts = whole if abs(whole * step - 1) < 1e-12 else 0
        rounded = (np.rint(values * parts) / parts if parts else np.rint(values / step) * step) + 0.0
        movable = (rounded >= limits.min) & (rounded <= limits.max) & (np.abs(values) < 2**52)
        for numbers in (values, rounded):
            movable &= ~suspect_cells(numbers, markers)
            if nodata is not None and np.isfinite(nodata):
                movable &= np.abs(numbers - nodata) > abs(nodata) * NODATA_CLEARANCE
        result = samples.copy()
        result[movable] = rounded[movable]
    return result
