"""A road map of the scene, and the true heights along it."""

import math
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from pyproj import Transformer

from demassim.core.arrays import FloatArray
from demassim.core.errors import SettingsError
from demassim.simulate.scene import Scene
from demassim.simulate.shapes import Way

_NODE_SPACING = 15.0  # metres


def true_vertices(scene: Scene, way: Way) -> FloatArray:
    """Rows of x, y and height, in the scene's CRS."""
    count = math.ceil(math.dist(way.start, way.end) / _NODE_SPACING) + 1
    places = np.linspace(way.start, way.end, count)
    heights = scene.surface.sample(places[:, 0], places[:, 1])
    if np.isnan(heights).any():
        raise SettingsError(
            f"the way {way.name!r} leaves the grid.\n"
            "Give positions in metres east and north of the grid's south-west corner."
        )
    if way.bridge:
        heights = np.linspace(heights[0], heights[-1], count)
    return np.column_stack([places + scene.scenario.grid.origin, heights])


def as_osm(scene: Scene, ways: Sequence[Way]) -> bytes:
    """OpenStreetMap XML without heights. Ways that meet at their ends share a node."""
    numbers: dict[tuple[float, float], int] = {}
    nodes_of_ways = [
        [numbers.setdefault((x, y), len(numbers) + 1) for x, y, _ in true_vertices(scene, way).tolist()] for way in ways
    ]
    to_degrees = Transformer.from_crs(scene.crs, "EPSG:4326", always_xy=True)
    root = Element("osm", version="0.6", generator="demassim")
    for place, number in numbers.items():
        longitude, latitude = to_degrees.transform(*place)
        SubElement(root, "node", id=str(number), version="1", lat=f"{latitude:.7f}", lon=f"{longitude:.7f}")
    for number, (way, nodes) in enumerate(zip(ways, nodes_of_ways, strict=True), start=1):
        element = SubElement(root, "way", id=str(number), version="1")
        for node in nodes:
            SubElement(element, "nd", ref=str(node))
        for key, value in (
            {"name": way.name, "highway": way.highway} | ({"bridge": "yes"} if way.bridge else {})
        ).items():
            SubElement(element, "tag", k=key, v=value)
    indent(root)
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True))
