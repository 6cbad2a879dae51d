"""Contour lines, and Barrera's horizontal displacement: the area between homologous contours over their mean length.

Contours are made tile by tile, in positions that are the same from both sides of a tile's edge.
"""

import math
from typing import Any

import contourpy
import numpy as np
import shapely
from numpy.typing import NDArray

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_step, kernel
from demassim.core.errors import SettingsError
from demassim.core.grid import Window

_MOST_LEVELS = 5000
_CELL_DECIMALS = 6
# In cells. Shorter lines are specks: rings round a cell or two, and stubs at the edge of the data.
_SHORTEST_RING, _SHORTEST_LINE = 8.0, 2.0

Lines = NDArray[Any]
# Two contours are homologous if neither is more than this many times as long as the other.
_LENGTH_RATIO = 3.0
_PLAIN_METRES = 1e-3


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


def trace(heights: FloatArray, window: Window, whole: Window, interval: float) -> dict[int, Lines]:
    """Each level's lines through the centres of a window's cells, as (column, row) of the `whole` grid."""
    if min(heights.shape) < 2:
        return {}
    columns, rows = window.centres()
    # Only the threaded algorithm lets other tiles be traced meanwhile.
    tracer: Any = contourpy.contour_generator(
        columns, rows, heights, name="threaded", thread_count=1, line_type=contourpy.LineType.ChunkCombinedOffset
    )
    seams = [
        [first + 0.5 if first else np.nan, end - 0.5 if end < size else np.nan]
        for (first, end), size in zip(window.ranges[::-1], whole.shape[::-1], strict=True)
    ]
    found = {}
    for number in level_numbers(heights, interval):
        (points,), (starts,) = tracer.lines(number * interval)
        if points is not None:
            owners = np.repeat(np.arange(starts.size - 1), np.diff(starts))
            points = points.round(_CELL_DECIMALS)
            lines = shapely.linestrings(points, indices=owners)
            ends = points[np.stack([starts[:-1], starts[1:] - 1])]
            goes_on = (ends[..., None] == seams).any(axis=(0, 2, 3))
            found[number] = lines[shapely.length(lines) > np.where(goes_on, 0, _SHORTEST_LINE)]
    return found


def joined(pieces: list[Lines]) -> Lines:
    """One level's lines from several tiles, with those that meet end to start made one, and no tiny rings."""
    lines = np.concatenate(pieces)
    if lines.size:
        lines = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(lines), directed=True))
    return lines[~shapely.is_closed(lines) | (shapely.length(lines) >= _SHORTEST_RING)]


def contour_pairs(first: FloatArray, second: FloatArray, to_ground: FloatArray, interval: float) -> FloatArray:
    """A row for each connected stretch of contours: the area between them in m², and each grid's length in m.

    The grids share their cells, and `to_ground` takes steps of (column, row) to metres.
    """
    both = np.stack([first, second])
    if (void := np.isnan(first) | np.isnan(second)).any():
        both[:, void] = np.nan
    lows, highs = np.fmin.reduce(both, axis=(1, 2)), np.fmax.reduce(both, axis=(1, 2))
    levels = np.array(level_numbers(np.r_[lows, highs], interval)) * float(interval)
    # A level that is the lowest or highest ground of either grid, as at sea, lies on a plain and is no line.
    levels = levels[(levels > lows.max() + _PLAIN_METRES) & (levels < highs.min() - _PLAIN_METRES)]
    low, high = np.empty((2, first.shape[0] - 1, first.shape[1] - 1))
    _find_extremes(both, low, high)
    return _stretches(both, low, high, levels, np.ascontiguousarray(to_ground, np.float64))


@bare_kernel
def _find_extremes(both: FloatArray, low: FloatArray, high: FloatArray) -> None:
    """Of each square's four corners in both grids. Beside a void, the lowest is NaN."""
    for row in range(len(low)):
        a, b, c, d = both[0, row], both[0, row + 1], both[1, row], both[1, row + 1]
        for at in range(low.shape[1]):
            corners = a[at], a[at + 1], b[at], b[at + 1], c[at], c[at + 1], d[at], d[at + 1]
            least = most = corners[0]
            for corner in corners:
                least, most = corner if corner < least else least, corner if corner > most else most
            low[row, at], high[row, at] = least + 0 * (a[at] + a[at + 1] + b[at] + b[at + 1]), most


class Displacement:
    """Sums over the homologous pairs. Each pair counts by its mean length."""

    def __init__(self) -> None:
        self._pairs = 0
        self._length = self._all_length = self._area = self._squares = 0.0

    def add(self, pairs: FloatArray) -> None:
        areas, lengths = pairs[:, 0], pairs[:, 1:].mean(axis=1)
        shorter, longer = pairs[:, 1:].min(axis=1), pairs[:, 1:].max(axis=1)
        homologous = (shorter > 0) & (longer <= _LENGTH_RATIO * shorter)
        self._all_length += lengths.sum()
        areas, lengths = areas[homologous], lengths[homologous]
        self._pairs += areas.size
        self._length += lengths.sum()
        self._area += areas.sum()
        self._squares += (areas**2 / lengths).sum()

    def statistics(self) -> dict[str, Any]:
        mean = self._area / self._length if self._pairs else None
        return {
            "mean_displacement_m": mean,
            "displacement_spread_m": None if mean is None else max(self._squares / self._length - mean**2, 0) ** 0.5,
            "contour_pairs": self._pairs,
            "contour_length_m": self._length,
            "unmatched_share": 1 - self._length / self._all_length if self._all_length else None,
        }


@kernel
def _stretches(
    both: FloatArray, low: FloatArray, high: FloatArray, levels: FloatArray, to_ground: FloatArray
) -> FloatArray:
    """Flood each level's squares: those that one of its contours crosses, or that lie between the two."""
    height, width = low.shape
    seen, stack = np.full((height, width), -1, np.int32), np.empty((height * width, 2), np.int64)
    found, polygons = [(0.0, 0.0, 0.0)], np.empty((3, 6, 4))
    area = abs(to_ground[0, 0] * to_ground[1, 1] - to_ground[0, 1] * to_ground[1, 0])
    for number, level in enumerate(levels):
        for row in range(height):
            for column in range(width if _is_crossed(low[row], high[row], level) else 0):
                if low[row, column] <= level < high[row, column] and seen[row, column] != number:
                    count = _flood(low, high, level, seen, number, stack, row, column)
                    between = first = second = 0.0
                    for index in range(count):
                        square = _measure(both, stack[index, 0], stack[index, 1], level, to_ground, polygons)
                        between, first, second = between + square[0], first + square[1], second + square[2]
                    found.append((between * area, first, second))
    return np.array(found)[1:]


@bare_step
def _is_crossed(low: FloatArray, high: FloatArray, level: float) -> bool:
    """Unlike a search, a count is vectorised."""
    count = 0
    for at in range(low.size):
        count += (low[at] <= level) & (level < high[at])
    return count > 0


@bare_step
def _flood(
    low: FloatArray, high: FloatArray, level: float, seen: IntArray, mark: int, stack: IntArray, row: int, column: int
) -> int:
    stack[0, 0], stack[0, 1], seen[row, column] = row, column, mark
    done, count = 0, 1
    while done < count:
        row, column = stack[done, 0], stack[done, 1]
        done += 1
        for i, j in ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)):
            inside = 0 <= i < low.shape[0] and 0 <= j < low.shape[1]
            if inside and seen[i, j] != mark and low[i, j] <= level < high[i, j]:
                stack[count, 0], stack[count, 1], seen[i, j] = i, j, mark
                count += 1
    return count


@bare_step
def _measure(
    both: FloatArray, row: int, column: int, level: float, to_ground: FloatArray, polygons: FloatArray
) -> tuple[float, float, float]:
    """Of one square, as two triangles: the share between the contours, and their lengths.

    A polygon's vertices are (x, y, first height - level, second height - level).
    """
    between = first = second = 0.0
    triangle, above, above_both = polygons[0], polygons[1], polygons[2]
    for half in range(2):
        for vertex, (x, y) in enumerate(((0, 0), (half, 1 - half), (1, 1))):
            triangle[vertex, 0], triangle[vertex, 1] = x, y
            triangle[vertex, 2] = both[0, row + y, column + x] - level
            triangle[vertex, 3] = both[1, row + y, column + x] - level
        count, length = _clip(triangle, 3, 2, above, to_ground)
        between, first = between + _area(above, count), first + length
        count, length = _clip(triangle, 3, 3, above, to_ground)
        between, second = between + _area(above, count), second + length
        between -= 2 * _area(above_both, _clip(above, count, 2, above_both, to_ground)[0])
    return max(between, 0.0), first, second


@bare_step
def _clip(polygon: FloatArray, count: int, which: int, part: FloatArray, to_ground: FloatArray) -> tuple[int, float]:
    """The part of a convex polygon where one height is above the level: its vertices, and the length of the cut."""
    kept, sign, x, y = 0, 1.0, 0.0, 0.0
    for vertex in range(count):
        following = (vertex + 1) % count
        here, there = polygon[vertex, which], polygon[following, which]
        if here > 0 and kept < len(part):
            for field in range(4):
                part[kept, field] = polygon[vertex, field]
            kept += 1
        if (here > 0) != (there > 0) and kept < len(part):
            for field in range(4):
                step = polygon[following, field] - polygon[vertex, field]
                part[kept, field] = polygon[vertex, field] + step * here / (here - there)
            x, y, sign = x + sign * part[kept, 0], y + sign * part[kept, 1], -sign
            kept += 1
    return kept, math.hypot(to_ground[0, 0] * x + to_ground[0, 1] * y, to_ground[1, 0] * x + to_ground[1, 1] * y)


@bare_step
def _area(polygon: FloatArray, count: int) -> float:
    twice = 0.0
    for vertex in range(count):
        following = (vertex + 1) % count
        twice += polygon[vertex, 0] * polygon[following, 1] - polygon[following, 0] * polygon[vertex, 1]
    return abs(twice) / 2
