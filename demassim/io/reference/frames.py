"""What a survey is placed in: a CRS, a unit of height, and cells that say where the work is."""

from pathlib import Path
from typing import Protocol

import numpy as np
from pyproj import CRS

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Grid
from demassim.io.reference.crs import longitudes_near, reproject
from demassim.io.reference.ground_scale import GroundScale
from demassim.io.reference.units import Unit


class Frame(Protocol):
    """A `Raster` is one, and so is a `BareFrame`. Messages call it by its `path`.

    `accept_ballpark` lets files be placed in it with no shift between their horizontal datum and its own.
    """

    path: Path
    grid: Grid
    crs: CRS | None
    z_unit: Unit
    accept_ballpark: bool

    @property
    def warnings(self) -> list[str]: ...

    def add_warnings(self, warnings: list[str]) -> None: ...

    def project(self, x: FloatArray, y: FloatArray, crs: CRS | None) -> tuple[FloatArray, FloatArray]:
        """Points in `crs` as its own coordinates; NaN where they cannot be transformed."""

    def covers(self, x: FloatArray, y: FloatArray) -> BoolArray:
        """Which points, in its own coordinates, lie on a cell."""

    def ground_matrix(self, column: float, row: float) -> FloatArray:
        """The 2 × 2 matrix from steps of (column, row) to ground metres (east, north), at a position."""

    def cell_size(self) -> tuple[float, float]:
        """A cell's width and height in ground metres."""


class BareFrame(Frame):
    """A frame with no heights and no file, for work on points alone."""

    def __init__(self, path: Path, grid: Grid, crs: CRS | None, z_unit: Unit) -> None:
        self.path, self.grid, self.crs, self.z_unit, self.accept_ballpark = path, grid, crs, z_unit, False
        self._warnings: list[str] = []
        self._ground = GroundScale(grid, crs)
        self._centre = grid.transform @ (grid.width / 2, grid.height / 2)
        self._in_angles = crs is not None and crs.is_geographic  # slow to ask in a new thread

    def check_place(self) -> None:
        """Refuse metres that are labelled as degrees: beyond the pole, cells have no size."""
        y = self._centre[1]
        if self.crs and self._in_angles and abs(y) * self.crs.axis_info[0].unit_conversion_factor > np.pi / 2:
            raise InputError(
                f"{self.path}: its CRS, {self.crs.name}, is in degrees, but its y of {y:.7g} is no latitude. "
                "Give it the right CRS, or none if it is on a site grid."
            )

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(self._warnings))

    def add_warnings(self, warnings: list[str]) -> None:
        self._warnings += warnings

    def project(self, x: FloatArray, y: FloatArray, crs: CRS | None) -> tuple[FloatArray, FloatArray]:
        x, y = reproject(x, y, crs, self.crs)
        return longitudes_near(x, self._centre[0], self.crs) if self.crs and self._in_angles else x, y

    def covers(self, x: FloatArray, y: FloatArray) -> BoolArray:
        column, row = self.grid.to_cells(x, y)
        return (column >= 0) & (column <= self.grid.width) & (row >= 0) & (row <= self.grid.height)

    def ground_matrix(self, column: float, row: float) -> FloatArray:
        return self._ground.matrices(np.array([column], dtype=float), np.array([row], dtype=float))[0]

    def cell_size(self) -> tuple[float, float]:
        width, height = np.hypot(*self.ground_matrix(self.grid.width / 2, self.grid.height / 2))
        return float(width), float(height)
