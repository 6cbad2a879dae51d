"""The compiled kriging solver. It works on many neighbourhoods at once, one in each vector lane."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_part
from demassim.core.lanes import WIDTH, Lanes, broadcast, load, maximum, sqrt, store

if TYPE_CHECKING:
    from demassim.geostat.kriging import Local, Observations, Targets

ROUGH_GAIN = 12.0  # the rough covariance has this many times the variance
ROUGH_SHORTENING = 0.6  # and this share of the short half-length, or it would overshoot at cliffs
ROUGH_ODDS = 0.5  # its prior odds against the fitted one
EDGE_GAIN = 8.0  # variance added at the edge length, per unit of unexplained variance
MISFIT_PRIOR = 6  # the fitted variance counts as much as this many neighbours
FREE_SLOPE_VARIANCE = 1.0  # with no trend, the ground may well slope by 45°
_CHANCE_MISFIT = 1.5  # a dozen neighbours scatter this much more than expected by chance alone
_ABSENT = 1e30  # the noise that takes an empty place out of the system
_JITTER = 1e-10  # keeps coincident, noise-free observations from making the matrix singular

# Rows of `_Batch.lane`, of a solution, and of the result.
_BASE, _FREEDOM, _FREE_MEAN, _SLOPE, _EDGE, _SCALE, _DECAY, _EDGE_DECAY, _LANE_ROWS = range(9)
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


class _Batch(NamedTuple):
    """Tables with a column for each lane. Positions and detail are relative to the target, which comes last."""

    x: FloatArray
    y: FloatArray
    anomaly: FloatArray
    noise: FloatArray
    detail: FloatArray
    hidden: FloatArray
    present: FloatArray
    lane: FloatArray


def solve_neighbourhoods(observations: Observations, targets: Targets, terms: Terms, local: Local) -> FloatArray:
    """Rows of height, variance, the noise's part of it, hidden variance and misfit."""
    count, size = targets.neighbours.shape
    found = np.full((_RESULT_ROWS, count), np.nan)
    batch = _Batch._make([*np.zeros((len(_Batch._fields) - 1, size + 1, WIDTH)), np.zeros((_LANE_ROWS, WIDTH))])
    heights = (size + 3) * (size + 4) // 2, _PIVOTS + size, _PIVOTS + size, _RESULT_ROWS
    tables = tuple(np.zeros((rows, WIDTH)) for rows in heights)
    wanted = np.flatnonzero(targets.neighbours[:, 0] >= 0)
    _solve_batches(observations, targets, terms, local, wanted, batch, tables, found)
    return found


@bare_kernel
def _solve_batches(
    observations: Observations,
    targets: Targets,
    terms: Terms,
    local: Local,
    wanted: IntArray,
    batch: _Batch,
    tables: tuple[FloatArray, ...],
    found: FloatArray,
) -> None:
    matrix, smooth, rough, result = tables
    for first in range(0, wanted.size, WIDTH):
        lanes = min(WIDTH, wanted.size - first)
        _gather(observations, targets, terms, local, wanted, first, lanes, batch)
        _solve(batch, terms, 1.0, 1.0, False, matrix, smooth)
        if terms.adapts:
            has_edges = _allow_for_edges(batch, terms, smooth, lanes)
            _solve(batch, terms, ROUGH_GAIN, 1 / ROUGH_SHORTENING**2, has_edges, matrix, rough)
            _mix(batch, smooth, rough, result)
        else:
            for row in range(_MISFIT):
                store(result, row, load(smooth, row))
            store(result, _MISFIT, 1.0)
        store(result, _ANOMALY, load(result, _ANOMALY) + load(batch.lane, _BASE))
        for row in range(_RESULT_ROWS):
            for lane in range(lanes):
                found[row, wanted[first + lane]] = result[row, lane]


@bare_part
def _gather(
    observations: Observations,
    targets: Targets,
    terms: Terms,
    local: Local,
    wanted: IntArray,
    first: int,
    lanes: int,
    batch: _Batch,
) -> None:
    source_x, source_y, heights, trends, noises, details, hiddens = observations
    target_x, target_y, target_trend, neighbours, target_detail = targets
    x, y, anomaly, noise, detail, hidden, present, per_lane = batch
    size = neighbours.shape[1]
    for lane in range(lanes):
        target = wanted[first + lane]
        count, trend_sum, east, north = 0, target_trend[target], target_x[target], target_y[target]
        own = target if local.scale.size > 1 else 0
        while count < size and neighbours[target, count] >= 0:
            source = np.uint32(neighbours[target, count])
            x[count, lane], y[count, lane] = source_x[source] - east, source_y[source] - north
            detail[count, lane] = details[source] - target_detail[target] if details.size else 0.0
            hidden[count, lane] = hiddens[source] if hiddens.size else 0.0
            anomaly[count, lane] = heights[source] - trends[source] - local.detail_share[own] * detail[count, lane]
            noise[count, lane], present[count, lane] = noises[source], 1.0
            trend_sum += anomaly[count, lane]
            count += 1
        for k in range(count, size):
            x[k, lane] = y[k, lane] = anomaly[k, lane] = detail[k, lane] = hidden[k, lane] = present[k, lane] = 0.0
            noise[k, lane] = _ABSENT
        has_trend = not math.isnan(trend_sum)
        base = target_trend[target] if has_trend else 0.0
        if not has_trend:
            for k in range(count):
                anomaly[k, lane], detail[k, lane] = heights[neighbours[target, k]], 0.0
        free_mean = terms.ordinary or not has_trend
        # A free mean is taken about the first neighbour, and a fixed one lies on the trend with its share of detail.
        level = anomaly[0, lane] if free_mean else 0.0
        if details.size and not free_mean:
            level = local.detail_share[own] * target_detail[target]
        for k in range(count):
            anomaly[k, lane] -= level
        decay = 1 / local.stretch[own] ** 2
        per_lane[_BASE, lane], per_lane[_SCALE, lane], per_lane[_DECAY, lane] = base + level, local.scale[own], decay
        per_lane[_EDGE_DECAY, lane] = 1 / local.edge_length[own] ** 2
        per_lane[_FREE_MEAN, lane], per_lane[_FREEDOM, lane] = free_mean, count - free_mean
        per_lane[_SLOPE, lane] = terms.slope_variance * local.scale[own] * decay if has_trend else FREE_SLOPE_VARIANCE

    xx, xy, yx, yy = terms.axes
    for k in range(size):
        east_lanes, north_lanes = load(x, k), load(y, k)
        store(x, k, xx * east_lanes + xy * north_lanes)
        store(y, k, yx * east_lanes + yy * north_lanes)


@bare_part
def _allow_for_edges(batch: _Batch, terms: Terms, smooth: FloatArray, lanes: int) -> bool:
    """On smooth, noisy ground even the rough covariance would take a new edge for noise."""
    decay, short = terms.short_decay * load(batch.lane, _DECAY), terms.short_variance * load(batch.lane, _SCALE)
    rough_signal = ROUGH_GAIN * short * decay / (decay + load(batch.lane, _EDGE_DECAY))
    excess = maximum(load(smooth, _CHI_SQUARE) / maximum(load(batch.lane, _FREEDOM), 1.0) - _CHANCE_MISFIT, 0.0)
    store(batch.lane, _EDGE, EDGE_GAIN * excess * maximum(load(batch.noise, 0) - rough_signal, 0.0))
    total = 0.0
    for lane in range(lanes):
        total += batch.lane[_EDGE, lane]
    return total > 0


@bare_part
def _solve(
    batch: _Batch,
    terms: Terms,
    gain: float,
    quickening: float,
    has_edges: bool,
    matrix: FloatArray,
    solution: FloatArray,
) -> None:
    """One Cholesky factorisation, as L D Lᵀ. The three right-hand sides are further rows of the packed triangle."""
    x, y, anomaly, noise, detail, hidden, _, per_lane = batch
    size = len(x) - 1
    scale, decay, edge_decay = gain * load(per_lane, _SCALE), load(per_lane, _DECAY), load(per_lane, _EDGE_DECAY)
    short, long = scale * terms.short_variance, scale * terms.long_variance
    short_decay, long_decay = decay * (quickening * terms.short_decay), decay * terms.long_decay
    slope = gain * load(per_lane, _SLOPE)
    edge = load(per_lane, _EDGE) if has_edges else broadcast(0.0)
    sill = edge + (short + long)
    to_target, ones, values = _row(size), _row(size + 1), _row(size + 2)
    for i in range(size + 1):
        own_x, own_y, own_hidden, row = load(x, i), load(y, i), load(hidden, i), _row(i)
        own_detail = load(detail, i) * (gain * terms.detail_variance)
        for j in range(i):
            other_x, other_y = load(x, j), load(y, j)
            east, north = own_x - other_x, own_y - other_y
            squared = east * east + north * north
            near, far = 1.0 + squared * short_decay, 1.0 + squared * long_decay
            value = (short * far + long * near) / (near * far) + slope * (own_x * other_x + own_y * other_y)
            value += own_detail * load(detail, j) + own_hidden * load(hidden, j)
            if has_edges:
                value += edge / (1.0 + squared * edge_decay)
            store(matrix, row + j, value)
        value = sill + slope * (own_x * own_x + own_y * own_y) + own_detail * load(detail, i) + own_hidden * own_hidden
        store(matrix, row + i, value * (1 + _JITTER) + load(noise, i))
        store(matrix, ones + i, 1.0)
        store(matrix, values + i, load(anomaly, i))

    aa = ab = ac = bb = bc = cc = broadcast(0.0)
    for j in range(size):
        pivot_row = _row(j)
        pivot = load(matrix, pivot_row + j)
        for k in range(j):
            # Rows below keep L D, and this row, which is then needed no more, becomes L.
            unscaled = load(matrix, pivot_row + k)
            scaled = unscaled * load(solution, _PIVOTS + k)
            store(matrix, pivot_row + k, scaled)
            pivot -= unscaled * scaled
        inverse = 1.0 / pivot
        store(solution, _PIVOTS + j, inverse)
        for i in range(j + 1, size + 3):
            row = _row(i)
            total = load(matrix, row + j)
            for k in range(j):
                total -= load(matrix, row + k) * load(matrix, pivot_row + k)
            store(matrix, row + j, total)
    for j in range(size):
        inverse = load(solution, _PIVOTS + j)
        a, b, c = load(matrix, to_target + j), load(matrix, ones + j), load(matrix, values + j)
        aa, ab, ac = aa + a * inverse * a, ab + a * inverse * b, ac + a * inverse * c
        bb, bc, cc = bb + b * inverse * b, bc + b * inverse * c, cc + c * inverse * c

    free_mean = load(per_lane, _FREE_MEAN)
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
def _mix(batch: _Batch, smooth: FloatArray, rough: FloatArray, result: FloatArray) -> None:
    """Average the two solutions by their Student-t likelihoods, whose ratio is a product over the neighbours."""
    freedom = MISFIT_PRIOR + load(batch.lane, _FREEDOM)
    smooth_misfit = (MISFIT_PRIOR + load(smooth, _CHI_SQUARE)) / freedom
    rough_misfit = (MISFIT_PRIOR + load(rough, _CHI_SQUARE)) / freedom
    ratio = smooth_misfit / rough_misfit
    squared_odds = load(smooth, _MEAN_WEIGHT) / load(rough, _MEAN_WEIGHT)
    squared_odds = squared_odds / _either(load(batch.lane, _FREE_MEAN), ratio)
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
