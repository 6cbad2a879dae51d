"""Small OpenStreetMap files for tests, and osmium's view of any."""

import numpy as np
import osmium
from affine import Affine
from osmium.osm import mutable

from tests.scenes import write_grid

# At the equator, where a degree is this many metres east and north.
METRES = np.array([111_319.49, 110_574.27])


class Map:
    """Places are metres from 0° 0°."""

    def __init__(self):
        self.nodes, self.ways, self.relations = {}, [], []

    def node(self, east, north=0, **tags):
        return self.nodes.setdefault((east, north), (len(self.nodes) + 1, tags))[0]

    def way(self, places, **tags):
        self.ways.append(([self.node(*np.atleast_1d(place).tolist()) for place in places], tags))
        return len(self.ways)

    def write(self, path, options=""):
        with osmium.SimpleWriter(osmium.io.File(str(path), options), overwrite=True) as writer:
            for place, (number, tags) in self.nodes.items():
                writer.add_node(
                    mutable.Node(id=number, location=tuple(place / METRES), tags=tags, version=2, uid=7, user="a")
                )
            for number, (nodes, tags) in enumerate(self.ways, start=1):
                writer.add_way(mutable.Way(id=number, nodes=nodes, tags=tags))
            for number, (members, tags) in enumerate(self.relations, start=1):
                writer.add_relation(mutable.Relation(id=number, members=[("w", *each) for each in members], tags=tags))
        return path

    def heights(self, path):
        """By place."""
        found = heights_in(path)
        return {
            place if place[1] else place[0]: found[number]
            for place, (number, _) in self.nodes.items()
            if number in found
        }


def write_ground(path, surface, cell=10):
    """From -200 to 1800 m east, and from -500 to 500 m north."""
    north, east = np.mgrid[500 - cell / 2 : -500 : -cell, -200 + cell / 2 : 1800 : cell]
    transform = Affine.scale(*1 / METRES) @ Affine(cell, 0, -200, 0, -cell, 500)
    return write_grid(path, surface(east, north) + 0 * east, transform=transform, crs="EPSG:4326")


def heights_in(path):
    return {
        node.id: float(node.tags["ele"])
        for node in osmium.FileProcessor(str(path), osmium.osm.NODE)
        if "ele" in node.tags
    }


def contents(path):
    """Every element's identity, history, geometry and tags, in the file's order."""
    return [
        (
            (each.type_str(), each.id, each.version, each.timestamp, each.changeset, each.uid, each.user),
            (each.location.x, each.location.y)
            if each.is_node()
            else [node.ref for node in each.nodes]
            if each.is_way()
            else [(member.type, member.ref, member.role) for member in each.members],
            [tuple(tag) for tag in each.tags],
        )
        for each in osmium.FileProcessor(str(path))
    ]
