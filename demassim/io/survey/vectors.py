"""The points of a vector or CAD file as a survey."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS

from demassim.core.errors import InputError
from demassim.io.cad.reading import is_cad
from demassim.io.point_files import Declared, PointChunk, Selector, Survey, noise_in_metres
from demassim.io.reference.crs import horizontal_unit, parse_crs, vertical_unit
from demassim.io.reference.frames import Frame
from demassim.io.reference.units import Unit
from demassim.io.tables.headings import code_column, read_heading
from demassim.io.vector.features import Features, field_named
from demassim.io.vector.kml import is_kml
from demassim.io.vector.vectors import check_cad_unit, is_vector_file, name_to_read, reading_vectors, usable_crs


def is_vector_survey(path: Path) -> bool:
    """A GeoPackage may hold a grid instead."""
    if path.is_dir() or path.suffix.lower() != ".gpkg":
        return path.is_file() and is_vector_file(path)
    with suppress(InputError), reading_vectors(path) as (pyogrio, source):
        return any("Point" in (kind or "") or kind == "Unknown" for _, kind in pyogrio.list_layers(source))
    return False


def declared_by_cad(path: Path, own: CRS | None, unit: Unit | None, model: Frame | None, crs: str | None) -> Declared:
    """A `crs` that the user gives overrules the unit of a drawing that has none, for the heights too."""
    if crs is not None and own is None and unit and not unit.agrees_with(horizontal_unit(parse_crs(crs))):
        unit = None
    if crs is None and model is not None:
        check_cad_unit(path, own, unit, model, "Name its own CRS, or export it in that one's coordinates and unit.")
    return Declared(own, unit, unit)


class VectorSurvey(Survey):
    """Heights are the points' own, unless `columns` names a field as z=FIELD or depth=FIELD, or they have none.

    It may also name that of the codes, as code=FIELD. `noise` names a field of standard deviations.
    """

    kind = "table"

    def __init__(
        self,
        features: Features,
        model: Frame | None,
        crs: str | None,
        z_unit: str | None,
        columns: str | None,
        noise: str | None = None,
    ) -> None:
        self.open_in = partial(VectorSurvey, features, crs=crs, z_unit=z_unit, columns=columns, noise=noise)
        points, owners = features.parts("Point")
        self._xyz, self.count, unit = shapely.get_coordinates(points, include_z=True), len(points), None
        self.features, self.owners, depths = features, owners, None
        items = columns.split(",") if columns else []
        coded = next((_field(features, item[5:]) for item in items if item.startswith("code=")), None)
        names = features.attributes.column_names
        self._code_column = code_column(names) if coded is None else names.index(coded)
        columns = ",".join(item for item in items if not item.startswith("code=")) or None
        if columns is not None and columns.startswith("depth="):
            columns, depths = columns.removeprefix("depth="), True
        # Many two-dimensional files are stored with z = 0.
        is_flat = not np.nan_to_num(self._xyz[:, 2]).any()
        if is_flat and is_cad(features.path):
            raise InputError(f"{features.path}: its points have no heights. Export them in 3D.")
        if is_flat and columns is None and is_kml(name_to_read(features.path)) and not _height_names(features):
            raise InputError(
                f"{features.path}: its points have no heights, since a KML's altitudes count only where altitudeMode "
                "is absolute. Export it in that mode, or name a field like --columns z=Level."
            )
        if is_flat or columns is not None:
            heights, unit = _height_field(features, columns)
            self._xyz[:, 2] = heights[owners]
        self._noise = None if noise is None else _numbers(features, _field(features, noise), "--noise ")[owners]
        own = usable_crs(features.path, points, features.crs, None, [])
        declared = Declared(own, None, unit or vertical_unit(own), depths=depths)
        if features.cad_unit:
            declared = declared_by_cad(features.path, own, features.cad_unit, model, crs)
        super().__init__(features.path, model, declared, crs, z_unit)
        self.days_seen = set()

    def chunks(self, size: int = 1_000_000, select: Selector | None = None) -> Iterator[PointChunk]:
        staying = self._by_code()
        for start in range(0, self.count, size):
            rows = np.arange(start, min(start + size, self.count))
            rows = rows[staying(rows.size)]
            x, y, z = self._xyz[rows].T
            noise = None if self._noise is None else noise_in_metres(self._noise[rows], self.z_unit.metres)
            yield from self._as_ground(x, y, np.where(z == self.nodata, np.nan, z), select, noise)

    def codes(self) -> Iterator[str] | None:
        if self._code_column is None:
            return None
        cells = self.features.attributes.column(self._code_column).take(self.owners).to_pylist()
        return ("" if cell is None else f"{cell:g}" if isinstance(cell, float) else str(cell).strip() for cell in cells)


def _field(features: Features, name: str) -> str:
    if (found := field_named(features, name)) is None:
        known = ", ".join(features.attributes.column_names) or "none"
        raise InputError(f"{features.path}: it has no field {name!r}. Name one of its fields: {known}.")
    return found


def _height_names(features: Features) -> list[str]:
    return [name for name in features.attributes.column_names if read_heading(name).role == "z"]


def _height_field(features: Features, columns: str | None) -> tuple[np.ndarray, Unit | None]:
    names = features.attributes.column_names
    wanted = [columns.removeprefix("z=")] if columns else _height_names(features)
    if columns and wanted[0] not in names:
        wanted = [name for name in names if name.lower() == wanted[0].lower()]
    if len(wanted) != 1 or wanted[0] not in names:
        raise InputError(
            f"{features.path}: which of its fields ({', '.join(names)}) holds the heights is not clear. "
            "Name it like --columns z=Level, or depth=Depth if it grows downwards."
        )
    return _numbers(features, wanted[0], "--columns z="), read_heading(wanted[0]).unit


def _numbers(features: Features, field: str, flag: str) -> np.ndarray:
    try:
        return np.array(features.attributes[field].to_pylist(), float)
    except (TypeError, ValueError):
        raise InputError(
            f"{features.path}: its field {field!r} does not hold numbers. Name another with {flag}FIELD."
        ) from None
