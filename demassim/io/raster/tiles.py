"""The tiles of a model, and names and places for those that it does not have yet."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.grid import Grid, Window

ROUND_TILE_CELLS = 1000
# The rounded corners and cell sizes of text headers are this far out.
ALIGNED_WITHIN_CELLS = 0.01
_WIDEST_MARGIN_CELLS = 16


class Storage(NamedTuple):
    """What a VRT must say of a file for GDAL to get its heights. Some formats only demassim can read."""

    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    masked: bool = False
    gdal_reads: bool = True


class Tile(NamedTuple):
    """`file` holds the cells of `place`, or is empty if they have no file of their own.

    `name` is the path below the model's folder, with forward slashes.
    """

    file: str
    name: str
    place: Window
    storage: Storage = Storage()

    def moved(self, rows: int, columns: int) -> "Tile":
        return self._replace(place=self.place.moved(rows, columns))


@dataclass(frozen=True)
class TileTable:
    """Tiles by column, since 50,000 objects are slow to make and to pickle. `places` has a `Window` in each row."""

    files: list[str]
    names: list[str]
    places: IntArray
    storages: list[Storage]

    @classmethod
    def of(cls, tiles: list[Tile]) -> "TileTable":
        places = np.array([(p.row, p.column, p.height, p.width) for _, _, p, _ in tiles], np.int64).reshape(-1, 4)
        return cls([t.file for t in tiles], [t.name for t in tiles], places, [t.storage for t in tiles])

    def __getitem__(self, index: int) -> Tile:
        return Tile(self.files[index], self.names[index], Window(*self.places[index].tolist()), self.storages[index])

    def as_list(self) -> list[Tile]:
        places = (Window(*place) for place in self.places.tolist())
        return list(map(Tile, self.files, self.names, places, self.storages))


def places_meeting(places: IntArray | FloatArray, window: Window) -> list[int]:
    """The numbers of the rows of (row, column, height, width) that share cells with a window."""
    top, left, height, width = places.T
    met = (top < window.end_row) & (top + height > window.row)
    met &= (left < window.end_column) & (left + width > window.column)
    return [] if window.is_empty else np.flatnonzero(met).tolist()


def are_neighbours(one: Window, other: Window) -> bool:
    """Whether they share no more than the margin that tiles are often given."""
    shared = one.intersection(other)
    return min(shared.shape) <= _WIDEST_MARGIN_CELLS and shared not in (one, other)


def round_tile(grid: Grid) -> Window:
    """A tile whose corners have round coordinates, as far as the grid's cells allow."""
    t, size = grid.transform, ROUND_TILE_CELLS
    if t.b or t.d:
        return Window(0, 0, size, size)
    return Window(round(-t.f / t.e) % size, round(-t.c / t.a) % size, size, size)


def places_like(pattern: Window, window: Window) -> list[Window]:
    """The copies of `pattern`, laid edge to edge, that meet a window."""
    if window.is_empty:
        return []
    top = window.row - (window.row - pattern.row) % pattern.height
    left = window.column - (window.column - pattern.column) % pattern.width
    return [
        Window(row, column, *pattern.shape)
        for row in range(top, window.end_row, pattern.height)
        for column in range(left, window.end_column, pattern.width)
    ]


def name_by_corner(stem: str, grid: Grid, place: Window) -> str:
    west, south, _, _ = grid.part(place).bounds
    return f"{stem}_{west:z.10g}_{south:z.10g}.tif"
