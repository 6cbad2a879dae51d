"""Stray points under the ground, which would draw an opening down to them."""

import numpy as np

from demassim.core.arrays import BoolArray
from demassim.core.compiled import kernel
from demassim.update.ground.lowest import Cells

_REACH = 5  # cells
_COMPANIONS = 3
_DEPTH, _SLOPE = 1.0, 0.3


@kernel
def lone_low_cells(cells: Cells) -> BoolArray:
    """Cells that have many neighbours, but hardly any about as low as they are."""
    rows, columns = cells.z.shape
    lone = np.zeros((rows, columns), np.bool_)
    for row, column in np.ndindex(rows, columns):
        x, y, z = cells.x[row, column], cells.y[row, column], cells.z[row, column]
        if np.isnan(z):
            continue
        neighbours, companions = 0, -1  # it will meet itself
        for r in range(max(row - _REACH, 0), min(row + _REACH + 1, rows)):
            for c in range(max(column - _REACH, 0), min(column + _REACH + 1, columns)):
                distance = np.sqrt((cells.x[r, c] - x) ** 2 + (cells.y[r, c] - y) ** 2)
                neighbours += not np.isnan(cells.z[r, c])
                companions += cells.z[r, c] - z < _DEPTH + _SLOPE * distance
            if companions >= _COMPANIONS:
                break
        lone[row, column] = companions < _COMPANIONS and neighbours > 4 * _COMPANIONS
    return lone
