"""Coarse looks at heights that are too many for memory: thinned pictures, and a contour interval that suits them."""

import math

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.core.round_numbers import round_down
from demassim.io.raster.rasters import Raster

_LONGER_SIDE = 700
# A thin strip may grow this long, to keep some samples across it.
_STRIP_LENGTH, _STRIP_WIDTH = 2100, 200
# A window just over the limit should not lose half of its detail.
_SLACK = 0.15
_LEVELS_WANTED, _PROBES_A_SIDE, _LEAST_INTERVAL = 20, 300, 0.01


class Thinned:
    """Every `steps`-th row and column of a window whose cells are `cell` metres wide and high."""

    def __init__(self, window: Window, cell: tuple[float, float]) -> None:
        self.window, self.cell = window, cell
        shorter, longer = sorted((window.width * cell[0], window.height * cell[1]))
        pixel = min(longer / _LONGER_SIDE, max(shorter / _STRIP_WIDTH, longer / _STRIP_LENGTH))
        self.steps = _step(pixel / cell[1]), _step(pixel / cell[0])
        self.shape = math.ceil(window.height / self.steps[0]), math.ceil(window.width / self.steps[1])
        self.pixel = self.steps[1] * cell[0], self.steps[0] * cell[1]

    def shared_with(self, tile: Window) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
        """The samples that fall in a tile that meets the window: their place in the picture, and in the tile."""
        part = tile.moved(-self.window.row, -self.window.column)
        rows, tile_rows = _shared(part.row, min(part.end_row, self.window.height), self.steps[0])
        columns, tile_columns = _shared(part.column, min(part.end_column, self.window.width), self.steps[1])
        return (rows, columns), (tile_rows, tile_columns)


def _step(cells: float) -> int:
    return max(math.ceil(cells - _SLACK), 1)


def _shared(start: int, end: int, step: int) -> tuple[slice, slice]:
    first = math.ceil(max(start, 0) / step)
    return slice(first, math.ceil(end / step)), slice(first * step - start, end - start, step)


class Overview(Thinned):
    """Heights, and differences from others, in a thinned window. `to_ground` takes steps of (column, row) to metres."""

    def __init__(self, window: Window, to_ground: FloatArray) -> None:
        cell = np.hypot(*to_ground)
        super().__init__(window, (float(cell[0]), float(cell[1])))
        self.to_ground = to_ground
        self.heights, self.differences = np.full((2, *self.shape), np.nan, np.float32)

    def add(self, tile: Window, heights: FloatArray, differences: FloatArray) -> None:
        mine, theirs = self.shared_with(tile)
        self.heights[mine], self.differences[mine] = heights[theirs], differences[theirs]


def round_interval(model: Raster, window: Window, workers: int) -> float:
    """A round number of metres that gives the window twenty levels or so."""
    columns, rows = (np.linspace(first + 0.5, end - 0.5, _PROBES_A_SIDE) for first, end in window.ranges[::-1])
    heights = model.interpolate_cells(*np.meshgrid(columns, rows), "nearest", workers)
    heights = heights[np.isfinite(heights)]
    relief = float(np.ptp(np.percentile(heights, [0.5, 99.5]))) if heights.size else 0
    return round_down(max(relief / _LEVELS_WANTED, _LEAST_INTERVAL)) if relief else 1.0
