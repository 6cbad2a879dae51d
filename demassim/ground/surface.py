"""The ground surface of one tile: seeds from openings, corrected by segments and by local planes."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.ground.layers import layer_heights
from demassim.ground.low_noise import lifted_to_cover, lone_low_cells
from demassim.ground.lowest import Cells, Lowest, lowest_by_cell, point_spacing
from demassim.ground.morphology import raised_cells
from demassim.ground.planes import grown, offsets_from, without_bumps
from demassim.ground.segments import find_segments

_OPENING_RADIUS = 25.0  # metres
_OPENING_SLOPE = 0.15
_OPENING_STEP = 0.1
_SEEDED_SHARE = 0.5
_DENSE_TOLERANCE, _SPARSE_TOLERANCE = 0.15, 0.35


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
