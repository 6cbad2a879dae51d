"""The compiled kriging solver. It works on many neighbourhoods at once, one in each vector lane."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import fused_kernel

if TYPE_CHECKING:
    from demassim.geostat.kriging import Observations, Targets

LANES = 32
ROUGH_GAIN = 12.0  # the rough covariance has this many times the variance
ROUGH_SHORTENING = 0.6  # and this share of the short half-length, or it would overshoot at cliffs
ROUGH_ODDS = 0.5  # its prior odds against the fitted one
EDGE_GAIN = 8.0  # variance added at the edge length, per unit of unexplained variance
MISFIT_PRIOR = 6.0  # the fitted variance counts as much as this many neighbours
FREE_SLOPE_VARIANCE = 1.0
_ABSENT = 1e30  # the noise that takes an empty place out of the system
_JITTER = 1e-10  # keeps coincident, noise-free observations from making the matrix singular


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
    """Neighbourhoods as (neighbour, lane), with positions relative to their targets."""

    x: FloatArray
    y: FloatArray
    anomaly: FloatArray
    noise: FloatArray
    base: FloatArray
    freedom: FloatArray
    free_mean: FloatArray
    slope_variance: FloatArray
    edge_variance: FloatArray
    matrix: FloatArray


@fused_kernel
def solve_neighbourhoods(
    observations: Observations, targets: Targets, terms: Terms
) -> tuple[FloatArray, FloatArray, FloatArray]:
    count, size = targets.neighbours.shape
    height, variance, misfit = np.full(count, np.nan), np.full(count, np.nan), np.full(count, np.nan)
    table, row = np.zeros((4, size, LANES)), np.zeros((5, LANES))
    matrix = np.zeros((size + 3, size, LANES))
    batch = _Batch(table[0], table[1], table[2], table[3], row[0], row[1], row[2], row[3], row[4], matrix)
    smooth, rough = np.zeros((4, LANES)), np.zeros((4, LANES))
    rough_signal = ROUGH_GAIN * terms.short_variance * terms.short_decay / (terms.short_decay + terms.edge_decay)
    wanted = np.flatnonzero(targets.neighbours[:, 0] >= 0)

    for first in range(0, wanted.size, LANES):
        chosen = wanted[first : first + LANES]
        _gather(observations, targets, terms, chosen, batch)
        batch.edge_variance[:] = 0.0
        _solve(batch, terms, 1.0, terms.short_decay, smooth)
        if terms.edge_decay == 0:
            for lane, target in enumerate(chosen):
                height[target], variance[target] = batch.base[lane] + smooth[0, lane], smooth[1, lane]
                misfit[target] = 1.0
            continue

        for lane in range(LANES):
            excess = max(smooth[2, lane] / max(batch.freedom[lane], 1.0) - 1.5, 0.0)
            # On smooth, noisy ground even the rough covariance would take a new edge for noise.
            batch.edge_variance[lane] = EDGE_GAIN * excess * max(batch.noise[0, lane] - rough_signal, 0.0)
        _solve(batch, terms, ROUGH_GAIN, terms.short_decay / ROUGH_SHORTENING**2, rough)
        for lane, target in enumerate(chosen):
            freedom = MISFIT_PRIOR + batch.freedom[lane]
            smooth_misfit = (MISFIT_PRIOR + smooth[2, lane]) / freedom
            rough_misfit = (MISFIT_PRIOR + rough[2, lane]) / freedom
            # The ratio of two Student-t likelihoods.
            log_odds = 0.5 * (freedom * math.log(smooth_misfit / rough_misfit) + smooth[3, lane] - rough[3, lane])
            share = 1 / (1 + math.exp(-log_odds) / ROUGH_ODDS)
            step = rough[0, lane] - smooth[0, lane]
            height[target] = batch.base[lane] + smooth[0, lane] + share * step
            variance[target] = (1 - share) * (smooth[1, lane] * smooth_misfit + share * step * step)
            variance[target] += share * rough[1, lane] * rough_misfit
            misfit[target] = smooth_misfit + share * (rough_misfit - smooth_misfit)
    return height, variance, misfit


@fused_kernel
def _gather(observations: Observations, targets: Targets, terms: Terms, chosen: IntArray, batch: _Batch) -> None:
    neighbours = targets.neighbours
    xx, xy, yx, yy = terms.axes
    for lane in range(chosen.size):
        target = chosen[lane]
        present, trends = 0, targets.trend[target]
        while present < neighbours.shape[1] and neighbours[target, present] >= 0:
            trends += observations.trend[neighbours[target, present]]
            present += 1
        has_trend = not math.isnan(trends)
        free_mean = terms.ordinary or not has_trend
        level = 0.0
        for k in range(present):
            source = neighbours[target, k]
            east, north = (
                observations.x[source] - targets.x[target],
                observations.y[source] - targets.y[target],
            )
            anomaly = observations.height[source] - (observations.trend[source] if has_trend else 0.0)
            if k == 0 and free_mean:
                level = anomaly
            batch.x[k, lane], batch.y[k, lane] = xx * east + xy * north, yx * east + yy * north
            batch.anomaly[k, lane], batch.noise[k, lane] = anomaly - level, observations.noise[source]
        for k in range(present, neighbours.shape[1]):
            batch.x[k, lane] = batch.y[k, lane] = batch.anomaly[k, lane] = 0.0
            batch.noise[k, lane] = _ABSENT
        batch.base[lane] = level + (targets.trend[target] if has_trend else 0.0)
        batch.free_mean[lane], batch.freedom[lane] = free_mean, present - free_mean
        batch.slope_variance[lane] = terms.slope_variance if has_trend else FREE_SLOPE_VARIANCE


@fused_kernel
def _solve(batch: _Batch, terms: Terms, gain: float, short_decay: float, result: FloatArray) -> None:
    """Fill `result` with anomaly, variance, chi-square and log determinant, by one Cholesky factorisation."""
    x, y, matrix, edge, slope = batch.x, batch.y, batch.matrix, batch.edge_variance, batch.slope_variance
    size = len(x)
    short, long = gain * terms.short_variance, gain * terms.long_variance
    for i in range(size):
        for j in range(i + 1):
            for lane in range(LANES):
                squared = (x[i, lane] - x[j, lane]) ** 2 + (y[i, lane] - y[j, lane]) ** 2
                value = short / (1 + squared * short_decay) + long / (1 + squared * terms.long_decay)
                value += edge[lane] / (1 + squared * terms.edge_decay)
                matrix[i, j, lane] = value + gain * slope[lane] * (x[i, lane] * x[j, lane] + y[i, lane] * y[j, lane])
        for lane in range(LANES):
            squared = x[i, lane] ** 2 + y[i, lane] ** 2
            value = short / (1 + squared * short_decay) + long / (1 + squared * terms.long_decay)
            matrix[i, i, lane] += batch.noise[i, lane] + _JITTER * matrix[i, i, lane]
            matrix[size, i, lane] = value + edge[lane] / (1 + squared * terms.edge_decay)
            matrix[size + 1, i, lane] = 1.0
            matrix[size + 2, i, lane] = batch.anomaly[i, lane]
    total, inverse = np.empty(LANES), np.empty(LANES)
    for j in range(size):
        for i in range(j, size + 3):
            for lane in range(LANES):
                total[lane] = matrix[i, j, lane]
            for k in range(j):
                for lane in range(LANES):
                    total[lane] -= matrix[i, k, lane] * matrix[j, k, lane]
            if i == j:
                for lane in range(LANES):
                    inverse[lane] = 1 / math.sqrt(total[lane])
            for lane in range(LANES):
                matrix[i, j, lane] = total[lane] * inverse[lane]
    for lane in range(LANES):
        aa = ab = ac = bb = bc = cc = 0.0
        determinant = 1.0
        for i in range(size):
            a, b, c = matrix[size, i, lane], matrix[size + 1, i, lane], matrix[size + 2, i, lane]
            aa, ab, ac, bb, bc, cc = aa + a * a, ab + a * b, ac + a * c, bb + b * b, bc + b * c, cc + c * c
            determinant *= matrix[i, i, lane] if batch.noise[i, lane] < _ABSENT else 1.0
        free = batch.free_mean[lane] / bb
        result[0, lane] = ac + (1 - ab) * bc * free
        result[1, lane] = max(short + long + edge[lane] - aa + (1 - ab) ** 2 * free, 0.0)
        result[2, lane] = max(cc - bc * bc * free, 0.0)
        result[3, lane] = 2 * math.log(determinant) + batch.free_mean[lane] * math.log(bb)
