"""Neighbourhoods read straight off the lattice of half-cells, where the survey is dense enough to fill it."""

import math
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_part

LATTICE_NEIGHBOURS = 12
LATTICE_REACH = 3  # half-cells from the cell's centre
_USUAL_SLOTS = 23  # a dense survey has filled a row by then
_MARGIN = 4  # half-cells around a window


class HalfCells(NamedTuple):
    """`latest` has an observation in each half-cell of a window and its margin, and `earlier` the next one there."""

    x: FloatArray
    y: FloatArray
    latest: IntArray
    earlier: IntArray
    cell: tuple[float, float]
    top: int
    left: int


def _slots_by_distance() -> IntArray:
    """(row, column, quadrant bit) of the half-cells around a centre. Opposite ones follow each other."""
    upper = [(i + 0.5, j + 0.5) for i in range(-LATTICE_REACH, 0) for j in range(-LATTICE_REACH, LATTICE_REACH)]
    upper.sort(key=lambda offset: (math.hypot(*offset), math.atan2(*offset) % (math.pi / 2)))
    offsets = [(sign * i, sign * j) for i, j in upper for sign in (1, -1)]
    return np.array([(math.floor(i), math.floor(j), 1 << 2 * (i > 0) + (j > 0)) for i, j in offsets])


_SLOTS = _slots_by_distance()
_MISSING = np.array([4 - quadrants.bit_count() for quadrants in range(16)])


def lattice_neighbours(
    x: FloatArray,
    y: FloatArray,
    cell: tuple[float, float],
    top: int,
    left: int,
    shape: tuple[int, int],
) -> IntArray:
    """For each cell of a window, the observations of the nearest occupied half-cells.

    The row is empty (-1) unless there are enough of them within reach, and some in every quadrant.
    """
    latest = np.full((2 * (shape[0] + _MARGIN), 2 * (shape[1] + _MARGIN)), -1, np.int32)
    earlier = np.full(x.size, -1, np.int32)  # a shift can put two observations in one half-cell
    points = HalfCells(x, y, latest, earlier, cell, top, left)
    result = np.empty((shape[0] * shape[1], LATTICE_NEIGHBOURS), np.int32)
    steps, (nearest, sides) = _SLOTS[:, 0] * latest.shape[1] + _SLOTS[:, 1], np.empty((2, len(_SLOTS)), np.int32)
    _read_off(points, latest.ravel(), result, steps, nearest, sides)
    return result


@bare_kernel
def _read_off(
    points: HalfCells, slots: IntArray, result: IntArray, steps: IntArray, nearest: IntArray, sides: IntArray
) -> None:
    """`slots` is `points.latest` as one row, and `steps` leads in it from a cell's centre to each of `_SLOTS`."""
    x, y, latest, earlier, cell, top, left = points
    height, width = latest.shape
    for point in range(x.size):
        i = math.floor(2 * y[point] / cell[1]) - 2 * top + _MARGIN
        j = math.floor(2 * x[point] / cell[0]) - 2 * left + _MARGIN
        if 0 <= i < height and 0 <= j < width:
            earlier[point], latest[i, j] = latest[i, j], point

    index, target = np.uint64, 0
    for i in range(_MARGIN + 1, height - _MARGIN, 2):
        for j in range(_MARGIN + 1, width - _MARGIN, 2):
            # Mostly the nearest will do. They are listed without a branch, which no processor could foresee.
            count, quadrants, chained, centre = 0, 0, -1, i * width + j
            for slot in range(len(_SLOTS)):
                point = slots[index(centre + steps[slot])]
                nearest[index(count)], sides[index(count)] = point, _SLOTS[slot, 2]
                count += 1 + (point >> 31)  # an empty half-cell is -1
                if slot == _USUAL_SLOTS and count >= LATTICE_NEIGHBOURS:
                    break
            if count >= LATTICE_NEIGHBOURS:
                for k in range(LATTICE_NEIGHBOURS):
                    result[index(target), k] = point = nearest[k]
                    quadrants, chained = quadrants | sides[k], chained & earlier[index(point)]
            # `chained` is still -1 only if no half-cell holds a second observation.
            if count and (chained != -1 or _MISSING[quadrants]):
                count = _balanced(points, i, j, result, target)
            if count < LATTICE_NEIGHBOURS:
                for k in range(LATTICE_NEIGHBOURS):
                    result[target, k] = -1
            target += 1


@bare_part
def _balanced(points: HalfCells, i: int, j: int, result: IntArray, target: int) -> int:
    """Fill a row with the nearest, but keep its last places for quadrants that have none yet. Returns their number."""
    count = quadrants = 0
    for slot in range(len(_SLOTS)):
        point = points.latest[i + _SLOTS[slot, 0], j + _SLOTS[slot, 1]]
        while point >= 0 and count + _MISSING[quadrants | _SLOTS[slot, 2]] < LATTICE_NEIGHBOURS:
            result[target, count], point = point, points.earlier[point]
            count, quadrants = count + 1, quadrants | _SLOTS[slot, 2]
        if count == LATTICE_NEIGHBOURS:
            break
    return count
