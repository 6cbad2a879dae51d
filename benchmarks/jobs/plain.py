"""What people do by hand, with SciPy alone. Outside the hull of the points, each method leaves the old model."""

import laspy
import numpy as np
import rasterio
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator
from threadpoolctl import threadpool_limits

from tests.scenes import read

METHODS = ("leave", "paste", "add")


def by_hand(old, transform, surveys):
    """The model left alone, with a TIN pasted in, and with a TIN of the differences added; and the hull."""
    x, y, z = np.concatenate([survey_points(path) for path in surveys], axis=1)
    column, row = ~transform @ (x, y)
    pasted, difference = tin(column, row, np.c_[z, z - bilinear(old, column, row)], old.shape).transpose(2, 0, 1)
    hull = np.isfinite(pasted)
    grids = old, np.where(hull, pasted, old), old + np.nan_to_num(difference)
    return dict(zip(METHODS, grids, strict=True)), hull


def tin(column, row, values, shape):
    # Qhull is far quicker on sorted points, and the search for triangles on one BLAS thread.
    order = np.lexsort((column, row // 2))
    rows, columns = np.indices(shape) + 0.5
    with threadpool_limits(1):
        return LinearNDInterpolator(np.c_[column, row][order], values[order])(columns, rows)


def bilinear(grid, column, row):
    """The grid between its cell centres. Beyond them, and in voids, the nearest cell stands in."""
    return ndimage.map_coordinates(filled(grid), [row - 0.5, column - 0.5], order=1, mode="nearest")


def filled(grid):
    return grid[tuple(ndimage.distance_transform_edt(np.isnan(grid), return_distances=False, return_indices=True))]


def survey_points(path):
    """Map x, y and z of the ground in a cloud, a grid or a table."""
    if path.suffix in (".las", ".laz"):
        cloud = laspy.read(path)
        return np.array([cloud.x, cloud.y, cloud.z])[:, np.asarray(cloud.classification) == 2]
    if path.suffix == ".tif":
        heights = read_heights(path)
        row, column = np.nonzero(np.isfinite(heights))
        return np.array([*transform_of(path) @ (column + 0.5, row + 0.5), heights[row, column]])
    return np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:].T if path.suffix == ".csv" else np.loadtxt(path).T


def read_heights(path):
    heights = read(path)
    return np.where(heights > -9000, heights, np.nan)  # some real grids do not declare their voids


def transform_of(path):
    with rasterio.open(path) as dataset:
        return dataset.transform
