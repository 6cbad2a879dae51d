"""Neighbourhoods read straight off the lattice of half-cells, where the survey is dense enough to fill it."""

import math

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel

LATTICE_NEIGHBOURS = 12
LATTICE_REACH = 3  # half-cells from the cell's centre


def _slots_by_distance() -> IntArray:
    """(row, column, quadrant bit) of the half-cells around a centre. Opposite ones follow each other."""
    upper = [(i + 0.5, j + 0.5) for i in range(-LATTICE_REACH, 0) for j in range(-LATTICE_REACH, LATTICE_REACH)]
    upper.sort(key=lambda offset: (math.hypot(*offset), math.atan2(*offset) % (math.pi / 2)))
    offsets = [(sign * i, sign * j) for i, j in upper for sign in (1, -1)]
    return np.array([(math.floor(i), math.floor(j), 1 << 2 * (i > 0) + (j > 0)) for i, j in offsets])


_SLOTS = _slots_by_distance()
_MISSING = np.array([4 - quadrants.bit_count() for quadrants in range(16)])


def lattice_neighbours(
    x: FloatArray, y: FloatArray, cell: tuple[float, float], top: int, left: int, shape: tuple[int, int]
) -> IntArray:
    """For each cell of a window, the observations of the nearest occupied half-cells.

    The row is empty (-1) unless there are enough of them within reach, and some in every quadrant.
    """
    margin = LATTICE_REACH - 1
    latest = np.full((2 * (shape[0] + margin), 2 * (shape[1] + margin)), -1, np.int32)
    earlier = np.full(x.size, -1, np.int32)  # a shift can put two observations in one half-cell
    result = np.empty((shape[0] * shape[1], LATTICE_NEIGHBOURS), np.int32)
    _read_off(x, y, cell, top, left, shape, latest, earlier, result)
    return result


@bare_kernel
def _read_off(
    x: FloatArray,
    y: FloatArray,
    cell: tuple[float, float],
    top: int,
    left: int,
    shape: tuple[int, int],
    latest: IntArray,
    earlier: IntArray,
    result: IntArray,
) -> None:
    margin = LATTICE_REACH - 1
    for point in range(x.size):
        i = math.floor(2 * y[point] / cell[1]) - 2 * top + margin
        j = math.floor(2 * x[point] / cell[0]) - 2 * left + margin
        if 0 <= i < latest.shape[0] and 0 <= j < latest.shape[1]:
            earlier[point], latest[i, j] = latest[i, j], point

    for row in range(shape[0]):
        for column in range(shape[1]):
            target, count, quadrants = row * shape[1] + column, 0, 0
            for slot in range(len(_SLOTS)):
                i, j = 2 * row + LATTICE_REACH + _SLOTS[slot, 0], 2 * column + LATTICE_REACH + _SLOTS[slot, 1]
                point = latest[np.uint32(i), np.uint32(j)]
                # The last places are kept for quadrants that have none yet.
                while point >= 0 and count + _MISSING[quadrants | _SLOTS[slot, 2]] < LATTICE_NEIGHBOURS:
                    result[target, count], point = point, earlier[point]
                    count, quadrants = count + 1, quadrants | _SLOTS[slot, 2]
                if count == LATTICE_NEIGHBOURS:
                    break
            if count < LATTICE_NEIGHBOURS:
                for k in range(LATTICE_NEIGHBOURS):
                    result[target, k] = -1
