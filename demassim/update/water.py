"""Standing water, as the old model shows it."""

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.surface.smoothing import dilate, erode

_LEVEL = 0.001  # m between neighbouring cells: land is never so even, and a flattened river falls no faster
WATER_REACH = 3


def open_water(heights: FloatArray) -> BoolArray:
    """The cells that are level with all eight around them, not counting voids."""
    uneven = np.zeros(heights.shape, bool)
    for first, second in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        step = np.abs(heights[first] - heights[second]) > _LEVEL
        uneven[first] |= step
        uneven[second] |= step
    return erode(~uneven) & np.isfinite(heights)


def level_water(heights: FloatArray) -> BoolArray:
    """Open water, and the cells between it and its shore."""
    water = open_water(heights)
    for _ in range(WATER_REACH - 1):
        grown = dilate(water)
        wet = np.pad(np.where(water, heights, np.nan), 1, constant_values=np.nan)
        rows, columns = np.nonzero(grown & ~water)
        beside = np.array([wet[rows + i, columns + j] for i in range(3) for j in range(3)])
        water[rows, columns] = (np.abs(beside - heights[rows, columns]) <= 2 * _LEVEL).any(axis=0)
    return water
