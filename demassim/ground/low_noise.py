"""Stray points under the ground, which would draw an opening down to them."""

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.compiled import kernel
from demassim.ground.lowest import Cells, Lowest, lowest_by_cell
from demassim.ground.planes import plane_near

_REACH = 5  # cells
_COMPANIONS = 3
_DEPTH, _SLOPE = 1.0, 0.3
_AGREEMENT = 0.12  # metres


def lifted_to_cover(lowest: Lowest) -> FloatArray:
    """The heights, with noise under a solid layer raised to it. Positions must not be negative.

    In a dense cloud, rare noise is the lowest point of most cells. Ground under a crop differs from it in
    forming a surface of its own.
    """
    covered = np.flatnonzero(np.isfinite(lowest.cover))
    z = lowest.z.copy()
    if covered.size:
        under = lowest.take(covered)
        noise = covered[_scattered(lowest_by_cell(under.x, under.y, under.z, 1.0), under)]
        z[noise] = lowest.cover[noise]
    return z


@kernel
def _scattered(cells: Cells, points: Lowest) -> BoolArray:
    filled, scattered = np.isfinite(cells.z), np.ones(points.z.size, np.bool_)
    for point in range(points.z.size):
        # Seen from the height of the cover, chance neighbours at the same depth get no extra weight.
        plane = plane_near(cells, filled, points.x[point], points.y[point], points.cover[point], _REACH)
        misfit = abs(plane.offset + points.z[point] - points.cover[point]) + plane.roughness
        scattered[point] = plane.points < 2 * _COMPANIONS or misfit > _AGREEMENT
    return scattered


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
