"""Smooth segments of the lowest points, and what their outlines say about them."""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import inlined, kernel
from demassim.ground.lowest import Cells
from demassim.surface.regions import label_linked

_SMOOTH_STEP, _SMOOTH_SLOPE = 0.2, 0.3
_WALL_STEP, _WALL_SLOPE = 2.0, 0.5
_WALLED_SHARE = 0.6
_PIT_CELLS = 50
_OPEN_CELLS = 400


class Segments(NamedTuple):
    """`label` is a grid. The rest go by label: cells, and cell sides on the outline, of all kinds and of two."""

    label: IntArray
    area: IntArray
    outline: IntArray
    atop_wall: IntArray
    below_open: IntArray

    def roofs(self) -> BoolArray:
        """Cells of segments that mostly end in a drop, however wide they are."""
        return (self.atop_wall > _WALLED_SHARE * self.outline)[self.label]

    def pits(self) -> BoolArray:
        """Cells of small segments far below a wide smooth one. Ground under trees has no smooth rim."""
        return ((self.area <= _PIT_CELLS) & (self.below_open > _WALLED_SHARE * self.outline))[self.label]

    def share_of(self, part: BoolArray, whole: BoolArray) -> FloatArray:
        """For each cell, how much of its segment's `whole` is in `part`."""
        counts = [np.bincount(self.label[cells], minlength=self.area.size) for cells in (part, whole)]
        return (counts[0] / np.maximum(counts[1], 1))[self.label]


def find_segments(cells: Cells) -> Segments:
    """`cells` must have a point everywhere."""
    return _outlined(cells, label_linked(_smooth_steps(cells, 0, 1), _smooth_steps(cells, 1, 0)))


@kernel
def _smooth_steps(cells: Cells, down: int, along: int) -> BoolArray:
    smooth = np.empty((cells.z.shape[0] - down, cells.z.shape[1] - along), np.bool_)
    for row, column in np.ndindex(smooth.shape):
        drop, distance = _step(cells, row, column, row + down, column + along)
        smooth[row, column] = abs(drop) < _SMOOTH_STEP + _SMOOTH_SLOPE * min(distance, 2 * cells.size)
    return smooth


@kernel
def _outlined(cells: Cells, label: IntArray) -> Segments:
    rows, columns = label.shape
    area = np.bincount(label.ravel())
    outline, atop_wall, below_open = np.zeros_like(area), np.zeros_like(area), np.zeros_like(area)
    for row, column in np.ndindex(rows, columns):
        own = label[row, column]
        for r, c in ((row + 1, column), (row, column + 1), (row - 1, column), (row, column - 1)):
            if not (0 <= r < rows and 0 <= c < columns):
                outline[own] += 1
            elif label[r, c] != own:
                drop, distance = _step(cells, row, column, r, c)
                wall = _WALL_STEP + _WALL_SLOPE * distance
                outline[own] += 1
                atop_wall[own] += drop > wall
                below_open[own] += drop < -wall and area[label[r, c]] >= _OPEN_CELLS
    return Segments(label, area, outline, atop_wall, below_open)


@inlined
def _step(cells: Cells, row: int, column: int, r: int, c: int) -> tuple[float, float]:
    """The drop from the first cell's point to the second's, and the distance between them."""
    dx, dy = cells.x[r, c] - cells.x[row, column], cells.y[r, c] - cells.y[row, column]
    return cells.z[row, column] - cells.z[r, c], np.sqrt(dx * dx + dy * dy)
