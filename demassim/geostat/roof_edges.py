"""Keeping a neighbourhood to one side of a roof edge."""

import math

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import kernel


@kernel
def keep_to_one_surface(
    x: FloatArray,
    y: FloatArray,
    height: FloatArray,
    target_x: FloatArray,
    target_y: FloatArray,
    neighbours: IntArray,
    jump: float,
) -> FloatArray:
    """Drop, in place, the neighbours that a gap in height of over `jump` parts from the nearest one.

    Returns the variance that comes of not knowing on which side of the edge each target lies.
    """
    variance, distances = np.zeros(target_x.size), np.empty(neighbours.shape[1])
    for target, row in enumerate(neighbours):
        count, closest = 0, 0
        while count < row.size and row[count] >= 0:
            distances[count] = math.hypot(x[row[count]] - target_x[target], y[row[count]] - target_y[target])
            closest = count if distances[count] < distances[closest] else closest
            count += 1
        if count == 0:
            continue
        own = low = high = height[row[closest]]
        grown = True
        while grown:
            grown = False
            for k in range(count):
                other = height[row[k]]
                if low - jump <= other < low or high < other <= high + jump:
                    low, high, grown = min(low, other), max(high, other), True
        kept = 0
        for k in range(count):
            if low <= height[row[k]] <= high:
                row[kept] = row[k]
                kept += 1
            else:
                doubt = distances[closest] ** 4 / (distances[closest] ** 4 + distances[k] ** 4)
                variance[target] = max(variance[target], doubt * (height[row[k]] - own) ** 2)
        row[kept:] = -1
    return variance
