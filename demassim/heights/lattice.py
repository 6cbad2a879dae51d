"""The cells on which surfaces are compared, and the share of each that lies in a polygon."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from affine import Affine
from scipy import ndimage

from demassim.core.arrays import FloatArray
from demassim.core.grid import Grid, Window
from demassim.io.reference.frames import Frame
from demassim.io.reference.ground_scale import GroundScale


@dataclass(frozen=True)
class Lattice:
    """`grid` is in the CRS of `frame`, and runs on beyond it. Polygons are held in its columns and rows."""

    frame: Frame
    grid: Grid

    @classmethod
    def of(cls, frame: Frame, step: float = 1.0) -> "Lattice":
        """With cells `step` times the frame's."""
        own = frame.grid
        size = (math.ceil(side / step - 1e-6) for side in own.window.shape)
        return cls(frame, own if step == 1 else Grid(own.transform @ Affine.scale(step), *size))

    @cached_property
    def _scale(self) -> GroundScale:
        return GroundScale(self.grid, self.frame.crs)

    def areas(self, window: Window) -> FloatArray:
        return np.broadcast_to(self._scale.areas(window), window.shape)

    def to_ground(self, window: Window) -> FloatArray:
        """From steps of (column, row) to metres (east, north), in the middle of a window."""
        return self._scale.matrix_at(window.column + window.width / 2, window.row + window.height / 2)

    def cell_area(self, window: Window) -> float:
        return abs(float(np.linalg.det(self.to_ground(window))))

    def in_cells(self, shape: Any) -> Any:
        return shapely.transform(shape, lambda xy: np.column_stack(self.grid.to_cells(*xy.T)))

    def in_world(self, shape: Any) -> Any:
        return shapely.transform(shape, lambda cells: np.column_stack(self.grid.to_world(*cells.T)))


def box_of(window: Window) -> Any:
    return shapely.box(window.column, window.row, window.end_column, window.end_row)


def window_around(shape: Any) -> Window:
    left, top, right, bottom = shapely.bounds(shape)
    row, column = math.floor(top), math.floor(left)
    return Window(row, column, max(math.ceil(bottom) - row, 1), max(math.ceil(right) - column, 1))


def shares_in(polygon: Any, window: Window) -> FloatArray:
    """The exact share of each cell that the polygon covers."""
    shares, near = np.zeros(window.shape), shapely.intersection(polygon, box_of(window.grown(2)))
    if near.area == 0:
        return shares
    if math.isclose(near.area, (window.height + 4) * (window.width + 4), rel_tol=1e-12):
        return shares + 1
    near = shapely.union_all([part for part in shapely.get_parts(near) if part.area])
    columns, rows = window.centres()
    shapely.prepare(near)
    shares[:] = shapely.contains_xy(near, columns[None], rows[:, None])

    wide = window.grown(3)
    along = np.floor(shapely.get_coordinates(shapely.segmentize(near.boundary, 0.5))).astype(np.int64)
    crossed = np.zeros(wide.shape, bool)
    crossed[along[:, 1] - wide.row, along[:, 0] - wide.column] = True
    down, across = np.nonzero(ndimage.binary_dilation(crossed)[window.within(wide)])
    left, top = across + window.column, down + window.row
    shares[down, across] = shapely.area(shapely.intersection(shapely.box(left, top, left + 1, top + 1), near))
    return shares
