"""What lies in a part of a model, found without looking at the rest."""

import hashlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from demassim.core.grid import Grid, Window
from demassim.io.raster.rasters import Raster
from demassim.io.raster.tiles import Tile
from demassim.jobs.ledger import Area

_ROUNDING = 1e-4  # of a cell


def area_of(grid: Grid, window: Window) -> Area:
    x, y = grid.transform @ (window.column, window.row)
    return Area(float(x), float(y), window.height, window.width)


def window_of(grid: Grid, area: Area) -> Window:
    column, row = grid.to_cells(np.array(area.x), np.array(area.y))
    return Window(round(float(row)), round(float(column)), area.rows, area.columns)


def window_around(grid: Grid, box: Sequence[float]) -> Window:
    """The cells that hold a box of west, south, east and north."""
    columns, rows = grid.to_cells(np.array(box)[[0, 0, 2, 2]], np.array(box)[[1, 3, 1, 3]])
    top, left = math.floor(rows.min() + _ROUNDING), math.floor(columns.min() + _ROUNDING)
    return Window(top, left, math.ceil(rows.max() - _ROUNDING) - top, math.ceil(columns.max() - _ROUNDING) - left)


def meets(window: Window, others: Sequence[Window]) -> bool:
    return any(not window.intersection(other).is_empty for other in others)


def whereabouts(grid: Grid, window: Window) -> list[str]:
    """For a fingerprint: the same for the same cells, wherever the grid begins."""
    area = area_of(grid, window)
    return [f"{value:z.11g}" for value in (*area, *grid.transform[:2], *grid.transform[3:5])]


class TileContents:
    """Hashes of a model's tiles. One that has no file of its own is known by its cells."""

    def __init__(self, model: Raster, of_file: Callable[[Path], list[str]]) -> None:
        self._model, self._of_file = model, of_file
        self._known: dict[tuple[str, Window], list[str]] = {}

    def of(self, tile: Tile) -> list[str]:
        key = tile.file, tile.place
        if key not in self._known:
            hashes = self._of_file(Path(tile.file)) if tile.file else [self._of_cells(tile.place)]
            self._known[key] = [*whereabouts(self._model.grid, tile.place), *hashes]
        return self._known[key]

    def _of_cells(self, place: Window) -> str:
        return hashlib.sha256(np.nan_to_num(self._model.read(place), nan=np.inf).tobytes()).hexdigest()
