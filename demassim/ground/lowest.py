"""Thinning a cloud to its lowest points, which are all that the ground is fitted to."""

import math
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import inlined, kernel

_SPACING_BLOCK = 10.0
_COVER_GAP, _COVER_THICKNESS = 0.2, 0.5  # metres
_COVER_RATIO = 4


class Lowest(NamedTuple):
    """The lowest point of each square metre, and the number of points that it stands for.

    `cover` is the height of a solid layer above it that holds nearly all those points, or NaN.
    """

    x: FloatArray
    y: FloatArray
    z: FloatArray
    points: IntArray
    cover: FloatArray

    def take(self, which: BoolArray | IntArray) -> "Lowest":
        return Lowest._make(field[which] for field in self)


class Cells(NamedTuple):
    """The lowest point of each cell of a grid, in metres from the grid's corner. `z` is NaN in empty cells."""

    x: FloatArray
    y: FloatArray
    z: FloatArray
    size: float


def lowest_points(x: FloatArray, y: FloatArray, z: FloatArray) -> Lowest:
    chosen, counts, square = _lowest_by_square(x, y, z)
    return Lowest(x[chosen], y[chosen], z[chosen], counts, _covers(z, square, counts))


def point_spacing(lowest: Lowest) -> float:
    """The side of the square that a typical point has to itself, not counting gaps."""
    rows, columns = (((axis - axis.min()) / _SPACING_BLOCK).astype(np.int64) for axis in (lowest.y, lowest.x))
    counts = np.bincount(rows * (columns.max() + 1) + columns, lowest.points)
    return _SPACING_BLOCK / math.sqrt(np.median(counts[counts > 0]))


@kernel
def lowest_by_cell(x: FloatArray, y: FloatArray, z: FloatArray, size: float) -> Cells:
    """Positions are from the grid's corner."""
    shape = int(y.max() / size) + 1, int(x.max() / size) + 1
    cells = Cells(np.zeros(shape), np.zeros(shape), np.full(shape, np.nan), size)
    for point in range(x.size):
        cell = int(y[point] / size), int(x[point] / size)
        held = cells.z[cell], cells.x[cell], cells.y[cell]
        if np.isnan(held[0]) or (z[point], x[point], y[point]) < held:
            cells.x[cell], cells.y[cell], cells.z[cell] = x[point], y[point], z[point]
    return cells


@inlined
def _hashed(column: float, row: float) -> int:
    # Neighbours along a row share cache lines, which makes this several times faster than a dictionary.
    return int(column) + (int(row) * 0x9E3779B1 + (int(column) >> 5) * 0x85EBCA6B >> 4)


@kernel
def _lowest_by_square(x: FloatArray, y: FloatArray, z: FloatArray) -> tuple[IntArray, IntArray, IntArray]:
    """A hash table, so that the extent of the points costs nothing. Ties go by position, not by order."""
    mask = 2 ** int(np.log2(x.size + 1) + 2) - 1
    slots = np.full(mask + 1, -1, np.int32)
    chosen, counts, found = np.empty(x.size, np.int64), np.zeros(x.size, np.int32), 0
    square = np.empty(x.size, np.int32)
    for point in range(x.size):
        column, row = np.floor(x[point]), np.floor(y[point])
        slot = _hashed(column, row) & mask
        while slots[slot] >= 0:
            held = chosen[slots[slot]]
            if np.floor(x[held]) == column and np.floor(y[held]) == row:
                if (z[point], x[point], y[point]) < (z[held], x[held], y[held]):
                    chosen[slots[slot]] = point
                break
            slot = (slot + 37) & mask
        if slots[slot] < 0:
            slots[slot], chosen[found] = found, point
            found += 1
        square[point] = slots[slot]
        counts[slots[slot]] += 1
    return chosen[:found].copy(), counts[:found].copy(), square


@kernel
def _covers(z: FloatArray, square: IntArray, counts: IntArray) -> FloatArray:
    starts, grouped = np.cumsum(counts), np.empty_like(z)
    for point in range(z.size):
        starts[square[point]] -= 1
        grouped[starts[square[point]]] = z[point]
    covers = np.full(counts.size, np.nan)
    for number in np.flatnonzero(counts > _COVER_RATIO):
        heights = grouped[starts[number] : starts[number] + counts[number]]
        if heights.max() - heights.min() > _COVER_GAP:
            heights.sort()
            for under in range(1, heights.size // (_COVER_RATIO + 1) + 1):
                solid = heights[(under + 3 * heights.size) // 4] - heights[under] < _COVER_THICKNESS
                if solid and heights[under] - heights[under - 1] > _COVER_GAP:
                    covers[number] = heights[under]
    return covers
