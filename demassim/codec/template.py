"""The cells that come before a cell, nearest first, and a tile laid out so that they lie at fixed offsets."""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, IntArray

REACH = 4
# (rows down, columns right), by distance, then from the cell's own row upwards, then from the left.
NEIGHBOURS = tuple(
    sorted(
        ((row, column) for row in range(-REACH, 1) for column in range(-REACH, REACH + 1) if (row, column) < (0, 0)),
        key=lambda step: (step[0] ** 2 + step[1] ** 2, -step[0], step[1]),
    )[:24]
)
WEST, NORTH, NORTH_WEST, NORTH_EAST, WEST_WEST, NORTH_NORTH = range(6)
ALL, NEAR = 24, 6

# What a cell has to be predicted from.
VOID, HAS_FEW, HAS_NEAR, HAS_ALL = range(4)


class Plane(NamedTuple):
    """A tile's integers with a margin of voids above and on both sides, as flat arrays."""

    values: IntArray
    support: IntArray
    offsets: IntArray
    stride: int


def empty_plane(valid: BoolArray) -> Plane:
    height, width = valid.shape
    stride = width + 2 * REACH
    padded = np.zeros((height + REACH, stride), np.bool_)
    padded[REACH:, REACH:-REACH] = valid
    support = np.zeros(padded.shape, np.uint8)
    inner, complete = support[REACH:, REACH:-REACH], valid.copy()
    inner += complete
    for count, (row, column) in enumerate(NEIGHBOURS, start=1):
        complete &= padded[REACH + row : REACH + row + height, REACH + column : REACH + column + width]
        if count in (NEAR, ALL):
            inner += complete
    offsets = np.array([row * stride + column for row, column in NEIGHBOURS], np.int64)
    return Plane(np.zeros(support.size, np.int64), support.ravel(), offsets, stride)
