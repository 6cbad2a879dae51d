"""The points and lines of a CAD file, as the shapes and fields of a vector layer."""

from typing import Any

import numpy as np
import shapely

from demassim.core.errors import InputError
from demassim.io.cad.drawings import Drawing, Layer, is_closed, listed

KINDS = {"Point": "points", "LineString": "lines", "Polygon": "outlines"}


def shapes_of(layers: dict[str, Layer], kind: str) -> tuple[Any, dict[str, list[str]]]:
    """Closed lines are polygons, where those are the `kind` that is wanted."""
    if kind == "Point":
        places, names, codes = zip(*(point for layer in layers.values() for point in layer.points), strict=True)
        return shapely.points(places), {"name": list(names), "code": list(codes)}
    lines = [(line, name, own) for own, layer in layers.items() for line, name in getattr(layer, KINDS[kind])]
    shapes = [_polygon(line) if kind == "Polygon" else shapely.LineString(line) for line, _, _ in lines]
    return np.array(shapes, object), {"name": [each[1] for each in lines], "layer": [each[2] for each in lines]}


def flat_shapes_of(drawing: Drawing, notes: list[str]) -> Any:
    """The lines of all layers in two dimensions, and the closed ones as polygons."""
    layers = {name: layer for name, layer in drawing.layers.items() if layer.lines}
    if len(layers) > 1:
        notes.append(f"{drawing.path}: the lines of all its {drawing.noun}s were used: {listed(list(layers))}.")
    lines = [line[:, :2] for layer in layers.values() for line, _ in layer.lines]
    return np.array([_polygon(line) if is_closed(line) else shapely.LineString(line) for line in lines], object)


def breakline_layers(drawing: Drawing, notes: list[str]) -> dict[str, Layer]:
    """Those with breaklines or 3D polylines, if there are any. A plan's other lines are hatching, leaders and such."""
    layers = {name: layer for name, layer in drawing.layers.items() if layer.lines}
    chosen = {name: layer for name, layer in layers.items() if layer.has_breaklines} or layers
    if drawing.noun == "surface" and len(chosen) > 1:
        raise InputError(f"{drawing.path}: it holds several sets of lines ({listed(list(chosen))}). Export one alone.")
    if len(layers) > 1:
        others = [name for name in layers if name not in chosen]
        unused = f", and not those of {listed(others)}" if others else ""
        notes.append(f"{drawing.path}: the lines of {listed(list(chosen))} were used{unused}.")
    return chosen


def _polygon(line: Any) -> Any:
    # A ring whose ends have no height would not count as closed.
    return shapely.Polygon(line[:-1] if np.isfinite(line).all() else line[:-1, :2])
