"""Lone points far above or below the ground that their neighbours agree on."""

import math

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import kernel

_NEIGHBOURS = 16
_LEAST_NEIGHBOURS = 8
_SIGMAS = 7.0
_BIN_SPACINGS = 4.0
_MAX_BINS_PER_SIDE = 1024


def find_blunders(x: FloatArray, y: FloatArray, z: FloatArray, spacing: float, least: float = 0.5) -> BoolArray:
    """Points more than `least` metres and seven robust sigmas off their neighbours' plane.

    A point that two of its nearest neighbours follow, as on a wall or in a ditch, is no blunder; nor is
    one whose neighbours do not lie on a plane themselves.
    """
    if x.size <= _LEAST_NEIGHBOURS:
        return np.zeros(x.size, bool)
    side = max(_BIN_SPACINGS * spacing, max(np.ptp(x), np.ptp(y)) / _MAX_BINS_PER_SIDE)
    return _find(x - x.min(), y - y.min(), z, side, least)


@kernel
def _find(x: FloatArray, y: FloatArray, z: FloatArray, side: float, least: float) -> BoolArray:
    columns, rows = int(x.max() / side) + 1, int(y.max() / side) + 1
    bins = (y / side).astype(np.int32) * columns + (x / side).astype(np.int32)
    starts = np.zeros(rows * columns + 1, np.int32)
    for number in bins:
        starts[number + 1] += 1
    starts = np.cumsum(starts)
    order, following = np.empty(x.size, np.int32), starts.copy()
    for point, number in enumerate(bins):
        order[following[number]] = point
        following[number] += 1

    blunders, ones = np.zeros(x.size, np.bool_), np.ones(x.size)
    for number in range(rows * columns):
        members = order[starts[number] : starts[number + 1]]
        if members.size == 0:
            continue
        # A cheap screen: only the few points that stand out of their bin's plane get the real test.
        origin = members[0]
        level, east, north, squares = _plane(x, y, z, members, ones, origin)
        limit = max((0.6 * least) ** 2, min(0.15, 9 / members.size) * squares)
        for point in members:
            residual = z[point] - z[origin] - level - east * (x[point] - x[origin]) - north * (y[point] - y[origin])
            if members.size < _LEAST_NEIGHBOURS or residual * residual > limit:
                near = _nearest(x, y, order, starts, rows, columns, number, point)
                blunders[point] = near.size >= _LEAST_NEIGHBOURS and _is_blunder(x, y, z, near, point, least)
    return blunders


@kernel
def _plane(
    x: FloatArray, y: FloatArray, z: FloatArray, members: IntArray, weights: FloatArray, origin: int
) -> tuple[float, float, float, float]:
    """The weighted plane relative to the point `origin`: level, two slopes, and the sum of squared residuals."""
    n = sx = sy = sz = sxx = sxy = syy = sxz = syz = szz = 0.0
    for k, point in enumerate(members):
        u, v, h, w = x[point] - x[origin], y[point] - y[origin], z[point] - z[origin], weights[k]
        n, sx, sy, sz = n + w, sx + w * u, sy + w * v, sz + w * h
        sxx, sxy, syy = sxx + w * u * u, sxy + w * u * v, syy + w * v * v
        sxz, syz, szz = sxz + w * u * h, syz + w * v * h, szz + w * h * h
    sxx, sxy, syy = sxx - sx * sx / n, sxy - sx * sy / n, syy - sy * sy / n
    sxz, syz, szz = sxz - sx * sz / n, syz - sy * sz / n, szz - sz * sz / n
    ridge = 1e-4 * (sxx + syy) + 1e-12  # for points on one scan line
    determinant = (sxx + ridge) * (syy + ridge) - sxy * sxy
    east, north = (
        (sxz * (syy + ridge) - syz * sxy) / determinant,
        (syz * (sxx + ridge) - sxz * sxy) / determinant,
    )
    return (sz - east * sx - north * sy) / n, east, north, szz - east * sxz - north * syz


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
    weights, residuals = np.ones(near.size), np.empty(near.size)
    # A lone point is allowed more: the ground has room to rise or fall on the way to it.
    allowance = 0.5 * math.hypot(x[near[2]] - x[point], y[near[2]] - y[point])
    level = scale = 0.0
    for _ in range(5):
        level, east, north, _ = _plane(x, y, z, near, weights, point)
        for k, other in enumerate(near):
            residuals[k] = z[other] - z[point] - level - east * (x[other] - x[point]) - north * (y[other] - y[point])
        scale = 1.4826 * _upper_median_size(residuals) + 1e-6
        for k in range(near.size):
            weights[k] = 1 / (1 + (residuals[k] / (2 * scale)) ** 2) ** 2
    followers = strays = 0
    for k in range(near.size):
        followers += k < _LEAST_NEIGHBOURS and 0.5 < residuals[k] / -level < 1.6
        strays += abs(residuals[k]) > 0.3 * abs(level)
    return abs(level) > max(least, _SIGMAS * scale) + allowance and followers < 2 and strays < 3


@kernel
def _upper_median_size(values: FloatArray) -> float:
    median = math.inf
    for value in values:
        not_above = 0
        for other in values:
            not_above += abs(other) <= abs(value)
        if 2 * not_above > values.size:
            median = min(median, abs(value))
    return median
