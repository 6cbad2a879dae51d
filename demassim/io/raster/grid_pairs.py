"""A model and a reference grid on the same cells and the same vertical datum."""

import math
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.io.crs import is_on_earth
from demassim.io.horizontal_datums import check_datum_of_grid
from demassim.io.raster.rasters import Raster
from demassim.io.raster.resampling import Resampler
from demassim.io.vertical_datums import datum_shift

_PROBES_A_SIDE = 41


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
    probes = model.grid.probes(_PROBES_A_SIDE)
    columns, rows = reference.grid.to_cells(*reference.project(*model.grid.to_world(*probes), model.crs))
    if np.isnan(columns + rows).any():
        return reference.grid.window
    # The outline may bulge between the probes.
    top, left = (math.floor(axis.min() - np.ptp(axis) / 500) for axis in (rows, columns))
    bottom, right = (math.ceil(axis.max() + np.ptp(axis) / 500) for axis in (rows, columns))
    return Window(top, left, bottom - top, right - left).intersection(reference.grid.window)
