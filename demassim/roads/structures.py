"""Ways that leave the ground: bridges, tunnels, ferries and cable cars run straight between anchors."""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray, ranges
from demassim.core.graphs import components
from demassim.io.osm.elements import CABLE, FERRY, INSIDE, PIER, RAMP, ROAD, STRUCTURE
from demassim.roads.routes import MapWays, Paths
from demassim.roads.solver import Problem, differences, minimise

# A DEM is least to be trusted right at a portal or an abutment.
_ANCHOR_METRES = 30.0
_SHORTEST_METRES = 0.01


@dataclass(frozen=True)
class Spanned:
    """The nodes' new heights, and the ways that were spanned, left beside a ramp, or short of two roads to join."""

    heights: FloatArray
    spanned: IntArray
    beside_ramps: IntArray
    loose: IntArray


def span_structures(paths: Paths, flags: IntArray, heights: FloatArray) -> Spanned:
    """Structures that branch are solved as one, each node at the mean of its neighbours by inverse distance."""
    # Edge k leads from vertex k to the next.
    is_edge = np.r_[paths.path[1:] == paths.path[:-1], False][: paths.path.size]
    raised = is_edge & (flags[paths.ways] & STRUCTURE != 0)
    on_ground = is_edge & ~raised
    change = np.diff(raised.astype(np.int8), prepend=0)
    firsts, lasts = np.flatnonzero(change == 1), np.flatnonzero(change == -1)
    # A ramp means that the road has left the ground already, so there is nothing to anchor to.
    ramps = on_ground & (flags[paths.ways] & RAMP != 0)
    beside_ramp = (ramps[firsts - 1] | ramps[lasts]) & (flags[paths.ways[firsts]] & INSIDE == 0)
    ramp_ways = np.unique(paths.ways[ranges(firsts[beside_ramp], (lasts - firsts)[beside_ramp])])
    firsts, lasts = firsts[~beside_ramp], lasts[~beside_ramp]

    before, after = _anchors(paths.distances, on_ground, firsts, lasts)
    edges = ranges(before, after - before)
    free, touches_ground = np.zeros((2, heights.size), bool)
    touches_ground[paths.nodes[on_ground]] = touches_ground[paths.nodes[1:][on_ground[:-1]]] = True
    # Where a path ends with its structure, the end is an anchor if another road lies on the ground there.
    portals = paths.nodes[np.r_[firsts[before == firsts], lasts[after == lasts]]]
    free[portals[~touches_ground[portals]]] = True
    free[paths.nodes[ranges(before + 1, after - before - 1)]] = True
    tails, heads = paths.nodes[edges], paths.nodes[edges + 1]
    lengths = paths.distances[edges + 1] - paths.distances[edges]
    # Paths overlap, and an edge must count once.
    unique = np.unique(np.minimum(tails, heads) * heights.size + np.maximum(tails, heads), return_index=True)[1]
    result, solved, loose = between_anchors(heights, free, tails[unique], heads[unique], lengths[unique])

    spanned, on_own_ends = (np.unique(paths.ways[edges[raised[edges] & each[tails]]]) for each in (solved, loose))
    return Spanned(result, spanned, np.setdiff1d(ramp_ways, spanned), on_own_ends)


def _anchors(
    distances: FloatArray, on_ground: BoolArray, firsts: IntArray, lasts: IntArray
) -> tuple[IntArray, IntArray]:
    """The first vertices beyond the anchor distance, or the last ones before the road ends or leaves the ground."""
    breaks = np.r_[-1, np.flatnonzero(~on_ground)]
    earliest, latest = breaks[np.searchsorted(breaks, firsts) - 1] + 1, breaks[np.searchsorted(breaks, lasts)]
    before = np.searchsorted(distances, distances[firsts] - _ANCHOR_METRES) - 1
    after = np.searchsorted(distances, distances[lasts] + _ANCHOR_METRES, "right")
    return np.maximum(before, earliest), np.minimum(after, latest)


def between_anchors(
    heights: FloatArray,
    free: BoolArray,
    tails: IntArray,
    heads: IntArray,
    lengths: FloatArray,
    *,
    ends_anchor: bool = True,
) -> tuple[FloatArray, BoolArray, BoolArray]:
    """New heights, the nodes of the groups that were solved, and of those that needed their dead ends as anchors."""
    nodes, ends = np.unique(np.r_[tails, heads], return_inverse=True)
    tails, heads = ends[: lengths.size], ends[lengths.size :]
    groups, known = components(tails, heads, nodes.size), np.isfinite(heights[nodes])
    anchors = known & ~free[nodes]
    # An extract often ends at a tunnel's far portal.
    loose = ends_anchor & (np.bincount(groups, anchors)[groups] < 2)
    anchors |= loose & known & (np.bincount(ends) == 1)
    anchored = np.bincount(groups, anchors)[groups] >= 1
    unknown, kept = np.flatnonzero(anchored & ~anchors), anchored[tails]
    rises, start = differences(tails[kept], heads[kept], nodes.size), np.nan_to_num(heights[nodes])
    weights = 1 / np.maximum(lengths[kept], _SHORTEST_METRES)
    problem = Problem(rises[:, unknown], rises @ start, weights, rises[:0, unknown], np.empty(0), 0.0)
    result, (solved, on_own_ends) = heights.copy(), np.zeros((2, heights.size), bool)
    result[nodes[unknown]] = start[unknown] + minimise(problem).x
    solved[nodes[anchored]], on_own_ends[nodes[loose]] = True, True
    return result, solved, on_own_ends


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
    landings[_highest_ends(heights, groups, tails[adrift], heads[adrift])] = True
    result = between_anchors(heights, ~landings, tails, heads, ways.distances(tails, heads), ends_anchor=False)[0]
    return result, np.unique(way[adrift & known[tails]])


def _highest_ends(heights: FloatArray, groups: IntArray, tails: IntArray, heads: IntArray) -> IntArray:
    """Of each group, as the likeliest to be ashore. A ring has no end, and takes its highest node."""
    nodes, uses = np.unique(np.r_[tails, heads], return_counts=True)
    nodes = nodes[np.lexsort((-heights[nodes], uses > 1, np.isnan(heights[nodes])))]
    return nodes[np.unique(groups[nodes], return_index=True)[1]]


class Decks:
    """A map's structures, in groups that hang together. Their landings are where roads on the ground meet them.

    `level` are the ways that take their heights from their landings alone, since their far ends are over the sea bed
    or under a hill: piers, and what is underground or indoors with one way in. `far_ends` are the dead ends of the
    other structures that have one way in.
    """

    def __init__(self, ways: MapWays) -> None:
        self._ways, count = ways, ways.node_ids.size
        structures = np.intersect1d(ways.flagged(STRUCTURE), ways.flagged(ROAD | PIER))
        self._tails, self._heads, self._way = ways.segments(structures)
        self._groups = components(self._tails, self._heads, count)
        self._landings = np.zeros(count, bool)
        self._landings[ways.vertices(np.setdiff1d(ways.flagged(ROAD), ways.flagged(STRUCTURE | FERRY)))[0]] = True
        self._landings &= np.isfinite(ways.heights)
        pier, inside = (self._joined_to(self._tails[ways.flags[self._way] & flag != 0]) for flag in (PIER, INSIDE))
        one_way_in = np.bincount(self._groups, self._landings)[self._groups[self._tails]] == 1
        self._is_level = pier | (inside & one_way_in)
        self.level = np.unique(self._way[self._is_level])
        ends = np.r_[self._tails, self._heads]
        loose = np.tile(one_way_in & ~self._is_level, 2) & (np.bincount(ends)[ends] == 1) & ~self._landings[ends]
        self.far_ends = ends[loose]

    def nodes_joined_to(self, nodes: IntArray) -> IntArray:
        """Of the structures that hang together with any of these."""
        joined = self._joined_to(nodes)
        return np.r_[self._tails[joined], self._heads[joined]]

    def lay(self, heights: FloatArray, kept: FloatArray) -> FloatArray:
        """Level ways, and structures with a `kept` height, run straight between such heights and their landings."""
        held = np.isfinite(kept)
        laid = self._is_level | self._joined_to(np.flatnonzero(held))
        if not laid.any():
            return heights
        tails, heads, level = self._tails[laid], self._heads[laid], self._is_level[laid]
        uses = np.bincount(np.r_[tails, heads], minlength=heights.size)
        heights, anchors = np.where(held & (uses > 0), kept, heights), self._landings | held
        ends = np.r_[tails[~level], heads[~level]]
        anchors[ends[uses[ends] == 1]] = True
        adrift = np.bincount(self._groups, anchors)[self._groups[tails]] == 0
        # A coarse DEM is too high beside a harbour's buildings, so the lowest end that is out of the water ranks first.
        rank = np.where(heights >= 0, 1 / (1 + np.abs(heights)), heights)
        anchors[_highest_ends(rank, self._groups, tails[adrift], heads[adrift])] = True
        return between_anchors(heights, ~anchors, tails, heads, self._ways.distances(tails, heads), ends_anchor=False)[
            0
        ]

    def _joined_to(self, nodes: IntArray) -> BoolArray:
        """For each segment."""
        return np.isin(self._groups[self._tails], self._groups[nodes])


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
    on_roads[ways.vertices(np.setdiff1d(ways.flagged(ROAD | PIER), ways.flagged(FERRY | CABLE)))[0]] = True
    return on_roads
