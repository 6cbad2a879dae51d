"""Places to sample at, from a table or a vector file: the user's own columns, and x and y in the model's CRS."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError, SettingsError
from demassim.io.csv_output import unused_name
from demassim.io.files.paths import first_bytes
from demassim.io.inputs import is_table
from demassim.io.placed_tables import PositionTable
from demassim.io.raster.datums import check_horizontal_datum
from demassim.io.raster.rasters import Raster
from demassim.io.vector.features import read_features
from demassim.io.vector.vectors import usable_crs


class VectorPoints:
    """It answers as a `PositionTable` does."""

    def __init__(self, path: Path, model: Raster, *, crs: str | None, layer: str | None) -> None:
        self.warnings: list[str] = []
        self._model, self._features = model, read_features(path, "Point", layer)
        self._crs = usable_crs(path, self._features.shapes, self._features.crs, crs, self.warnings)
        names = self._features.attributes.column_names
        self.header = [*names, unused_name("x", names), unused_name("y", names)]

    def batches(self) -> Iterator[tuple[list[Any], FloatArray, FloatArray]]:
        points, owners = self._features.parts("Point")
        # A feature that is no point still gets its row.
        others = np.setdiff1d(np.arange(len(self._features.shapes)), owners)
        if others.size:
            self.warnings.append(
                f"{self._features.path}: {others.size:,} of its features are no points, and count as outside the model."
            )
        owners, xy = np.r_[owners, others], np.r_[shapely.get_coordinates(points), np.full((others.size, 2), np.nan)]
        order, rows = np.argsort(owners, kind="stable"), self._features.rows()
        cells = [
            [*rows[owners[index]], *([None] * 2 if index >= len(points) else xy[index].tolist())] for index in order
        ]
        x, y = self._model.project(xy[order, 0], xy[order, 1], self._crs)
        self.warnings += check_horizontal_datum(self._features.path, self._crs, self._model, x, y)
        yield cells, x, y


def open_places(
    path: Path, model: Raster, *, crs: str | None, columns: str | None, layer: str | None
) -> PositionTable | VectorPoints:
    if not path.is_dir() and first_bytes(path, 4) == b"LASF":
        raise InputError(f"{path}: it is a point cloud. Compare it with `demassim assess`, or give a table of points.")
    if (layer if is_table(path) else columns) is not None:
        raise SettingsError(f"{path}: --columns is for tables, and --layer for vector files. Leave it out.")
    if is_table(path):
        return PositionTable(path, model, crs=crs, columns=columns)
    return VectorPoints(path, model, crs=crs, layer=layer)
