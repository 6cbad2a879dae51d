"""Points of known height, from a table, a cloud or a vector file, with their names and groups."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from demassim.core.errors import InputError
from demassim.io.inputs import is_table
from demassim.io.point_files import Declared, PointChunk, Selector, Survey
from demassim.io.reference.crs import vertical_unit
from demassim.io.reference.frames import Frame
from demassim.io.reference.units import Unit
from demassim.io.survey.surveys import is_cloud, open_survey
from demassim.io.survey.tables import TableSurvey
from demassim.io.tables.cells import is_number, is_whole
from demassim.io.tables.headings import read_heading, same_name
from demassim.io.vector.features import Features, read_features
from demassim.io.vector.vectors import is_vector_file, usable_crs

NO_GROUP = "(none)"
_POINT = "(?:checkpoint|point|pt|pnt|cp|gcp|station|punkt|pkt|punto)"
# The likeliest first. Many files have both a name and a running number.
_NAME_HEADINGS = (f"{_POINT}?(?:name|nom|nombre|label)", f"{_POINT}(?:id|no|nr|num|number|nummer)?", "id|no|nr|number")


def holds_points(path: Path) -> bool:
    return is_cloud(path) or (not path.is_dir() and (is_vector_file(path) or is_table(path)))


def open_checkpoints(
    path: Path, model: Frame, *, crs: str | None, z_unit: str | None, columns: str | None, layer: str | None
) -> Survey:
    if is_vector_file(path):
        return VectorSurvey(read_features(path, "Point", layer), model, crs, z_unit, columns)
    return open_survey(path, model, crs=crs, z_unit=z_unit, columns=columns)


class VectorSurvey(Survey):
    """Heights are the points' own, unless `columns` names a field as z=FIELD or depth=FIELD, or they have none."""

    kind = "table"

    def __init__(
        self, features: Features, model: Frame | None, crs: str | None, z_unit: str | None, columns: str | None
    ) -> None:
        self.open_in = partial(VectorSurvey, features, crs=crs, z_unit=z_unit, columns=columns)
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


class Labels(NamedTuple):
    """One of each for every point, in the file's order. `groups` is None if no field was asked for."""

    names: list[str]
    groups: list[str] | None


def read_labels(points: Survey, count: int, columns: str | None, group: str | None) -> Labels:
    """A point without a name is called by its place among the file's `count` points, as in #7."""
    header: list[str] = []
    rows: list[Any] = [()] * count
    name = None
    if isinstance(points, VectorSurvey):
        header, features = points.features.attributes.column_names, points.features.rows()
        rows, name = [features[owner] for owner in points.owners], _headed_as_name(header)
    elif isinstance(points, TableSurvey):
        header, rows = points.layout.header, list(points.rows())
        name = _name_column(points, columns)
    if len(rows) != count:
        raise InputError(f"{points.path}: its {len(rows):,} rows do not match its {count:,} points. Export it again.")
    names = [_cell(row, name) or f"#{number}" for number, row in enumerate(rows, start=1)]
    if group is None:
        return Labels(names, None)
    column = _group_column(points, header, group, max(map(len, rows)))
    spellings: dict[str, str] = {}
    cells = (_cell(row, column) or NO_GROUP for row in rows)
    return Labels(names, [spellings.setdefault(cell.casefold(), cell) for cell in cells])


def _cell(row: Any, column: int | None) -> str:
    value = None if column is None or column >= len(row) else row[column]
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", str(value)).strip()


def _name_column(table: TableSurvey, columns: str | None) -> int | None:
    layout = table.layout
    for place, item in enumerate((columns or "").split(",")):
        role, equals, heading = (part.strip() for part in item.partition("="))
        if role.lower() == "id":
            return _field(table, layout.header, heading, "--columns id=") if equals else place
    if (headed := _headed_as_name(layout.header)) is not None:
        return headed
    # Instruments write the name first, whatever they call it.
    first = layout.column(0)
    are_names = 2 * len(set(first)) > len(first) and all(is_whole(cell) or not is_number(cell) for cell in first)
    return 0 if are_names and 0 not in table.used_columns else None


def _headed_as_name(header: list[str]) -> int | None:
    plain = [re.sub(r"[\W_]", "", heading.lower()) for heading in header]
    found = (index for form in _NAME_HEADINGS for index, heading in enumerate(plain) if re.fullmatch(form, heading))
    return next(found, None)


def _group_column(points: Survey, header: list[str], group: str, width: int) -> int:
    if not width:
        raise InputError(f"{points.path}: it has no fields to group by. Leave out --group.")
    if group not in header and is_whole(group) and 1 <= int(group) <= width:
        return int(group) - 1
    if not header:
        raise InputError(
            f"{points.path}: it has no header to find {group!r} in. Give --group a column's number, from 1 to {width}."
        )
    return _field(points, header, group, "--group")


def _field(points: Survey, header: list[str], name: str, flag: str) -> int:
    found = [index for index, heading in enumerate(header) if heading == name]
    found = found or [index for index, heading in enumerate(header) if same_name(heading, name)]
    if len(found) != 1:
        amount = "several fields" if found else "no field"
        raise InputError(f"{points.path}: it has {amount} {name!r}. Give {flag} one of {', '.join(header)}.")
    return found[0]
