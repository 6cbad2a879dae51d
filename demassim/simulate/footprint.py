"""The ground that a drone flight or a GNSS survey covers, as a lattice of cells one spacing wide."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from affine import Affine

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Grid, Window
from demassim.simulate.scenario import DroneFlight, GnssSurvey, GridLayout
from demassim.simulate.shapes import Position

_CELLS_PER_BAND = 200_000


@dataclass(frozen=True)
class Footprint:
    """`box` is the west, south, east and north of the outline, cut to the scene's grid."""

    outline: shapely.Polygon
    box: tuple[float, float, float, float]
    spacing: float
    origin: Position

    @classmethod
    def of(cls, survey: DroneFlight | GnssSurvey, layout: GridLayout) -> "Footprint":
        extent = layout.columns * layout.cell, layout.rows * layout.cell
        outline = shapely.Polygon(survey.outline) if survey.outline else shapely.box(0, 0, *extent)
        shapely.prepare(outline)
        west, south, east, north = np.clip(outline.bounds, 0, extent * 2).tolist()
        return cls(outline, (west, south, east, north), survey.spacing, layout.origin)

    @property
    def middle(self) -> complex:
        """East and north, as the real and the imaginary part."""
        west, south, east, north = self.box
        return complex(west + east, south + north) / 2

    @property
    def half_diagonal(self) -> float:
        return math.dist(self.box[:2], self.box[2:]) / 2 or self.spacing

    @property
    def grid(self) -> Grid:
        """The lattice in map coordinates. It covers the box, and is centred on it."""
        rows, columns = self._shape
        west = self.origin[0] + self.middle.real - columns * self.spacing / 2
        north = self.origin[1] + self.middle.imag + rows * self.spacing / 2
        return Grid(Affine(self.spacing, 0, west, 0, -self.spacing, north), rows, columns)

    def bands(self, jitter: float, random: np.random.Generator) -> Iterator[tuple[Window, FloatArray, FloatArray]]:
        """Some rows at a time, with an east and a north for each cell, up to `jitter` spacings from its centre."""
        rows, columns = self._shape
        step = math.ceil(_CELLS_PER_BAND / columns)
        for first in range(0, rows, step):
            last = min(first + step, rows)
            cells = np.mgrid[first:last, :columns].reshape(2, -1) + 0.5
            row, column = cells + random.uniform(-jitter, jitter, cells.shape)
            east = self.middle.real + (column - columns / 2) * self.spacing
            north = self.middle.imag - (row - rows / 2) * self.spacing
            yield Window(first, 0, last - first, columns), east, north

    def contains(self, east: FloatArray, north: FloatArray) -> BoolArray:
        return shapely.contains_xy(self.outline, east, north)

    @property
    def _shape(self) -> tuple[int, int]:
        west, south, east, north = self.box
        rows, columns = (max(math.ceil(round(side / self.spacing, 6)), 1) for side in (north - south, east - west))
        return rows, columns
