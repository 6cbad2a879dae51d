"""Stage three, first half: the survey's own estimate of each cell of a tile."""

import math
import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.core.grid import Window
from demassim.update.intake.spill import Records, Spill
from demassim.update.predict.halo import observations_around
from demassim.update.predict.methods import Interpolator
from demassim.update.predict.neighbourhoods import Neighbourhoods
from demassim.update.site import Site

# `drift_variance` is shared with the old model and with the cells around, so fusion cannot lessen it.
ESTIMATE = np.dtype([("height", "f8"), ("variance", "f4"), ("drift_variance", "f4")])
_COAST_SPACINGS = 2.0


@dataclass(frozen=True)
class InterpolationPlan:
    """Every `stride`-th row and column of the lattice is sampled for the comparison with the old model."""

    neighbourhoods: Neighbourhoods
    interpolator: Interpolator
    observations: Spill
    shift: float
    stride: int
    folder: Path


@dataclass(frozen=True)
class TileEstimate:
    """`covered` bounds the cells with a height. `sampled` has rows of (row, column, difference, variance)."""

    tile: Window
    path: Path
    covered: Window
    sampled: FloatArray


class Estimates:
    """The tiles' estimates, read as one grid."""

    def __init__(self, tiles: list[TileEstimate], tile_size: int) -> None:
        self._size = tile_size
        self._tiles = {(t.tile.row // tile_size, t.tile.column // tile_size): (t.tile, t.path) for t in tiles}

    def touches(self, window: Window) -> bool:
        return any(block in self._tiles for block in window.blocks(self._size))

    def read(self, window: Window) -> Records:
        cells = np.full(window.shape, np.nan, ESTIMATE)
        for tile, path in (self._tiles[block] for block in window.blocks(self._size) if block in self._tiles):
            shared = tile.intersection(window)
            if not shared.is_empty:
                cells[shared.within(window)] = np.load(path, mmap_mode="r")[shared.within(tile)]
        return cells


def interpolate_tile(plan: InterpolationPlan, tile: Window) -> TileEstimate | None:
    """Krige the tile's cells, and keep them in a scratch file. None if the survey covers none."""
    site = plan.neighbourhoods.site
    spacing, max_gap = plan.neighbourhoods.spacing, plan.neighbourhoods.max_gap
    records = observations_around(plan.observations, site, tile, spacing, max_gap, plan.shift)
    if records.size == 0:
        return None
    anchors, old = _anchors(site, tile, records, spacing)
    problem = plan.neighbourhoods.problem(records, *site.centres(tile), anchors, tile)
    prediction = plan.interpolator.predict(problem.observations, problem.share, problem.targets)

    cells = np.empty(tile.shape, ESTIMATE)
    hidden = plan.interpolator.predictor.hidden_variance(problem.observations, problem.share, problem.targets)
    in_a_row = cells.reshape(-1)
    in_a_row["height"], in_a_row["variance"] = prediction.height, prediction.variance + problem.edge_variance + hidden
    in_a_row["drift_variance"] = records["drift_variance"][problem.targets.neighbours[:, 0]]
    covered = np.isfinite(cells["height"])
    if not covered.any():
        return None
    path = plan.folder / f"{uuid.uuid4().hex}.npy"
    np.save(path, cells)
    return TileEstimate(tile, path, _bounds(covered, tile), _sampled(cells, old, tile, plan.stride))


def _anchors(site: Site, tile: Window, records: Records, spacing: float) -> tuple[IntArray, FloatArray]:
    """For each cell an observation that covers it even without a triangle, or -1; and the old heights.

    That is one in the cell itself. Where the old model ends, one nearby will do, or a ragged fringe of
    old heights would be left between the survey and the edge.
    """
    reach = site.cells_in(_COAST_SPACINGS * spacing) + 1
    wide = tile.grown(reach)
    old = site.heights(wide)
    held = _holders(records, site.cell, wide.row, wide.column, wide.shape)
    return _spread(held, np.isnan(old), reach).ravel(), old[tile.within(wide)]


@kernel
def _holders(records: Records, cell: tuple[float, float], top: int, left: int, shape: tuple[int, int]) -> IntArray:
    held = np.full(shape, -1, np.int32)
    for number in range(records.size):
        row, column = (
            math.floor(records[number]["y"] / cell[1]) - top,
            math.floor(records[number]["x"] / cell[0]) - left,
        )
        if 0 <= row < shape[0] and 0 <= column < shape[1]:
            held[row, column] = number
    return held


@kernel
def _spread(held: IntArray, void: BoolArray, reach: int) -> IntArray:
    """Give the nearest observation to each cell that has an observation or a void on all four sides."""
    anchors = held[reach:-reach, reach:-reach].copy()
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
    return anchors


def _bounds(covered: BoolArray, tile: Window) -> Window:
    rows, columns = np.flatnonzero(covered.any(axis=1)).tolist(), np.flatnonzero(covered.any(axis=0)).tolist()
    return Window(tile.row + rows[0], tile.column + columns[0], rows[-1] - rows[0] + 1, columns[-1] - columns[0] + 1)


def _sampled(cells: Records, old: FloatArray, tile: Window, stride: int) -> FloatArray:
    lattice = slice(-tile.row % stride, None, stride), slice(-tile.column % stride, None, stride)
    rows, columns = np.ogrid[tile.row : tile.end_row, tile.column : tile.end_column]
    fields = (
        rows[lattice[0]],
        columns[:, lattice[1]],
        cells["height"][lattice] - old[lattice],
        cells["variance"][lattice],
    )
    table = np.stack(np.broadcast_arrays(*fields), axis=-1).reshape(-1, 4)
    return table[np.isfinite(table[:, 2])]
