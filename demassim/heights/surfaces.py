"""The interface through which heights are read, and its grids, TINs and levels. Clouds are in `clouds.py`.

`Heights` give their values `at` positions, or `on` a lattice, where they are then read window by window.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
import shapely
from pyproj import CRS

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.geostat.faces import Faces
from demassim.geostat.tin import Tin
from demassim.heights.lattice import Lattice, window_around
from demassim.io.raster.datums import DatumShift
from demassim.io.raster.rasters import Raster
from demassim.io.reference.frames import Frame
from demassim.surface.interpolation import Surface

TILE = 256
_FAR = 2**40  # cells


class Cells(NamedTuple):
    """Metres, and NaN in voids. `variance` is the stated one, and 0 where none is.

    For points, `doubt` is how far the height moves when half of them are left out, and `bridged` marks wide gaps.
    """

    height: FloatArray
    variance: FloatArray | float = 0.0
    doubt: FloatArray | float = 0.0
    bridged: BoolArray | bool = False


class Spots(NamedTuple):
    """Metres, and degrees from level; NaN where there is no height. Of those, the `covered` ones lie on voids."""

    height: FloatArray
    slope: FloatArray
    covered: BoolArray


class Gridded(Protocol):
    """Heights in the cells of a lattice."""

    @property
    def window(self) -> Window:
        """All its heights lie in here."""

    def read(self, window: Window) -> Cells: ...


class Heights(Protocol):
    """A grid, a cloud, a TIN or a level."""

    def at(self, x: FloatArray, y: FloatArray) -> Spots:
        """At positions in the coordinates of its own frame."""

    def on(self, lattice: Lattice, wanted: Window | None = None) -> Gridded:
        """At the centres of cells. Beyond `wanted`, it need have none.

        Only a grid converts coordinates. For the others, the lattice must be in the CRS of their frame.
        """


@dataclass(frozen=True)
class Level:
    """One height everywhere, in metres."""

    height: float

    @property
    def window(self) -> Window:
        return Window(-_FAR, -_FAR, 2 * _FAR, 2 * _FAR)

    def at(self, x: FloatArray, y: FloatArray) -> Spots:
        return Spots(np.full(x.shape, self.height), np.zeros(x.shape), np.ones(x.shape, bool))

    def on(self, lattice: Lattice, wanted: Window | None = None) -> Gridded:
        return self

    def read(self, window: Window) -> Cells:
        return Cells(np.full(window.shape, self.height))


@dataclass(frozen=True)
class TinHeights:
    """A TIN in memory, whose x and y are those that `in_metres` gives for the frame."""

    tin: Tin
    frame: Frame

    def at(self, x: FloatArray, y: FloatArray) -> Spots:
        corners = self.tin.corners_at(*in_metres(self.frame, x, y))
        return Spots(corners.of(self.tin.z), corners.slopes(self.tin.z), corners.inside)

    def on(self, lattice: Lattice, wanted: Window | None = None) -> Gridded:
        cells = np.linalg.solve(_ground_matrix(self.frame), [self.tin.x, self.tin.y])
        places = np.column_stack(lattice.grid.to_cells(*self.frame.grid.to_world(*cells)))

        def read(window: Window) -> Cells:
            x, y = lattice.grid.centres(window)
            return Cells(self.tin.heights_at(*in_metres(self.frame, x.ravel(), y.ravel())).reshape(window.shape))

        return OnLattice(window_around(shapely.multipoints(places)), read)


@dataclass(frozen=True)
class GridHeights:
    """`method` interpolates between its cells. `conversion` brings the heights onto the vertical datum of a raster."""

    raster: Raster
    method: str = "bilinear"
    conversion: tuple[DatumShift, Raster] | None = None

    def at(self, x: FloatArray, y: FloatArray) -> Spots:
        heights, slopes = self.raster.interpolate(x, y, self.method), np.full(x.shape, np.nan)
        known = np.isfinite(heights)
        slopes[known] = self.raster.slopes(x[known], y[known])
        return Spots(self._converted(heights, x, y, self.raster.crs), slopes, self.raster.covers(x, y))

    def on(self, lattice: Lattice, wanted: Window | None = None) -> Gridded:
        return OnLattice(self._window_on(lattice), partial(self._read, lattice))

    def _window_on(self, lattice: Lattice) -> Window:
        grid = self.raster.grid
        x, y = lattice.frame.project(*grid.to_world(*grid.probes(41)), self.raster.crs)
        columns, rows = lattice.grid.to_cells(x, y)
        if np.isnan(columns + rows).any():
            return lattice.grid.window
        top, left, bottom, right = (math.floor(end) for end in (rows.min(), columns.min(), rows.max(), columns.max()))
        # The outline may bulge between the probes.
        return Window(top, left, bottom - top, right - left).grown(1 + (bottom - top + right - left) // 1000)

    def _read(self, lattice: Lattice, window: Window) -> Cells:
        grid, crs = lattice.grid, lattice.frame.crs
        if (shift := self.raster.whole_cell_shift(grid, crs)) is not None:
            heights = self.raster.read(window.moved(*shift))
        else:
            heights = self.raster.interpolate(*grid.centres(window), self.method, crs)
        return Cells(self._converted(heights, *grid.centres(window), crs) if self.conversion else heights)

    def _converted(self, heights: FloatArray, x: FloatArray, y: FloatArray, crs: CRS | None) -> FloatArray:
        if self.conversion and (known := np.isfinite(heights)).any():
            datum, other = self.conversion
            x, y = other.project(x[known], y[known], crs)
            heights[known] = datum.convert(x, y, heights[known])
            if (np.isnan(heights[known]) & other.covers(x, y)).any():
                raise InputError(f"{self.raster.path}: {datum.failure}")
        return heights


@dataclass(frozen=True)
class OnLattice:
    """A `Gridded` made of its two parts."""

    window: Window
    read_cells: Callable[[Window], Cells]

    def read(self, window: Window) -> Cells:
        return self.read_cells(window)


@dataclass(frozen=True)
class OnFaces:
    """A TIN with faces of its own, whose x and y are a lattice's columns and rows."""

    faces: Faces

    @cached_property
    def window(self) -> Window:
        return self.faces.window

    def read(self, window: Window) -> Cells:
        return Cells(self.faces.heights_in(window))


@dataclass(frozen=True)
class WithSigma:
    heights: Gridded
    sigma: Raster | float
    lattice: Lattice

    @property
    def window(self) -> Window:
        return self.heights.window

    def read(self, window: Window) -> Cells:
        sigma: FloatArray | float = (
            self.sigma.read_onto(self.lattice.grid, self.lattice.frame.crs, window)
            if isinstance(self.sigma, Raster)
            else self.sigma
        )
        return self.heights.read(window)._replace(variance=np.square(np.fmax(sigma, 0)))


def in_metres(frame: Frame, x: FloatArray, y: FloatArray) -> FloatArray:
    """East and north of a frame's corner, at the ground scale of its middle."""
    return _ground_matrix(frame) @ np.array(frame.grid.to_cells(x, y))


def _ground_matrix(frame: Frame) -> FloatArray:
    return frame.ground_matrix(frame.grid.width / 2, frame.grid.height / 2)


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


def heights_at(surface: Gridded, column: FloatArray, row: FloatArray) -> FloatArray:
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
