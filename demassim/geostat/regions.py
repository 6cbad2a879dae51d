"""Values that were fitted region by region, blended smoothly between the regions' centres."""

import math
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel
from demassim.surface.bilinear import sample_bilinear

_STEPS = 32  # across a region


@dataclass(frozen=True)
class Regional:
    """Regions are `size` metres wide and high, and keyed by (row, column). `typical` holds far from them all.

    Both hold logarithms, which are what is blended.
    """

    size: tuple[float, float]
    values: dict[tuple[int, int], float]
    typical: float

    def at(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """The values themselves. They change in small steps, which is much quicker."""
        if x.size == 0 or not self.values:
            return np.full(x.size, math.exp(self.typical))
        left, right, top, bottom = (
            math.floor(end / size)
            for axis, size in zip((x, y), self.size, strict=True)
            for end in (axis.min(), axis.max())
        )
        nodes = np.array(
            [[self.values.get((i, j), np.nan) for j in range(left - 1, right + 2)] for i in range(top - 1, bottom + 2)]
        )
        height, width = np.multiply(nodes.shape, _STEPS).tolist()
        steps = np.empty(x.size, np.intp)
        scales, corner = (_STEPS / self.size[0], _STEPS / self.size[1]), ((left - 1) * _STEPS, (top - 1) * _STEPS)
        _number_steps(np.ascontiguousarray(x, float), np.ascontiguousarray(y, float), scales, corner, width, steps)
        is_crowded = x.size > height * width
        row, column = np.divmod(np.arange(height * width) if is_crowded else steps, width)
        blended = sample_bilinear(nodes, (column + 0.5) / _STEPS, (row + 0.5) / _STEPS)
        blended = np.exp(np.nan_to_num(blended, nan=self.typical))
        return blended.take(steps, mode="clip") if is_crowded else blended


@bare_kernel
def _number_steps(
    x: FloatArray, y: FloatArray, scales: tuple[float, float], corner: tuple[int, int], width: int, steps: IntArray
) -> None:
    """The number of each position's step, row by row from `corner`."""
    for k in range(x.size):
        column, row = np.floor(x[k] * scales[0]) - corner[0], np.floor(y[k] * scales[1]) - corner[1]
        steps[k] = row * width + column
