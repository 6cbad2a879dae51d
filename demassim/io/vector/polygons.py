"""Polygons as people draw them: in several parts, crossing themselves, and with or without names."""

from typing import Any

import numpy as np
import shapely

from demassim.io.vector.features import Features


def polygon_parts(shapes: Any) -> tuple[Any, Any]:
    """The single polygons among some geometries, and the number of the geometry that each is from."""
    owners = np.arange(len(shapes))
    for _ in range(2):  # a collection may hold multi-part geometries
        shapes, inner = shapely.get_parts(shapes, return_index=True)
        owners = owners[inner]
    wanted = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)
    return shapes[wanted], owners[wanted]


def repaired(polygon: Any) -> Any:
    """Ring by ring, so that holes which overlap each other or the outline stay holes."""
    if polygon.is_valid:
        return polygon
    rings = shapely.make_valid(shapely.polygons(shapely.get_rings(polygon)), method="structure")
    return shapely.difference(*(shapely.union_all(polygon_parts(each)[0]) for each in (rings[:1], rings[1:])))


def field_named(features: Features, wanted: str) -> str | None:
    names = features.attributes.column_names
    return wanted if wanted in names else next((name for name in names if name.lower() == wanted.lower()), None)


def names_of(features: Features, field: str, prefix: str) -> list[str]:
    """Each feature's text in a field, or else its number after `prefix`."""
    column = field_named(features, field)
    given = features.attributes[column].to_pylist() if column else [None] * len(features.shapes)
    texts = ("" if name is None else str(name) for name in given)
    printable = ("".join(c if c.isprintable() else " " for c in text).strip() for text in texts)
    return [name or f"{prefix}{number}" for number, name in enumerate(printable, 1)]
