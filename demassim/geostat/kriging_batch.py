"""Loading neighbourhoods into the vector lanes of the kriging solver."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_part
from demassim.core.lanes import WIDTH, broadcast, gather, load, store

if TYPE_CHECKING:
    from demassim.geostat.kriging import Local, Observations, Targets

FREE_SLOPE_VARIANCE = 1.0  # with no trend, the ground may well slope by 45°
_ABSENT = 1e30  # the noise that takes an empty place out of the system

# Rows of `Batch.lane`.
BASE, FREEDOM, FREE_MEAN, SLOPE, SCALE, DECAY, EDGE_DECAY, _SHARE, _LEVEL, _TREND_SUM, LANE_ROWS = range(11)


class Terms(NamedTuple):
    """A covariance for the kernel. A decay is 1 / half_length². Without `adapts`, this is textbook kriging."""

    short_variance: float
    short_decay: float
    long_variance: float
    long_decay: float
    slope_variance: float
    detail_variance: float
    axes: tuple[float, float, float, float]
    ordinary: bool
    adapts: bool


class Batch(NamedTuple):
    """Tables with a column for each lane. Positions and detail are relative to the target, which comes last."""

    x: FloatArray
    y: FloatArray
    anomaly: FloatArray
    noise: FloatArray
    detail: FloatArray
    hidden: FloatArray
    present: FloatArray
    lane: FloatArray


@bare_part
def fill_batch(
    observations: Observations, targets: Targets, terms: Terms, local: Local, sources: IntArray, batch: Batch
) -> None:
    """Load the targets that the last row of `sources` lists. Its other rows get their neighbours."""
    source_x, source_y, heights, trends, noises, details, hiddens = observations
    target_x, target_y, target_trend, neighbours, target_detail = targets
    x, y, anomaly, noise, detail, hidden, present, per_lane = batch
    size = neighbours.shape[1]
    for k in range(size):
        store(present, k, 1.0)
    for lane in range(WIDTH):
        target, count = sources[size, lane], 0
        while count < size and neighbours[target, count] >= 0:
            sources[count, lane] = neighbours[target, count]
            count += 1
        # An empty place repeats the first neighbour, and is drowned in noise below.
        for k in range(count, size):
            sources[k, lane], present[k, lane] = sources[0, lane], 0.0
        own = target if local.scale.size > 1 else np.uint32(0)
        per_lane[FREEDOM, lane], per_lane[_SHARE, lane] = count, local.detail_share[own]
        per_lane[SCALE, lane], per_lane[DECAY, lane] = local.scale[own], local.stretch[own]
        per_lane[EDGE_DECAY, lane] = local.edge_length[own]

    xx, xy, yx, yy = terms.axes
    own_x, own_y = gather(target_x, sources, size), gather(target_y, sources, size)
    own_detail = gather(target_detail, sources, size) if details.size else broadcast(0.0)
    share, trend = load(per_lane, _SHARE), gather(target_trend, sources, size)
    trend_sum = trend
    for k in range(size):
        east, north = gather(source_x, sources, k) - own_x, gather(source_y, sources, k) - own_y
        relative = gather(details, sources, k) - own_detail if details.size else broadcast(0.0)
        height = gather(heights, sources, k) - gather(trends, sources, k) - share * relative
        store(noise, k, gather(noises, sources, k) + _ABSENT * (1.0 - load(present, k)))
        store(hidden, k, gather(hiddens, sources, k) if hiddens.size else broadcast(0.0))
        store(x, k, xx * east + xy * north)
        store(y, k, yx * east + yy * north)
        store(detail, k, relative)
        store(anomaly, k, height)
        trend_sum += height

    # These two rows have held lengths so far.
    for row in (DECAY, EDGE_DECAY):
        store(per_lane, row, 1.0 / (load(per_lane, row) * load(per_lane, row)))
    store(per_lane, SLOPE, terms.slope_variance * load(per_lane, SCALE) * load(per_lane, DECAY))
    store(per_lane, FREE_MEAN, 1.0 if terms.ordinary else 0.0)
    store(per_lane, BASE, trend)
    # A free mean is taken about the first neighbour, and a fixed one lies on the trend with its share of detail.
    store(per_lane, _LEVEL, load(anomaly, 0) if terms.ordinary else share * own_detail)
    store(per_lane, _TREND_SUM, trend_sum)
    for lane in range(WIDTH):
        if math.isnan(per_lane[_TREND_SUM, lane]):
            for k in range(size):
                anomaly[k, lane], detail[k, lane] = heights[sources[k, lane]], 0.0
            per_lane[BASE, lane], per_lane[_LEVEL, lane] = 0.0, anomaly[0, lane]
            per_lane[FREE_MEAN, lane], per_lane[SLOPE, lane] = 1.0, FREE_SLOPE_VARIANCE
    level = load(per_lane, _LEVEL)
    for k in range(size):
        store(anomaly, k, load(anomaly, k) - level)
    store(per_lane, BASE, load(per_lane, BASE) + level)
    store(per_lane, FREEDOM, load(per_lane, FREEDOM) - load(per_lane, FREE_MEAN))
