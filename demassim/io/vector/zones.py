"""The polygons in which volumes are wanted."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from demassim.core.errors import InputError
from demassim.io.reference.crs import horizontal_transformer
from demassim.io.reference.frames import Frame
from demassim.io.vector.features import Features, field_named, names_of, polygon_parts, read_features, repaired
from demassim.io.vector.vectors import check_cad_unit, projected, usable_crs

_NAME_FIELDS = ("name", "zone", "label", "title", "pile", "id")
_PIECES = 100  # of an outline, so that its sides bend as they should in another CRS
_SLIVER = 1e-3  # of the smaller zone: neighbours that were drawn by hand share this much
_MOST_NAMED, _MOST_ZONES = 5, 100_000
_OPEN = 0.1  # of its length: a line that ends this near its start was walked round something


class Zone(NamedTuple):
    """`outline` is a valid MultiPolygon in the model's CRS, and empty if the feature has no area."""

    name: str
    outline: Any


def read_zones(
    path: Path, model: Frame, warnings: list[str], layer: str | None = None, name_field: str | None = None
) -> list[Zone]:
    """One for each feature, in the file's order. Lines that close, or nearly, count: CAD and rovers give those."""
    features = read_features(path, "Polygon", layer)
    if features.shapes.size > _MOST_ZONES:
        raise InputError(
            f"{path}: it holds {features.shapes.size:,} zones, and the limit is {_MOST_ZONES:,}. Merge some of them."
        )
    shapes = np.array([_as_area(shape) for shape in shapely.force_2d(features.shapes)], object)
    parts, owners = polygon_parts(shapes)
    if parts.size == 0:
        raise InputError(f"{path}: it holds no polygons or closed lines. Give the zones' outlines as polygons.")
    lines = shapely.get_parts(features.shapes[shapely.get_dimensions(features.shapes) == 1])
    if closed := sum(_is_outline(line) and not line.is_closed for line in lines):
        warnings.append(f"{path}: {closed} of its lines ended short of the start, and had the gap closed.")
    check_cad_unit(path, features.crs, features.cad_unit, model)
    crs = usable_crs(path, parts, features.crs, None, warnings)
    if horizontal_transformer(crs, model.crs) is not None:
        parts = shapely.segmentize(parts, np.maximum(shapely.length(parts), 1e-9) / _PIECES)
    parts, zones = projected(path, parts, crs, model), []
    for number, name in enumerate(names_of(features, _name_field(features, name_field), "zone ")):
        own = parts[owners == number]
        whole = shapely.union_all([repaired(part) for part in own])
        zones.append(Zone(name, shapely.MultiPolygon(list(polygon_parts(np.array([whole], object))[0]))))
        if zones[-1].outline.is_empty:
            warnings.append(f"{path}: {name} encloses no area, so it has no volume.")
        elif not shapely.is_valid(own).all():
            warnings.append(f"{path}: the outline of {name} crosses itself. All that it encloses was counted once.")
    warnings += _overlaps(path, zones)
    return zones


def _as_area(shape: Any) -> Any:
    if shape is None or shapely.get_dimensions(shape) != 1:
        return shape
    rings = [line for line in shapely.get_parts(shape) if _is_outline(line)]
    return shapely.MultiPolygon([shapely.Polygon(ring.coords) for ring in rings])


def _is_outline(line: Any) -> bool:
    corners = shapely.get_coordinates(line)
    return len(corners) > 3 and bool(np.hypot(*(corners[0] - corners[-1])) <= _OPEN * line.length)


def read_field(path: Path, layer: str | None, field: str, flag: str) -> list[Any]:
    """Its value for each zone."""
    features = read_features(path, "Polygon", layer)
    return features.attributes[_field(features, field, flag)].to_pylist()


def _field(features: Features, given: str, flag: str) -> str:
    if (found := field_named(features, given)) is None:
        known = ", ".join(features.attributes.column_names) or "none"
        raise InputError(f"{features.path}: it has no field {given!r}. Give {flag} one of its fields: {known}.")
    return found


def _name_field(features: Features, given: str | None) -> str:
    if given is not None:
        return _field(features, given, "--name-field")
    return next((name for name in _NAME_FIELDS if field_named(features, name)), "name")


def _overlaps(path: Path, zones: list[Zone]) -> list[str]:
    outlines = np.array([zone.outline for zone in zones], object)
    pairs = shapely.STRtree(outlines).query(outlines, "intersects")
    first, second = pairs[:, pairs[0] < pairs[1]]
    areas, shared = shapely.area(outlines), shapely.area(shapely.intersection(outlines[first], outlines[second]))
    real = shared > _SLIVER * np.minimum(areas[first], areas[second])
    named = [f"{zones[a].name} and {zones[b].name}" for a, b in zip(first[real], second[real], strict=True)]
    if not named:
        return []
    listed = "; ".join(named[:_MOST_NAMED]) + f"; and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
    return [f"{path}: some zones overlap ({listed}). Each was measured whole, so the total counts that ground twice."]
