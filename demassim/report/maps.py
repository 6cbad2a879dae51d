"""A thinned picture of an update, collected tile by tile in bounded memory."""

import math

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.update.merging import MergedTile
from demassim.update.site import Site

_LONGER_SIDE = 700
# A thin strip may grow this long, to keep some samples across it.
_STRIP_LENGTH, _STRIP_WIDTH = 2100, 200
# A window just over the limit should not lose half of its detail.
_SLACK = 0.15


class Maps:
    """Every `steps`-th row and column of a window of the result. Metres; NaN in voids and where no tile came."""

    def __init__(self, site: Site, window: Window) -> None:
        self.site, self.window = site, window
        shorter, longer = sorted((window.width * site.cell[0], window.height * site.cell[1]))
        pixel = min(longer / _LONGER_SIDE, max(shorter / _STRIP_WIDTH, longer / _STRIP_LENGTH))
        self.steps = _step(pixel / site.cell[1]), _step(pixel / site.cell[0])
        shape = math.ceil(window.height / self.steps[0]), math.ceil(window.width / self.steps[1])
        self.old, self.height, self.sigma, self.signs = np.full((4, *shape), np.nan, np.float32)
        self.surveyed = np.zeros(shape, bool)

    @property
    def pixel(self) -> tuple[float, float]:
        """The ground width and height of one sample, in metres."""
        return self.steps[1] * self.site.cell[0], self.steps[0] * self.site.cell[1]

    @property
    def change(self) -> FloatArray:
        """Updated minus old; NaN where the update did not reach."""
        change = self.height - self.old
        return np.where(self.surveyed | (change != 0), change, np.nan)

    def add(self, tile: MergedTile) -> None:
        if self.window.intersection(tile.tile).is_empty:
            return
        part = tile.tile.moved(-self.window.row, -self.window.column)
        rows, tile_rows = _shared(part.row, min(part.end_row, self.window.height), self.steps[0])
        columns, tile_columns = _shared(part.column, min(part.end_column, self.window.width), self.steps[1])
        for name in ("old", "height", "sigma", "signs", "surveyed"):
            getattr(self, name)[rows, columns] = getattr(tile, name)[tile_rows, tile_columns]


def _step(cells: float) -> int:
    return max(math.ceil(cells - _SLACK), 1)


def _shared(start: int, end: int, step: int) -> tuple[slice, slice]:
    """The samples that fall in a tile's span of the window: their place in the picture, and in the tile."""
    first = math.ceil(max(start, 0) / step)
    return slice(first, math.ceil(end / step)), slice(first * step - start, end - start, step)
