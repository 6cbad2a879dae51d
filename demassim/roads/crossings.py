"""Ferries and cable cars, which touch the ground only here and there."""

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.graphs import components
from demassim.io.osm.elements import CABLE, FERRY, ROAD
from demassim.roads.map_ways import MapWays
from demassim.roads.structures import between_anchors


def float_ferries(ways: MapWays, heights: FloatArray) -> tuple[FloatArray, IntArray]:
    """New heights, straight between the landings, which are where roads meet them; and the ferries that have none.

    An end with no road may be where the extract stops, far out at sea, so it takes its height from the landings.
    """
    tails, heads, way = ways.segments(ways.flagged(FERRY))
    if way.size == 0:
        return heights, way
    known, groups = np.isfinite(heights), components(tails, heads, heights.size)
    landings = _on_roads(ways) & known
    adrift = np.bincount(groups, landings)[groups[tails]] == 0
    # The highest end is the likeliest to be ashore. A round trip has no end, and takes its highest node.
    nodes, uses = np.unique(np.r_[tails[adrift], heads[adrift]], return_counts=True)
    nodes = nodes[np.lexsort((-heights[nodes], uses > 1, ~known[nodes]))]
    nodes = nodes[np.unique(groups[nodes], return_index=True)[1]]
    landings[nodes] = True
    result = between_anchors(heights, ~landings, tails, heads, ways.distances(tails, heads), ends_anchor=False)[0]
    return result, np.unique(way[adrift & known[tails]])


def hang_cables(ways: MapWays, support_ids: IntArray, heights: FloatArray) -> FloatArray:
    """Straight between the feet of their pylons and stations, their ends and the roads they meet; never underground."""
    cables = ways.flagged(CABLE)
    tails, heads, _ = ways.segments(cables)
    if tails.size == 0:
        return heights
    supports = _on_roads(ways) | np.isin(ways.node_ids, support_ids)
    supports |= np.bincount(np.r_[tails, heads], minlength=heights.size) == 1
    return np.fmax(heights, between_anchors(heights, ~supports, tails, heads, ways.distances(tails, heads))[0])


def _on_roads(ways: MapWays) -> BoolArray:
    on_roads = np.zeros(ways.node_ids.size, bool)
    on_roads[ways.vertices(np.setdiff1d(ways.flagged(ROAD), ways.flagged(FERRY | CABLE)))[0]] = True
    return on_roads
