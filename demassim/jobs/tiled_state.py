"""A tiled job's model at one moment: the first model under the tiles that steps wrote, and what lies where in it."""

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from demassim.core.grid import Grid, Window
from demassim.io.raster.output import without_stale_tags
from demassim.io.raster.overlay_vrt import Layers, Overlay
from demassim.io.raster.rasters import Raster
from demassim.io.raster.tiles import Storage, Tile
from demassim.io.reference.epochs import PLACING_TAGS
from demassim.jobs.history import State
from demassim.jobs.ledger import Area, StoredTile
from demassim.jobs.sources import SOURCE_VOID
from demassim.workflows.update.layers import NODATA, without_memory
from demassim.workflows.update.memory import Memory

HEIGHT, SIGMA, SHARED, SOURCE = "", "_sigma", "_shared", "_source"
"""The layers, by what follows the model's name in theirs."""
_ROUNDING = 1e-4  # of a cell


def layer_name(name: str, layer: str) -> str:
    """Only the heights may be in another format."""
    return str(PurePosixPath(name).with_suffix(".tif")) if layer else name


@dataclass(frozen=True)
class StepTile:
    """The latest version of a tile, as the step `key` wrote it in `folder`.

    A stored source raster counts only the steps that wrote this tile, so that no other can renumber it. `numbers`
    gives their numbers in the whole model. `has_sigma` is false once a later survey has stated its own `old_sigma`.
    """

    key: str
    folder: Path
    stored: StoredTile
    place: Window
    numbers: tuple[int, ...]
    has_sigma: bool = True

    def file(self, layer: str) -> Path:
        return self.folder / f"model{layer}_tiles" / layer_name(self.stored.name, layer)

    def as_tile(self, layer: str) -> Tile:
        own = np.nan if self.stored.nodata is None else self.stored.nodata
        nodata = {HEIGHT: own, SOURCE: SOURCE_VOID}.get(layer, NODATA)
        return Tile(str(self.file(layer)), layer_name(self.stored.name, layer), self.place, Storage(nodata))


@dataclass(frozen=True)
class TiledState(State):
    """`height` is the first model, in whose cells `window` and the `tiles` lie. The latest tile comes first.

    `prior` holds the `old_sigma` that goes for cells in no tile, if one was stated; `guess` is the first step's, in
    the model's unit. In a dry run, `unknown` is where the steps that are still to do may write.
    `memory` is what the steps add to the first model's.
    """

    window: Window = field(default=Window(0, 0, 0, 0))
    tiles: tuple[StepTile, ...] = ()
    prior: dict[str, Any] = field(default_factory=dict)
    guess: float | None = None
    unknown: tuple[Window, ...] = ()
    memory: Memory = field(default_factory=Memory)

    def memory_with(self, first: Raster) -> Memory:
        return Memory.of(first.tags, first.path).plus(self.memory)

    def with_prior_of(self, options: dict[str, Any]) -> "TiledState":
        if "old_sigma" not in options:
            return self
        tiles = tuple(replace(tile, has_sigma=False) for tile in self.tiles)
        return replace(self, tiles=tiles, prior={"old_sigma": options["old_sigma"]})

    def overlay(self, first: Raster, layers: Layers, **layout: Any) -> Overlay:
        """Of heights, unless `layout` says otherwise. `layers` lie in the first model's cells."""
        nodata = np.nan if first.nodata is None else first.nodata
        remembered = self.memory_with(first).tags(self.key) if self.memory.surveys else {}
        heights = Overlay(
            first.grid.part(self.window),
            first.crs,
            np.dtype(first.output_dtype).name,
            nodata,
            first.z_unit.name,
            [""],
            without_stale_tags(first.tags) | remembered,
            layers.moved(-self.window.row, -self.window.column),
            first.positive,
        )
        if not layout:
            return heights
        tags: Any = {key: value for key, value in first.tags.items() if key in PLACING_TAGS}
        tags |= without_memory(remembered) | layout.pop("tags", {})
        return replace(heights, **{"dtype": "float32", "nodata": NODATA, "positive": None, "tags": tags} | layout)


def tiles_of(tiles: Iterable[StepTile], layer: str, keep: Callable[[StepTile], bool] = lambda _: True) -> list[Tile]:
    return [tile.as_tile(layer) for tile in tiles if keep(tile) and (tile.has_sigma or layer in (HEIGHT, SOURCE))]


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
