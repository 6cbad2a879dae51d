"""Places to sample at, in the model's CRS: the points of a table or a vector file, and stations along a line."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError, SettingsError
from demassim.io.csv_output import as_lines, unused_name
from demassim.io.files.paths import first_bytes
from demassim.io.inputs import is_table
from demassim.io.placed_tables import PositionTable
from demassim.io.raster.datums import check_horizontal_datum
from demassim.io.raster.rasters import Raster
from demassim.io.reference.ground_scale import ground_lengths
from demassim.io.vector.features import read_features
from demassim.io.vector.vectors import usable_crs

_MOST_STATIONS = 5_000_000
_SAME_PLACE_METRES = 1e-6


class VectorPoints:
    """It answers as a `PositionTable` does."""

    def __init__(self, path: Path, model: Raster, *, crs: str | None, layer: str | None) -> None:
        self.warnings: list[str] = []
        self._model, self._features = model, read_features(path, "Point", layer)
        self._crs = usable_crs(path, self._features.shapes, self._features.crs, crs, self.warnings)
        names = self._features.attributes.column_names
        self.header = [*names, unused_name("x", names), unused_name("y", names)]

    def batches(self) -> Iterator[tuple[list[str], FloatArray, FloatArray]]:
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
        yield as_lines(cells), x, y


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


def stations(model: Raster, vertices_xy: FloatArray, step: float) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Distance, x and y at every vertex and every `step` metres. On a grid in degrees, segments are geodesics."""
    x, y = vertices_xy.T
    ellipsoid = model.crs.get_geod() if model.crs is not None and model.crs.is_geographic else None
    if ellipsoid is not None:
        degrees = np.degrees(model.crs.axis_info[0].unit_conversion_factor) if model.crs else 1
        # One spare segment, since pyproj takes an array of one element for a scalar.
        azimuths, _, lengths = ellipsoid.inv(
            x * degrees, y * degrees, np.roll(x, -1) * degrees, np.roll(y, -1) * degrees
        )
        lengths = lengths[:-1]
    else:
        lengths = ground_lengths(model.crs, x[:-1], y[:-1], x[1:], y[1:])
    vertices = np.r_[0, np.cumsum(lengths)]
    if vertices[-1] > step * _MOST_STATIONS:
        raise SettingsError(f"a line of {vertices[-1]:,.0f} m has too many stations {step:g} m apart. Widen --step.")
    distances = np.union1d(vertices, np.arange(0, vertices[-1], step))
    distances = distances[np.r_[np.diff(distances) > _SAME_PLACE_METRES, True]]
    if ellipsoid is None or distances.size < 2:
        return distances, np.interp(distances, vertices, x), np.interp(distances, vertices, y)
    start = np.searchsorted(vertices, distances, "right") - 1
    east, north, _ = ellipsoid.fwd(x[start] * degrees, y[start] * degrees, azimuths[start], distances - vertices[start])
    return distances, *model.project(east / degrees, north / degrees, None)
