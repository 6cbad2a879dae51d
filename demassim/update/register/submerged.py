"""The old model's level water over scattered points."""

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.update.site import Site
from demassim.update.water import WATER_REACH, by_block, level_water

WATER_HALO = WATER_REACH + 1  # cells around one that bear on whether it is level water


def water_over(site: Site, x: FloatArray, y: FloatArray) -> FloatArray:
    """The height of the water at positions anywhere, or NaN on land."""
    levels = np.empty(x.size)
    for own, window, cells in by_block(site, x, y, WATER_HALO):
        levels[own] = water_in_cells(site.heights(window), *cells)
    return levels


def water_in_cells(heights: FloatArray, row: IntArray, column: IntArray) -> FloatArray:
    """The heights of some cells, or NaN where they are not level water."""
    around = np.arange(-WATER_HALO, WATER_HALO + 1)
    if 2 * row.size * around.size**2 > heights.size:
        return np.where(level_water(heights)[row, column], heights[row, column], np.nan)
    # Few cells are asked about, so only the squares around them are judged, side by side.
    rows, columns = (row + around[:, None])[:, :, None], (column[:, None] + around)[None]
    own_rows, own_columns = rows.clip(0, heights.shape[0] - 1), columns.clip(0, heights.shape[1] - 1)
    squares = np.where((rows == own_rows) & (columns == own_columns), heights[own_rows, own_columns], np.nan)
    wet = level_water(squares.reshape(around.size, -1))[WATER_HALO, WATER_HALO :: around.size]
    return np.where(wet, heights[row, column], np.nan)
