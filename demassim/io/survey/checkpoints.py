"""Points of known height, from a table, a cloud or a vector file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely

from demassim.core.errors import InputError
from demassim.io.crs import vertical_unit
from demassim.io.paths import CLOUD_SUFFIXES, first_bytes, is_table
from demassim.io.raster.rasters import Raster
from demassim.io.survey.base import Declared, Survey
from demassim.io.survey.points import PointChunk, Selector
from demassim.io.survey.surveys import open_survey
from demassim.io.tables.headings import read_heading
from demassim.io.units import Unit
from demassim.io.vector.features import Features, read_features
from demassim.io.vector.names import is_vector_file
from demassim.io.vector.vectors import usable_crs


def holds_points(path: Path) -> bool:
    if path.is_dir():
        return False
    return (
        first_bytes(path, 4) == b"LASF"
        or path.suffix.lower() in CLOUD_SUFFIXES
        or is_vector_file(path)
        or is_table(path)
    )


def open_checkpoints(
    path: Path, model: Raster, *, crs: str | None, z_unit: str | None, columns: str | None, layer: str | None
) -> Survey:
    if is_vector_file(path):
        return VectorSurvey(read_features(path, "Point", layer), model, crs, z_unit, columns)
    return open_survey(path, model, crs=crs, z_unit=z_unit, columns=columns)


class VectorSurvey(Survey):
    """Heights are the points' own, unless `columns` names a field as z=FIELD or depth=FIELD, or they have none."""

    kind = "table"

    def __init__(
        self, features: Features, model: Raster, crs: str | None, z_unit: str | None, columns: str | None
    ) -> None:
        points, owners = features.parts("Point")
        self._xyz, self.count, unit = shapely.get_coordinates(points, include_z=True), len(points), None
        self.features, self.owners, depths = features, owners, None
        if columns is not None and columns.startswith("depth="):
            columns, depths = columns.removeprefix("depth="), True
        # Many two-dimensional files are stored with z = 0.
        if columns is not None or not np.nan_to_num(self._xyz[:, 2]).any():
            heights, unit = _height_field(features, columns)
            self._xyz[:, 2] = heights[owners]
        declared = usable_crs(features.path, points, features.crs, None, [])
        unit = unit or vertical_unit(declared)
        super().__init__(features.path, model, Declared(declared, None, unit, depths=depths), crs, z_unit)

    def chunks(self, size: int = 1_000_000, select: Selector | None = None) -> Iterator[PointChunk]:
        for start in range(0, self.count, size):
            x, y, z = self._xyz[start : start + size].T.copy()
            yield PointChunk.of_ground(*self._to_model(x, y), self._as_heights(z * self.z_unit.metres))


def _height_field(features: Features, columns: str | None) -> tuple[np.ndarray, Unit | None]:
    names = features.attributes.column_names
    wanted = [columns.removeprefix("z=")] if columns else [name for name in names if read_heading(name).role == "z"]
    if columns and wanted[0] not in names:
        wanted = [name for name in names if name.lower() == wanted[0].lower()]
    if len(wanted) != 1 or wanted[0] not in names:
        raise InputError(
            f"{features.path}: which of its fields ({', '.join(names)}) holds the heights is not clear. "
            "Name it like --columns z=Level, or depth=Depth if it grows downwards."
        )
    try:
        return np.array(features.attributes[wanted[0]].to_pylist(), float), read_heading(wanted[0]).unit
    except (TypeError, ValueError):
        raise InputError(
            f"{features.path}: its field {wanted[0]!r} does not hold numbers. Name another with --columns z=FIELD."
        ) from None
