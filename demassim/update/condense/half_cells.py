"""From points to super-observations: corrected, cleaned, and merged by half-cell.

From here on the cost follows the number of cells, not of points.
"""

import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.core.grid import Window
from demassim.update.condense.blunders import find_blunders
from demassim.update.intake.points import Points, read_bucket
from demassim.update.intake.spill import Bucket, Records, Spill, SpillFile, SpillWriter
from demassim.update.predict.breaklines import Breaklines
from demassim.update.register.curves import DriftCurves
from demassim.update.site import Site

# `noise` is the variance that was stated for the mean, and `share` the part of a point's nugget that is in it.
SUPER_OBSERVATION = np.dtype(
    [("x", "f8"), ("y", "f8"), ("z", "f4"), ("noise", "f4"), ("share", "f4"), ("drift_variance", "f4")]
)
_LEAST_STATED_NOISE = 0.001
_JITTER_CELLS = 1e-6  # so that a regular lattice has one Delaunay triangulation, the same in every tile
_TOP_LAYER = 0.5


@dataclass(frozen=True)
class Condenser:
    """`noise` is the sigma of points that state none. `blunder_height` is, for each file, the least blunder."""

    site: Site
    spacing: float
    shift: tuple[float, float]
    curves: DriftCurves | None
    noise: float
    blunder_height: FloatArray
    breaklines: Breaklines
    top_only: bool

    def corrected(self, points: Points) -> tuple[Points, FloatArray]:
        """Points without shift and drift, each with a stated noise; and the variance of the correction."""
        noise = np.where(np.isnan(points.noise), np.float32(self.noise), points.noise)
        points = points._replace(x=points.x - self.shift[0], y=points.y - self.shift[1], noise=noise)
        if self.curves is None:
            return points, np.zeros(points.size)
        drift, variance = self.curves.at(points)
        return points._replace(z=points.z - drift), variance

    def blunders(self, points: Points) -> BoolArray:
        heights = self.blunder_height[points.file]
        least = heights.min(initial=math.inf)
        if not math.isfinite(least):
            return np.zeros(points.size, bool)
        return find_blunders(points.x, points.y, points.z, self.spacing, least) & np.isfinite(heights)

    def on_top(self, points: Points) -> BoolArray:
        """For a surface model, the points near the highest of their half-cell; otherwise all."""
        if not self.top_only:
            return np.ones(points.size, bool)
        window, slots = self._half_cells(points)
        highest = np.full(4 * window.height * window.width, -np.inf)
        np.maximum.at(highest, slots, points.z)
        return points.z >= highest[slots] - max(_TOP_LAYER, self.site.cell_size / 2)

    def merged(self, points: Points, drift_variance: FloatArray, keep: BoolArray) -> Records:
        window, slots = self._half_cells(points)
        count = 4 * window.height * window.width
        if len(self.breaklines.segments):
            apart = np.flatnonzero(self.breaklines.crossed_cells(self.site, window, 2).ravel()[slots])
            slots[apart] = count + np.arange(apart.size)
            count += apart.size
        slots[~keep] = -1
        sums = _accumulate(slots, count, points.x, points.y, points.z, points.noise, drift_variance)
        records = np.empty(len(sums), SUPER_OBSERVATION)
        _average(sums, _JITTER_CELLS * self.site.cell_size, records)
        return records

    def _half_cells(self, points: Points) -> tuple[Window, IntArray]:
        window = self.site.window_around(points.x, points.y).grown(1)
        # The nudge keeps a point that lies on a boundary on one side of it, whatever the rounding.
        column = (points.x * (2 / self.site.cell[0]) + (1e-6 - 2 * window.column)).astype(np.int64)
        row = (points.y * (2 / self.site.cell[1]) + (1e-6 - 2 * window.row)).astype(np.int64)
        return window, row * (2 * window.width) + column


def condense_buckets(
    shared: tuple[Condenser, Spill, Window, Path], buckets: list[Bucket]
) -> tuple[SpillFile, Counter[str]]:
    """The buckets' super-observations, and the points dropped within the extent, by reason."""
    condenser, spill, extent, folder = shared
    writer, dropped = SpillWriter(folder), Counter[str]()
    for bucket in buckets:
        points, drift_variance = condenser.corrected(read_bucket(spill, bucket, condenser.site))
        blunders = condenser.blunders(points)
        keep = ~blunders
        if condenser.top_only:
            keep[~blunders] = condenser.on_top(points.take(~blunders))
        counted = condenser.site.within(extent, points.x[~keep], points.y[~keep])
        dropped["blunder"] += int((counted & blunders[~keep]).sum())
        dropped["below_top"] += int((counted & ~blunders[~keep]).sum())
        records = condenser.merged(points, drift_variance, keep)
        writer.append(records, [bucket], [records.size])
    return writer.finish(), dropped


@kernel
def _accumulate(
    slots: IntArray,
    count: int,
    x: FloatArray,
    y: FloatArray,
    z: FloatArray,
    noise: FloatArray,
    drift: FloatArray,
) -> FloatArray:
    """Inverse-variance sums for each slot that holds a point, in the order of the slots."""
    rows = np.zeros(count, np.int32)
    for slot in slots:
        if slot >= 0:
            rows[slot] = 1
    used = 0
    for slot in range(count):
        rows[slot], used = used, used + rows[slot]
    sums = np.zeros((used, 7))
    for point, slot in enumerate(slots):
        if slot < 0:
            continue
        row, variance = rows[slot], float(noise[point]) ** 2
        weight = 1 / (variance + _LEAST_STATED_NOISE**2)
        sums[row, 0] += weight
        sums[row, 1] += weight * x[point]
        sums[row, 2] += weight * y[point]
        sums[row, 3] += weight * z[point]
        sums[row, 4] += weight * weight * variance
        sums[row, 5] += weight * weight
        sums[row, 6] += weight * drift[point]
    return sums


@kernel
def _average(sums: FloatArray, jitter: float, records: Records) -> None:
    dice = 1
    for row in range(len(sums)):
        record, scale = records[row], 1 / sums[row, 0]
        dice = (dice * 6364136223846793005 + 1442695040888963407) & 0x7FFFFFFFFFFFFFFF
        record["x"] = sums[row, 1] * scale + jitter * ((dice >> 43) / 2**20 - 0.5)
        record["y"] = sums[row, 2] * scale + jitter * ((dice >> 23 & 0xFFFFF) / 2**20 - 0.5)
        record["z"], record["drift_variance"] = sums[row, 3] * scale, sums[row, 6] * scale
        record["noise"], record["share"] = sums[row, 4] * scale**2, sums[row, 5] * scale**2
