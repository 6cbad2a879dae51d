"""Connected regions of a mask. SciPy has this too, but takes a fifth of a second to import."""

import numpy as np

from demassim.core.arrays import BoolArray, IntArray
from demassim.core.compiled import kernel


@kernel
def label_regions(mask: BoolArray) -> tuple[IntArray, int]:
    """Numbers from 1 for the regions of cells that share sides, 0 elsewhere; and how many there are."""
    height, width = mask.shape
    labels, waiting, count = np.zeros(mask.shape, np.int32), np.empty((mask.size, 2), np.int32), 0
    for row in range(height):
        for column in range(width):
            if not mask[row, column] or labels[row, column]:
                continue
            count += 1
            labels[row, column], waiting[0, 0], waiting[0, 1], pending = count, row, column, 1
            while pending:
                pending -= 1
                at_row, at_column = waiting[pending, 0], waiting[pending, 1]
                for down, along in ((-1, 0), (1, 0), (0, -1), (0, 1)):
                    i, j = at_row + down, at_column + along
                    if 0 <= i < height and 0 <= j < width and mask[i, j] and not labels[i, j]:
                        labels[i, j], waiting[pending, 0], waiting[pending, 1] = count, i, j
                        pending += 1
    return labels, count
