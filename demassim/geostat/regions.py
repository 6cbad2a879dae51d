"""Values that were fitted region by region, blended smoothly between the regions' centres."""

import math
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.surface.bilinear import sample_bilinear


@dataclass(frozen=True)
class Regional:
    """Regions are `size` metres wide and high, and keyed by (row, column). `typical` holds far from them all."""

    size: tuple[float, float]
    values: dict[tuple[int, int], FloatArray]
    typical: FloatArray

    def at(self, x: FloatArray, y: FloatArray, channels: slice = slice(None)) -> FloatArray:
        """One row for each channel."""
        typical = self.typical[channels]
        if x.size == 0 or not self.values:
            return np.repeat(typical[:, None], x.size, axis=1)
        column, row = x / self.size[0], y / self.size[1]
        left, top = math.floor(column.min()) - 1, math.floor(row.min()) - 1
        nodes = np.full((typical.size, math.floor(row.max()) + 2 - top, math.floor(column.max()) + 2 - left), np.nan)
        for i, j in np.ndindex(nodes.shape[1:]):
            if (top + i, left + j) in self.values:
                nodes[:, i, j] = self.values[top + i, left + j][channels]
        column, row = column - left, row - top
        blended = np.array([sample_bilinear(channel, column, row) for channel in nodes])
        blended[:, np.isnan(blended[0])] = typical[:, None]
        return blended
