"""Standing water, as the old model shows it."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.grid import Window
from demassim.points.site import Site
from demassim.surface.smoothing import dilate, erode, gaussian_taps, smooth

_LEVEL = 0.001  # m between neighbouring cells: land is never so even, and a flattened river falls no faster
_LEAST_TERRACE = 0.09  # m: finer rounding leaves few level cells
WATER_REACH = 3
_SHORE_TAPS = gaussian_taps(0.8)
SHORE_MARGIN = WATER_REACH + _SHORE_TAPS.size  # cells that bear on a distance from the shore, beyond its reach
_BRINK = 0.01  # m: water is never nearer the shore, so that zero can stand for land
_BLOCK = 256  # cells that are read together
WATER_HALO = WATER_REACH + 1  # cells around one that bear on whether it is level water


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
    for _ in range(WATER_REACH - 1 if water.any() else 0):
        grown = dilate(water)
        wet = np.pad(np.where(water, heights, np.nan), 1, constant_values=np.nan)
        rows, columns = np.nonzero(grown & ~water)
        beside = np.array([wet[rows + i, columns + j] for i in range(3) for j in range(3)])
        water[rows, columns] = (np.abs(beside - heights[rows, columns]) <= 2 * _LEVEL).any(axis=0)
    return water


def are_terraces(levels: FloatArray) -> bool:
    """Whether these heights of level cells are a flight of equal steps, as those of a model in whole metres are."""
    heights, counts = np.unique(levels[np.isfinite(levels)], return_counts=True)
    steps = np.diff(heights)
    if (
        steps.size < 2 - (heights % 1 == 0).all()
        or steps.size == 0
        or steps.min() < _LEAST_TERRACE
        or counts.max() > 0.9 * counts.sum()
    ):
        return False
    return bool(np.allclose(steps / steps.min(), np.rint(steps / steps.min()), atol=0.01))


def shore_distance(heights: FloatArray, cell: tuple[float, float], reach: float) -> FloatArray:
    """Metres from each cell of level water to land, up to `reach`. It is zero on land and in voids."""
    water = level_water(heights)
    return np.where(water, np.maximum(_signed_distance(heights, water, cell, reach), _BRINK), 0)


def _signed_distance(heights: FloatArray, water: BoolArray, cell: tuple[float, float], reach: float) -> FloatArray:
    """Smoothed, since the shore does not follow the cells' edges."""
    land = np.isfinite(heights) & ~water
    if not (land.any() and water.any()):
        return reach * water
    distance = np.minimum(ndimage.distance_transform_edt(~land, sampling=cell[::-1]) - min(cell) / 2, reach)
    distance[land & ~dilate(water)] = -1.5 * min(cell)
    return smooth(distance, _SHORE_TAPS)


def by_block(
    site: Site, x: FloatArray, y: FloatArray, halo: int
) -> Iterator[tuple[IntArray, Window, tuple[IntArray, IntArray]]]:
    """For positions that lie together: their numbers, a window around them, and their rows and columns in it."""
    column, row = (np.floor(axis / size).astype(np.int64) for axis, size in zip((x, y), site.cell, strict=True))
    blocks = row // _BLOCK * 2**32 + column // _BLOCK
    order = np.argsort(blocks, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if x.size else ():
        window = site.window_around(x[own], y[own]).grown(halo)
        yield own, window, (row[own] - window.row, column[own] - window.column)


def water_at(site: Site, x: FloatArray, y: FloatArray, reach: float) -> tuple[FloatArray, FloatArray]:
    """The old model's height at positions anywhere, and their `shore_distance`."""
    model, shore = np.zeros((2, x.size))
    for own, window, cells in by_block(site, x, y, site.cells_in(reach) + SHORE_MARGIN):
        heights = site.heights(window)
        water = level_water(heights)
        distance = site.sample(_signed_distance(heights, water, site.cell, reach), window, x[own], y[own])
        shore[own] = np.where(water[cells], np.maximum(distance, _BRINK), 0)
        model[own] = np.where(shore[own] > 0, heights[cells], site.heights_at(x[own], y[own]))
    return model, shore


def water_over(site: Site, x: FloatArray, y: FloatArray) -> FloatArray:
    """The height of the water at positions anywhere, or NaN on land."""
    levels = np.full(x.size, np.nan)
    if not site.shows_water:
        return levels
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
