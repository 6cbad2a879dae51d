"""Whatever has a height in the cells of a lattice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.heights.lattice import Lattice
from demassim.io.raster.datums import DatumShift
from demassim.io.raster.rasters import Raster
from demassim.surface.interpolation import Surface

TILE = 256


class Cells(NamedTuple):
    """Metres, and NaN in voids. `variance` is the stated one, and 0 where none is.

    For points, `doubt` is how far the height moves when half of them are left out, and `bridged` marks wide gaps.
    """

    height: FloatArray
    variance: FloatArray | float = 0.0
    doubt: FloatArray | float = 0.0
    bridged: BoolArray | bool = False


class Heights(Protocol):
    @property
    def window(self) -> Window:
        """All its heights lie in here."""

    def read(self, window: Window) -> Cells: ...


@dataclass(frozen=True)
class GridHeights:
    """`conversion` brings the heights onto the vertical datum of a raster."""

    raster: Raster
    lattice: Lattice
    conversion: tuple[DatumShift, Raster] | None = None

    @property
    def window(self) -> Window:
        grid = self.raster.grid
        x, y = self.lattice.model.project(*grid.to_world(*grid.probes(41)), self.raster.crs)
        columns, rows = self.lattice.grid.to_cells(x, y)
        if np.isnan(columns + rows).any():
            return self.lattice.grid.window
        top, left, bottom, right = (math.floor(end) for end in (rows.min(), columns.min(), rows.max(), columns.max()))
        # The outline may bulge between the probes.
        return Window(top, left, bottom - top, right - left).grown(1 + (bottom - top + right - left) // 1000)

    def read(self, window: Window) -> Cells:
        grid, crs = self.lattice.grid, self.lattice.model.crs
        if (shift := self.raster.whole_cell_shift(grid, crs)) is not None:
            heights = self.raster.read(window.moved(*shift))
        else:
            heights = self.raster.interpolate(*grid.centres(window), "bilinear", crs)
        if self.conversion and (known := np.isfinite(heights)).any():
            datum, other = self.conversion
            x, y = grid.centres(window)
            x, y = other.project(x[known], y[known], crs)
            heights[known] = datum.convert(x, y, heights[known])
            if (np.isnan(heights[known]) & other.covers(x, y)).any():
                raise InputError(f"{self.raster.path}: {datum.failure}")
        return Cells(heights)


@dataclass(frozen=True)
class WithSigma:
    heights: Heights
    sigma: Raster | float
    lattice: Lattice

    @property
    def window(self) -> Window:
        return self.heights.window

    def read(self, window: Window) -> Cells:
        sigma: FloatArray | float = (
            self.sigma.read_onto(self.lattice.grid, self.lattice.model.crs, window)
            if isinstance(self.sigma, Raster)
            else self.sigma
        )
        return self.heights.read(window)._replace(variance=np.square(np.fmax(sigma, 0)))


def read_by_tiles(
    window: Window, extent: Window, layers_of: Callable[[Window], FloatArray | None], blanks: Sequence[float]
) -> FloatArray:
    """Layers that are made a whole tile at a time. They hold their `blanks` beyond `extent`."""
    layers = np.zeros((len(blanks), *window.shape)) + np.reshape(blanks, (-1, 1, 1))
    for row, column in window.intersection(extent).blocks(TILE):
        tile = Window(row * TILE, column * TILE, TILE, TILE)
        if (found := layers_of(tile)) is not None:
            shared = tile.intersection(window)
            layers[:, *shared.within(window)] = found[:, *shared.within(tile)]
    return layers


def heights_at(surface: Heights, column: FloatArray, row: FloatArray) -> FloatArray:
    """Bilinear heights at positions in cells. NaN unless the four cells around one all have a height."""
    found = np.full(column.shape, np.nan)
    blocks = np.floor(row / TILE) + 1j * np.floor(column / TILE)
    for block in np.unique(blocks):
        own = blocks == block
        top, left = math.floor(row[own].min()) - 1, math.floor(column[own].min()) - 1
        window = Window(top, left, math.ceil(row[own].max()) + 2 - top, math.ceil(column[own].max()) + 2 - left)
        heights, at = surface.read(window).height, (column[own] - left, row[own] - top)
        is_whole = Surface(np.isnan(heights).astype(float), "bilinear").at(*at) < 1e-9
        found[own] = np.where(is_whole, Surface(np.nan_to_num(heights), "bilinear").at(*at), np.nan)
    return found
