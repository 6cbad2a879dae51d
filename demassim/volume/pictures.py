"""A zone and the ground around it, reduced to a size that fits in memory."""

import math

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window

_PIXELS = 320


class Picture:
    """Each pixel is a square of `cells` by `cells`.

    `values` are means, and NaN beside a void. The rest are sums: of the measured area in m², and of that times the
    stated sigma.
    """

    def __init__(self, window: Window) -> None:
        self.cells = cells = math.ceil(max(math.sqrt(window.height * window.width), max(window.shape) / 4) / _PIXELS)
        top, left = window.row // cells, window.column // cells
        shape = -(-window.end_row // cells) - top, -(-window.end_column // cells) - left
        self.window = Window(top * cells, left * cells, shape[0] * cells, shape[1] * cells)
        self._totals, self._counts, self.areas, self.stated = np.zeros((4, *shape))

    def values(self, least_share: float = 1.0) -> FloatArray:
        return np.where(self._counts >= least_share * self.cells**2, self._totals / np.maximum(self._counts, 1), np.nan)

    def centres(self) -> tuple[FloatArray, FloatArray]:
        rows, columns = (np.indices(self.areas.shape) + 0.5) * self.cells
        return columns + self.window.column, rows + self.window.row

    def add(self, tile: Window, values: FloatArray, areas: FloatArray, sigma: FloatArray | float) -> None:
        rows, columns = (
            (np.arange(size) + start) // self.cells
            for size, start in zip(
                tile.shape, (tile.row - self.window.row, tile.column - self.window.column), strict=True
            )
        )
        down, across = (np.flatnonzero(np.diff(axis, prepend=-1)) for axis in (rows, columns))
        layers = np.nan_to_num(values), np.isfinite(values) * 1.0, areas, areas * sigma
        for whole, layer in zip((self._totals, self._counts, self.areas, self.stated), layers, strict=True):
            whole[np.ix_(rows[down], columns[across])] += np.add.reduceat(np.add.reduceat(layer, down), across, axis=1)

    def placed(self, places: FloatArray, amounts: FloatArray) -> FloatArray:
        """Amounts at positions in cells, each shared between the four pixels around it."""
        result = np.zeros(self.areas.shape)
        position = (places[:, ::-1] - [self.window.row, self.window.column]) / self.cells - 0.5
        first = np.floor(position).astype(np.int64)
        for step in np.ndindex(2, 2):
            share = (1 - np.abs(first + step - position)).prod(axis=1)
            np.add.at(result, tuple(np.clip(first + step, 0, np.subtract(result.shape, 1)).T), amounts * share)
        return result
