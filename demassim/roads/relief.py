"""How much the ground's height varies around a vertex, which is what makes its draped height uncertain."""

import math

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.compiled import bare_step, kernel

# A hundredth of a cell: Cooper's tolerance for everything that would otherwise jump or vanish.
NUDGE = 0.01
_MOST_CELLS_A_SIDE = 24


@kernel
def tile_ranges(heights: FloatArray, columns: FloatArray, rows: FloatArray) -> FloatArray:
    """The range of the square between four cell centres, averaged over four points close around each position."""
    result = np.zeros(columns.size)
    for point in range(columns.size):
        for down in (-NUDGE, NUDGE):
            for along in (-NUDGE, NUDGE):
                top, left = math.floor(rows[point] - 0.5 + down), math.floor(columns[point] - 0.5 + along)
                result[point] += _range(heights, top, top + 1, left, left + 1) / 4
    return result


@kernel
def ranges_within(along: float, down: float, heights: FloatArray, columns: FloatArray, rows: FloatArray) -> FloatArray:
    """The range of the cells up to `along` columns and `down` rows away, and at least of the four around."""
    result = np.empty(columns.size)
    for point in range(columns.size):
        u, v = columns[point] - 0.5, rows[point] - 0.5
        top, bottom = min(round(v - down), math.floor(v)), max(round(v + down), math.floor(v) + 1)
        left, right = min(round(u - along), math.floor(u)), max(round(u + along), math.floor(u) + 1)
        result[point] = _range(heights, top, bottom, left, right)
    return result


@bare_step
def _range(heights: FloatArray, top: int, bottom: int, left: int, right: int) -> float:
    low, high, step = np.inf, -np.inf, max(bottom - top, right - left) // _MOST_CELLS_A_SIDE + 1
    for row in range(max(top, 0), min(bottom + 1, heights.shape[0]), step):
        for column in range(max(left, 0), min(right + 1, heights.shape[1]), step):
            if not math.isnan(heights[row, column]):
                low, high = min(low, heights[row, column]), max(high, heights[row, column])
    return max(high - low, 0.0)
