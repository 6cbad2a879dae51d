"""Heights that no ground has: lone points, runs and patches of them, and a grid's rim that was blended with zeros."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_part, kernel
from demassim.core.graphs import components
from demassim.core.planes import NO_POINTS, fit_plane, with_point
from demassim.core.robust import MAD_TO_SIGMA

_LEAST, _LEAST_ON_SURFACE = 0.5, 10.0  # m: a surface has poles and chimneys
_NEIGHBOURS = 16
_LEAST_NEIGHBOURS = 8
_SIGMAS = 7.0
_ROUNDS = 3
_MOMENTS = len(NO_POINTS)
_RIDGE, _RIDGE_SHARE = 1e-6, 1e-4  # for points on one scan line
_BIN_SPACINGS = 4.0
_MAX_BINS_PER_SIDE = 1024
_LARGEST_GROUP = 256  # points
_SAME_READING = 0.001  # m
_GROUND = -1  # the label of a group that is too large to be a blunder
_RIM_SPACINGS = 4.5  # a rim of three cells, and one to spare
_RIM_LOSS = 0.1  # of its height, which a cell at the heart of a rim has lost at least
_SHORTEST_RIM = 16  # cells


class _Binned(NamedTuple):
    """Points with their `bins`. Those of bin n are `order[starts[n] : starts[n + 1]]`."""

    x: FloatArray
    y: FloatArray
    z: FloatArray
    bins: IntArray
    order: IntArray
    starts: IntArray
    rows: int
    columns: int


class _Search(NamedTuple):
    spacing: float
    least: float
    is_grid: bool
    is_surface: bool


def find_blunders(
    x: FloatArray, y: FloatArray, z: FloatArray, spacing: float, *, is_grid: bool = False, is_surface: bool = False
) -> BoolArray:
    """The blunders among points that lie about `spacing` apart. All is in metres.

    `is_grid` says that they are a grid's cells, and `is_surface` that things may stand on the ground.
    """
    search = _Search(float(spacing), _LEAST_ON_SURFACE if is_surface else _LEAST, is_grid, is_surface)
    return _found(x, y, z, search, _ROUNDS)


def _found(x: FloatArray, y: FloatArray, z: FloatArray, search: _Search, rounds: int) -> BoolArray:
    blunders = np.zeros(x.size, bool)
    if x.size <= _LEAST_NEIGHBOURS:
        return blunders
    west, south = x.min(), y.min()
    width, height = x.max() - west, y.max() - south
    side = max(_BIN_SPACINGS * search.spacing, max(width, height) / _MAX_BINS_PER_SIDE)
    rows, columns = int(height / side) + 2, int(width / side) + 2
    bins, may_be_lone, extremes, offsets = _screen(x, y, z, (west, south, side), rows, columns, search)
    # Only a bin that spans a jump is searched. Points on lines may lie much closer than their spacing.
    spans, jump = offsets[:, 1] - offsets[:, 0], search.least + search.spacing
    far = np.flatnonzero(spans > (0.7 if search.is_grid else 0.4) * jump)
    if search.is_surface and not search.is_grid:
        far = far[:0]  # its points fall through gaps in the trees in just such groups
    lone, seeds, spans = np.flatnonzero(may_be_lone), extremes[far].ravel(), spans[far].repeat(2)
    if lone.size or seeds.size:
        points = _Binned(x, y, z, bins, *_sorted(bins, rows * columns), rows, columns)
        _mark_lone(points, lone, search.least, blunders)
        if search.is_grid and rounds == _ROUNDS:
            blunders[_blended_rim(points, seeds, search)] = True
        _mark_groups(points, seeds, spans, search, blunders)
    if blunders.any() and rounds > 1:
        # A large blunder hides a smaller one beside it, so the bins around it are searched again.
        touched = np.zeros((rows, columns), bool)
        touched.flat[bins[blunders]] = True
        near, around = (ndimage.maximum_filter(touched, size).ravel() for size in (5, 11))
        rest = np.flatnonzero(around[bins] & ~blunders)
        blunders[rest] = _found(x[rest], y[rest], z[rest], search, rounds - 1) & near[bins[rest]]
    return blunders


def _blended_rim(points: _Binned, seeds: IntArray, search: _Search) -> IntArray:
    """The cells along a grid's edge that fall sheer towards zero, over a long stretch.

    No ground lies beyond them to show that they are cut off. A cliff seldom keeps to the edge, or loses so much.
    """
    x, y, z, spacing = points.x, points.y, points.z, search.spacing
    suspects = seeds[_falls_sheer(points, seeds, search)]
    fewest = _SHORTEST_RIM / _BIN_SPACINGS
    if suspects.size < fewest:
        return suspects[:0]
    pixel = max(1.5 * spacing, max(np.ptp(x), np.ptp(y)) / (4 * _MAX_BINS_PER_SIDE))  # a turned grid fills each too
    row, column = (((axis - axis.min()) / pixel).astype(np.int32) for axis in (y, x))
    void = np.ones((row.max() + 1, column.max() + 1), bool)
    void[row, column] = False
    reach = math.ceil(_RIM_SPACINGS / 1.5)
    on_rim, behind = (
        ndimage.maximum_filter(void, 2 * each + 1, mode="constant", cval=True)[row, column]
        for each in (reach, 2 * reach)
    )
    rim, inner = np.flatnonzero(on_rim), np.flatnonzero(behind & ~on_rim)
    if on_rim[suspects].sum() < fewest or inner.size < _NEIGHBOURS:
        return rim[:0]
    is_sheer = _falls_sheer(points, rim, search)
    if is_sheer.sum() < _SHORTEST_RIM:
        return rim[:0]
    places = np.column_stack([x[rim], y[rim]])
    distance, near = KDTree(np.column_stack([x[inner], y[inner]])).query(places, _NEIGHBOURS)
    rise, scale = _ground_above(points, rim, inner[near])
    is_off = rise * np.sign(z[rim] + rise) > np.maximum(_SIGMAS * scale, 0.2 * search.least)
    is_off &= distance[:, 0] < 3 * reach * pixel
    tails, heads = KDTree(places[is_off]).query_pairs(_RIM_SPACINGS * spacing, output_type="ndarray").T
    stretch = components(tails, heads, int(is_off.sum()))
    is_blended = np.bincount(stretch, is_sheer[is_off]) >= np.maximum(_SHORTEST_RIM, np.bincount(stretch) / 3)
    return rim[is_off][is_blended[stretch]]


@kernel
def _falls_sheer(points: _Binned, tested: IntArray, search: _Search) -> BoolArray:
    """Whether each point lies a jump nearer to zero than a neighbour, and by a good share of that one's height."""
    is_sheer = np.zeros(tested.size, np.bool_)
    for k, point in enumerate(tested):
        for other in _nearest(points, point, _LEAST_NEIGHBOURS // 2):
            jump = max(search.least + _apart(points, point, other), _RIM_LOSS * abs(points.z[other]))
            is_sheer[k] |= abs(points.z[other]) - abs(points.z[point]) > jump
    return is_sheer


@kernel
def _screen(
    x: FloatArray,
    y: FloatArray,
    z: FloatArray,
    layout: tuple[float, float, float],
    rows: int,
    columns: int,
    search: _Search,
) -> tuple[IntArray, BoolArray, IntArray, FloatArray]:
    """Each point's bin, and if it may be a lone blunder. Each bin's two extremes, and its range about its plane."""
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
        planes[number, 3] = max((0.6 * search.least) ** 2, min(0.15, 6 / pooled[0, 0]) * squares)
    lone, rises = np.empty(x.size, np.bool_), np.full((rows * columns, 2), -np.inf)
    extremes, offsets = np.zeros((rows * columns, 2), np.int64), np.zeros((rows * columns, 2))
    for point, own in enumerate(bins):
        plane = planes[own, 0] + planes[own, 1] * (x[point] - west) + planes[own, 2] * (y[point] - south)
        off = z[point] - z[0] - plane
        # One cell may be all that a grid shows of a boulder, or of a wall's end.
        lone[point] = off**2 > planes[own, 3] and not search.is_grid
        offsets[own, 0], offsets[own, 1] = min(offsets[own, 0], off), max(offsets[own, 1], off)
        # A group tilts its bin's plane towards itself, so only half the tilt is believed.
        for end, rise in enumerate((-off - 0.5 * plane, off + 0.5 * plane)):
            if rise > rises[own, end]:
                extremes[own, end], rises[own, end] = point, rise
    return bins, lone, extremes, offsets


@kernel
def _sorted(bins: IntArray, count: int) -> tuple[IntArray, IntArray]:
    starts = np.zeros(count + 1, np.int64)
    for number in bins:
        starts[number + 1] += 1
    order, following = np.empty(bins.size, np.int32), np.empty(count, np.int64)
    for number in range(count):
        following[number] = starts[number]
        starts[number + 1] += starts[number]
    for point, number in enumerate(bins):
        order[following[number]] = point
        following[number] += 1
    return order, starts


@kernel
def _mark_lone(points: _Binned, suspects: IntArray, least: float, blunders: BoolArray) -> None:
    """Points far off the plane that their neighbours agree on, unless two of those follow them, as on a wall."""
    for point in suspects:
        near = _nearest(points, point, _NEIGHBOURS)
        if near.size < _LEAST_NEIGHBOURS:
            continue
        level, _, _, scale, residuals = _robust_plane(points, near, point)
        followers = strays = 0
        for k in range(near.size):
            followers += k < _LEAST_NEIGHBOURS and 0.5 < residuals[k] / -level < 1.6
            strays += abs(residuals[k]) > 0.3 * abs(level)
        # The ground has room to rise or fall on the way to it, and the tip of a heap may do so at 45 degrees.
        room = _apart(points, point, near[2])
        is_far = abs(level) > max(max(least, _SIGMAS * scale) + 0.5 * room, room)
        blunders[point] = is_far and followers < 2 and strays < 3


@kernel
def _mark_groups(points: _Binned, seeds: IntArray, spans: FloatArray, search: _Search, blunders: BoolArray) -> None:
    """Grow a group from each seed until jumps stop it on all sides, and judge those that stay small.

    `spans` are about the heights of the seeds' jumps. A group that grows much wider than that is ground.
    """
    z, labels = points.z, np.zeros(points.z.size, np.int32)
    group, ring = np.empty(_LARGEST_GROUP + _NEIGHBOURS, np.int64), np.empty(_LARGEST_GROUP * _NEIGHBOURS, np.int64)
    seen = np.zeros(z.size, np.int32)
    for number, seed in enumerate(seeds):
        if labels[seed] or blunders[seed]:
            continue
        label, group[0], size, done, beside, step, is_ground = number + 1, seed, 1, 0, 0, math.inf, False
        labels[seed] = label
        while done < size and not is_ground:
            point = group[done]
            near = _nearest(points, point, _LEAST_NEIGHBOURS)
            room = _apart(points, point, near[2]) if near.size > 2 else math.inf
            done, step = done + 1, min(step, room)
            for other in near:
                if abs(z[other] - z[point]) > search.least + 0.5 * room:
                    if seen[other] != label:
                        seen[other], ring[beside], beside = label, other, beside + 1
                elif labels[other] == 0:
                    labels[other], group[size], size = label, other, size + 1
                    is_wide = _apart(points, seed, other) > 2 * spans[number]
                    is_ground |= is_wide and abs(z[other] - z[seed]) >= _SAME_READING
                elif labels[other] == _GROUND:
                    is_ground = True
            is_ground |= size > min(_LARGEST_GROUP, z.size // 4)
        around = 0
        for other in ring[:beside]:
            if labels[other] != label and not blunders[other]:
                ring[around], around = other, around + 1
        is_blunder = not is_ground and _is_cut_off(points, group[:size], ring[:around], step, search)
        for point in group[:size]:
            blunders[point] |= is_blunder
            labels[point] = _GROUND if is_ground else label


@kernel
def _is_cut_off(points: _Binned, group: IntArray, ring: IntArray, step: float, search: _Search) -> bool:
    """Whether smooth ground carries on around a group, which stands further off it than the group is wide.

    Boulders, walls and ditches are wider or longer than that. A sounder that has lost the bottom repeats one reading,
    and that may go on for any length.
    """
    if ring.size < _LEAST_NEIGHBOURS // 2:
        return False
    x, y, z, first = points.x, points.y, points.z, group[0]
    level, east, north, scale, residuals = _robust_plane(points, ring, first)
    side, height, width, spread, middle = -np.sign(level), math.inf, 0.0, 0.0, 0j
    for point in group:
        off = z[point] - z[first] - level - east * (x[point] - x[first]) - north * (y[point] - y[first])
        height, spread = min(height, side * off), max(spread, abs(z[point] - z[first]))
        middle += complex(x[point], y[point]) / group.size
        for other in group:
            width = max(width, _apart(points, point, other))
    strays, lean, noise, lowest, highest = 0, 0j, 0.0, math.inf, -math.inf
    for k, other in enumerate(ring):
        if abs(residuals[k]) > 0.3 * height:
            strays += 1
        else:
            way = complex(x[other], y[other]) - middle
            lean += way / (abs(way) + 1e-9)
            noise, lowest, highest = max(noise, abs(residuals[k])), min(lowest, z[other]), max(highest, z[other])
    if height < max(search.least, _SIGMAS * scale) or 4 * strays > ring.size or (search.is_surface and side > 0):
        return False
    if side < 0 and highest - lowest < _SAME_READING and not search.is_grid and ring.size < _NEIGHBOURS:
        return False  # the bed, between two runs of lost pings
    if group.size > 2 and side > 0 and spread < _SAME_READING < noise and not search.is_grid:
        return True
    # With ground on one side only, it may be the top of a bank. It must then stand off much further.
    is_surrounded = abs(lean) < 0.5 * (ring.size - strays)
    is_slender = height > (search.least + max(width + step, search.spacing)) * (1 if is_surrounded else 4)
    return is_slender and not _is_followed(points, group, 0.3 * height)


@kernel
def _is_followed(points: _Binned, group: IntArray, within: float) -> bool:
    """Whether two more points nearby lie at the height of one of a group, as where few have hit a wall."""
    for point in group:
        followers = 0
        for other in _nearest(points, point, 2 * _NEIGHBOURS):
            is_follower = abs(points.z[other] - points.z[point]) < within
            for member in group:
                is_follower &= member != other
            followers += is_follower
        if followers >= 2:
            return True
    return False


@kernel
def _ground_above(points: _Binned, tested: IntArray, near: IntArray) -> FloatArray:
    """Two rows: how far the plane of each point's `near` ones lies above it, and their scatter."""
    found = np.empty((2, tested.size))
    for k, point in enumerate(tested):
        found[0, k], _, _, found[1, k], _ = _robust_plane(points, near[k], point)
    return found


@bare_part
def _apart(points: _Binned, one: int, other: int) -> float:
    return math.sqrt((points.x[one] - points.x[other]) ** 2 + (points.y[one] - points.y[other]) ** 2)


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
def _nearest(points: _Binned, point: int, most: int) -> IntArray:
    x, y, _, bins, order, starts, rows, columns = points
    near, distances, count = np.empty(most + 1, np.int64), np.empty(most + 1), 0
    row, column = divmod(int(bins[point]), columns)
    for other_row in range(max(row - 1, 0), min(row + 2, rows)):
        first, last = other_row * columns + max(column - 1, 0), other_row * columns + min(column + 2, columns)
        for other in order[starts[first] : starts[last]]:
            squared, slot = (x[other] - x[point]) ** 2 + (y[other] - y[point]) ** 2, count
            if other == point or (count == most and squared >= distances[most - 1]):
                continue
            while slot > 0 and distances[slot - 1] > squared:
                near[slot], distances[slot] = near[slot - 1], distances[slot - 1]
                slot -= 1
            near[slot], distances[slot] = other, squared
            count = min(count + 1, most)
    return near[:count]


@kernel
def _robust_plane(points: _Binned, near: IntArray, point: int) -> tuple[float, float, float, float, FloatArray]:
    """Of the plane through some points: its height above another, its slopes, their scatter and their residuals."""
    x, y, z = points.x, points.y, points.z
    weights, residuals, sums = np.ones(near.size), np.empty(near.size), np.empty((1, _MOMENTS))
    level = east = north = scale = 0.0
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
    return level, east, north, scale, residuals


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
