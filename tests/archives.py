"""A model cut into tiles, as an agency holds it, and small surveys of it."""

import numpy as np
from affine import Affine

from tests.scenes import SOUTH, WEST, centres, hills, scatter, write_grid, write_points


def old_heights(size):
    return (hills(*centres(size, size)) + np.random.default_rng(7).normal(0, 0.1, (size, size))).astype("f4")


def write_tiles(folder, heights, side=100, name="t_{row}_{column}.tif", overlap=0, **profile):
    """NaN is written as -9999, and a tile of nothing else is left out."""
    for row in range(len(heights) // side):
        for column in range(heights.shape[1] // side):
            own = heights[row * side : (row + 1) * side + overlap, column * side : (column + 1) * side + overlap]
            if np.isfinite(own).any():
                path = folder / name.format(row=row, column=column)
                path.parent.mkdir(parents=True, exist_ok=True)
                corner = Affine(1, 0, WEST + column * side, 0, -1, SOUTH + len(heights) - row * side)
                write_grid(path, np.nan_to_num(own, nan=-9999), transform=corner, **{"nodata": -9999} | profile)
    return folder


def write_survey(path, west, south, side=60, seed=0):
    """It finds a heap 2 m high in its middle."""
    east, north, noise = scatter(side, side, 1.5, seed)
    heap = np.maximum(2 - np.hypot(east - side / 2, north - side / 2) / 5, 0)
    return write_points(path, west + east, south + north, hills(west + east, south + north) + heap + 0.03 * noise)
