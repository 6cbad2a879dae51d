"""Grid geometry. A position in cells is (column, row) from the grid's corner: centres lie at k + 0.5."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from affine import Affine

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError, SettingsError

MOST_WORKED_CELLS = 10**11  # going through so many takes most of a day
_MOST_MADE_CELLS = 10**10


def check_made_cells(cells: float, res: float, own: tuple[float, float]) -> None:
    """A cell size is easily given in degrees, or mistyped."""
    if cells > _MOST_MADE_CELLS:
        raise SettingsError(
            f"--res {res:g} would make {cells:.0e} cells, and the limit is {_MOST_MADE_CELLS:.0e}. It is in metres, "
            f"whatever the CRS; the model's cells are {own[0]:.3g} by {own[1]:.3g} m."
        )


@dataclass(frozen=True, order=True)
class Window:
    """A rectangle of cells. It may reach beyond its grid."""

    row: int
    column: int
    height: int
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def end_row(self) -> int:
        return self.row + self.height

    @property
    def end_column(self) -> int:
        return self.column + self.width

    @property
    def ranges(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """As rasterio takes a window."""
        return (self.row, self.end_row), (self.column, self.end_column)

    @property
    def is_empty(self) -> bool:
        return self.height <= 0 or self.width <= 0

    def centres(self) -> tuple[FloatArray, FloatArray]:
        """The positions of its cells' centres: those of its columns, and those of its rows."""
        return np.arange(self.column, self.end_column) + 0.5, np.arange(self.row, self.end_row) + 0.5

    def grown(self, cells: int) -> Window:
        return Window(self.row - cells, self.column - cells, self.height + 2 * cells, self.width + 2 * cells)

    def moved(self, rows: int, columns: int) -> Window:
        return Window(self.row + rows, self.column + columns, self.height, self.width)

    def intersection(self, other: Window) -> Window:
        row, column = max(self.row, other.row), max(self.column, other.column)
        height = min(self.end_row, other.end_row) - row
        width = min(self.end_column, other.end_column) - column
        return Window(row, column, max(height, 0), max(width, 0))

    def union(self, other: Window) -> Window:
        row, column = min(self.row, other.row), min(self.column, other.column)
        height = max(self.end_row, other.end_row) - row
        width = max(self.end_column, other.end_column) - column
        return Window(row, column, height, width)

    def within(self, outer: Window) -> tuple[slice, slice]:
        """The index of this window in an array that covers `outer`."""
        row, column = self.row - outer.row, self.column - outer.column
        return slice(row, row + self.height), slice(column, column + self.width)

    def around(self, cells: BoolArray) -> Window:
        """The least window that holds the true ones of this window's `cells`, of which there must be some."""
        rows, columns = np.flatnonzero(cells.any(axis=1)).tolist(), np.flatnonzero(cells.any(axis=0)).tolist()
        return Window(
            self.row + rows[0], self.column + columns[0], rows[-1] - rows[0] + 1, columns[-1] - columns[0] + 1
        )

    def blocks(self, size: int) -> Iterator[tuple[int, int]]:
        """(row, column) numbers of the `size`-cell blocks that this window touches, row by row."""
        if self.is_empty:
            return
        for row in range(self.row // size, (self.end_row - 1) // size + 1):
            for column in range(self.column // size, (self.end_column - 1) // size + 1):
                yield row, column

    def workable(self, name: object, fix: str = "Cut out the part that you need.") -> Window:
        """Itself, unless it is too large to go through."""
        if self.height * self.width > MOST_WORKED_CELLS:
            raise InputError(
                f"{name}: the work would span {self.width:,} by {self.height:,} cells, and the limit is "
                f"{MOST_WORKED_CELLS:.0e} in all. {fix}"
            )
        return self

    def tiles(self, size: int) -> Iterator[Window]:
        """This window cut at the multiples of `size`, row by row."""
        for row, column in self.blocks(size):
            yield Window(row * size, column * size, size, size).intersection(self)


@dataclass(frozen=True)
class Grid:
    """Where a raster's cells lie. `transform` takes (column, row) to (x, y) in the raster's CRS."""

    transform: Affine
    height: int
    width: int

    @property
    def window(self) -> Window:
        return Window(0, 0, self.height, self.width)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north."""
        x, y = self.to_world(np.array([0, 0, 1.0, 1]) * self.width, np.array([0, 1.0, 0, 1]) * self.height)
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    def to_world(self, column: FloatArray, row: FloatArray) -> tuple[FloatArray, FloatArray]:
        t = self.transform
        return t.c + t.a * column + t.b * row, t.f + t.d * column + t.e * row

    def to_cells(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        # The origin goes first, so that large coordinates cost no precision.
        t = self.transform
        east, north = x - t.c, y - t.f
        if t.b == 0 and t.d == 0:
            return east / t.a, north / t.e
        return (t.e * east - t.b * north) / t.determinant, (t.a * north - t.d * east) / t.determinant

    def centres(self, window: Window) -> tuple[FloatArray, FloatArray]:
        """World coordinates of the window's cell centres, as two arrays of its shape."""
        columns, rows = window.centres()
        return self.to_world(columns[None, :], rows[:, None])

    def probes(self, count: int) -> tuple[FloatArray, FloatArray]:
        """Columns and rows of `count` by `count` positions, spread evenly from edge to edge."""
        columns, rows = np.meshgrid(np.linspace(0, self.width, count), np.linspace(0, self.height, count))
        return columns, rows

    def part(self, window: Window) -> Grid:
        """The grid whose cells are those of `window`."""
        corner = Affine.translation(window.column, window.row)
        return Grid(self.transform @ corner, window.height, window.width)
