"""Lone points far above or below the ground that their neighbours agree on."""

import math

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_part, kernel
from demassim.core.planes import NO_POINTS, fit_plane, with_point
from demassim.core.robust import MAD_TO_SIGMA

_NEIGHBOURS = 16
_LEAST_NEIGHBOURS = 8
_SIGMAS = 7.0
_MOMENTS = len(NO_POINTS)
_RIDGE, _RIDGE_SHARE = 1e-6, 1e-4  # for points on one scan line
_BIN_SPACINGS = 4.0
_MAX_BINS_PER_SIDE = 1024


def find_blunders(
    x: FloatArray, y: FloatArray, z: FloatArray, spacing: float, least: float = 0.5, rounds: int = 2
) -> BoolArray:
    """Points more than `least` metres and seven robust sigmas off their neighbours' plane.

    A point that two of its nearest neighbours follow, as on a wall or in a ditch, is no blunder; nor is
    one whose neighbours do not lie on a plane themselves.
    """
    if x.size <= _LEAST_NEIGHBOURS:
        return np.zeros(x.size, bool)
    west, south = x.min(), y.min()
    width, height = x.max() - west, y.max() - south
    side = max(_BIN_SPACINGS * spacing, max(width, height) / _MAX_BINS_PER_SIDE)
    rows, columns = int(height / side) + 2, int(width / side) + 2
    bins, is_suspect = _screen(x, y, z, (west, south, side), rows, columns, least)
    suspects = np.flatnonzero(is_suspect)
    blunders = np.zeros(x.size, bool)
    if suspects.size:
        blunders[suspects] = _confirm(x, y, z, bins, suspects, rows, columns, least)
    if blunders.any() and rounds > 1:
        # A large blunder hides a smaller one beside it.
        rest = ~blunders
        blunders[rest] = find_blunders(x[rest], y[rest], z[rest], spacing, least, rounds - 1)
    return blunders


@kernel
def _screen(
    x: FloatArray,
    y: FloatArray,
    z: FloatArray,
    layout: tuple[float, float, float],
    rows: int,
    columns: int,
    least: float,
) -> tuple[IntArray, BoolArray]:
    """Each point's bin, and the few points that stand out of their bin's plane and so need the real test."""
    west, south, scale = layout[0], layout[1], 1 / layout[2]
    bins, sums = np.empty(x.size, np.uint32), np.zeros((rows * columns, _MOMENTS))
    for point in range(x.size):
        u, v = x[point] - west, y[point] - south
        bins[point] = int(v * scale) * columns + int(u * scale)
        _add(sums, bins[point], u, v, z[point] - z[0], 1.0)
    planes, pooled = np.empty((rows * columns, 4)), np.empty((1, _MOMENTS))
    for number in range(rows * columns):
        if sums[number, 0] == 0:
            continue
        row, column = divmod(number, columns)
        reach = 1 if sums[number, 0] < _LEAST_NEIGHBOURS else 0
        pooled[:] = 0
        for i in range(max(row - reach, 0), min(row + reach + 1, rows)):
            for j in range(max(column - reach, 0), min(column + reach + 1, columns)):
                for k in range(_MOMENTS):
                    pooled[0, k] += sums[i * columns + j, k]
        planes[number, 0], planes[number, 1], planes[number, 2], squares = _plane(pooled)
        planes[number, 3] = max((0.6 * least) ** 2, min(0.15, 6 / pooled[0, 0]) * squares)
    suspect = np.empty(x.size, np.bool_)
    for point, own in enumerate(bins):
        plane = planes[own, 0] + planes[own, 1] * (x[point] - west) + planes[own, 2] * (y[point] - south)
        suspect[point] = (z[point] - z[0] - plane) ** 2 > planes[own, 3]
    return bins, suspect


@kernel
def _confirm(
    x: FloatArray,
    y: FloatArray,
    z: FloatArray,
    bins: IntArray,
    suspects: IntArray,
    rows: int,
    columns: int,
    least: float,
) -> BoolArray:
    starts = np.zeros(rows * columns + 1, np.int64)
    for number in bins:
        starts[number + 1] += 1
    order, following = np.empty(x.size, np.int32), np.empty(rows * columns, np.int64)
    for number in range(rows * columns):
        following[number] = starts[number]
        starts[number + 1] += starts[number]
    for point, number in enumerate(bins):
        order[following[number]] = point
        following[number] += 1
    confirmed = np.empty(suspects.size, np.bool_)
    for k, point in enumerate(suspects):
        near = _nearest(x, y, order, starts, rows, columns, int(bins[point]), point)
        confirmed[k] = near.size >= _LEAST_NEIGHBOURS and _is_blunder(x, y, z, near, point, least)
    return confirmed


@bare_part
def _add(sums: FloatArray, row: int, u: float, v: float, h: float, weight: float) -> None:
    for k, term in enumerate(with_point(NO_POINTS, u, v, h, weight)):
        sums[row, k] += term


@bare_part
def _plane(sums: FloatArray) -> tuple[float, float, float, float]:
    """From the first row of sums: the level at the origin, two slopes, and the sum of squared residuals."""
    level, east, north, variance = fit_plane(sums[0], _RIDGE / sums[0, 0], _RIDGE_SHARE)
    return level, east, north, variance * sums[0, 0]


@kernel
def _nearest(
    x: FloatArray,
    y: FloatArray,
    order: IntArray,
    starts: IntArray,
    rows: int,
    columns: int,
    number: int,
    point: int,
) -> IntArray:
    near, distances, count = np.empty(_NEIGHBOURS + 1, np.int32), np.empty(_NEIGHBOURS + 1), 0
    row, column = divmod(number, columns)
    for other_row in range(max(row - 1, 0), min(row + 2, rows)):
        first, last = other_row * columns + max(column - 1, 0), other_row * columns + min(column + 2, columns)
        for other in order[starts[first] : starts[last]]:
            if other == point:
                continue
            squared, slot = (x[other] - x[point]) ** 2 + (y[other] - y[point]) ** 2, count
            while slot > 0 and distances[slot - 1] > squared:
                near[slot], distances[slot] = near[slot - 1], distances[slot - 1]
                slot -= 1
            near[slot], distances[slot] = other, squared
            count = min(count + 1, _NEIGHBOURS)
    return near[:count]


@kernel
def _is_blunder(x: FloatArray, y: FloatArray, z: FloatArray, near: IntArray, point: int, least: float) -> bool:
    weights, residuals, sums = np.ones(near.size), np.empty(near.size), np.empty((1, _MOMENTS))
    # A lone point is allowed more: the ground has room to rise or fall on the way to it.
    allowance = 0.5 * math.hypot(x[near[2]] - x[point], y[near[2]] - y[point])
    level = scale = 0.0
    for _ in range(5):
        sums[:] = 0
        for k, other in enumerate(near):
            _add(sums, 0, x[other] - x[point], y[other] - y[point], z[other] - z[point], weights[k])
        level, east, north, _ = _plane(sums)
        for k, other in enumerate(near):
            residuals[k] = z[other] - z[point] - level - east * (x[other] - x[point]) - north * (y[other] - y[point])
        scale = MAD_TO_SIGMA * _upper_median_size(residuals) + 1e-6
        for k in range(near.size):
            weights[k] = 1 / (1 + (residuals[k] / (2 * scale)) ** 2) ** 2
    followers = strays = 0
    for k in range(near.size):
        followers += k < _LEAST_NEIGHBOURS and 0.5 < residuals[k] / -level < 1.6
        strays += abs(residuals[k]) > 0.3 * abs(level)
    return abs(level) > max(least, _SIGMAS * scale) + allowance and followers < 2 and strays < 3


@bare_part
def _upper_median_size(values: FloatArray) -> float:
    median = math.inf
    for value in values:
        not_above = 0
        for other in values:
            not_above += abs(other) <= abs(value)
        if 2 * not_above > values.size:
            median = min(median, abs(value))
    return median
