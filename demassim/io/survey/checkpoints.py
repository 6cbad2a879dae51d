"""Points of known height, from a table, a cloud or a vector file, with their names and groups."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from demassim.core.errors import InputError
from demassim.io.cad.reading import is_cad, read_drawing
from demassim.io.inputs import is_table
from demassim.io.point_files import Survey
from demassim.io.reference.frames import Frame
from demassim.io.survey.surveys import is_cloud, open_survey
from demassim.io.survey.tables import TableSurvey
from demassim.io.survey.vectors import VectorSurvey
from demassim.io.tables.cells import is_number, is_whole
from demassim.io.tables.headings import same_name
from demassim.io.vector.features import read_features
from demassim.io.vector.vectors import is_vector_file

NO_GROUP = "(none)"
_POINT = "(?:checkpoint|point|pt|pnt|cp|gcp|station|punkt|pkt|punto)"
# The likeliest first. Many files have both a name and a running number.
_NAME_HEADINGS = (f"{_POINT}?(?:name|nom|nombre|label)", f"{_POINT}(?:id|no|nr|num|number|nummer)?", "id|no|nr|number")


def holds_points(path: Path, layer: str | None = None) -> bool:
    if is_cad(path):
        return not any(each.faces for each in read_drawing(path).choose(("faces", "points"), layer, "--layer").values())
    return is_cloud(path) or (not path.is_dir() and (is_vector_file(path) or is_table(path)))


def open_checkpoints(
    path: Path, model: Frame, *, crs: str | None, z_unit: str | None, columns: str | None, layer: str | None
) -> Survey:
    if is_vector_file(path) or is_cad(path):
        return VectorSurvey(read_features(path, "Point", layer), model, crs, z_unit, columns)
    return open_survey(path, model, crs=crs, z_unit=z_unit, columns=columns)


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
