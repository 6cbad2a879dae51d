"""A model's shift from a reference grid, overall and block by block."""

import math
from typing import Any

import numpy as np

from demassim.core.arrays import BoolArray
from demassim.core.grid import Window
from demassim.io.raster.grid_pairs import GridPair
from demassim.surface.shift import REACH, Patch, fit_shift, local_shifts

_BLOCKS_A_SIDE, _LEAST_BLOCK, _LARGEST_PATCH = 16, 24, 64
# A block whose shift is less certain than this many cells says nothing.
_LOOSEST_CELLS = 0.5


class ShiftMap:
    """Each block is judged on one patch of it: the one with the most cells to compare, and then the most central."""

    def __init__(self, pair: GridPair) -> None:
        self._pair, self._window = pair, pair.window
        block = max(math.ceil(max(self._window.shape) / _BLOCKS_A_SIDE), _LEAST_BLOCK)
        self._patches_a_block = math.ceil(block / _LARGEST_PATCH)
        self._size = math.ceil(block / self._patches_a_block)
        self._counts = np.zeros([math.ceil(side / self._size) for side in self._window.shape], np.int32)

    def add(self, tile: Window, compared: BoolArray) -> None:
        tile = tile.moved(-self._window.row, -self._window.column)
        for part in tile.tiles(self._size):
            self._counts[part.row // self._size, part.column // self._size] += compared[part.within(tile)].sum()

    def fit(self) -> dict[str, Any]:
        windows, pair = self._chosen(), self._pair
        patches = [Patch(pair.read_model(w.grown(REACH)), pair.read_reference(w), pair.to_ground(w)) for w in windows]
        whole = fit_shift(patches)
        if whole is None:
            names = "shift_east_m", "shift_north_m", "shift_m", "shift_azimuth_deg", "shift_sigma_m", "height_offset_m"
            return dict.fromkeys(names) | {"shift_map": []}
        blocks = []
        for window, patch, own in zip(windows, patches, local_shifts(patches, whole), strict=True):
            if own is not None and patch.cells_of(np.array([own.sigma, own.sigma])) < _LOOSEST_CELLS:
                column, row = window.column + window.width / 2, window.row + window.height / 2
                x, y = pair.reference.grid.transform @ (column, row)
                place = {"x": x, "y": y, "column": column, "row": row}
                blocks.append(place | {"east_m": own.east, "north_m": own.north, "sigma_m": own.sigma})
        return {
            "shift_east_m": whole.east,
            "shift_north_m": whole.north,
            "shift_m": math.hypot(whole.east, whole.north),
            "shift_azimuth_deg": math.degrees(math.atan2(whole.east, whole.north)) % 360,
            "shift_sigma_m": whole.sigma,
            "height_offset_m": whole.up,
            "shift_map": blocks,
        }

    def _chosen(self) -> list[Window]:
        chosen, size = [], self._size
        whole = Window(0, 0, *self._counts.shape)
        for block in whole.tiles(self._patches_a_block):
            counts = self._counts[block.within(whole)]
            rows, columns = np.nonzero(counts == counts.max())
            best = np.argmin(np.hypot(rows + 0.5 - block.height / 2, columns + 0.5 - block.width / 2))
            if counts.max():
                patch = Window(int(block.row + rows[best]) * size, int(block.column + columns[best]) * size, size, size)
                chosen.append(patch.moved(self._window.row, self._window.column).intersection(self._window))
        return chosen
