"""The tiles of a model, and names and places for those that it does not have yet."""

from typing import NamedTuple

from demassim.core.grid import Grid, Window

ROUND_TILE_CELLS = 1000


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
