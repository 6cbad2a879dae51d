"""Bicubic patches with Akima's (1996) derivatives, which follow the smoothest cells nearby and so ring less."""

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.compiled import kernel

_OFFSETS = [np.arange(first, first + 4) for first in range(-3, 1)]
# For each run of four cells that holds the middle one: the slope there of the cubic through them,
_SLOPES = np.array([np.linalg.inv(np.vander(offsets, increasing=True))[1] for offsets in _OFFSETS])
# and how far they lie from it.
_DISTANCES = np.array([float(offsets @ offsets) for offsets in _OFFSETS])


def akima_nodes(values: FloatArray) -> FloatArray:
    """[rows, columns, 2, 2]: at each cell, the derivatives of order 0 and 1 down the rows and along the columns."""
    along, down = _slopes(values), _slopes(values.T.copy()).T.copy()
    cross = (_slopes(down) + _slopes(along.T.copy()).T) / 2
    return np.stack([values, along, down, cross], axis=-1).reshape(*values.shape, 2, 2)


@kernel
def _slopes(values: FloatArray) -> FloatArray:
    result = np.full(values.shape, np.nan)
    for row in range(values.shape[0]):
        for column in range(3, values.shape[1] - 3):
            total = weights = 0.0
            for run in range(4):
                first = column - 3 + run
                a, b, c, d = values[row, first], values[row, first + 1], values[row, first + 2], values[row, first + 3]
                # The sum of squares about the run's best line.
                volatility = (a - b - c + d) ** 2 / 4 + (a - 3 * b + 3 * c - d) ** 2 / 20
                if volatility >= 0:
                    weight = 1 / (max(volatility, 1e-200) * _DISTANCES[run])
                    slope = _SLOPES[run, 0] * a + _SLOPES[run, 1] * b + _SLOPES[run, 2] * c + _SLOPES[run, 3] * d
                    total, weights = total + weight * slope, weights + weight
            result[row, column] = total / weights
    return result


@kernel
def hermite(nodes: FloatArray, u: FloatArray, v: FloatArray) -> FloatArray:
    result = np.zeros(u.size)
    for point in range(u.size):
        left, top = int(u[point]), int(v[point])
        along, down = _basis(u[point] - left), _basis(v[point] - top)
        for i in range(4):
            for j in range(4):
                result[point] += down[i] * along[j] * nodes[top + i // 2, left + j // 2, i % 2, j % 2]
    return result


@kernel
def _basis(t: float) -> tuple[float, float, float, float]:
    """The weights of the height and slope at 0, and of those at 1."""
    return (1 + 2 * t) * (1 - t) ** 2, t * (1 - t) ** 2, t * t * (3 - 2 * t), t * t * (t - 1)
