"""Local means at any scale, for the price of a small one: sum over blocks, blur the blocks, and interpolate.

Blocks are anchored to the lattice, and the blur has a finite reach, so no tile shows in the result.
"""

import math

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.compiled import bare_kernel
from demassim.core.grid import Window
from demassim.surface.smoothing import convolve

REACH = 4  # blocks that bear on a local mean
_BLUR = np.array([1, 4, 6, 4, 1]) / 16


def block_near(cells: float) -> int:
    """The nearest side that blocks can have: a power of two."""
    return 2 ** max(round(math.log2(cells)), 0)


def area_of(block: int) -> float:
    """The number of cells over which a local mean averages. A block of 0 stands for the cell alone."""
    return 4 * math.pi * 1.25 * block**2 if block > 1 else 4 * math.pi * block


def aligned(window: Window, block: int) -> Window:
    """The least window of whole blocks that holds this one."""
    row, column = window.row // block * block, window.column // block * block
    return Window(
        row, column, -((row - window.end_row) // block) * block, -((column - window.end_column) // block) * block
    )


def halved(values: FloatArray) -> FloatArray:
    """The means of blocks of two by two, along the last two axes."""
    rows = values[..., ::2, :] + values[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def blurred(values: FloatArray) -> FloatArray:
    return convolve(values, _BLUR)


def spread(values: FloatArray | BoolArray, block: int) -> FloatArray:
    """The local mean of an aligned window's values, which count as zero beyond it. It has single precision."""
    values = np.asarray(values, np.float32)
    for _ in range(block.bit_length() - 1):
        values = halved(values)
    if block == 1:
        return blurred(values).astype(np.float32)
    cells = np.empty((values.shape[0] * block, values.shape[1] * block), np.float32)
    _interpolate(blurred(np.pad(values, 1)), block, np.empty(values.shape[1] + 2), cells)
    return cells


def local_mean(values: FloatArray, weights: FloatArray, block: int) -> FloatArray:
    """Normalised convolution. It is zero where there is no weight."""
    return spread(values * weights, block) / (spread(weights, block) + 1e-12)


@bare_kernel
def _interpolate(blocks: FloatArray, side: int, line: FloatArray, cells: FloatArray) -> None:
    """Bilinearly, from blocks with a rim of one."""
    for row in range(cells.shape[0]):
        place = (row + 0.5) / side + 0.5
        above, share = blocks[int(place)], place - int(place)
        below, out = blocks[int(place) + 1], cells[row]
        for column in range(line.size):
            line[column] = above[column] + share * (below[column] - above[column])
        for within in range(side):
            place = (within + 0.5) / side + 0.5
            first, share = int(place), place - int(place)
            for column in range(line.size - 2):
                left = line[np.uint64(column + first)]
                out[np.uint64(column * side + within)] = left + share * (line[np.uint64(column + first + 1)] - left)
