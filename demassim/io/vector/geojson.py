"""What GeoJSON needs beyond GDAL's driver, which renumbers or drops some ids, and drops lines that hold a NaN."""

import json
import math
from dataclasses import replace
from functools import partial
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
from demassim.io.vector.features import Features, vertices_of, write_features

SUFFIXES = (".geojson", ".json")
_LINE_TYPES = (shapely.GeometryType.LINESTRING, shapely.GeometryType.MULTILINESTRING)


def with_geojson_ids(features: Features) -> Features:
    """With the "id" members of its file, if that is GeoJSON and has any, as a field."""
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
    return replace(features, attributes=table.append_column(name, column), id_column=name)


def write_geojson(path: Path, features: Features) -> list[str]:
    """As RFC 7946 has it: in WGS 84, with z in metres, and cut at the antimeridian. Returns warnings."""
    shapes, table = np.where(shapely.is_empty(features.shapes), np.array(None), features.shapes), features.attributes
    measures_name = unused_name("m_values", table.column_names)
    if shapely.has_m(shapes).any():
        measures = [json.dumps(as_json(vertices_of(s)[:, 3].tolist())) if shapely.has_m(s) else None for s in shapes]
        table = table.append_column(measures_name, pa.array(measures, pa.json_()))
    # Readers take a missing z for 0, so a feature has z at every vertex or at none.
    rows, owners = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    lacks_z = np.isin(np.arange(len(shapes)), owners[~np.isfinite(rows[:, 2])])
    flat = int((lacks_z & shapely.has_z(shapes)).sum())
    shapes = shapely.from_wkb(shapely.to_wkb(shapes, output_dimension=3))  # drops M, where force_3d would drop z too
    shapes = shapely.transform(shapes, partial(_in_wgs84, features), include_z=True)
    west, _, east, _ = shapely.bounds(shapes).T
    for index in np.flatnonzero((east - west > 180) & np.isin(shapely.get_type_id(shapes), _LINE_TYPES)):
        shapes[index] = _cut_at_antimeridian(shapes[index])
    shapes[lacks_z] = shapely.force_2d(shapes[lacks_z])
    # GDAL would write a missing id as 0, so such ids stay a property.
    ids = features.id_column if features.id_column and not table[features.id_column].null_count else None
    write_features(path, replace(features, shapes=shapes, attributes=table, crs=WGS84, id_column=ids), "GeoJSON")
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


def _in_wgs84(features: Features, rows: FloatArray) -> FloatArray:
    x, y = reproject(rows[:, 0].copy(), rows[:, 1].copy(), features.crs, WGS84)
    if not np.isfinite(x + y).all():
        raise InputError(f"{features.path}: some of its points have no place in WGS 84. Check its CRS.")
    z = rows[:, 2] * (vertical_unit(features.crs) or METRE).metres
    return np.c_[x - 360 * np.round(x / 360), y, z.round(3)]


def _cut_at_antimeridian(lines: Any) -> Any:
    """GDAL would cut them too, but gives the new ends a height of 0."""
    pieces = []
    for part in shapely.get_parts(lines):
        rows = shapely.get_coordinates(part, include_z=True)
        piece, *rest = np.split(rows, np.flatnonzero(np.abs(np.diff(rows[:, 0])) > 180) + 1)
        for following in rest:
            before, after = piece[-1], following[0].copy()
            edge = math.copysign(180, before[0])
            after[0] += 2 * edge
            _, y, z = before + (after - before) * (edge - before[0]) / (after[0] - before[0] or 1)
            pieces.append(np.vstack([piece, [edge, y, round(z, 3)]]))
            piece = np.vstack([[-edge, y, round(z, 3)], following])
        pieces.append(piece)
    return shapely.MultiLineString([piece for piece in pieces if piece.size]) if len(pieces) > 1 else lines
