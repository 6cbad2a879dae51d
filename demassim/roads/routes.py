"""A map's roads and rivers, and how they join into paths that are as long as possible."""

from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray, offsets, owners, ranges
from demassim.core.compiled import kernel
from demassim.io.osm.blocks import CLASS_NAMES
from demassim.io.osm.elements import BACKWARD, BOTH_WAYS, FORWARD, STRUCTURE, Nodes, Routes, Ways, places_in
from demassim.io.reference.crs import WGS84
from demassim.io.reference.ground_scale import ground_lengths
from demassim.roads.kinds import kinds_named
from demassim.roads.lines import DECOUPLED, ORDINARY, Lines

_SEGMENTS_AT_ONCE = 100_000
# Where more than two ways end, a path does not turn by more than about 100°.
_SHARPEST_TURN_COSINE = -0.2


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


@dataclass(frozen=True)
class Paths:
    """For each vertex, in order: its node, its path, the metres along that, and the way that leads on from it."""

    nodes: IntArray
    path: IntArray
    distances: FloatArray
    ways: IntArray


def find_paths(ways: MapWays, roads: IntArray, routes: Routes) -> Paths:
    """A *step* is twice a way's number, plus one if the path runs against it. A way may lie on several routes."""
    along_routes = list(dict.fromkeys(_route_paths(ways, roads, routes)))
    steps = np.array([step for path in along_routes for step in path], np.int64)
    # All roads take part here, so that a lone way can carry on along a route; pure repeats are then dropped.
    others, counts = _straight_on(ways, roads)
    is_new = np.bincount(owners(counts), ~np.isin(others // 2, steps // 2), counts.size) > 0
    steps = np.r_[steps, others[np.repeat(is_new, counts)]]
    return _as_vertices(ways, steps, np.r_[[len(path) for path in along_routes], counts[is_new]].astype(np.int64))


def _route_paths(ways: MapWays, roads: IntArray, routes: Routes) -> list[tuple[int, ...]]:
    members = ways.numbered(routes.ways)
    known = np.isin(members, roads)
    ends = ways.ends()[members[known]]
    rows = list(zip(members[known].tolist(), routes.roles[known].tolist(), *ends.T.tolist(), strict=True))
    bounds = offsets(np.bincount(owners(routes.counts)[known], minlength=routes.counts.size)).tolist()
    return [path for start, end in pairwise(bounds) if end - start > 1 for path in _traverse(rows[start:end])]


def _traverse(members: list[tuple[int, int, int, int]]) -> list[tuple[int, ...]]:
    """The thesis's algorithm 1, on (way, role, first node, last node). At a fork, ways for both directions go first."""
    leaving: dict[int, list[tuple[int, int]]] = defaultdict(list)
    arriving: dict[int, set[int]] = defaultdict(set)
    for way, role, first, last in sorted(members, key=lambda member: member[1] != BOTH_WAYS):
        for barred, step, start, end in ((BACKWARD, 2 * way, first, last), (FORWARD, 2 * way + 1, last, first)):
            if role != barred:
                leaving[start].append((step, end))
                arriving[end].add(way)
    # Nothing leads to a start point but the way that leaves it.
    starts = [
        node
        for node, out in leaving.items()
        if len(arriving[node]) <= 1 and arriving[node] <= {step // 2 for step, _ in out}
    ]
    queue, used, paths = deque([*starts, *leaving]), set(), []
    while queue:
        node, path, visited = queue[0], [], {queue[0]}
        while choice := next((edge for edge in leaving.get(node, ()) if edge[0] // 2 not in used), None):
            step, node = choice
            used.add(step // 2)
            path.append(step)
            if node in visited:
                break
            visited.add(node)
        if not path:
            queue.popleft()
        elif len(path) > 1:
            paths.append(tuple(path))
    return paths


def _straight_on(ways: MapWays, roads: IntArray) -> tuple[IntArray, IntArray]:
    """The steps of paths that use each road once, and how many each path has."""
    firsts, lasts = ways.starts[roads], ways.starts[roads + 1] - 1
    ends, inner = (ways.nodes[np.stack(pair, axis=1).ravel()] for pair in ((firsts, lasts), (firsts + 1, lasts - 1)))
    east = (ways.longitudes[inner] - ways.longitudes[ends]) * np.cos(np.radians(ways.latitudes[ends]))
    bearings = np.nan_to_num(np.arctan2(east, ways.latitudes[inner] - ways.latitudes[ends]))
    steps, counts = chains_of(ends, bearings, ways.classes[roads].repeat(2))
    return 2 * roads[steps // 2] + steps % 2, counts


def chains_of(nodes: IntArray, bearings: FloatArray, classes: IntArray) -> tuple[IntArray, IntArray]:
    """Joins pieces end to end. Piece k has the ends 2k and 2k + 1, and each argument has a value for every end."""
    return _chains(_partners(nodes, np.argsort(nodes, kind="stable"), bearings, classes))


@kernel
def _partners(nodes: IntArray, order: IntArray, bearings: FloatArray, classes: IntArray) -> IntArray:
    """For each end of a way, the end that carries it on, or -1. Ways of one class pair first, then the straightest."""
    partners, start = np.full(nodes.size, -1), 0
    while start < nodes.size:
        end = start
        while end < nodes.size and nodes[order[end]] == nodes[order[start]]:
            end += 1
        meeting, start = order[start : min(end, start + 16)], end
        for _ in range(meeting.size // 2):
            best, first, second = -np.inf, -1, -1
            for one in meeting:
                for other in meeting:
                    if one < other and partners[one] < 0 and partners[other] < 0:
                        straightness = -np.cos(bearings[one] - bearings[other])
                        score = straightness + (classes[one] == classes[other])
                        if score > best and (meeting.size == 2 or straightness > _SHARPEST_TURN_COSINE):
                            best, first, second = score, one, other
            if first >= 0:
                partners[first], partners[second] = second, first
    return partners


@kernel
def _chains(partners: IntArray) -> tuple[IntArray, IntArray]:
    """A step has the number of the end at which it enters its way. Open chains go first, and what is left are rings."""
    steps, counts = np.empty(partners.size // 2, np.int64), np.zeros(partners.size // 2, np.int64)
    used, taken, chains = np.zeros(steps.size, np.bool_), 0, 0
    for rings in (False, True):
        for first in range(partners.size):
            if used[first // 2] or not (rings or partners[first] < 0):
                continue
            end = first
            while end >= 0 and not used[end // 2]:
                used[end // 2], steps[taken] = True, end
                taken, end = taken + 1, partners[end ^ 1]
                counts[chains] += 1
            chains += 1
    return steps, counts[:chains]


def _as_vertices(ways: MapWays, steps: IntArray, counts: IntArray) -> Paths:
    numbers, against = steps // 2, steps % 2 == 1
    # A way leaves its last node to the next one, unless it ends the path.
    sizes = np.diff(ways.starts)[numbers] - 1
    sizes[np.cumsum(counts) - 1] += 1
    firsts = np.where(against, 1 - ways.starts[numbers + 1], ways.starts[numbers])
    # Counting up from minus a way's last place runs through it backwards.
    nodes, path = ways.nodes[np.abs(ranges(firsts, sizes))], np.repeat(owners(counts).astype(np.int32), sizes)
    # A node that the file lacks cuts the path.
    located: BoolArray = np.isfinite(ways.longitudes[nodes])
    path = np.cumsum(np.diff(path, prepend=-1).astype(bool) | ~located, dtype=np.int32)[located]
    nodes = nodes[located]
    lengths = np.where(path[1:] == path[:-1], ways.distances(nodes[:-1], nodes[1:]), 0)
    return Paths(
        nodes, path, np.r_[0, np.cumsum(lengths)][: nodes.size], np.repeat(numbers.astype(np.int32), sizes)[located]
    )
