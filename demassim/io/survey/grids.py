"""A grid as a survey: one ground point at the centre of each cell that has a height."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.grid import Window
from demassim.io.point_files import GROUND_CLASS, Declared, PointChunk, Selector, Survey, noise_in_metres
from demassim.io.raster.datums import check_datum_of_grid
from demassim.io.raster.rasters import Raster
from demassim.io.raster.voids import VoidRules
from demassim.io.reference.crs import horizontal_unit, longitudes_near, reproject
from demassim.io.reference.frames import Frame

# Points just beyond the model still inform its border.
_MARGIN_CELLS = 64
_OUTLINE_POINTS = 65
_BLOCK = 256
_SOME_CELLS = 500


class GridSurvey(Survey):
    """Only the part near the model is read; `count` is the number of cells in that part."""

    kind = "grid"

    def __init__(
        self, path: Path, model: Frame | None, *, crs: str | None, z_unit: str | None, noise: str | None
    ) -> None:
        self.raster = raster = Raster(path)
        xy_unit = horizontal_unit(raster.crs) if raster.crs else None
        depths = None if raster.positive is None else raster.positive == "down"
        declared = Declared(raster.crs, xy_unit, raster.z_unit if raster.z_unit_declared else None, depths=depths)
        super().__init__(path, model, declared, crs, z_unit)
        raster.z_unit = self.z_unit
        self._noise: Raster | None = None
        if noise is not None:
            self._noise = Raster(Path(noise))
        elif raster.uncertainty_band is not None:
            self._noise = Raster(path, band=raster.uncertainty_band)
        if self._noise is not None and (noise is None or not self._noise.z_unit_declared):
            self._noise.z_unit = self.z_unit
        if self._noise is not None and model is not None and self._noise.crs != raster.crs:
            self._warnings += check_datum_of_grid(self._noise, model)
        self._window = raster.grid.window if model is None else self._window_near(model)
        self.count = self._window.height * self._window.width

    @property
    def warnings(self) -> list[str]:
        of_noise = self._noise.warnings if self._noise else []
        misnamed = f"{self.path}: its values are called depths, but were taken as heights. If wrongly, pass --depths."
        of_name = [misnamed] if self.raster.called_depth and not self.gives_depths else []
        return list(dict.fromkeys(super().warnings + self.raster.warnings + of_noise + of_name))

    def take_as_void(self, nodata: float | None) -> None:
        self.raster.void_rules = VoidRules.of_survey(nodata)

    def chunks(self, size: int = 1_000_000, select: Selector | None = None) -> Iterator[PointChunk]:
        side = math.isqrt(size)
        with self.raster, self._noise or nullcontext():
            for window in self._window.workable(self.path).tiles(side // _BLOCK * _BLOCK or side):
                heights = self.raster.read(window)
                rows, columns = np.nonzero(~np.isnan(heights))
                if select is not None and rows.size:
                    unflagged = np.zeros(rows.size, dtype=bool)
                    keep = select(np.full(rows.size, GROUND_CLASS, dtype=np.uint8), unflagged, unflagged)
                    rows, columns = rows[keep], columns[keep]
                if rows.size:
                    yield self._chunk(window, rows, columns, heights[rows, columns])

    def outline(self, window: Window) -> tuple[int, PointChunk | None]:
        """How many heights a window has, and a few of them: the outermost, the extremes, and some from all over."""
        heights = self.raster.read(window)
        known = ~np.isnan(heights)
        if not (count := np.count_nonzero(known)):
            return 0, None
        rows, columns, cells = np.flatnonzero(known.any(axis=1)), np.flatnonzero(known.any(axis=0)), list[IntArray]()
        for row, column in zip(rows[[0, -1]], columns[[0, -1]], strict=True):
            cells += [row * window.width + known[row].nonzero()[0][[0, -1]]]
            cells += [known[:, column].nonzero()[0][[0, -1]] * window.width + column]
        least, most = (np.argmin, np.argmax) if count == known.size else (np.nanargmin, np.nanargmax)
        some = np.arange(0, known.size, known.size // _SOME_CELLS + 1)
        chosen = np.r_[*cells, least(heights), most(heights), some[known.take(some)]]
        rows, columns = np.divmod(chosen, window.width)
        return int(count), self._chunk(window, rows, columns, heights[rows, columns])

    def _chunk(self, window: Window, rows: IntArray, columns: IntArray, heights: FloatArray) -> PointChunk:
        # A raster that says it is positive down has negated itself, and must not be negated twice.
        as_stored, noise = -1.0 if self.raster.positive == "down" else 1.0, self._read_noise(window)
        x, y = self.raster.grid.to_world(columns + (window.column + 0.5), rows + (window.row + 0.5))
        return PointChunk.of_ground(
            *self._to_model(x, y),
            self._as_heights(as_stored * heights),
            None if noise is None else noise[rows, columns],
        )

    def _read_noise(self, window: Window) -> FloatArray | None:
        if self._noise is None:
            return None
        # A noise raster with the survey's own header shares whatever was overridden in it.
        crs = None if self._noise.crs == self.raster.crs else self.crs
        return noise_in_metres(self._noise.read_onto(self.raster.grid, crs, window), 1.0)

    def _window_near(self, model: Frame) -> Window:
        grid = self.raster.grid
        across = np.linspace(-_MARGIN_CELLS, model.grid.width + _MARGIN_CELLS, _OUTLINE_POINTS)
        down = np.linspace(-_MARGIN_CELLS, model.grid.height + _MARGIN_CELLS, _OUTLINE_POINTS)
        x, y = reproject(*model.grid.to_world(across[None, :], down[:, None]), model.crs, self.crs)
        if self.crs is not None and self.crs.is_geographic:
            x = longitudes_near(x, (grid.transform @ (grid.width / 2, grid.height / 2))[0], self.crs)
        columns, rows = grid.to_cells(x, y)
        # An outline that leaves the survey's projection, or wraps round the globe, bounds nothing.
        worldwide = model.crs is not None and model.crs.is_geographic and _spans_degrees(model) > 60
        if worldwide or not np.isfinite(columns + rows).all():
            return grid.window
        top, left = math.floor(rows.min()), math.floor(columns.min())
        near = Window(top, left, math.ceil(rows.max()) - top, math.ceil(columns.max()) - left)
        return near.grown(2).intersection(grid.window)


def _spans_degrees(model: Frame) -> float:
    return (model.grid.width + 2 * _MARGIN_CELLS) * abs(model.grid.transform.a)
