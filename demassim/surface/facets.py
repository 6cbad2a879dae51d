"""The interpolators that are no single polynomial over a cell. Positions count cell centres."""

import math

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.compiled import kernel


@kernel
def planes(values: FloatArray, down_share: float, u: FloatArray, v: FloatArray) -> FloatArray:
    """The triangles on the diagonal that runs down to the right, mixed with those on the other one."""
    result = np.empty(u.size)
    for point in range(u.size):
        left, top = int(u[point]), int(v[point])
        x, y = u[point] - left, v[point] - top
        a, b, c, d = values[top, left], values[top, left + 1], values[top + 1, left], values[top + 1, left + 1]
        # The methods differ only in how much of the cell's twist they add to the plane through a, b and c.
        twist = down_share * min(x, y) + (1 - down_share) * max(x + y - 1, 0.0)
        result[point] = a + (b - a) * x + (c - a) * y + (a - b - c + d) * twist
    return result


@kernel
def inverse_distance(values: FloatArray, aspect: float, u: FloatArray, v: FloatArray) -> FloatArray:
    """Over the nearest 3 by 3 cells, by squared distance. `aspect` is a cell's width over its height."""
    result = np.empty(u.size)
    for point in range(u.size):
        total = weights = 0.0
        middle_column, middle_row = int(u[point] + 0.5), int(v[point] + 0.5)
        for row in range(middle_row - 1, middle_row + 2):
            for column in range(middle_column - 1, middle_column + 2):
                if not math.isnan(values[row, column]):
                    weight = 1 / max(((u[point] - column) * aspect) ** 2 + (v[point] - row) ** 2, 1e-30)
                    total, weights = total + weight * values[row, column], weights + weight
        result[point] = total / weights
    return result
