"""Water does not run uphill: the closest heights that never rise along a map's rivers."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray, IntArray, offsets
from demassim.core.compiled import bare_step, kernel
from demassim.core.graphs import components
from demassim.core.run import stop_if_abandoned
from demassim.io.osm.elements import STRUCTURE
from demassim.roads.routes import MapWays

# A global DEM errs by about this much in a valley, and alike over about this distance.
_ERROR_METRES, _ALIKE_METRES = 10.0, 100.0
_SUSPECT_METRES = 5 * _ERROR_METRES
_NEAR_NODES = 200


@dataclass(frozen=True)
class Fitted:
    """The nodes' new heights, the ways that were left as drawn `backwards`, and those that lie `far` from the DEM."""

    heights: FloatArray
    backwards: IntArray
    far: IntArray


def fit_rivers(ways: MapWays, rivers: IntArray, heights: FloatArray) -> Fitted:
    """The profile that never rises and has the least area between it and `heights`, which a pit hardly moves."""
    tails, heads, way = ways.segments(rivers)
    nodes, ends = np.unique(np.r_[tails, heads], return_inverse=True)
    lengths, ground = ways.distances(tails, heads), heights[nodes]
    tails, heads = ends.reshape(2, -1)
    # The ground says nothing of a culvert or an aqueduct.
    in_the_open = ways.flags[way] & STRUCTURE == 0
    kept = ~_drawn_backwards(ground, tails, heads, lengths, in_the_open)
    weights = _weights(tails, heads, lengths, kept & in_the_open, nodes.size)
    result = heights.copy()
    result[nodes] = fitted = never_rising(ground, weights, tails[kept], heads[kept])
    far = np.abs(fitted - ground) > _SUSPECT_METRES
    return Fitted(result, np.unique(way[~kept]), np.unique(way[kept & in_the_open & (far[tails] | far[heads])]))


def _weights(tails: IntArray, heads: IntArray, lengths: FloatArray, counted: BoolArray, count: int) -> IntArray:
    """The mean length of each node's counted segments in centimetres, and at least 1."""
    ends = np.r_[tails[counted], heads[counted]]
    totals = np.bincount(ends, np.tile(lengths[counted], 2), count)
    return 1 + (100 * totals / np.maximum(np.bincount(ends, minlength=count), 1)).astype(np.int64)


def _drawn_backwards(
    ground: FloatArray, tails: IntArray, heads: IntArray, lengths: FloatArray, in_the_open: BoolArray
) -> BoolArray:
    """For each segment, whether its reach rises for most of its length, by more than a DEM's errors explain.

    A reach runs from one junction to the next, whatever ways it is split into, and is fitted alone.
    """
    count = tails.size
    passes = (np.bincount(tails, minlength=ground.size) == 1) & (np.bincount(heads, minlength=ground.size) == 1)
    # Each reach gets its own copy of a junction.
    ends = np.r_[tails, heads]
    copies, ends = np.unique(np.where(passes[ends], ends, ground.size + np.arange(2 * count)), return_inverse=True)
    own = np.empty(copies.size)
    own[ends] = ground[np.r_[tails, heads]]
    tails, heads = ends.reshape(2, -1)
    reach, weights = components(tails, heads, own.size), _weights(tails, heads, lengths, in_the_open, own.size)
    seen = np.isfinite(own) & (weights > 1)
    if not seen.any():
        return np.zeros(count, bool)
    falling = np.abs(never_rising(own, weights, tails, heads) - own)[seen]
    reaches, labels = np.unique(reach[seen], return_inverse=True)
    samples = np.minimum(np.bincount(labels), 1 + np.bincount(reach[tails], lengths)[reaches] / _ALIKE_METRES)
    # The median, since one pit at the start of a level reach is also a perfect rise.
    beyond_errors = ndimage.median(falling, labels, np.arange(reaches.size)) * samples > _ERROR_METRES
    # Only those are fitted the other way, since a fit is slow where the ground opposes it throughout.
    doubted = np.isin(reach[tails], reaches[beyond_errors])
    rising = np.abs(never_rising(own, weights, heads[doubted], tails[doubted]) - own)[seen]
    fits_better = 2 * np.bincount(labels, rising * weights[seen]) < np.bincount(labels, falling * weights[seen])
    return np.isin(reach[tails], reaches[beyond_errors & fits_better])


def never_rising(heights: FloatArray, weights: IntArray, tails: IntArray, heads: IntArray) -> FloatArray:
    """The z that minimises Σ weights |z - heights| with z[tails] >= z[heads], through forks and loops.

    A node with no height keeps NaN, and passes the constraint on. Some optimum uses only the given heights, and which
    nodes lie above any one of those is a minimum cut. So each round halves the levels that are open to every node.
    """
    known = np.isfinite(heights)
    if not known.any():
        return heights.copy()
    levels, weights = np.unique(heights[known]), np.where(known, weights, 0)
    wanted, ranks = np.searchsorted(levels, heights), np.zeros(heights.size, np.int64)
    ends = np.r_[tails, heads]
    firsts, order = offsets(np.bincount(ends, minlength=heights.size)), np.argsort(ends, kind="stable")
    others = np.r_[heads, tails]
    sources = _upstream_first(np.bincount(heads, minlength=heights.size), firsts, order, others)
    for bit in reversed(range((levels.size - 1).bit_length())):
        stop_if_abandoned()
        pulls = np.where(wanted >= ranks + (1 << bit), -weights, weights)
        ranks += ~_held_down(pulls, ranks, sources, firsts, order, others) * (1 << bit)
    return np.where(known, levels[np.minimum(ranks, levels.size - 1)], np.nan)


@kernel
def _upstream_first(inflows: IntArray, firsts: IntArray, arcs: IntArray, others: IntArray) -> IntArray:
    """The nodes in the order of the flow. A loop is entered anywhere. `inflows` is spent."""
    order, written, spare = np.empty(inflows.size, np.int64), 0, 0
    for node in range(inflows.size):
        if inflows[node] == 0:
            order[written] = node
            written += 1
    for read in range(inflows.size):
        if read == written:
            while inflows[spare] <= 0:
                spare += 1
            order[written], inflows[spare] = spare, 0
            written += 1
        for place in range(firsts[order[read]], firsts[order[read] + 1]):
            if arcs[place] < arcs.size // 2:
                node = others[arcs[place]]
                inflows[node] -= 1
                if inflows[node] == 0:
                    order[written] = node
                    written += 1
    return order


@bare_step
def _outflow(
    node: int, groups: IntArray, held: BoolArray, firsts: IntArray, arcs: IntArray, others: IntArray
) -> tuple[int, int]:
    """An edge by which the node drains within its group, or -1; and how many there are."""
    found, count = -1, 0
    for place in range(firsts[node], firsts[node + 1]):
        arc = arcs[place]
        if arc < arcs.size // 2 and groups[others[arc]] == groups[node] and not held[others[arc]]:
            found, count = arc, count + 1
    return found, count


@kernel
def _held_down(
    pulls: IntArray, groups: IntArray, sources: IntArray, firsts: IntArray, arcs: IntArray, others: IntArray
) -> BoolArray:
    """The lower side of the cut in each group. A downward pull flows downstream until upward ones have used it up.

    Arc k runs along edge k, and the second half of the arcs run against their edges. `pulls` is spent.
    """
    count, edges = pulls.size, arcs.size // 2
    held, flows = np.zeros(count, np.bool_), np.zeros(edges, np.int64)
    queue, came_by, seen, search = np.empty(count, np.int64), np.empty(count, np.int64), np.zeros(count, np.int64), 0
    for turn in range(2 * count):
        source = sources[turn % count]
        # Searching far for every pull would take quadratic time. So a first sweep hands each on to the next node,
        # at a fork after serving what is near. The second sweep takes back whatever went the wrong way.
        onward, choices = _outflow(source, groups, held, firsts, arcs, others)
        limit = count if turn >= count or choices == 0 else _NEAR_NODES if choices > 1 else 0
        while pulls[source] > 0 and not held[source]:
            search += 1
            queue[0], seen[source], read, written = source, search, 0, 1
            while read < min(written, limit) and pulls[queue[read]] >= 0:
                node, read = queue[read], read + 1
                for place in range(firsts[node], firsts[node + 1]):
                    arc = arcs[place]
                    other = others[arc]
                    is_open = groups[other] == groups[node] and (arc < edges or flows[arc - edges] > 0)
                    if is_open and seen[other] != search and not held[other]:
                        queue[written], seen[other], came_by[other] = other, search, arc
                        written += 1
            if read == written:
                for place in range(written):
                    held[queue[place]] = True
                break
            if read == limit:
                amount, pulls[source] = pulls[source], 0
                flows[onward] += amount
                pulls[others[onward]] += amount
                break
            node = sink = queue[read]
            amount = min(pulls[source], -pulls[sink])
            while node != source:
                arc = came_by[node]
                if arc >= edges:
                    amount = min(amount, flows[arc - edges])
                node = others[(arc + edges) % arcs.size]
            pulls[source] -= amount
            pulls[sink] += amount
            node = sink
            while node != source:
                arc = came_by[node]
                flows[arc % edges] += amount if arc < edges else -amount
                node = others[(arc + edges) % arcs.size]
    return held
