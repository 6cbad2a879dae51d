"""The ground surface of one tile: seeds from openings, corrected by smooth segments and by local planes."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import inlined, kernel
from demassim.core.graphs import label_linked
from demassim.ground.lowest import Cells, Lowest, lowest_by_cell, point_spacing
from demassim.ground.morphology import raised_cells
from demassim.ground.planes import grown, lifted_to_cover, lone_low_cells, offsets_from, without_bumps

_OPENING_RADIUS = 25.0  # metres
_OPENING_SLOPE = 0.15
_OPENING_STEP = 0.1
_SEEDED_SHARE = 0.5
_DENSE_TOLERANCE, _SPARSE_TOLERANCE = 0.15, 0.35
_SMOOTH_STEP, _SMOOTH_SLOPE = 0.2, 0.3
_WALL_STEP, _WALL_SLOPE = 2.0, 0.5
_WALLED_SHARE = 0.6
_PIT_CELLS = 50
_OPEN_CELLS = 400
_BLOCK_CELLS = 12
_BIN, _BINS = 0.04, 30  # metres; strips that differ by more than these bins span are not matched
_FEWEST_POINTS = 20
_MOST_STRIPS = 64  # beyond this the numbers are not those of flight lines


class GroundCells(NamedTuple):
    """The cells that are ground, in a grid whose corner is at (x, y)."""

    x: float
    y: float
    cells: Cells
    ground: BoolArray
    tolerance: float


def fit_surface(lowest: Lowest) -> GroundCells:
    spacing = point_spacing(lowest)
    west, south = np.floor(lowest.x.min()), np.floor(lowest.y.min())
    local = lowest._replace(x=lowest.x - west, y=lowest.y - south)
    cells = lowest_by_cell(local.x, local.y, lifted_to_cover(local), max(spacing, 1.0))
    seeds = _seeds(cells, np.isfinite(cells.z) & ~lone_low_cells(cells))
    # The closer the points, the less the ground can hide between them.
    tolerance = float(np.interp(spacing, (0.3, 1), (_DENSE_TOLERANCE, _SPARSE_TOLERANCE)))
    ground = grown(cells, without_bumps(cells, seeds, tolerance), tolerance)
    return GroundCells(west, south, cells, ground, tolerance)


def on_surface(surface: GroundCells, x: FloatArray, y: FloatArray, z: FloatArray, strip: IntArray) -> BoolArray:
    east, north = np.maximum(x - surface.x, 0), np.maximum(y - surface.y, 0)
    offset, allowed = offsets_from(surface.cells, surface.ground, east, north, z, surface.tolerance)
    layer = layer_heights(east / surface.cells.size, north / surface.cells.size, offset, strip, surface.tolerance)
    return (offset > -allowed) & (offset < layer + allowed)


def _seeds(cells: Cells, usable: BoolArray) -> BoolArray:
    """The cells that are almost surely ground."""
    filled = filled_cells(cells, usable)
    segments = find_segments(filled)
    if (pits := segments.pits()).any():
        usable = usable & ~pits
        filled = filled_cells(cells, usable)
        segments = find_segments(filled)
    heights = (filled.z - np.median(filled.z)).astype(np.float32)
    radii = math.ceil(_OPENING_RADIUS / cells.size)
    seeds = usable & ~raised_cells(heights, radii, _OPENING_SLOPE * cells.size, _OPENING_STEP)
    # Where an opening spares only a part of a smooth segment, that part is the low side of a roof.
    return seeds & (segments.share_of(seeds, usable) > _SEEDED_SHARE) & ~segments.roofs()


def filled_cells(cells: Cells, usable: BoolArray) -> Cells:
    """Each cell with the point of the nearest usable one."""
    rows, columns = ndimage.distance_transform_edt(~usable, return_distances=False, return_indices=True)
    nearest = rows * usable.shape[1] + columns
    return Cells(cells.x.take(nearest), cells.y.take(nearest), cells.z.take(nearest), cells.size)


class Segments(NamedTuple):
    """`label` is a grid. The rest go by label: cells, and cell sides on the outline, of all kinds and of two."""

    label: IntArray
    area: IntArray
    outline: IntArray
    atop_wall: IntArray
    below_open: IntArray

    def roofs(self) -> BoolArray:
        """Cells of segments that mostly end in a drop, however wide they are."""
        return (self.atop_wall > _WALLED_SHARE * self.outline)[self.label]

    def pits(self) -> BoolArray:
        """Cells of small segments far below a wide smooth one. Ground under trees has no smooth rim."""
        return ((self.area <= _PIT_CELLS) & (self.below_open > _WALLED_SHARE * self.outline))[self.label]

    def share_of(self, part: BoolArray, whole: BoolArray) -> FloatArray:
        """For each cell, how much of its segment's `whole` is in `part`."""
        counts = [np.bincount(self.label[cells], minlength=self.area.size) for cells in (part, whole)]
        return (counts[0] / np.maximum(counts[1], 1))[self.label]


def find_segments(cells: Cells) -> Segments:
    """`cells` must have a point everywhere."""
    return _outlined(cells, label_linked(_smooth_steps(cells, 0, 1), _smooth_steps(cells, 1, 0)))


@kernel
def _smooth_steps(cells: Cells, down: int, along: int) -> BoolArray:
    smooth = np.empty((cells.z.shape[0] - down, cells.z.shape[1] - along), np.bool_)
    for row, column in np.ndindex(smooth.shape):
        drop, distance = _step(cells, row, column, row + down, column + along)
        smooth[row, column] = abs(drop) < _SMOOTH_STEP + _SMOOTH_SLOPE * min(distance, 2 * cells.size)
    return smooth


@kernel
def _outlined(cells: Cells, label: IntArray) -> Segments:
    rows, columns = label.shape
    area = np.bincount(label.ravel())
    outline, atop_wall, below_open = np.zeros_like(area), np.zeros_like(area), np.zeros_like(area)
    for row, column in np.ndindex(rows, columns):
        own = label[row, column]
        for r, c in ((row + 1, column), (row, column + 1), (row - 1, column), (row, column - 1)):
            if not (0 <= r < rows and 0 <= c < columns):
                outline[own] += 1
            elif label[r, c] != own:
                drop, distance = _step(cells, row, column, r, c)
                wall = _WALL_STEP + _WALL_SLOPE * distance
                outline[own] += 1
                atop_wall[own] += drop > wall
                below_open[own] += drop < -wall and area[label[r, c]] >= _OPEN_CELLS
    return Segments(label, area, outline, atop_wall, below_open)


@inlined
def _step(cells: Cells, row: int, column: int, r: int, c: int) -> tuple[float, float]:
    """The drop from the first cell's point to the second's, and the distance between them."""
    dx, dy = cells.x[r, c] - cells.x[row, column], cells.y[r, c] - cells.y[row, column]
    return cells.z[row, column] - cells.z[r, c], np.sqrt(dx * dx + dy * dy)


def layer_heights(
    column: FloatArray, row: FloatArray, offset: FloatArray, strip: IntArray, tolerance: float
) -> FloatArray:
    """For each point, the median `offset` from the surface of its strip nearby, if that forms a thin layer; else 0.

    Without this, the upper half of the noise would be cut off, and the higher of two overlapping strips.
    """
    numbers, strips = _numbered(strip)
    across, down = ((axis - axis.min()).astype(np.int64) // _BLOCK_CELLS for axis in (column, row))
    shape = (across.max() + 1) * (down.max() + 1), strips, _BINS
    group = (down * (across.max() + 1) + across) * strips + numbers
    low = np.flatnonzero((offset > -tolerance) & (offset < _BIN * (_BINS - 1)))
    bins = np.maximum(offset[low] / _BIN + 0.5, 0).astype(np.int64)
    below = np.bincount(group[low] * _BINS + bins, minlength=np.prod(shape)).reshape(shape).cumsum(axis=2)
    bottom, median, top = (_BIN * (below < share * below[..., -1:]).sum(axis=2) for share in (0.15, 0.5, 0.85))
    thin = (below[..., -1] >= _FEWEST_POINTS) & (top - bottom < 2 * tolerance)
    # A crop is a thin layer too, but it is one in every strip, so the lowest strip is lifted only a little.
    lowest = np.where(thin, median, _BIN * _BINS).min(axis=1, keepdims=True)
    return np.where(thin, median - np.where(lowest > 1.5 * tolerance, lowest, 0), 0).ravel()[group]


def _numbered(strip: IntArray) -> tuple[IntArray, int]:
    names = np.unique(strip[np.r_[True, strip[1:] != strip[:-1]]])
    if not 1 < names.size <= _MOST_STRIPS:
        return np.zeros(strip.size, np.int64), 1
    return np.searchsorted(names, strip), names.size
