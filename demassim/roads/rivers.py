"""Water does not run uphill."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.graphs import components
from demassim.io.osm.elements import STRUCTURE
from demassim.roads.isotonic import never_rising
from demassim.roads.map_ways import MapWays

# A global DEM errs by about this much in a valley, and alike over about this distance.
_ERROR_METRES, _ALIKE_METRES = 10.0, 100.0
_SUSPECT_METRES = 5 * _ERROR_METRES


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
