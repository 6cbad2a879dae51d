"""Reading rasters: heights in metres, voids as NaN, one window at a time."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
import rasterio
from numpy.typing import ArrayLike
from pyproj import CRS
from rasterio.enums import MaskFlags

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Grid, Window
from demassim.io import raster_header, voids
from demassim.io.crs import (
    horizontal_transformer,
    horizontal_unit,
    longitudes_near,
    measures_depth,
    reproject,
    usual_z_unit,
)
from demassim.io.gdal import GDAL_ERRORS, cause_of, open_dataset
from demassim.io.ground_scale import GroundScale
from demassim.io.paths import first_bytes
from demassim.io.units import METRE, Unit, parse_z_unit
from demassim.surface.bilinear import sample_bilinear

_SAMPLING_BLOCK = 1024
_ALIGNED_WITHIN_CELLS = 1e-6


def open_raster(path: str | os.PathLike[str], *, z_unit: str | None = None, heights: bool = True) -> "Raster":
    """Open the first band of a raster. `z_unit` overrides the unit that it declares.

    With `heights=False`, as for a mask, no unit is applied and only declared voids are voids.
    """
    raster = Raster(Path(path), heights=heights)
    if not heights:
        return raster
    if raster.crs is None:
        raster.warn("it has no CRS, so its x and y were taken as metres.")
    xy_unit = horizontal_unit(raster.crs)
    if z_unit is not None:
        raster.z_unit, raster.z_unit_declared = parse_z_unit(z_unit), True
    elif not raster.z_unit_declared and xy_unit.is_foot:
        raster.warn(f"it declares no unit for heights, so that of x and y was assumed: the {xy_unit.name}.")
    return raster


class Raster:
    """A raster on disk. It can be pickled, and read from many threads at once."""

    def __init__(self, path: Path, *, heights: bool = True) -> None:
        self.path = path
        self._location = path.absolute()
        self._heights = heights
        self._idle_datasets: list[Any] = []
        self._warnings: list[str] = []
        if first_bytes(path, 4) == b"LASF":
            raise InputError(f"{path}: it is a point cloud, where a raster is needed. Name a grid here.")
        try:
            with open_dataset(self._location) as dataset:
                self._describe(dataset)
        except GDAL_ERRORS as error:
            cause = cause_of(error).replace(f"'{self._location}' ", "")
            raise InputError(
                f"{path}: it cannot be opened as a raster ({cause}). Check that it is whole, and a grid."
            ) from None
        self._ground = GroundScale(self.grid, self.crs)

    def _describe(self, dataset: Any) -> None:
        self.files = [self.path, *map(Path, dataset.files)]
        self.grid = raster_header.read_grid(self.path, dataset)
        self.crs = raster_header.read_crs(self.path, dataset)
        if dataset.dtypes[0].startswith("complex"):
            raise InputError(f"{self.path}: it holds complex numbers, not heights. Use the elevation raster.")
        self._dtype = np.dtype(dataset.dtypes[0])
        self.output_dtype = np.dtype(np.float64 if self._dtype == np.float64 else np.float32)
        self.nodata: float | None = dataset.nodatavals[0]
        self.tags: dict[str, str] = dataset.tags()
        self._scale, self._offset = dataset.scales[0], dataset.offsets[0]
        if self._scale == 0 or not math.isfinite(self._scale + self._offset):
            raise InputError(f"{self.path}: its scale or offset is not a usable number. Export it again.")
        self._has_mask = MaskFlags.per_dataset in dataset.mask_flag_enums[0]
        self.z_unit: Unit = METRE
        self.z_unit_declared = False
        if self._heights:
            raster_header.check_holds_heights(self.path, dataset, self._warnings)
            declared = raster_header.declared_z_unit(self.path, dataset, self.crs, self._warnings)
            self.z_unit = declared or usual_z_unit(horizontal_unit(self.crs))
            self.z_unit_declared = declared is not None
            # A BAG names a depth datum but stores elevations.
            if measures_depth(self.crs) and dataset.driver != "BAG":
                self.warn("its CRS measures depths, but its values were taken as heights, positive up.")

    @property
    def warnings(self) -> list[str]:
        """What was assumed so far. Reading may add to it."""
        # Two threads can add the same sentence at once.
        return list(dict.fromkeys(self._warnings))

    def warn(self, sentence: str) -> None:
        warning = f"{self.path}: {sentence}"
        if warning not in self._warnings:
            self._warnings.append(warning)

    def read(self, window: Window) -> FloatArray:
        """Heights in metres. Voids, and cells beyond the grid, are NaN."""
        values = self.read_stored(window)
        if self.z_unit.metres != 1:
            values *= self.z_unit.metres
        return values

    def read_stored(self, window: Window) -> FloatArray:
        """As `read`, but in the file's own unit."""
        values = self._read_unscaled(window)
        if self._heights:
            self._drop_undeclared_voids(values, window)
        if (self._scale, self._offset) != (1, 0):
            values = values * self._scale + self._offset
        return values

    def sample(self, x: ArrayLike, y: ArrayLike, crs: CRS | None = None, *, nearest: bool = False) -> FloatArray:
        """Bilinear heights in metres at points in `crs` (None: the raster's). Voids get no weight."""
        return self._values_at(x, y, crs, nearest=nearest)

    def read_onto(self, grid: Grid, crs: CRS | None, window: Window, *, nearest: bool = False) -> FloatArray:
        """Values at the cell centres of a window of another grid."""
        shift = self._whole_cell_shift(grid, crs)
        if shift is not None:
            return self.read(window.moved(*shift))
        return self._values_at(*grid.centres(window), crs, nearest=nearest)

    def project(self, x: FloatArray, y: FloatArray, crs: CRS | None) -> tuple[FloatArray, FloatArray]:
        """Points in `crs` as coordinates of this raster; NaN where they cannot be transformed."""
        x, y = reproject(x, y, crs, self.crs)
        if self.crs is not None and self.crs.is_geographic:
            centre, _ = self.grid.transform @ (self.grid.width / 2, self.grid.height / 2)
            x = longitudes_near(x, centre, self.crs)
        return x, y

    def ground_matrix(self, column: float, row: float) -> FloatArray:
        """The 2 × 2 matrix from steps of (column, row) to ground metres (east, north), at a position."""
        return self._ground.matrices(np.array([column], dtype=float), np.array([row], dtype=float))[0]

    def cell_areas(self, window: Window) -> FloatArray:
        """Ground areas in m², broadcastable to the window."""
        return self._ground.areas(window)

    def close(self) -> None:
        """Release the file. A later read opens it again."""
        idle, self._idle_datasets = self._idle_datasets, []
        for dataset in idle:
            dataset.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle_datasets": []}

    @contextmanager
    def _borrowed_dataset(self) -> Iterator[Any]:
        # A GDAL dataset serves one thread at a time.
        try:
            dataset = self._idle_datasets.pop()
        except IndexError:
            dataset = open_dataset(self._location)
        try:
            # Outside an environment, GDAL prints its warnings.
            with rasterio.Env():
                yield dataset
        finally:
            self._idle_datasets.append(dataset)

    def _read_unscaled(self, window: Window) -> FloatArray:
        """The numbers in the file, with declared voids as NaN."""
        values = np.full((max(window.height, 0), max(window.width, 0)), np.nan)
        inside = window.intersection(self.grid.window)
        if inside.is_empty:
            return values
        ranges = (inside.row, inside.end_row), (inside.column, inside.end_column)
        try:
            with self._borrowed_dataset() as dataset:
                stored = dataset.read(1, window=ranges)
                valid = np.isfinite(stored)
                if self._has_mask:
                    valid &= dataset.read_masks(1, window=ranges) != 0
        except GDAL_ERRORS as error:
            raise InputError(
                f"{self.path}: it is damaged or cut short ({cause_of(error)}). Copy or download it again."
            ) from None
        if self.nodata is not None:
            # The comparison is in the file's precision, where a nodata value that is too large overflows.
            with np.errstate(over="ignore"):
                valid &= stored != self.nodata
        np.copyto(values[inside.within(window)], stored, where=valid)
        return values

    def _drop_undeclared_voids(self, values: FloatArray, window: Window) -> None:
        scale, offset = self._scale * self.z_unit.metres, self._offset * self.z_unit.metres
        markers = voids.void_markers(self._dtype, scale, offset)
        if voids.suspect_cells(values, markers).any():
            found = voids.undeclared_voids(self._read_unscaled(window.grown(1)), markers)
            for marker in np.unique(values[found].clip(-voids.HUGE, voids.HUGE)):
                if abs(marker) < voids.HUGE:
                    self.warn(f"{marker:.0f} is not declared as nodata, but was taken to mark voids.")
                elif abs(self.nodata or 0) < voids.HUGE:
                    self.warn("values beyond 1e20 are not declared as nodata, but were taken to mark voids.")
            values[found] = np.nan
        for extreme in (np.fmin, np.fmax):
            height = extreme.reduce(values, axis=None, initial=np.nan) * scale + offset
            if height < voids.LOWEST_METRES or height > voids.HIGHEST_METRES:
                self.warn("some of its heights are beyond any on Earth. Check its unit and its nodata value.")

    def _whole_cell_shift(self, grid: Grid, crs: CRS | None) -> tuple[int, int] | None:
        """(rows, columns) from the cells of `grid` to this raster's, if they are the same cells."""
        if horizontal_transformer(crs, self.crs) is not None:
            return None
        columns, rows = np.array([0.0, grid.width, 0.0]), np.array([0.0, 0.0, grid.height])
        own_columns, own_rows = self.grid.to_cells(*grid.to_world(columns, rows))
        shifts = np.stack([own_rows - rows, own_columns - columns])
        whole = np.round(shifts[:, :1])
        shift = int(whole[0, 0]), int(whole[1, 0])
        # Grids that do not meet may still be the same place, a turn of longitude apart.
        apart = grid.window.moved(*shift).intersection(self.grid.window).is_empty
        return None if apart or np.abs(shifts - whole).max() > _ALIGNED_WITHIN_CELLS else shift

    def _values_at(self, x: ArrayLike, y: ArrayLike, crs: CRS | None, *, nearest: bool) -> FloatArray:
        x, y = np.broadcast_arrays(np.asarray(x, dtype=np.float64), np.asarray(y, dtype=np.float64))
        with np.errstate(invalid="ignore"):
            column, row = self.grid.to_cells(*self.project(x.flatten(), y.flatten(), crs))
        result = np.full(column.size, np.nan)
        height, width = self.grid.height, self.grid.width
        inside = np.flatnonzero((column >= 0) & (column <= width) & (row >= 0) & (row <= height))
        cell_row = np.minimum(row[inside].astype(np.int64), height - 1)
        cell_column = np.minimum(column[inside].astype(np.int64), width - 1)
        block = cell_row // _SAMPLING_BLOCK * width + cell_column // _SAMPLING_BLOCK
        order = np.argsort(block, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(block[order])) + 1) if order.size else ():
            rows, columns, points = cell_row[group], cell_column[group], inside[group]
            top, left = int(rows.min()) - 1, int(columns.min()) - 1
            values = self.read(Window(top, left, int(rows.max()) + 2 - top, int(columns.max()) + 2 - left))
            if nearest:
                result[points] = values[rows - top, columns - left]
            else:
                result[points] = sample_bilinear(values, column[points] - left, row[points] - top)
        return result.reshape(x.shape)
