"""A raster's heights on the cells of another grid, in any CRS: interpolated if those are finer, averaged if coarser."""

import math
from pathlib import Path

import numpy as np
from affine import Affine
from pyproj import CRS

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.core.grid import Grid, Window
from demassim.core.run import stop_if_abandoned
from demassim.io.raster.datums import check_datum_of_grid, datum_shift
from demassim.io.raster.rasters import Raster
from demassim.io.reference.crs import horizontal_transformer, is_on_earth, longitudes_near, reproject
from demassim.surface.bilinear import sample_bilinear
from demassim.surface.interpolation import HALO, Surface

_SAMPLES_A_SIDE = 1024
# A cell that is hardly larger than the source's is better interpolated than averaged.
_SLACK = 0.25
_NODE_SPACING = 16
_NODES_WITHIN_CELLS = 1e-3
_PROBES_A_SIDE = 33
_MOST_SAMPLES_A_SOURCE_CELL = 1000
_FAR = 2**50
_DATUM_PROBES_A_SIDE = 41


class Resampler:
    """A coarser cell is the mean of the surface at evenly spread samples, at least one for each cell of the source.

    It is a void unless `coverage` of those have a height. `nearest` never averages.
    """

    def __init__(self, source: Raster, grid: Grid, crs: CRS | None, method: str, coverage: float = 0.5) -> None:
        self._source, self._grid, self._crs, self._method, self._coverage = source, grid, crs, method, coverage
        self._same_crs = horizontal_transformer(crs, source.crs) is None
        along, down = (1, 1) if method == "nearest" else self._samples_a_cell()
        self._samples = down, along
        self._fine = Grid(grid.transform @ Affine.scale(1 / along, 1 / down), grid.height * down, grid.width * along)
        self._is_copy = method != "level" and source.whole_cell_shift(grid, crs) is not None
        self._reach = self._samples_in_reach() if self.averages else self._fine.window

    @property
    def averages(self) -> bool:
        return self._samples != (1, 1)

    def tile_size(self, most: int) -> int:
        """One that keeps a task's work bounded."""
        return max(min(most, 4 * _SAMPLES_A_SIDE // max(self._samples)), 1)

    def read(self, window: Window) -> FloatArray:
        """Metres, with NaN for voids. The window may reach beyond the grid."""
        if self._is_copy:
            return self._source.read_onto(self._grid, self._crs, window)
        if not self.averages:
            return self._interpolated(window)
        down, along = self._samples
        sums, counts = np.zeros((2, *window.shape))
        fine = Window(window.row * down, window.column * along, window.height * down, window.width * along)
        wanted = fine.intersection(self._reach)
        if wanted.is_empty:
            return np.full(window.shape, np.nan)
        for piece in wanted.moved(-fine.row, -fine.column).tiles(_SAMPLES_A_SIDE):
            stop_if_abandoned()
            values = self._interpolated(piece.moved(fine.row, fine.column))
            valid = np.isfinite(values)
            rows, row_starts = _runs(piece.row, piece.end_row, down)
            columns, column_starts = _runs(piece.column, piece.end_column, along)
            for total, part in ((sums, np.where(valid, values, 0)), (counts, valid.astype(np.float64))):
                total[rows, columns] += np.add.reduceat(np.add.reduceat(part, column_starts, 1), row_starts, 0)
        return np.where(counts >= self._coverage * down * along, sums / np.maximum(counts, 1), np.nan)

    def _samples_in_reach(self) -> Window:
        """All that can count. A small source under a world-wide grid would otherwise take years."""
        source, fine = self._source.grid, self._fine
        if self._coverage * math.prod(self._samples) > _MOST_SAMPLES_A_SOURCE_CELL * source.width * source.height:
            return Window(0, 0, 0, 0)
        x, y = reproject(*source.to_world(*source.probes(_PROBES_A_SIDE)), self._source.crs, self._crs)
        if self._crs is not None and self._crs.is_geographic:
            x = longitudes_near(x, (fine.transform @ (fine.width / 2, fine.height / 2))[0], self._crs)
        spans = []
        for axis in fine.to_cells(x, y):
            # Between probes the outline may bulge, pass a pole or wrap around.
            margin = np.max([np.abs(np.diff(axis, axis=way)).max() for way in (0, 1)]) + 1
            low, high = (axis.min() - margin, axis.max() + margin) if np.isfinite(margin) else (-np.inf, np.inf)
            spans.append(np.clip([low, high], -_FAR, _FAR).astype(np.int64).tolist())
        (left, right), (top, bottom) = spans
        return Window(top, left, bottom - top, right - left)

    def _source_cells(self, grid: Grid, column: FloatArray, row: FloatArray) -> FloatArray:
        x, y = np.broadcast_arrays(*grid.to_world(column, row))
        return np.array(self._source.grid.to_cells(*self._source.project(x.copy(), y.copy(), self._crs)))

    def _samples_a_cell(self) -> tuple[int, int]:
        """How many of the source's cells a cell is wide and high, at the place nearest to the source's middle."""
        grid, source = self._grid, self._source.grid
        column, row = (axis.ravel() for axis in grid.probes(_PROBES_A_SIDE))
        here, right, below = (self._source_cells(grid, column + i, row + j) for i, j in ((0, 0), (1, 0), (0, 1)))
        distances = np.hypot(here[0] - source.width / 2, here[1] - source.height / 2) + 0 * (right + below).sum(axis=0)
        if np.isnan(distances).all():
            return 1, 1
        best = np.nanargmin(distances)
        along, down = (max(math.ceil(np.hypot(*(other - here)[:, best]) - _SLACK), 1) for other in (right, below))
        return along, down

    def _interpolated(self, window: Window) -> FloatArray:
        columns, rows = window.centres()
        mine, theirs = self._fine.transform, self._source.grid.transform
        if not self._same_crs or any((mine.b, mine.d, theirs.b, theirs.d)):
            u, v = self._warped(columns, rows)
            return self._source.interpolate_cells(u, v, self._method)
        u, v = self._source_cells(self._fine, columns, rows[0])[0], self._source_cells(self._fine, columns[0], rows)[1]
        top, left = math.floor(v.min()), math.floor(u.min())
        needed = Window(top, left, math.floor(v.max()) + 1 - top, math.floor(u.max()) + 1 - left).grown(HALO)
        needed = needed.intersection(self._source.grid.window)
        if needed.is_empty:
            return np.full(window.shape, np.nan)
        if max(needed.shape) > 3 * _SAMPLES_A_SIDE:  # a few cells from a large area
            u, v = np.meshgrid(u, v)
            return self._source.interpolate_cells(u, v, self._method)
        surface = Surface(self._source.read(needed), self._method, self._source.cell_aspect(left, top))
        return surface.on_lattice(u - needed.column, v - needed.row)

    def _warped(self, columns: FloatArray, rows: FloatArray) -> FloatArray:
        """Positions in the source. Transforming is slow, so they come from a lattice wherever that is as good."""
        along, down = (np.arange(axis.size // _NODE_SPACING + 2.0) for axis in (columns, rows))
        exact = [
            self._source_cells(
                self._fine,
                columns[0] + _NODE_SPACING * (along + half),
                rows[0] + _NODE_SPACING * (down[:, None] + half),
            )
            for half in (0, 0.5)
        ]
        nodes = exact[0]
        middles = (nodes[:, :-1, :-1] + nodes[:, 1:, :-1] + nodes[:, :-1, 1:] + nodes[:, 1:, 1:]) / 4
        if not np.abs(middles - exact[1][:, :-1, :-1]).max() <= _NODES_WITHIN_CELLS:
            return self._source_cells(self._fine, columns, rows[:, None])
        places = np.meshgrid(*((axis - axis[0]) / _NODE_SPACING + 0.5 for axis in (columns, rows)))
        return np.array([sample_bilinear(axis, *places) for axis in nodes])


def _runs(start: int, end: int, length: int) -> tuple[slice, IntArray]:
    """The cells that samples from `start` to `end` belong to, and where each cell's begin among those."""
    cells = slice(start // length, (end - 1) // length + 1)
    return cells, np.maximum(np.arange(cells.start, cells.stop) * length - start, 0)


class GridPair:
    """The cells are the reference's, and the datum is the model's. `window` holds all cells that they may share."""

    def __init__(self, model: Raster, reference: Raster, method: str, geoid: Path | None) -> None:
        self._model, self.reference = model, reference
        self.window = _footprint(model, reference)
        # A cell that the model only partly covers would be compared with the mean of that part.
        self._resampler = Resampler(model, reference.grid, reference.crs, method, coverage=1)
        self._datum_shift, doubt = datum_shift(reference.path, reference.crs, model, geoid)
        self._doubts = [f"{reference.path}: {doubt}"] if doubt else []
        self._doubts += check_datum_of_grid(reference, model)
        if is_on_earth(model.crs) != is_on_earth(reference.crs):
            self._doubts.append(f"{reference.path}: it or the model has no CRS, so they were taken to share one.")

    @property
    def warnings(self) -> list[str]:
        return [*self.reference.warnings, *self._doubts]

    def tile_size(self, most: int) -> int:
        return max(self._resampler.tile_size(most), most // 8)

    def to_ground(self, window: Window) -> FloatArray:
        return self.reference.ground_matrix(window.column + window.width / 2, window.row + window.height / 2)

    def read(self, window: Window) -> tuple[FloatArray, FloatArray]:
        reference = self.read_reference(window)
        return reference if np.isnan(reference).all() else self.read_model(window), reference

    def read_model(self, window: Window) -> FloatArray:
        return self._resampler.read(window)

    def read_reference(self, window: Window) -> FloatArray:
        heights = self.reference.read(window)
        known = np.isfinite(heights)
        if self._datum_shift is not None and known.any():
            x, y = (axis[known] for axis in self.reference.grid.centres(window))
            x, y = self._model.project(x, y, self.reference.crs)
            heights[known] = self._datum_shift.convert(x, y, heights[known])
            if (np.isnan(heights[known]) & self._model.covers(x, y)).any():
                raise InputError(f"{self.reference.path}: {self._datum_shift.failure}")
        return heights


def _footprint(model: Raster, reference: Raster) -> Window:
    probes = model.grid.probes(_DATUM_PROBES_A_SIDE)
    columns, rows = reference.grid.to_cells(*reference.project(*model.grid.to_world(*probes), model.crs))
    if np.isnan(columns + rows).any():
        return reference.grid.window
    # The outline may bulge between the probes.
    top, left = (math.floor(axis.min() - np.ptp(axis) / 500) for axis in (rows, columns))
    bottom, right = (math.ceil(axis.max() + np.ptp(axis) / 500) for axis in (rows, columns))
    return Window(top, left, bottom - top, right - left).intersection(reference.grid.window)
