"""The compiled kriging solver. It works on many neighbourhoods at once, one in each vector lane."""

from __future__ import annotations

import math
import threading
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_part
from demassim.core.lanes import WIDTH, Lanes, broadcast, gather, load, maximum, sqrt, store, tables

if TYPE_CHECKING:
    from demassim.geostat.kriging import Observations, Targets

FREE_SLOPE_VARIANCE = 1.0  # with no trend, the ground may well slope by 45°
_ABSENT = 1e30  # the noise that takes an empty place out of the system

# Rows of `Batch.lane`.
BASE, FREEDOM, FREE_MEAN, SLOPE, _LEVEL, _TREND_SUM, LANE_ROWS = range(7)
if TYPE_CHECKING:
    from demassim.geostat.kriging import Observations, Targets

ROUGH_GAIN = 12.0  # the rough covariance has this many times the variance
ROUGH_SHORTENING = 0.6  # and this share of the short half-length, or it would overshoot at cliffs
ROUGH_ODDS = 0.5  # its prior odds against the fitted one
EDGE_GAIN = 8.0  # variance added at the edge length, per unit of unexplained variance
MISFIT_PRIOR = 6  # the fitted variance counts as much as this many neighbours
_CHANCE_MISFIT = 1.5  # a dozen neighbours scatter this much more than expected by chance alone
_JITTER = 1e-10  # keeps coincident, noise-free observations from making the matrix singular
_MOST_KEPT_SIZE = 24  # neighbours: the room for more is too large to keep

# Rows of a solution, and of the result.
_ANOMALY, _VARIANCE, _NOISE, _HIDDEN, _CHI_SQUARE, _MEAN_WEIGHT, _PIVOTS = range(7)
_MISFIT, _RESULT_ROWS = 4, 5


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
    detail_share: float
    edge_decay: float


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
def fill_batch(observations: Observations, targets: Targets, terms: Terms, sources: IntArray, batch: Batch) -> None:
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
        per_lane[FREEDOM, lane] = count

    xx, xy, yx, yy = terms.axes
    own_x, own_y = gather(target_x, sources, size), gather(target_y, sources, size)
    own_detail = gather(target_detail, sources, size) if details.size else broadcast(0.0)
    share, trend = broadcast(terms.detail_share), gather(target_trend, sources, size)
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

    store(per_lane, SLOPE, terms.slope_variance)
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


class _Room(NamedTuple):
    """All that the kernel writes on its way. `sources` has the lanes' observation numbers, and then their targets'."""

    batch: Batch
    sources: IntArray
    matrix: FloatArray
    rough_matrix: FloatArray
    distances: FloatArray
    smooth: FloatArray
    rough: FloatArray
    result: FloatArray


def solve_neighbourhoods(observations: Observations, targets: Targets, terms: Terms) -> FloatArray:
    """Rows of height, variance, the noise's part of it, hidden variance and misfit."""
    count, size = targets.neighbours.shape
    found = np.empty((_RESULT_ROWS, count))
    observations = type(observations)(*[np.ascontiguousarray(column, float) for column in observations])
    targets = type(targets)(*map(np.ascontiguousarray, targets, (float, float, float, np.int32, float)))
    room = _kept_room(size, threading.get_ident()) if size <= _MOST_KEPT_SIZE else _room(size)
    _solve_batches(observations, targets, terms, room, found)
    return found


def _room(size: int) -> _Room:
    batch = Batch._make(tables(*[size + 1] * (len(Batch._fields) - 1), LANE_ROWS))
    # A matrix has the neighbours' rows, three right-hand sides, and two spare rows.
    triangles = _row(size + 5), _row(size + 5), _row(size + 1)
    sources = np.zeros((size + 1, WIDTH), np.uint32)
    return _Room(batch, sources, *tables(*triangles, _PIVOTS + size, _PIVOTS + size, _RESULT_ROWS))


@lru_cache(maxsize=128)
def _kept_room(size: int, thread: int) -> _Room:
    """Each thread keeps its own, since a fit calls the kernel hundreds of times on few targets."""
    return _room(size)


@bare_kernel
def _solve_batches(observations: Observations, targets: Targets, terms: Terms, room: _Room, found: FloatArray) -> None:
    batch, sources, matrix, rough_matrix, distances, smooth, rough, result = room
    count, size = targets.neighbours.shape
    target = 0
    while target < count:
        lanes = 0
        while lanes < WIDTH and target < count:
            if targets.neighbours[target, 0] >= 0:
                sources[size, lanes] = target
                lanes += 1
            else:
                for row in range(_RESULT_ROWS):
                    found[row, target] = np.nan
            target += 1
        if lanes == 0:
            break
        for lane in range(lanes, WIDTH):
            sources[size, lane] = sources[size, 0]
        fill_batch(observations, targets, terms, sources, batch)
        _fill_smooth(batch, terms, matrix, rough_matrix, distances)
        _solve(batch, matrix, smooth)
        if terms.adapts:
            _fill_rough(batch, terms, smooth, rough_matrix, distances)
            _solve(batch, rough_matrix, rough)
            _mix(batch, smooth, rough, result)
        else:
            for row in range(_MISFIT):
                store(result, row, load(smooth, row))
            store(result, _MISFIT, 1.0)
        store(result, _ANOMALY, load(result, _ANOMALY) + load(batch.lane, BASE))
        for lane in range(lanes):
            for row in range(_RESULT_ROWS):
                found[row, sources[size, lane]] = result[row, lane]


@bare_part
def _fill_smooth(batch: Batch, terms: Terms, matrix: FloatArray, rough: FloatArray, distances: FloatArray) -> None:
    """The fitted covariances. On the way, `rough` gets the terms that both share, and `distances` their squares."""
    x, y, _, _, detail, hidden, _, per_lane = batch
    slope, short, long = load(per_lane, SLOPE), broadcast(terms.short_variance), broadcast(terms.long_variance)
    short_decay, long_decay = broadcast(terms.short_decay), broadcast(terms.long_decay)
    for i in range(len(x)):
        own_x, own_y, own_hidden, row = load(x, i), load(y, i), load(hidden, i), _row(i)
        tilt_x, tilt_y, own_detail = slope * own_x, slope * own_y, load(detail, i) * terms.detail_variance
        for j in range(i + 1):
            other_x, other_y = load(x, j), load(y, j)
            east, north = own_x - other_x, own_y - other_y
            squared = east * east + north * north
            near, far = 1.0 + squared * short_decay, 1.0 + squared * long_decay
            inverse, from_hidden = 1.0 / (near * far), own_hidden * load(hidden, j)
            shared = tilt_x * other_x + tilt_y * other_y + own_detail * load(detail, j) + long * near * inverse
            store(matrix, row + j, shared + from_hidden + short * far * inverse)
            store(rough, row + j, ROUGH_GAIN * shared + from_hidden)
            store(distances, row + j, squared)


@bare_part
def _fill_rough(batch: Batch, terms: Terms, smooth: FloatArray, matrix: FloatArray, distances: FloatArray) -> None:
    """Add the rough short term, and one for edges: on smooth, noisy ground even the former takes them for noise."""
    decay, edge_decay = broadcast(terms.short_decay), broadcast(terms.edge_decay)
    short = broadcast(ROUGH_GAIN * terms.short_variance)
    excess = maximum(load(smooth, _CHI_SQUARE) / maximum(load(batch.lane, FREEDOM), 1.0) - _CHANCE_MISFIT, 0.0)
    noise = load(batch.noise, 0)
    edge = EDGE_GAIN * excess * noise * noise / (noise + short * decay / (decay + edge_decay))
    decay *= 1 / ROUGH_SHORTENING**2
    # Both terms as one fraction.
    sill, rise = short + edge, short * edge_decay + edge * decay
    linear, quadratic = decay + edge_decay, decay * edge_decay
    for pair in range(len(distances)):
        squared = load(distances, pair)
        both = (sill + rise * squared) / (1.0 + squared * (linear + quadratic * squared))
        store(matrix, pair, load(matrix, pair) + both)


@bare_part
def _solve(batch: Batch, matrix: FloatArray, solution: FloatArray) -> None:
    """One Cholesky factorisation, as L D Lᵀ. The three right-hand sides are further rows of the packed triangle."""
    x, _, anomaly, noise, _, hidden, _, per_lane = batch
    size = len(x) - 1
    to_target, ones, values = _row(size), _row(size + 1), _row(size + 2)
    sill = load(matrix, to_target + size)
    for j in range(size):
        store(matrix, ones + j, 1.0)
        store(matrix, values + j, load(anomaly, j))

    aa = ab = ac = bb = bc = cc = broadcast(0.0)
    for j in range(size):
        pivot_row = _row(j)
        pivot = load(matrix, pivot_row + j) * (1 + _JITTER) + load(noise, j)
        for k in range(j):
            # Rows below keep L D, and this row, which is then needed no more, becomes L.
            unscaled = load(matrix, pivot_row + k)
            scaled = unscaled * load(solution, _PIVOTS + k)
            store(matrix, pivot_row + k, scaled)
            pivot -= unscaled * scaled
        store(solution, _PIVOTS + j, 1.0 / pivot)
        # Three rows at a time share the loads of the pivot's row. The last may be spare ones.
        i, first = j + 1, pivot_row + j + 1
        while i < size + 3:
            second = first + i + 1
            third = second + i + 2
            a, b, c = load(matrix, first + j), load(matrix, second + j), load(matrix, third + j)
            for k in range(j):
                factor = load(matrix, pivot_row + k)
                a -= load(matrix, first + k) * factor
                b -= load(matrix, second + k) * factor
                c -= load(matrix, third + k) * factor
            store(matrix, first + j, a)
            store(matrix, second + j, b)
            store(matrix, third + j, c)
            i, first = i + 3, third + i + 3
    for j in range(size):
        inverse = load(solution, _PIVOTS + j)
        a, b, c = load(matrix, to_target + j), load(matrix, ones + j), load(matrix, values + j)
        aa, ab, ac = aa + a * inverse * a, ab + a * inverse * b, ac + a * inverse * c
        bb, bc, cc = bb + b * inverse * b, bc + b * inverse * c, cc + c * inverse * c

    free_mean = load(per_lane, FREE_MEAN)
    free, unweighted = free_mean / bb, 1.0 - ab
    store(solution, _ANOMALY, ac + unweighted * bc * free)
    store(solution, _CHI_SQUARE, maximum(cc - bc * bc * free, 0.0))
    store(solution, _MEAN_WEIGHT, free_mean * bb + (1.0 - free_mean))

    # Back substitution gives the weights, in the target's row, and they say how much of the error is noise.
    from_noise = from_hidden = broadcast(0.0)
    for j in range(size - 1, -1, -1):
        weight = (load(matrix, to_target + j) + unweighted * free * load(matrix, ones + j)) * load(
            solution, _PIVOTS + j
        )
        for i in range(j + 1, size):
            weight -= load(matrix, _row(i) + j) * load(matrix, to_target + i)
        store(matrix, to_target + j, weight)
        from_noise, from_hidden = from_noise + weight * weight * load(noise, j), from_hidden + weight * load(hidden, j)
    from_hidden *= from_hidden
    store(solution, _VARIANCE, maximum(sill - aa + unweighted * unweighted * free - from_hidden, from_noise))
    store(solution, _NOISE, from_noise)
    store(solution, _HIDDEN, from_hidden)


@bare_part
def _row(number: int) -> int:
    return number * (number + 1) >> 1


@bare_part
def _mix(batch: Batch, smooth: FloatArray, rough: FloatArray, result: FloatArray) -> None:
    """Average the two solutions by their Student-t likelihoods, whose ratio is a product over the neighbours."""
    freedom = MISFIT_PRIOR + load(batch.lane, FREEDOM)
    smooth_misfit = (MISFIT_PRIOR + load(smooth, _CHI_SQUARE)) / freedom
    rough_misfit = (MISFIT_PRIOR + load(rough, _CHI_SQUARE)) / freedom
    ratio = smooth_misfit / rough_misfit
    squared_odds = load(smooth, _MEAN_WEIGHT) / load(rough, _MEAN_WEIGHT)
    squared_odds = squared_odds / _either(load(batch.lane, FREE_MEAN), ratio)
    for _ in range(MISFIT_PRIOR):
        squared_odds *= ratio
    for k in range(len(batch.x) - 1):
        squared_odds *= _either(load(batch.present, k), ratio * load(rough, _PIVOTS + k) / load(smooth, _PIVOTS + k))
    rest = 1.0 / (1.0 + ROUGH_ODDS * sqrt(squared_odds))
    share, step = 1.0 - rest, load(rough, _ANOMALY) - load(smooth, _ANOMALY)
    smooth_part, rough_part = rest * smooth_misfit, share * rough_misfit
    within = smooth_part * load(smooth, _VARIANCE) + rough_part * load(rough, _VARIANCE)
    store(result, _ANOMALY, load(smooth, _ANOMALY) + share * step)
    store(result, _VARIANCE, within + rest * share * step * step)
    store(result, _NOISE, smooth_part * load(smooth, _NOISE) + rough_part * load(rough, _NOISE))
    store(result, _HIDDEN, rest * load(smooth, _HIDDEN) + share * load(rough, _HIDDEN))
    store(result, _MISFIT, smooth_part + rough_part)


@bare_part
def _either(chosen: Lanes, factor: Lanes) -> Lanes:
    """`factor` where `chosen` is 1, and 1 where it is 0."""
    return chosen * factor + (1.0 - chosen)
