"""The coefficients of the cubic B-spline that passes through a grid's heights."""

import math

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.compiled import bare_step, kernel

_ROWS_AT_ONCE = 16


@kernel
def to_coefficients(values: FloatArray) -> None:
    """In place. Each unbroken run of cells gets a natural spline of its own, so voids stay voids and spread nothing."""
    height, width = values.shape
    # Each step depends on the one before, so the vector units need many lines side by side.
    strip, factors = np.empty((width, _ROWS_AT_ONCE)), np.empty((width, _ROWS_AT_ONCE))
    for top in range(0, height, _ROWS_AT_ONCE):
        count = min(_ROWS_AT_ONCE, height - top)
        for column in range(width):
            for row in range(count):
                strip[column, row] = values[top + row, column]
        _solve_down(strip, factors, 0, count)
        for column in range(width):
            for row in range(count):
                values[top + row, column] = strip[column, row]
    factors = np.empty((height, 4 * _ROWS_AT_ONCE))
    for left in range(0, width, 4 * _ROWS_AT_ONCE):
        _solve_down(values, factors, left, min(4 * _ROWS_AT_ONCE, width - left))


@bare_step
def _solve_down(values: FloatArray, factors: FloatArray, left: int, count: int) -> None:
    """Thomas's algorithm for (c[i-1] + 4 c[i] + c[i+1]) / 6 = value[i], in `count` columns from `left`."""
    height = values.shape[0]
    factors[0], factors[height - 1] = 0.0, 0.0
    for row in range(1, height - 1):
        above, here, below = values[row - 1, left:], values[row, left:], values[row + 1, left:]
        earlier, own = factors[row - 1], factors[row]
        for column in range(count):
            inner, factor = not math.isnan(above[column] + here[column] + below[column]), 1 / (4 - earlier[column])
            own[column] = factor if inner else 0.0
            here[column] = (6 * here[column] - above[column]) * factor if inner else here[column]
    for row in range(height - 2, 0, -1):
        here, below, own = values[row, left:], values[row + 1, left:], factors[row]
        for column in range(count):
            here[column] -= own[column] * below[column] if own[column] != 0 else 0.0
