"""Thinned pictures of rasters, collected tile by tile in bounded memory."""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.heights.overview import Thinned
from demassim.points.site import Site
from demassim.update.merging import MergedTile

_LAYERS = ("old", "height", "sigma", "signs", "surveyed", "left_out")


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
        self.surveyed, self.left_out = np.zeros((2, *self.shape), bool)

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
