"""Fitted drift, as tables that give the correction of any point."""

import math
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.update.intake.points import Points
from demassim.update.register.lines import LineIndex, line_numbers


class DriftCurves(NamedTuple):
    """Line k has evenly spaced knots `first[k]` up to `first[k + 1]`, each with a height and its variance.

    `axes[k]` takes (x, y, time, 1) to the line's own coordinates. A point of no known line gets `common`.
    """

    lines: LineIndex
    axes: FloatArray
    first: IntArray
    height: FloatArray
    variance: FloatArray
    tilt: FloatArray
    common: float

    def at(self, points: Points) -> tuple[FloatArray, FloatArray]:
        """The height to take off each point, and its variance."""
        lines = line_numbers(self.lines, points.source, points.time)
        return _evaluate(self, lines, points.x, points.y, points.time)


@kernel
def _evaluate(
    curves: DriftCurves, lines: IntArray, x: FloatArray, y: FloatArray, time: FloatArray
) -> tuple[FloatArray, FloatArray]:
    _, axes, first, heights, variances, tilt, common = curves
    height, variance = np.full(x.size, common), np.full(x.size, variances.mean())
    for point, line in enumerate(lines):
        if line < 0:
            continue
        moment = time[point] if math.isfinite(time[point]) else 0.0
        along = axes[line, 0, 0] * x[point] + axes[line, 0, 1] * y[point] + axes[line, 0, 2] * moment
        across = axes[line, 1, 0] * x[point] + axes[line, 1, 1] * y[point] + axes[line, 1, 3]
        spans = first[line + 1] - first[line] - 1
        place = min(max(along + axes[line, 0, 3], 0.0), 1.0) * spans
        knot = min(int(place), spans - 1)
        part, knot = place - knot, first[line] + knot
        height[point] = heights[knot] + part * (heights[knot + 1] - heights[knot])
        height[point] += tilt[line] * min(max(across, -1.2), 1.2)
        variance[point] = variances[knot] + part * (variances[knot + 1] - variances[knot])
    return height, variance
