"""From points to super-observations: corrected, cleaned, and merged by half-cell.

From here on the cost follows the number of cells, not of points.
"""

import math
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel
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
_DICE_FACTOR, _DICE_STEP = np.uint64(6364136223846793005), np.uint64(1442695040888963407)  # Knuth's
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
        noise = np.where(np.isnan(points.noise), _of_each(self.noise.astype(np.float32), points), points.noise)
        return self.corrections.applied(points._replace(noise=noise))

    def cleaned(self, points: Points, stratum: int) -> tuple[BoolArray, BoolArray]:
        """Which of a stratum's points are kept, and which are blunders."""
        heights = _of_each(self.blunder_height, points)
        least, blunders = heights.min(initial=math.inf), np.zeros(points.size, bool)
        if math.isfinite(least) and points.size:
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
        starts, order = np.zeros(count + 2, np.int32), np.empty(slots.size, np.int32)
        records = np.empty(_sort(slots, starts, order), SUPER_OBSERVATION)
        _average(starts, order, points, shared, _JITTER_CELLS * self.site.cell_size, stratum, records)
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


def _of_each(of_file: FloatArray, points: Points) -> FloatArray:
    """A value for each point, or just one if all files have the same."""
    return of_file[:1] if (of_file == of_file[0]).all() else of_file.take(points.file)


@bare_kernel
def _sort(slots: IntArray, starts: IntArray, order: IntArray) -> int:
    """Put the points in a stable order by slot, and say how many slots hold any. Slot k's begin at `starts[k]`."""
    for slot in slots:
        if slot >= 0:
            starts[slot + 2] += 1
    used = 0
    for slot in range(2, starts.size):
        used += starts[slot] > 0
        starts[slot] += starts[slot - 1]
    for point in range(slots.size):
        if slots[point] >= 0:
            order[starts[slots[point] + 1]] = point
            starts[slots[point] + 1] += 1
    return used


@bare_kernel
def _average(
    starts: IntArray, order: IntArray, points: Points, shared: FloatArray, jitter: float, stratum: int, records: Records
) -> None:
    """The inverse-variance mean of each slot that holds a point, in the order of the slots."""
    dice, row = np.int64(1 + stratum), 0
    for slot in range(starts.size - 2):
        if starts[slot] == starts[slot + 1]:
            continue
        total = x = y = z = noise = share = warp = doubt = offset = 0.0
        for place in range(starts[slot], starts[slot + 1]):
            point = order[place]
            variance = float(points.noise[point]) ** 2
            weight = 1 / (variance + _LEAST_STATED_NOISE**2)
            total += weight
            x += weight * points.x[point]
            y += weight * points.y[point]
            z += weight * points.z[point]
            noise += weight * weight * variance
            share += weight * weight
            warp += weight * shared[point, 0]
            doubt += weight * shared[point, 1]
            offset += weight * shared[point, 2]
        record, scale = records[row], 1 / total
        # Unsigned, since the compiler may assume that signed products never overflow.
        dice = np.int64(np.uint64(dice) * _DICE_FACTOR + _DICE_STEP & np.uint64(2**63 - 1))
        record["x"] = x * scale + jitter * ((dice >> 43) / 2**20 - 0.5)
        record["y"] = y * scale + jitter * ((dice >> 23 & 0xFFFFF) / 2**20 - 0.5)
        record["z"], record["stratum"] = z * scale, stratum
        record["shared"][0], record["shared"][1], record["shared"][2] = warp * scale, doubt * scale, offset * scale
        record["noise"], record["share"] = noise * scale**2, share * scale**2
        row += 1
