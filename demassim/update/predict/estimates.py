"""The survey's own estimate of each cell, made tile by tile and kept in scratch files."""

import uuid
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np

from demassim.core.arrays import BoolArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.update.intake.spill import Records, Spill, as_bytes
from demassim.update.intake.surveys import Intake
from demassim.update.predict.cells import ESTIMATE, estimate_cells, no_estimates
from demassim.update.predict.fitting import SurveyFit
from demassim.update.predict.halo import observations_around


@dataclass(frozen=True)
class TileEstimate:
    """`covered` bounds the cells with a height, and `count` is their number."""

    tile: Window
    path: Path
    covered: Window
    count: int


class Estimates:
    """The tiles' estimates, read as one grid."""

    def __init__(self, tiles: list[TileEstimate], tile_size: int) -> None:
        self._size = tile_size
        self._tiles = {(t.tile.row // tile_size, t.tile.column // tile_size): t for t in tiles}
        self.covered = reduce(Window.union, (tile.covered for tile in tiles))
        self.count = sum(tile.count for tile in tiles)

    def touches(self, window: Window) -> bool:
        return any(block in self._tiles for block in window.blocks(self._size))

    def blocks(self, side: int) -> list[tuple[int, int]]:
        """The blocks of the lattice, `side` cells wide, that may hold estimates."""
        return sorted({block for tile in self._tiles.values() for block in tile.covered.blocks(side)})

    def read(self, window: Window) -> Records:
        cells = no_estimates(window.shape)
        for own in (self._tiles[block] for block in window.blocks(self._size) if block in self._tiles):
            shared = own.tile.intersection(window)
            if not shared.is_empty:
                stored = np.memmap(own.path, ESTIMATE, "r", shape=own.tile.shape)
                as_bytes(cells)[shared.within(window)] = as_bytes(stored)[shared.within(own.tile)]
        return cells


def predict(intake: Intake, fit: SurveyFit, observations: Spill, moved: float, tile_size: int, run: Run) -> Estimates:
    """Krige every tile that the survey touches. Observations may lie `moved` metres from their buckets."""
    reach = intake.site.cells_in(fit.neighbourhoods.max_gap.max() + moved)
    near = (observations.window(bucket).grown(reach).intersection(intake.extent) for bucket in observations.counts)
    blocks = sorted({block for window in near for block in window.blocks(tile_size)})
    tiles = [Window(row * tile_size, column * tile_size, tile_size, tile_size) for row, column in blocks]
    tiles = [tile.intersection(intake.extent) for tile in tiles]
    found = [t for t in run.map("interpolate", _estimate_tile, (fit, observations, moved, run.scratch), tiles) if t]
    observations.delete()
    if not found:
        raise InputError(f"{intake.name}: it covers no cell of {intake.site.model.path}. Check its CRS, or pass --crs.")
    return Estimates(found, tile_size)


def _estimate_tile(shared: tuple[SurveyFit, Spill, float, Path], tile: Window) -> TileEstimate | None:
    fit, observations, moved, folder = shared
    search = fit.neighbourhoods
    records = observations_around(observations, search.site, tile, search.spacing[0], search.max_gap.max(), moved)
    if records.size == 0:
        return None
    cells = estimate_cells(fit, observations, records, tile)
    covered = np.isfinite(cells["height"])
    if not covered.any():
        return None
    path = folder / f"{uuid.uuid4().hex}.cells"
    path.write_bytes(cells.view(np.uint8).data)
    return TileEstimate(tile, path, _bounds(covered, tile), int(covered.sum()))


def _bounds(covered: BoolArray, tile: Window) -> Window:
    rows, columns = np.flatnonzero(covered.any(axis=1)).tolist(), np.flatnonzero(covered.any(axis=0)).tolist()
    return Window(tile.row + rows[0], tile.column + columns[0], rows[-1] - rows[0] + 1, columns[-1] - columns[0] + 1)
