"""The ground being updated: the result's lattice of cells, and the old model on it.

Every stage works in one frame: x is the column times the cell's ground width, and y the row times its ground
height, in metres. The lattice has the result's cells, but is numbered from a fixed place in the world. So blocks and
samples fall on the same ground however the model was cropped.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np
from affine import Affine

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Grid, Window, check_made_cells
from demassim.surface.bilinear import sample_bilinear
from demassim.surface.interpolation import Surface

if TYPE_CHECKING:
    from demassim.io.raster.rasters import Raster

SPLINE_REACH = 8  # cells that bear on the old model's height at a point, where it is continued into a void
_ANCHOR = 2**16  # cells between the places from which a lattice can be numbered
_MAX_SHEAR = 0.05
_MOST_HELD_CELLS = 4_000_000


class Mended(Protocol):
    def read(self, window: Window) -> tuple[FloatArray, FloatArray, FloatArray]:
        """A mended model's heights, the variance of their fine error, and that of the mending."""


@dataclass(frozen=True)
class Site:
    """`to_ground` takes steps in the frame to metres (east, north). `model_cell` is the old model's own.

    `grid` is the result's own, and covers the lattice's `window`. Unless the model `shows_water`, its level
    cells are only the steps of rounded heights. `held` is a part of the old model that has been read already.
    With a `mending`, the old model is the mended one.
    """

    model: Raster
    grid: Grid
    cell: tuple[float, float]
    to_ground: FloatArray
    model_cell: float
    lattice: Grid
    window: Window
    shows_water: bool = True
    held: tuple[Window, FloatArray] | None = field(default=None, compare=False, repr=False)
    mending: Mended | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, model: Raster, res: float | None = None, near: tuple[float, float] | None = None) -> Site:
        """The site of a model, with cells of `res` metres and the ground scale at world position `near`."""
        own = model.grid
        middle = (own.width / 2, own.height / 2)
        sizes = np.linalg.norm(model.ground_matrix(*middle), axis=0)
        steps = np.ones(2) if res is None else res / sizes
        width, height = (math.ceil(length - 1e-6) for length in (own.width, own.height) / steps)
        if res is not None:
            check_made_cells(width * height, res, model.cell_size())
        grid = own if res is None else Grid(own.transform @ Affine.scale(*steps), height, width)
        matrix = model.ground_matrix(*(middle if near is None else ~own.transform @ near)) * steps
        cell = np.linalg.norm(matrix, axis=0)
        if abs(matrix[:, 0] @ matrix[:, 1]) > _MAX_SHEAR * cell.prod():
            raise InputError(f"{model.path}: its cells are sheared on the ground. Warp it to a local CRS first.")
        # The world's own origin, in cells from the grid's corner.
        column, row = (math.floor(1e-3 - each) % _ANCHOR for each in ~grid.transform @ (0, 0))
        lattice, window = (
            grid.part(Window(-row, -column, height + row, width + column)),
            Window(row, column, height, width),
        )
        return cls(
            model, grid, (float(cell[0]), float(cell[1])), matrix / cell, float(max(cell / steps)), lattice, window
        )

    def in_grid(self, window: Window) -> Window:
        """A window of the lattice, in the result's own cells."""
        return window.moved(-self.window.row, -self.window.column)

    def in_lattice(self, window: Window) -> Window:
        return window.moved(self.window.row, self.window.column)

    @property
    def cell_size(self) -> float:
        return math.sqrt(self.cell[0] * self.cell[1])

    def merged_spacing(self, spacing: float) -> float:
        """Merged points lie about half a cell apart, however dense the survey."""
        return max(spacing, self.cell_size / 2)

    def cells_in(self, metres: float) -> int:
        """How many cells span a distance in any direction."""
        return math.ceil(metres / min(self.cell) - 1e-9)

    def holding(self, window: Window) -> Site:
        """The same site, but with a window that every stage will ask for read only once, unless it is large."""
        window = window.intersection(self.window)
        if window.is_empty or window.height * window.width > _MOST_HELD_CELLS:
            return self
        try:
            return replace(self, held=(window, self.heights(window)))
        except InputError:
            return self  # a damaged part is an error only where its heights are wanted

    def heights(self, window: Window) -> FloatArray:
        """The old model in metres; NaN in voids and beyond it."""
        inside = window.intersection(self.window)
        if self.held and not inside.is_empty and self.held[0].intersection(inside) == inside:
            own = self.held[1][inside.within(self.held[0])]
            if inside == window:
                return own.copy()
            heights = np.full(window.shape, np.nan)
            heights[inside.within(window)] = own
            return heights
        if self.mending and not inside.is_empty:
            return self.mending.read(window)[0]
        window = self.in_grid(window)
        if self.model.whole_cell_shift(self.grid, self.model.crs) is not None:
            return self.model.read_onto(self.grid, self.model.crs, window)
        return self.model.evaluate(*self.model.grid.to_cells(*self.grid.centres(window)), _bilinear_to_the_edge, 1)

    def heights_at(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """The old model at positions that lie close together."""
        window = self.window_around(x, y).grown(SPLINE_REACH)
        return Surface(self.heights(window), "spline").at(*self.cells_within(window, x, y))

    def sample(self, values: FloatArray, window: Window, x: FloatArray, y: FloatArray) -> FloatArray:
        """Bilinear values of an array that covers `window`."""
        return sample_bilinear(values, *self.cells_within(window, x, y))

    def cells_within(self, window: Window, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        return x / self.cell[0] - window.column, y / self.cell[1] - window.row

    def window_around(self, x: FloatArray, y: FloatArray) -> Window:
        if x.size == 0:
            return Window(0, 0, 0, 0)
        left, right = math.floor(x.min() / self.cell[0]), math.floor(x.max() / self.cell[0])
        top, bottom = math.floor(y.min() / self.cell[1]), math.floor(y.max() / self.cell[1])
        return Window(top, left, bottom - top + 1, right - left + 1)

    def within(self, window: Window, x: FloatArray, y: FloatArray) -> BoolArray:
        """Which positions lie in a window."""
        across = (x >= window.column * self.cell[0]) & (x < window.end_column * self.cell[0])
        return across & (y >= window.row * self.cell[1]) & (y < window.end_row * self.cell[1])

    def centres(self, window: Window) -> tuple[FloatArray, FloatArray]:
        """The positions of a window's cells, row by row."""
        x = (np.arange(window.column, window.end_column) + 0.5) * self.cell[0]
        y = (np.arange(window.row, window.end_row) + 0.5) * self.cell[1]
        return np.tile(x, y.size), np.repeat(y, x.size)

    def from_world(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        column, row = self.grid.to_cells(x, y)
        return (column + self.window.column) * self.cell[0], (row + self.window.row) * self.cell[1]

    def to_world(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.grid.to_world(x / self.cell[0] - self.window.column, y / self.cell[1] - self.window.row)

    def cell_areas(self, window: Window) -> FloatArray:
        """Ground areas in m², broadcastable to the window."""
        window = self.in_grid(window)
        if self.grid is self.model.grid:
            return self.model.cell_areas(window)
        rows = np.arange(window.row, window.end_row) + 0.5
        middle = np.full(rows.size, self.grid.width / 2)
        places = zip(*self.model.grid.to_cells(*self.grid.to_world(middle, rows)), strict=True)
        areas = np.abs(np.linalg.det([self.model.ground_matrix(*place) for place in places]))
        return areas[:, None] * abs(self.grid.transform.determinant / self.model.grid.transform.determinant)


def _bilinear_to_the_edge(values: FloatArray, column: FloatArray, row: FloatArray) -> FloatArray:
    """The slope runs on through the outermost half-cell, where a level rim would pass for real relief."""
    return sample_bilinear(np.pad(values, 1, mode="reflect", reflect_type="odd"), column + 1, row + 1)
