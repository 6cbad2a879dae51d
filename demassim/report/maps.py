"""Thinned pictures of rasters, collected tile by tile in bounded memory."""

import math

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.update.fuse.merging import MergedTile
from demassim.update.site import Site

_LONGER_SIDE = 700
# A thin strip may grow this long, to keep some samples across it.
_STRIP_LENGTH, _STRIP_WIDTH = 2100, 200
# A window just over the limit should not lose half of its detail.
_SLACK = 0.15


class Thinned:
    """Every `steps`-th row and column of a window whose cells are `cell` metres wide and high."""

    def __init__(self, window: Window, cell: tuple[float, float]) -> None:
        self.window, self.cell = window, cell
        shorter, longer = sorted((window.width * cell[0], window.height * cell[1]))
        pixel = min(longer / _LONGER_SIDE, max(shorter / _STRIP_WIDTH, longer / _STRIP_LENGTH))
        self.steps = _step(pixel / cell[1]), _step(pixel / cell[0])
        self.shape = math.ceil(window.height / self.steps[0]), math.ceil(window.width / self.steps[1])
        self.pixel = self.steps[1] * cell[0], self.steps[0] * cell[1]

    def shared_with(self, tile: Window) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
        """The samples that fall in a tile that meets the window: their place in the picture, and in the tile."""
        part = tile.moved(-self.window.row, -self.window.column)
        rows, tile_rows = _shared(part.row, min(part.end_row, self.window.height), self.steps[0])
        columns, tile_columns = _shared(part.column, min(part.end_column, self.window.width), self.steps[1])
        return (rows, columns), (tile_rows, tile_columns)


class Maps(Thinned):
    """An update's result in metres, with NaN in voids and where no tile came."""

    def __init__(self, site: Site, window: Window) -> None:
        super().__init__(window, site.cell)
        self.site = site
        self.old, self.height, self.sigma, self.signs = np.full((4, *self.shape), np.nan, np.float32)
        self.surveyed = np.zeros(self.shape, bool)

    @property
    def change(self) -> FloatArray:
        """Updated minus old; NaN where the update did not reach."""
        change = self.height - self.old
        return np.where(self.surveyed | (change != 0), change, np.nan)

    def add(self, tile: MergedTile) -> None:
        if self.window.intersection(tile.tile).is_empty:
            return
        mine, theirs = self.shared_with(tile.tile)
        for name in ("old", "height", "sigma", "signs", "surveyed"):
            getattr(self, name)[mine] = getattr(tile, name)[theirs]


def _step(cells: float) -> int:
    return max(math.ceil(cells - _SLACK), 1)


def _shared(start: int, end: int, step: int) -> tuple[slice, slice]:
    first = math.ceil(max(start, 0) / step)
    return slice(first, math.ceil(end / step)), slice(first * step - start, end - start, step)
