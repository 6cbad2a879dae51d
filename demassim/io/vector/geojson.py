"""GeoJSON as RFC 7946 has it, and its features' ids. GDAL renumbers or drops some ids, and lines that hold a NaN."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import shapely

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.csv_output import unused_name
from demassim.io.reference.crs import WGS84, reproject, vertical_unit
from demassim.io.reference.units import METRE
from demassim.io.vector.features import Features
from demassim.io.vector.measures import vertices_of

SUFFIXES = (".geojson", ".json")
_DECIMALS = (9, 9, 3)  # a millimetre or less


def with_geojson_ids(features: Features) -> Features:
    """With the "id" members of its file, if that is GeoJSON and has any, as `ids` and as a field."""
    if features.path.suffix.lower() not in SUFFIXES:
        return features
    try:
        whole = json.loads(features.path.read_bytes().decode("utf-8-sig", "replace"), strict=False)
        members = whole.get("features", [whole])
        ids = [member.get("id") for member in members]
        is_property = any("id" in (member.get("properties") or {}) for member in members)
    except (ValueError, AttributeError, TypeError, RecursionError):
        return features  # GDAL also reads relatives of GeoJSON
    if len(ids) != len(features.shapes) or all(each is None for each in ids):
        return features
    table = features.attributes
    if "id" in table.column_names and not is_property:
        table = table.drop_columns(["id"])
    are_whole = all(each is None or (type(each) is int and abs(each) < 2**63) for each in ids)
    column = pa.array(ids if are_whole else [None if each is None else str(each) for each in ids])
    name = unused_name("id", table.column_names)
    return replace(features, attributes=table.append_column(name, column), id_column=name, ids=ids)


def write_geojson(path: Path, features: Features) -> list[str]:
    """In WGS 84, with z in metres. Returns warnings."""
    table, ids = features.attributes, features.ids
    if features.id_column:
        ids, table = ids or table[features.id_column].to_pylist(), table.drop_columns([features.id_column])
    measures_name, flat = unused_name("m_values", table.column_names), 0
    columns = {name: _cells(column) for name, column in zip(table.column_names, table.columns, strict=True)}
    with path.open("w", encoding="utf-8", errors="backslashreplace") as file:
        file.write(f'{{"type": "FeatureCollection", "name": {json.dumps(features.layer)}, "features": [')
        for index, shape in enumerate(features.shapes):
            member: dict[str, Any] = {"type": "Feature"} | (
                {"id": as_json(ids[index])} if ids and ids[index] is not None else {}
            )
            member |= {"properties": {name: cells[index] for name, cells in columns.items()}, "geometry": None}
            if shape is not None and not shape.is_empty:
                converter = _Converter(features, shape)
                member["geometry"] = converter.geometry(shape)
                flat += shape.has_z and converter.axes == 2
                if shape.has_m:
                    member["properties"][measures_name] = as_json(converter.measures)
            file.write(("," if index else "") + "\n" + json.dumps(member, ensure_ascii=False, allow_nan=False))
        file.write("\n]}\n")
    warnings = []
    if flat:
        warnings.append(
            f"GeoJSON has no NaN, so {flat:,} features that lack a height somewhere were written without z."
        )
    if shapely.has_m(features.shapes).any():
        warnings.append(f"GeoJSON has no M, so each vertex's is listed in the property {measures_name}.")
    return warnings


def as_json(value: Any) -> Any:
    """A field's value in the types that JSON has."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [as_json(each) for each in value]
    if isinstance(value, dict):
        return {key: as_json(each) for key, each in value.items()}
    if value is None or isinstance(value, str | int):
        return value
    return value.hex() if isinstance(value, bytes) else getattr(value, "isoformat", value.__str__)()


def _cells(column: Any) -> list[Any]:
    cells = column.to_pylist()
    return as_json(list(map(_nested, cells)) if getattr(column.type, "extension_name", "") == "arrow.json" else cells)


def _nested(text: str | None) -> Any:
    """GDAL hands over nested objects as text."""
    try:
        return text and json.loads(text)
    except ValueError:
        return text


class _Converter:
    """Of one feature. Readers take a missing z for 0, so it has z at every vertex or at none."""

    def __init__(self, features: Features, shape: Any) -> None:
        self._features = features
        self.axes = 3 if np.isfinite(vertices_of(shape)[:, 2]).all() else 2
        self.measures: list[float] = []

    def geometry(self, shape: Any) -> dict[str, Any]:
        kind = shape.geom_type
        parts = [part for part in shapely.get_parts(shape) if not part.is_empty]
        if kind == "GeometryCollection":
            return {"type": kind, "geometries": [self.geometry(part) for part in parts]}
        if "Line" in kind:
            found = [self._positions(piece) for part in parts for piece in _cut_at_antimeridian(self._in_wgs84(part))]
            kind = "MultiLineString" if len(found) > 1 else kind
        elif "Point" in kind:
            found = [self._positions(self._in_wgs84(part))[0] for part in parts]
        else:
            rings = map(shapely.get_rings, shapely.orient_polygons(parts))
            found = [[self._positions(self._in_wgs84(ring)) for ring in each] for each in rings]
        return {"type": kind, "coordinates": found if kind.startswith("Multi") else found[0]}

    def _in_wgs84(self, shape: Any) -> FloatArray:
        (x, y, z, m), crs = vertices_of(shape).T.copy(), self._features.crs
        x, y = reproject(x, y, crs, WGS84)
        if not np.isfinite(x + y).all():
            raise InputError(f"{self._features.path}: some of its points have no place in WGS 84. Check its CRS.")
        return np.c_[x - 360 * np.round(x / 360), y, z * (vertical_unit(crs) or METRE).metres, m]

    def _positions(self, rows: FloatArray) -> list[Any]:
        self.measures += rows[:, 3].tolist()
        return np.column_stack([rows[:, axis].round(_DECIMALS[axis]) for axis in range(self.axes)]).tolist()


def _cut_at_antimeridian(rows: FloatArray) -> list[FloatArray]:
    """A web map would draw such a segment the long way round the world."""
    pieces = np.split(rows, np.flatnonzero(np.abs(np.diff(rows[:, 0])) > 180) + 1)
    for index in range(1, len(pieces)):
        before, after = pieces[index - 1][-1], pieces[index][0].copy()
        edge = math.copysign(180, before[0])
        after[0] += 2 * edge
        crossing = before + (after - before) * (edge - before[0]) / (after[0] - before[0] or 1)
        pieces[index - 1] = np.vstack([pieces[index - 1], [edge, *crossing[1:]]])
        pieces[index] = np.vstack([[-edge, *crossing[1:]], pieces[index]])
    return pieces
