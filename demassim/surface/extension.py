"""Continuing a grid a few cells into its voids and past its edges, so that every stencil is whole."""

import math

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_step


def extend(values: FloatArray, rings: int) -> None:
    """Fill, in place, the voids within `rings` steps along rows and columns of a height."""
    voids = np.flatnonzero(np.isnan(values))
    if 0 < voids.size < values.size:
        height, width = values.shape
        _fill_rings(values.reshape(-1, copy=False), height, width, rings, voids, np.empty(voids.size))


@bare_kernel
def _fill_rings(cells: FloatArray, height: int, width: int, rings: int, voids: IntArray, estimates: FloatArray) -> None:
    count = voids.size
    for _ in range(rings):
        for index in range(count):
            cell = voids[index]
            row, column = divmod(cell, width)
            total = weights = 0.0
            for step, room in ((-1, column), (1, width - 1 - column), (-width, row), (width, height - 1 - row)):
                if room and not math.isnan(cells[cell + step]):
                    estimate, weight = _continued(cells, cell, step, room)
                    total, weights = total + weight * estimate, weights + weight
            estimates[index] = total / weights if weights else np.nan
        left = 0
        for index in range(count):
            cells[voids[index]], voids[left] = estimates[index], voids[index]
            left += math.isnan(estimates[index])
        count = left


@bare_step
def _continued(cells: FloatArray, cell: int, step: int, room: int) -> tuple[float, float]:
    """The cell's height by the run that lies in one direction, and a weight that lets longer runs overrule.

    Slope and bend are continued only as far as the run agrees on them. That is exact on a parabola, and it does not
    carry a wall or noise any further.
    """
    a = cells[cell + step]
    b = cells[cell + 2 * step] if room > 1 else np.nan
    c = cells[cell + 3 * step] if room > 2 else np.nan
    d = cells[cell + 4 * step] if room > 3 else np.nan
    if math.isnan(b):
        return a, 1e-27
    if math.isnan(c):
        return 2 * a - b, 1e-18
    if math.isnan(d):
        return a + _lesser(a - b, b - c), 1e-9
    bend = _lesser(a - 2 * b + c, b - 2 * c + d)
    return a + _lesser(a - b, b - c + bend) + bend, 1.0


@bare_step
def _lesser(first: float, second: float) -> float:
    """The one nearer to zero, or zero if their signs differ."""
    return max(min(first, second), 0.0) + min(max(first, second), 0.0)
