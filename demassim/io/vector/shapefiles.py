"""Lines as a shapefile, with a word on all that the format cannot hold."""

import json
import math
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import shapely

from demassim.core.errors import OutputError
from demassim.io.vector.features import NO_MEASURE, Features, measured_lines, read_features, vertices_of, write_features
from demassim.io.vector.geojson import as_json

_NAME_BYTES = 10


def shapefile_parts(path: Path) -> list[Path]:
    """The .shp comes last, so that whoever finds it finds the rest."""
    return [*map(path.with_suffix, (".dbf", ".shx", ".prj", ".cpg")), path]


def write_shapefile(path: Path, features: Features) -> list[str]:
    """Returns warnings of the fields that were renamed, and of those whose values did not fit."""
    if np.isnan(vertices_of(features.shapes)[:, 2]).any():
        raise OutputError(
            f"{path}: some vertices have no height, and a shapefile cannot mark them. "
            "Name a further DEM that covers them, or give -o a name that ends in .gpkg or .fgb."
        )
    given = features.attributes
    names = _short_names(given.column_names)
    table = pa.table(list(map(_in_dbase_type, given.columns)), names)
    written = path.with_suffix(".shp")  # as GDAL names it
    write_features(written, replace(features, shapes=_with_no_nan(features.shapes), attributes=table), "ESRI Shapefile")
    stored = read_features(written, "LineString").attributes
    written.replace(path)
    warnings = []
    if renamed := [f"{old} is {new}" for old, new in zip(given.column_names, names, strict=True) if old != new]:
        warnings.append(f"a shapefile's field names have at most {_NAME_BYTES} bytes, so {', '.join(renamed)}.")
    for name, ours, theirs in zip(given.column_names, table.columns, stored.columns, strict=True):
        if changed := sum(not _same(*pair) for pair in zip(ours.to_pylist(), theirs.to_pylist(), strict=True)):
            warnings.append(
                f"{changed:,} values of {name} do not fit a shapefile, and were cut or rounded. A .gpkg keeps them."
            )
    return warnings


def _short_names(names: list[str]) -> list[str]:
    """A name that fits is not given up to one that was shortened."""
    found, taken = {}, set()
    for name in sorted(names, key=lambda name: len(name.encode()) > _NAME_BYTES):
        endings = (f"_{number}" if number > 1 else "" for number in count(1))
        options = (_cut(name, _NAME_BYTES - len(ending)) + ending for ending in endings)
        found[name] = next(option for option in options if option.lower() not in taken)
        taken.add(found[name].lower())
    return [found[name] for name in names]


def _cut(name: str, size: int) -> str:
    name = name.replace(" ", "_").replace(":", "_") or "field"
    return name if len(name.encode()) <= size else name.encode()[:size].decode(errors="ignore").rstrip("_")


def _in_dbase_type(column: Any) -> Any:
    """Times, lists and bytes become text."""
    kept = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_date32, pa.types.is_string)
    if any(test(column.type) for test in kept):
        return column
    cells = as_json(column.to_pylist())
    texts = [cell if cell is None or isinstance(cell, str) else json.dumps(cell, ensure_ascii=False) for cell in cells]
    return pa.array(texts, pa.string())


def _same(given: Any, stored: Any) -> bool:
    if isinstance(given, float) and stored is not None:
        return math.isclose(given, stored, rel_tol=1e-9) or (math.isnan(given) and math.isnan(stored))
    return given == stored or (given == "" and stored is None)


def _with_no_nan(shapes: Any) -> Any:
    if not shapely.has_m(shapes).any():
        return shapes
    parts, owners = shapely.get_parts(shapes, return_index=True)
    line = np.repeat(np.arange(len(parts)), shapely.get_num_coordinates(parts))
    lines = measured_lines(np.nan_to_num(vertices_of(parts), nan=NO_MEASURE), line)
    return shapely.multilinestrings(lines, indices=owners, out=shapes.copy())
