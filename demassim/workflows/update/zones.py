"""`update --zones`: the updated model minus the old one, in polygons."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.heights.lattice import Lattice
from demassim.heights.surfaces import TILE, Cells, read_by_tiles
from demassim.io.vector.zones import Zone
from demassim.update.merging import MergePlan, merge_tile
from demassim.volume.table import measure_zones

_CACHED_TILES = 64


@dataclass(frozen=True)
class _Merged:
    window: Window
    tile: Callable[[Window], FloatArray]
    layers: tuple[int, int]

    def read(self, window: Window) -> Cells:
        layers = read_by_tiles(window, self.window, self.tile, [np.nan, 0, np.nan, 0])
        return Cells(*layers[list(self.layers)])


def volumes_in_zones(plan: MergePlan, zones: list[Zone], name: str, run: Run) -> dict[str, Any]:
    """As `demassim volume` gives for the two models and the sigma of the new one, on the surveyed ground alone."""
    tile = lru_cache(_CACHED_TILES)(partial(_layers, plan))
    new, old = _Merged(plan.window, tile, (0, 1)), _Merged(plan.window, tile, (2, 3))
    volumes = measure_zones(Lattice(plan.site.model, plan.site.grid), new, old, zones, run)
    run.warnings += volumes.warnings(name)
    return volumes.table().describe()


def _layers(plan: MergePlan, tile: Window) -> FloatArray:
    own, layers = tile.intersection(plan.window), np.full((4, TILE, TILE), np.nan)
    merged = merge_tile(plan, own)
    # Elsewhere the new model is a copy of the old one, which is no evidence that nothing changed.
    seen = np.where(merged.surveyed, merged.height, np.nan)
    layers[:, *own.within(tile)] = seen, np.square(merged.sigma), merged.old, 0 * merged.old
    return layers
