"""Cells that the survey covers though no bridged triangle does. Each gets an observation to start from."""

import math
from collections.abc import Callable

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.core.grid import Window
from demassim.geostat.mesh import Mesh
from demassim.update.intake.spill import Records
from demassim.update.site import Site

_COAST_SPACINGS = 2.0  # random points hardly ever leave a wider fringe along an edge
_FRINGE_SPACINGS = 1.4  # among random points, all but one place in 500 has one this near
_SLOPE_ERROR = 0.3  # a slope that is carried on into a gap is seldom wrong by more
_OUTLINE_SPACINGS = 20.0  # how far along a rim its outline is judged; a tile's near halo must hold that


def anchors_in_cells(site: Site, tile: Window, records: Records, spacing: float) -> IntArray:
    """For each cell of a tile an observation that lies in it, or -1.

    Where the old model ends, one nearby will do, or a ragged fringe of old heights would be left along the edge.
    """
    reach = site.cells_in(_COAST_SPACINGS * spacing) + 1
    wide = tile.grown(reach)
    held = _holders(records, site.cell, wide.row, wide.column, wide.shape)
    return _spread(held, np.isnan(site.heights(wide)), reach).ravel()


def anchors_on_rims(
    mesh: Mesh,
    x: FloatArray,
    y: FloatArray,
    spacing: FloatArray,
    gaps: FloatArray,
    misfit: Callable[[IntArray], FloatArray],
) -> IntArray:
    """For positions in long triangles, the nearest observation if it is near and others surround them; or -1.

    That takes in the shores of gaps and the slivers along the outline, but nothing beyond the outline. The greater
    the old model's `misfit` at an observation, the further from it the survey is still the better guess.
    """
    anchors = np.full(x.size, -1, np.int32)
    if x.size == 0:
        return anchors
    rim = np.unique(mesh.corners[~mesh.bridged])
    rim = rim[rim < mesh.observed]
    if rim.size < 3:
        return anchors
    from scipy.spatial import KDTree  # a survey that covers all of its cells needs none of it

    fringe = np.minimum(np.fmax(_FRINGE_SPACINGS * spacing[rim], misfit(rim) / _SLOPE_ERROR), gaps[rim] / 2)
    tree, places = KDTree(np.c_[mesh.x[rim], mesh.y[rim]]), np.c_[x, y]
    distance, nearest = tree.query(places, distance_upper_bound=fringe.max())
    nearest = np.minimum(nearest, rim.size - 1)
    near, nearest = np.flatnonzero(distance < fringe[nearest]), rim[nearest]
    distances, around = tree.query(places[near], k=int(2 * _OUTLINE_SPACINGS))
    reach = np.minimum(_OUTLINE_SPACINGS * spacing, gaps)[nearest[near], None]
    around = rim[np.where(distances < reach, around, around[:, :1])]
    angles = np.sort(np.arctan2(mesh.y[around] - y[near, None], mesh.x[around] - x[near, None]), axis=1)
    surrounded = near[np.diff(angles, append=angles[:, :1] + 2 * np.pi).max(axis=1, initial=0) < np.pi]
    anchors[surrounded] = nearest[surrounded]
    return anchors


def _holders(records: Records, cell: tuple[float, float], top: int, left: int, shape: tuple[int, int]) -> IntArray:
    held = np.full(shape, -1, np.int32)
    _hold(records, cell, top, left, held)
    return held


@kernel
def _hold(records: Records, cell: tuple[float, float], top: int, left: int, held: IntArray) -> None:
    shape = held.shape
    for number in range(records.size):
        row, column = (
            math.floor(records[number]["y"] / cell[1]) - top,
            math.floor(records[number]["x"] / cell[0]) - left,
        )
        if 0 <= row < shape[0] and 0 <= column < shape[1]:
            held[row, column] = number


def _spread(held: IntArray, void: BoolArray, reach: int) -> IntArray:
    """Give the nearest observation to each cell that has an observation or a void on all four sides."""
    anchors = held[reach:-reach, reach:-reach].copy()
    if void.any():
        _anchor_enclosed(held, void, reach, anchors)
    return anchors


@kernel
def _anchor_enclosed(held: IntArray, void: BoolArray, reach: int, anchors: IntArray) -> None:
    for row in range(reach, held.shape[0] - reach):
        for column in range(reach, held.shape[1] - reach):
            if held[row, column] >= 0 or void[row, column]:
                continue
            up = down = left = right = False
            to_void = reach + 1
            for k in range(1, reach + 1):
                up, down = up or void[row - k, column], down or void[row + k, column]
                left, right = left or void[row, column - k], right or void[row, column + k]
                if up or down or left or right:
                    to_void = min(to_void, k)
            if to_void > reach:
                continue
            least, nearest = (reach + 1 - to_void) ** 2 + 2, -1
            for i in range(-reach, reach + 1):
                for j in range(-reach, reach + 1):
                    if held[row + i, column + j] >= 0:
                        up, down, left, right = up or i <= 0, down or i >= 0, left or j <= 0, right or j >= 0
                        if i * i + j * j < least:
                            least, nearest = i * i + j * j, held[row + i, column + j]
            if up and down and left and right:
                anchors[row - reach, column - reach] = nearest
