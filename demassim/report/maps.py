"""Thinned pictures of rasters, collected tile by tile in bounded memory."""

import math
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.points.site import Site
from demassim.update.merging import MergedTile

_LONGER_SIDE = 700
# A thin strip may grow this long, to keep some samples across it.
_STRIP_LENGTH, _STRIP_WIDTH = 2100, 200
# A window just over the limit should not lose half of its detail.
_SLACK = 0.15
_LAYERS = ("old", "height", "sigma", "signs", "surveyed")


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


class MapSamples(NamedTuple):
    """What one tile adds to the maps, and where."""

    place: tuple[slice, slice]
    layers: dict[str, FloatArray]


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

    @property
    def frame(self) -> Thinned:
        return Thinned(self.window, self.cell)

    def add(self, tile: MergedTile) -> None:
        self.place(samples_of(tile, self))

    def place(self, samples: MapSamples | None) -> None:
        if samples:
            for name, values in samples.layers.items():
                getattr(self, name)[samples.place] = values


def samples_of(tile: MergedTile, frame: Thinned | None) -> MapSamples | None:
    if frame is None or frame.window.intersection(tile.tile).is_empty:
        return None
    mine, theirs = frame.shared_with(tile.tile)
    return MapSamples(mine, {name: getattr(tile, name)[theirs].copy() for name in _LAYERS})


def _step(cells: float) -> int:
    return max(math.ceil(cells - _SLACK), 1)


def _shared(start: int, end: int, step: int) -> tuple[slice, slice]:
    first = math.ceil(max(start, 0) / step)
    return slice(first, math.ceil(end / step)), slice(first * step - start, end - start, step)
