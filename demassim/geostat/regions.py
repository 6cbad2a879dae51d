"""Values that were fitted region by region, blended smoothly between the regions' centres."""

import math
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.surface.bilinear import sample_bilinear

_STEPS = 32  # across a region


@dataclass(frozen=True)
class Regional:
    """Regions are `size` metres wide and high, and keyed by (row, column). `typical` holds far from them all.

    Both hold logarithms, which are what is blended.
    """

    size: tuple[float, float]
    values: dict[tuple[int, int], FloatArray]
    typical: FloatArray

    def at(self, x: FloatArray, y: FloatArray, channels: slice = slice(None)) -> FloatArray:
        """The values themselves, in a row for each channel. They change in small steps, which is much quicker."""
        typical = self.typical[channels]
        if x.size == 0 or not self.values:
            return np.repeat(np.exp(typical)[:, None], x.size, axis=1)
        left, right, top, bottom = (
            math.floor(end / size)
            for axis, size in zip((x, y), self.size, strict=True)
            for end in (axis.min(), axis.max())
        )
        nodes = np.full((typical.size, bottom - top + 3, right - left + 3), np.nan)
        for i, j in np.ndindex(nodes.shape[1:]):
            if (top + i - 1, left + j - 1) in self.values:
                nodes[:, i, j] = self.values[top + i - 1, left + j - 1][channels]
        column, row = (np.floor(axis * (_STEPS / size)) for axis, size in zip((x, y), self.size, strict=True))
        column, row, (height, width) = column - left * _STEPS, row - top * _STEPS, np.multiply(nodes.shape[1:], _STEPS)
        step = None
        if x.size > height * width:
            step, (row, column) = (row * width + column).astype(np.intp), np.indices((height, width)).reshape(2, -1)
        blended = np.array(
            [sample_bilinear(each, (column + 0.5) / _STEPS + 1, (row + 0.5) / _STEPS + 1) for each in nodes]
        )
        blended[:, np.isnan(blended[0])] = typical[:, None]
        blended = np.exp(blended)
        return blended if step is None else blended.take(step, axis=1, mode="clip")
