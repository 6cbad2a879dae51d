"""Bilinear heights between cell centres."""

import math

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.compiled import kernel


def sample_bilinear(values: FloatArray, column: FloatArray, row: FloatArray) -> FloatArray:
    """Values at positions in cells, where centres lie at k + 0.5.

    Voids (NaN) get no weight. The result is NaN outside the array, and where only voids would have weight.
    """
    shape = np.shape(column)
    flat = [np.ascontiguousarray(axis, dtype=np.float64).ravel() for axis in (column, row)]
    result = np.empty(flat[0].size)
    _sample(np.ascontiguousarray(values, dtype=np.float64), flat[0], flat[1], result)
    return result.reshape(shape)


@kernel
def _sample(values: FloatArray, columns: FloatArray, rows: FloatArray, result: FloatArray) -> None:
    height, width = values.shape
    for k in range(columns.size):
        u, v = columns[k] - 0.5, rows[k] - 0.5
        if 0 <= u < width - 1 and 0 <= v < height - 1:
            # The usual case: four cells, and none of them void.
            index, left, top = np.uint64, int(u), int(v)
            east, south = u - left, v - top
            upper = (1 - east) * values[index(top), index(left)] + east * values[index(top), index(left + 1)]
            lower = (1 - east) * values[index(top + 1), index(left)] + east * values[index(top + 1), index(left + 1)]
            result[k] = value = (1 - south) * upper + south * lower
            if not math.isnan(value):
                continue
        result[k] = np.nan
        if not (0 <= columns[k] <= width and 0 <= rows[k] <= height):
            continue
        left, top = math.floor(u), math.floor(v)
        total = weights = 0.0
        for i in range(max(top, 0), min(top + 2, height)):
            for j in range(max(left, 0), min(left + 2, width)):
                if not math.isnan(values[i, j]):
                    weight = (1 - abs(v - i)) * (1 - abs(u - j))
                    total += weight * values[i, j]
                    weights += weight
        if weights > 1e-9:
            result[k] = total / weights
