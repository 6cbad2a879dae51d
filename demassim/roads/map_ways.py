"""A map's roads and rivers, with their nodes numbered from 0 and located."""

from collections.abc import Iterable

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.runs import offsets, owners, ranges
from demassim.io.crs import WGS84
from demassim.io.ground_scale import ground_lengths
from demassim.io.osm.blocks import CLASS_NAMES
from demassim.io.osm.elements import STRUCTURE, Nodes, Ways, places_in
from demassim.roads.kinds import kinds_named
from demassim.roads.lines import DECOUPLED, ORDINARY, Lines

_SEGMENTS_AT_ONCE = 100_000


class MapWays:
    """Way k has `nodes[starts[k]:starts[k + 1]]`. A node that the file lacks has NaN for its place."""

    def __init__(self, ways: Ways, batches: Iterable[Nodes]) -> None:
        self.way_ids, self.flags, self.classes, self.starts = ways.ids, ways.flags, ways.classes, offsets(ways.counts)
        self.node_ids, self.nodes = np.unique(ways.nodes, return_inverse=True)
        self.longitudes, self.latitudes, self.heights = np.full((3, self.node_ids.size), np.nan)
        for batch in batches:
            places = places_in(self.node_ids, batch.ids)
            used, places = places >= 0, places[places >= 0]
            self.longitudes[places], self.latitudes[places] = batch.longitudes[used], batch.latitudes[used]
            self.heights[places] = batch.heights[used]

    def flagged(self, flag: int) -> IntArray:
        return np.flatnonzero(self.flags & flag)

    def way_kinds(self) -> IntArray:
        classes, places = np.unique(self.classes, return_inverse=True)
        return kinds_named(CLASS_NAMES.get(each) for each in classes.tolist())[places]

    def numbered(self, way_ids: IntArray) -> IntArray:
        """-1 for a way that is not here."""
        order = np.argsort(self.way_ids, kind="stable")
        return np.r_[order, -1][places_in(self.way_ids[order], way_ids)]

    def ends(self) -> IntArray:
        return self.nodes[np.stack([self.starts[:-1], self.starts[1:] - 1], axis=1)]

    def vertices(self, ways: IntArray) -> tuple[IntArray, IntArray]:
        """The nodes of these ways in order, and for each its way's place in `ways`."""
        counts = np.diff(self.starts)[ways]
        return self.nodes[ranges(self.starts[ways], counts)], owners(counts)

    def segments(self, ways: IntArray) -> tuple[IntArray, IntArray, IntArray]:
        """The tail, head and way of each. They pass over the nodes that the file lacks."""
        nodes, way = self.vertices(ways)
        located = np.isfinite(self.longitudes[nodes])
        nodes, way = nodes[located], way[located]
        joined = (way[1:] == way[:-1]) & (nodes[1:] != nodes[:-1])
        return nodes[:-1][joined], nodes[1:][joined], ways[way[1:][joined]]

    def distances(self, tails: IntArray, heads: IntArray) -> FloatArray:
        """A part at a time, since the formula needs a dozen temporary arrays."""
        x, y, lengths = self.longitudes, self.latitudes, np.empty(tails.size)
        for first in range(0, tails.size, _SEGMENTS_AT_ONCE):
            part = slice(first, first + _SEGMENTS_AT_ONCE)
            lengths[part] = ground_lengths(WGS84, x[tails[part]], y[tails[part]], x[heads[part]], y[heads[part]])
        return lengths

    def as_lines(self, ways: IntArray) -> tuple[Lines, IntArray]:
        """Lines to drape, and for each its way's place in `ways`. A way is cut where the file lacks a node."""
        nodes, way = self.vertices(ways)
        located = np.isfinite(self.longitudes[nodes])
        piece = np.cumsum(np.diff(way, prepend=-1).astype(bool) | ~located)
        kept = located & (np.bincount(piece, located)[piece] > 1)
        _, firsts, line = np.unique(piece[kept], return_index=True, return_inverse=True)
        nodes, links = nodes[kept], way[kept][firsts]
        kinds = np.where(self.flags[ways[links]] & STRUCTURE, DECOUPLED, ORDINARY)
        x, y, z = self.longitudes[nodes], self.latitudes[nodes], np.full(nodes.size, np.nan)
        return Lines(x, y, z, line, nodes, kinds, self.way_kinds()[ways[links]]), links
