"""Closed woods that were taken for ground, found with the help of an older model.

Where no point gets through the crowns, the cloud alone shows a hill. But it stands metres above the old ground,
behind a wall, and its top is rough. Earth cannot be heaped like that: it has sides that run down to the old ground.
"""

from typing import NamedTuple

import numpy as np
from skimage.measure import label

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.graphs import label_linked
from demassim.ground.lowest import Cells, Lowest, lowest_by_cell, point_spacing
from demassim.ground.planes import offsets_from
from demassim.ground.surface import filled_cells
from demassim.surface.smoothing import dilate

RAISED = 3.0
"""Metres: taller than crops and scrub, which cannot be told from fill. A sudden step of this height is a wall."""

_CELL_SPACINGS = 2.0  # so that hardly a cell is empty
_ROUGHNESS = 0.1  # of a cell's width; earth and stone lie closer than this to their neighbours' plane


class Canopy(NamedTuple):
    """Cells of `size` metres from a corner at (x, y). `doubtful` ones are either walled or rough, but not both."""

    x: float
    y: float
    size: float
    closed: BoolArray
    doubtful: BoolArray

    def at(self, x: FloatArray, y: FloatArray) -> tuple[BoolArray, BoolArray]:
        """Which positions are under closed canopy, and which in doubt."""
        rows, columns = ((axis / self.size).astype(np.int64) for axis in (y - self.y, x - self.x))
        cell = rows.clip(0, self.closed.shape[0] - 1), columns.clip(0, self.closed.shape[1] - 1)
        return self.closed[cell], self.doubtful[cell]


def find_canopy(lowest: Lowest, x: FloatArray, y: FloatArray, rise: FloatArray) -> Canopy:
    """`lowest` is of the whole cloud. The rest are its supposed ground, and how far that is above the old model."""
    west, south = np.floor(min(lowest.x.min(), x.min())), np.floor(min(lowest.y.min(), y.min()))
    size = _CELL_SPACINGS * max(point_spacing(lowest), 1.0)
    cloud = lowest_by_cell(lowest.x - west, lowest.y - south, lowest.z, size)
    rises = _rises(lowest_by_cell(x - west, y - south, rise, size), cloud.z.shape)
    raised = rises > RAISED
    to_right, to_below = (np.abs(np.diff(rises, axis=axis)) < RAISED for axis in (1, 0))
    patches = label_linked(to_right & (raised[:, 1:] == raised[:, :-1]), to_below & (raised[1:] == raised[:-1]))
    walls, slopes = _rim(rises)
    # Crowns may part a wood into patches that have no rim of their own, so the wall is sought round them all.
    woods = label(raised, connectivity=1)
    behind_wall = _total(woods, walls) > np.sqrt(_total(woods, raised)) / 2
    walled = behind_wall & (_total(patches, walls) >= _total(patches, slopes))
    off_plane = _off_plane(cloud) / size
    rough = _total(patches, off_plane > _ROUGHNESS) > _total(patches, off_plane <= _ROUGHNESS)
    # A cell on the rim holds crowns as well as the ground that is its lowest point.
    closed = dilate(raised & walled & rough)
    return Canopy(west, south, size, closed, raised & (walled != rough) & ~closed)


def _rises(ground: Cells, shape: tuple[int, ...]) -> FloatArray:
    """That of the nearest ground, for every cell."""
    rises = filled_cells(ground, np.isfinite(ground.z)).z[: shape[0], : shape[1]]
    return np.pad(rises, [(0, wanted - length) for wanted, length in zip(shape, rises.shape, strict=True)], "edge")


def _rim(rises: FloatArray) -> tuple[IntArray, IntArray]:
    """For each raised cell, its sides that drop to the old level by a wall, and those that slope down to it."""
    around = np.pad(rises, 1, "edge")
    beside = np.array([around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]])
    rim, sheer = (rises > RAISED) & (beside <= RAISED), rises - beside > RAISED
    return (rim & sheer).sum(axis=0), (rim & ~sheer).sum(axis=0)


def _off_plane(cells: Cells) -> FloatArray:
    """How far each cell's point is from the plane of its neighbours; NaN where there is none."""
    known, distances = np.isfinite(cells.z), np.full(cells.z.shape, np.nan)
    distances[known] = np.abs(offsets_from(cells, known, cells.x[known], cells.y[known], cells.z[known], 0.0)[0])
    return distances


def _total(labels: IntArray, values: IntArray | BoolArray) -> IntArray:
    """For each cell, the sum over the cells with its label."""
    return np.bincount(labels.ravel(), values.ravel()).astype(np.int64)[labels]
