"""From points to super-observations: corrected, cleaned, and merged by half-cell.

From here on the cost follows the number of cells, not of points.
"""

import math
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.core.grid import Window
from demassim.update.condense.blunders import find_blunders
from demassim.update.intake.points import Points
from demassim.update.intake.spill import Records
from demassim.update.intake.strata import Strata
from demassim.update.predict.breaklines import Breaklines
from demassim.update.register.corrections import Corrections
from demassim.update.site import Site

# `noise` is the variance that was stated for the mean, and `share` the part of a point's scatter that is in it.
# `shared` holds the errors that neighbours have in common, as `Corrections.applied` gives them.
SUPER_OBSERVATION = np.dtype(
    [("x", "f8"), ("y", "f8"), ("z", "f4"), ("noise", "f4"), ("share", "f4"), ("shared", "f4", 3), ("stratum", "u1")],
    align=True,
)
_LEAST_STATED_NOISE = 0.001  # m: no survey is stored more finely
_JITTER_CELLS = 1e-6  # so that a regular lattice has one Delaunay triangulation, the same in every tile
_TOP_LAYER = 0.5  # m: a roof's points lie within this of its highest


@dataclass(frozen=True)
class Condenser:
    """`noise` is, for each file, the sigma of points that state none, and `blunder_height` the least blunder."""

    site: Site
    strata: Strata
    corrections: Corrections
    noise: FloatArray
    blunder_height: FloatArray
    breaklines: Breaklines
    top_only: bool

    def corrected(self, points: Points) -> tuple[Points, FloatArray]:
        """Points without their warps, each with a stated noise; and the errors that they share."""
        noise = np.where(np.isnan(points.noise), self.noise.astype(np.float32)[points.file], points.noise)
        return self.corrections.applied(points._replace(noise=noise))

    def cleaned(self, points: Points, stratum: int) -> tuple[BoolArray, BoolArray]:
        """Which of a stratum's points are kept, and which are blunders."""
        heights = self.blunder_height[points.file]
        least, blunders = heights.min(initial=math.inf), np.zeros(points.size, bool)
        if math.isfinite(least):
            spacing = float(self.strata.spacing[stratum])
            blunders = find_blunders(points.x, points.y, points.z, spacing, least) & np.isfinite(heights)
        keep = ~blunders
        if self.top_only:
            keep[~blunders] = self._on_top(points.take(~blunders))
        return keep, blunders

    def merged(self, points: Points, shared: FloatArray, keep: BoolArray, stratum: int) -> Records:
        window, slots = self._half_cells(points)
        count = 4 * window.height * window.width
        if len(self.breaklines.segments):
            apart = np.flatnonzero(self.breaklines.crossed_cells(self.site, window, 2).ravel()[slots])
            slots[apart] = count + np.arange(apart.size)
            count += apart.size
        slots[~keep] = -1
        sums = _accumulate(slots, count, points.x, points.y, points.z, points.noise, shared)
        records = np.empty(len(sums), SUPER_OBSERVATION)
        _average(sums, _JITTER_CELLS * self.site.cell_size, stratum, records)
        return records

    def _on_top(self, points: Points) -> BoolArray:
        """The points near the highest of their half-cell."""
        window, slots = self._half_cells(points)
        highest = np.full(4 * window.height * window.width, -np.inf)
        np.maximum.at(highest, slots, points.z)
        return points.z >= highest[slots] - max(_TOP_LAYER, self.site.cell_size / 2)

    def _half_cells(self, points: Points) -> tuple[Window, IntArray]:
        window = self.site.window_around(points.x, points.y).grown(1)
        # The nudge keeps a point that lies on a boundary on one side of it, whatever the rounding.
        column = (points.x * (2 / self.site.cell[0]) + (1e-6 - 2 * window.column)).astype(np.int64)
        row = (points.y * (2 / self.site.cell[1]) + (1e-6 - 2 * window.row)).astype(np.int64)
        return window, row * (2 * window.width) + column


@kernel
def _accumulate(
    slots: IntArray,
    count: int,
    x: FloatArray,
    y: FloatArray,
    z: FloatArray,
    noise: FloatArray,
    shared: FloatArray,
) -> FloatArray:
    """Inverse-variance sums for each slot that holds a point, in the order of the slots."""
    rows = np.zeros(count, np.int32)
    for slot in slots:
        if slot >= 0:
            rows[slot] = 1
    used = 0
    for slot in range(count):
        rows[slot], used = used, used + rows[slot]
    sums = np.zeros((used, 9))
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
        for k in range(3):
            sums[row, 6 + k] += weight * shared[point, k]
    return sums


@kernel
def _average(sums: FloatArray, jitter: float, stratum: int, records: Records) -> None:
    dice = 1 + stratum
    for row in range(len(sums)):
        record, scale = records[row], 1 / sums[row, 0]
        dice = (dice * 6364136223846793005 + 1442695040888963407) & 0x7FFFFFFFFFFFFFFF
        record["x"] = sums[row, 1] * scale + jitter * ((dice >> 43) / 2**20 - 0.5)
        record["y"] = sums[row, 2] * scale + jitter * ((dice >> 23 & 0xFFFFF) / 2**20 - 0.5)
        record["z"], record["stratum"] = sums[row, 3] * scale, stratum
        for k in range(3):
            record["shared"][k] = sums[row, 6 + k] * scale
        record["noise"], record["share"] = sums[row, 4] * scale**2, sums[row, 5] * scale**2
