"""The compiled kriging solver. It works on many neighbourhoods at once, one in each vector lane."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel, inlined, kernel
from demassim.core.lanes import WIDTH, Lanes, broadcast, load, maximum, sqrt, store

if TYPE_CHECKING:
    from demassim.geostat.kriging import Observations, Targets

ROUGH_GAIN = 12.0  # the rough covariance has this many times the variance
ROUGH_SHORTENING = 0.6  # and this share of the short half-length, or it would overshoot at cliffs
ROUGH_ODDS = 0.5  # its prior odds against the fitted one
EDGE_GAIN = 8.0  # variance added at the edge length, per unit of unexplained variance
MISFIT_PRIOR = 6  # the fitted variance counts as much as this many neighbours
FREE_SLOPE_VARIANCE = 1.0
_ABSENT = 1e30  # the noise that takes an empty place out of the system
_JITTER = 1e-10  # keeps coincident, noise-free observations from making the matrix singular

# Rows of `_Batch.lane` and of a solution.
_BASE, _FREEDOM, _FREE_MEAN, _SLOPE_VARIANCE, _EDGE_VARIANCE = range(5)
_ANOMALY, _VARIANCE, _CHI_SQUARE, _MEAN_WEIGHT, _PIVOTS = range(5)


class Terms(NamedTuple):
    """A covariance for the kernel. A decay is 1 / half_length²; an `edge_decay` of zero turns adaptation off."""

    short_variance: float
    short_decay: float
    long_variance: float
    long_decay: float
    slope_variance: float
    edge_decay: float
    axes: tuple[float, float, float, float]
    ordinary: bool


class _Batch(NamedTuple):
    """Tables with a column for each lane. Positions are relative to the target, which follows its neighbours."""

    x: FloatArray
    y: FloatArray
    anomaly: FloatArray
    noise: FloatArray
    present: FloatArray
    lane: FloatArray


@kernel
def solve_neighbourhoods(
    observations: Observations, targets: Targets, terms: Terms
) -> tuple[FloatArray, FloatArray, FloatArray]:
    count, size = targets.neighbours.shape
    height, variance, misfit = np.full(count, np.nan), np.full(count, np.nan), np.full(count, np.nan)
    rows = size + 1
    batch = _Batch(_table(rows), _table(rows), _table(rows), _table(rows), _table(rows), _table(5))
    matrix, smooth, rough = _table((size + 3) * (size + 4) // 2), _table(_PIVOTS + size), _table(_PIVOTS + size)
    wanted, result = np.flatnonzero(targets.neighbours[:, 0] >= 0), _table(3)

    for first in range(0, wanted.size, WIDTH):
        lanes = min(WIDTH, wanted.size - first)
        _gather(observations, targets, terms, wanted, first, lanes, batch)
        _solve(batch, terms, 1.0, terms.short_decay, False, matrix, smooth)
        if terms.edge_decay == 0:
            store(result, 0, load(smooth, _ANOMALY))
            store(result, 1, load(smooth, _VARIANCE))
            store(result, 2, 1.0)
        else:
            has_edges = _allow_for_edges(batch, terms, smooth, lanes)
            _solve(batch, terms, ROUGH_GAIN, terms.short_decay / ROUGH_SHORTENING**2, has_edges, matrix, rough)
            _mix(batch, smooth, rough, result)
        for lane in range(lanes):
            target = wanted[first + lane]
            height[target] = batch.lane[_BASE, lane] + result[0, lane]
            variance[target], misfit[target] = result[1, lane], result[2, lane]
    return height, variance, misfit


@kernel
def _table(rows: int) -> FloatArray:
    return np.zeros((rows, WIDTH))


@bare_kernel
def _gather(
    observations: Observations, targets: Targets, terms: Terms, wanted: IntArray, first: int, lanes: int, batch: _Batch
) -> None:
    source_x, source_y, heights, trends, noises = observations
    target_x, target_y, target_trend, neighbours = targets
    x, y, anomaly, noise, present, per_lane = batch
    size = neighbours.shape[1]
    for lane in range(lanes):
        target = wanted[first + lane]
        count, trend_sum, east, north = 0, target_trend[target], target_x[target], target_y[target]
        while count < size and neighbours[target, count] >= 0:
            source = np.uint32(neighbours[target, count])
            x[count, lane], y[count, lane] = source_x[source] - east, source_y[source] - north
            anomaly[count, lane] = heights[source] - trends[source]
            noise[count, lane], present[count, lane] = noises[source], 1.0
            trend_sum += trends[source]
            count += 1
        for k in range(count, size):
            x[k, lane] = y[k, lane] = anomaly[k, lane] = present[k, lane] = 0.0
            noise[k, lane] = _ABSENT
        has_trend = not math.isnan(trend_sum)
        if not has_trend:
            for k in range(count):
                anomaly[k, lane] = heights[neighbours[target, k]]
        free_mean = terms.ordinary or not has_trend
        per_lane[_BASE, lane] = target_trend[target] if has_trend else 0.0
        per_lane[_FREE_MEAN, lane], per_lane[_FREEDOM, lane] = free_mean, count - free_mean
        per_lane[_SLOPE_VARIANCE, lane] = terms.slope_variance if has_trend else FREE_SLOPE_VARIANCE

    xx, xy, yx, yy = terms.axes
    level = load(anomaly, 0) * load(per_lane, _FREE_MEAN)
    store(per_lane, _BASE, load(per_lane, _BASE) + level)
    for k in range(size):
        east_lanes, north_lanes = load(x, k), load(y, k)
        store(x, k, xx * east_lanes + xy * north_lanes)
        store(y, k, yx * east_lanes + yy * north_lanes)
        store(anomaly, k, load(anomaly, k) - level)


@bare_kernel
def _allow_for_edges(batch: _Batch, terms: Terms, smooth: FloatArray, lanes: int) -> bool:
    """On smooth, noisy ground even the rough covariance would take a new edge for noise."""
    rough_signal = ROUGH_GAIN * terms.short_variance * terms.short_decay / (terms.short_decay + terms.edge_decay)
    excess = maximum(load(smooth, _CHI_SQUARE) / maximum(load(batch.lane, _FREEDOM), 1.0) - 1.5, 0.0)
    store(batch.lane, _EDGE_VARIANCE, EDGE_GAIN * excess * maximum(load(batch.noise, 0) - rough_signal, 0.0))
    total = 0.0
    for lane in range(lanes):
        total += batch.lane[_EDGE_VARIANCE, lane]
    return total > 0


@bare_kernel
def _solve(
    batch: _Batch,
    terms: Terms,
    gain: float,
    short_decay: float,
    has_edges: bool,
    matrix: FloatArray,
    solution: FloatArray,
) -> None:
    """One Cholesky factorisation, as L D Lᵀ. The three right-hand sides are further rows of the packed triangle."""
    x, y, anomaly, noise, _, per_lane = batch
    size = len(x) - 1
    short, long = gain * terms.short_variance, gain * terms.long_variance
    slope = gain * load(per_lane, _SLOPE_VARIANCE)
    edge = load(per_lane, _EDGE_VARIANCE) if has_edges else broadcast(0.0)
    sill = edge + (short + long)
    to_target, ones, values = _row(size), _row(size + 1), _row(size + 2)
    for i in range(size + 1):
        own_x, own_y, row = load(x, i), load(y, i), _row(i)
        for j in range(i):
            other_x, other_y = load(x, j), load(y, j)
            east, north = own_x - other_x, own_y - other_y
            squared = east * east + north * north
            near, far = 1.0 + squared * short_decay, 1.0 + squared * terms.long_decay
            value = (short * far + long * near) / (near * far) + slope * (own_x * other_x + own_y * other_y)
            if has_edges:
                value += edge / (1.0 + squared * terms.edge_decay)
            store(matrix, row + j, value)
        store(matrix, row + i, (sill + slope * (own_x * own_x + own_y * own_y)) * (1 + _JITTER) + load(noise, i))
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
    store(solution, _VARIANCE, maximum(sill - aa + unweighted * unweighted * free, 0.0))
    store(solution, _CHI_SQUARE, maximum(cc - bc * bc * free, 0.0))
    store(solution, _MEAN_WEIGHT, free_mean * bb + (1.0 - free_mean))


@inlined
def _row(number: int) -> int:
    return number * (number + 1) >> 1


@bare_kernel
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
    store(result, 0, load(smooth, _ANOMALY) + share * step)
    between = rest * share * step * step
    store(
        result,
        1,
        rest * load(smooth, _VARIANCE) * smooth_misfit + share * load(rough, _VARIANCE) * rough_misfit + between,
    )
    store(result, 2, rest * smooth_misfit + share * rough_misfit)


@inlined
def _either(chosen: Lanes, factor: Lanes) -> Lanes:
    """`factor` where `chosen` is 1, and 1 where it is 0."""
    return chosen * factor + (1.0 - chosen)
