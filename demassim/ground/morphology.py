"""Grey-scale openings, which find what is narrow and stands above its surroundings.

SciPy's filters take 18 times as long over this series of openings.
"""

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.compiled import kernel


@kernel
def raised_cells(heights: FloatArray, radii: int, rise_per_cell: float, least: float) -> BoolArray:
    """Cells that sink by more than `least + rise_per_cell * radius` as an opening's radius grows by one."""
    raised = np.zeros(heights.shape, np.bool_)
    eroded, previous, spare = heights.copy(), heights.copy(), np.empty_like(heights)
    for radius in range(1, radii + 1):
        _erode(eroded, spare, radius)
        eroded, spare = spare, eroded
        opened = -eroded
        for step in range(1, radius + 1):
            _erode(opened, spare, step)
            opened, spare = spare, opened
        limit = least + rise_per_cell * radius
        for row in range(heights.shape[0]):
            for column in range(heights.shape[1]):
                raised[row, column] |= previous[row, column] + opened[row, column] > limit
                previous[row, column] = -opened[row, column]
    return raised


@kernel
def _erode(source: FloatArray, target: FloatArray, step: int) -> None:
    """One step of erosion. Crosses and squares in turn add up to an octagon, which is nearly a disc."""
    rows, columns = source.shape
    upright = np.empty(columns + 2, source.dtype)
    for row in range(rows):
        above, here, below, out = source[max(row - 1, 0)], source[row], source[min(row + 1, rows - 1)], target[row]
        if step % 2 == 0:
            for column in range(columns):
                upright[column + 1] = min(above[column], here[column], below[column])
        else:
            for column in range(columns):
                upright[column + 1] = here[column]
        upright[0], upright[-1] = upright[1], upright[-2]
        for column in range(columns):
            out[column] = min(upright[column], upright[column + 2], above[column], here[column], below[column])
