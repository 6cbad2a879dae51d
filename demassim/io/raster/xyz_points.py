"""The points of a model that is kept as text, by the readers of point tables."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.tables.columns import name_columns
from demassim.io.tables.headings import read_heading
from demassim.io.tables.layout import Layout, find_layout, find_notations, unit_of
from demassim.io.tables.rows import RowReader
from demassim.io.tables.schema import Schema


class Points(NamedTuple):
    x: FloatArray
    y: FloatArray
    z: FloatArray
    is_geographic: bool
    z_unit: str | None


def read_points(path: Path, file: Path, warnings: list[str]) -> Points:
    """`path` is the name for messages, and `file` is where it lies."""
    layout = find_layout(path if path.absolute() == file else file)
    positions, is_geographic = _columns(path, layout, warnings)
    schema = Schema.of(layout, positions, find_notations(path, layout, list(positions.values())))
    parts = list(RowReader(path, schema, warnings.append).read(file))
    x, y, z = (np.concatenate([part[role] for part in parts] or [np.empty(0)]) for role in "xyz")
    placed = np.isfinite(x + y)
    if not placed.any():
        raise InputError(f"{path}: it holds no points. Copy or download it again.")
    unit = unit_of(layout, positions["z"])
    return Points(x[placed], y[placed], z[placed], is_geographic, unit.name if unit else None)


def _columns(path: Path, layout: Layout, warnings: list[str]) -> tuple[dict[str, int], bool]:
    if layout.header:
        try:
            named = name_columns(path, layout, None, None, in_degrees=False)
            return {role: named.positions[role] for role in "xyz"}, named.geographic
        except InputError:
            roles = [read_heading(heading).role for heading in layout.header]
            # Headings that say nothing leave the usual order, but those that say otherwise must not be overruled.
            usual = (("x", "lon", None), ("y", "lat", None), ("z", None))
            if any(role not in allowed for role, allowed in zip(roles, usual, strict=False)):
                raise InputError(
                    f"{path}: its header ({', '.join(layout.header[:6])}) does not name one x, one y and one height. "
                    "Head those columns x, y and z."
                ) from None
    numbers = [index for index, numeric in enumerate(layout.numeric) if numeric]
    if len(numbers) < 3:
        raise InputError(f"{path}: it has no three columns of numbers. Check that it holds x, y and z.")
    if layout.header or len(numbers) > 3:
        warnings.append("its first three columns of numbers were taken as x, y and z.")
    return dict(zip("xyz", numbers, strict=False)), False
