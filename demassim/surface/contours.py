"""Contour lines, tile by tile, in positions that are the same from both sides of a tile's edge."""

import math
from typing import Any

import contourpy
import numpy as np
import shapely
from numpy.typing import NDArray

from demassim.core.arrays import FloatArray
from demassim.core.errors import SettingsError
from demassim.core.grid import Window

_MOST_LEVELS = 5000
_CELL_DECIMALS = 6

Lines = NDArray[Any]


def level_numbers(heights: FloatArray, interval: float) -> range:
    """The multiples of `interval` within the range of the heights."""
    low, high = np.fmin.reduce(heights, axis=None), np.fmax.reduce(heights, axis=None)
    if math.isnan(low):
        return range(0)
    if (high - low) / interval > _MOST_LEVELS:
        raise SettingsError(
            f"contours {interval:g} m apart are too many for heights from {low:g} to {high:g} m. Widen the interval."
        )
    return range(math.ceil(low / interval), math.floor(high / interval) + 1)


def trace(heights: FloatArray, window: Window, interval: float) -> dict[int, Lines]:
    """Each level's lines through the centres of a window's cells, as (column, row) of the whole grid."""
    if min(heights.shape) < 2:
        return {}
    columns, rows = window.centres()
    tracer: Any = contourpy.contour_generator(columns, rows, heights, line_type=contourpy.LineType.ChunkCombinedOffset)
    found = {}
    for number in level_numbers(heights, interval):
        (points,), (starts,) = tracer.lines(number * interval)
        if points is not None:
            owners = np.repeat(np.arange(starts.size - 1), np.diff(starts))
            lines = shapely.linestrings(points.round(_CELL_DECIMALS), indices=owners)
            found[number] = lines[shapely.length(lines) > 0]
    return found


def joined(pieces: list[Lines]) -> Lines:
    """One level's lines from several tiles, with those that meet end to start made one."""
    return shapely.get_parts(shapely.line_merge(shapely.multilinestrings(np.concatenate(pieces)), directed=True))
