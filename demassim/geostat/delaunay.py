"""A fast Delaunay triangulation of points in general position, by insertion and edge flips.

Every sign is checked against Shewchuk's bounds on its rounding error. When one is in doubt the kernel gives up,
and the caller uses exact arithmetic instead; so the result is the exact triangulation either way.
"""

import math
from typing import Any

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_part, kernel

_SIDE_ERROR = 3.4e-16
_CIRCLE_ERROR = 1.2e-15
_ROUNDS = 8
_BIN_TALLNESS = 3  # a bin holds about one point, and a row of them is under two spacings high
_MAX_FLIPS_WAITING = 4096


def insertion_order(x: FloatArray, y: FloatArray) -> IntArray:
    """Random rounds, each eight times the last, and each in a serpentine: short walks, and few flips."""
    west, south = x.min(), y.min()
    width, height = x.max() - west + 1e-9, y.max() - south + 1e-9
    return _in_rounds(x, y, west, south, width, height)


@kernel
def _in_rounds(x: FloatArray, y: FloatArray, west: float, south: float, width: float, height: float) -> IntArray:
    columns, rows, firsts = np.empty(_ROUNDS, np.int64), np.empty(_ROUNDS, np.int64), np.empty(_ROUNDS, np.int64)
    bins = 0
    for level in range(_ROUNDS - 1, -1, -1):
        wanted = max(x.size / 8**level, 1.0)
        columns[level] = min(max(math.sqrt(_BIN_TALLNESS * wanted * width / height), 1.0), wanted)
        rows[level], firsts[level] = max(wanted / columns[level], 1.0), bins
        bins += rows[level] * columns[level]
    keys, starts, dice = np.empty(x.size, np.uint32), np.zeros(bins + 1, np.uint32), 1
    across, down = (1 - 1e-9) / width, (1 - 1e-9) / height
    for point in range(x.size):
        # The product must not overflow: the compiler assumes that it never does, and would then drop the rounds.
        dice = (dice * 1103515245 + 12345) & 0x7FFFFFFF
        level = 0
        for k in range(1, _ROUNDS):
            level += dice < 1 << (31 - 3 * k)
        row, column = int((y[point] - south) * down * rows[level]), int((x[point] - west) * across * columns[level])
        keys[point] = firsts[level] + row * columns[level] + (columns[level] - 1 - column if row & 1 else column)
        starts[keys[point] + 1] += 1
    for key in range(bins):
        starts[key + 1] += starts[key]
    order = np.empty(x.size, np.uint32)
    for point in range(x.size):
        order[starts[keys[point]]] = point
        starts[keys[point]] += 1
    return order


@bare_part
def _side(ax: float, ay: float, bx: float, by: float) -> float:
    """Positive if the origin lies left of a to b, negative if right, and zero if that is in doubt."""
    left, right = ax * by, ay * bx
    return left - right if abs(left - right) > _SIDE_ERROR * (abs(left) + abs(right)) else 0.0


@bare_part
def _circle(ax: float, ay: float, bx: float, by: float, cx: float, cy: float) -> float:
    """Positive if the origin lies in the circle through anticlockwise a, b and c; zero if in doubt."""
    a, b, c = ax * ax + ay * ay, bx * bx + by * by, cx * cx + cy * cy
    determinant = a * (bx * cy - cx * by) + b * (cx * ay - ax * cy) + c * (ax * by - bx * ay)
    # Each cross product is at most half the sum of the two squares.
    return determinant if abs(determinant) > _CIRCLE_ERROR * (a * b + b * c + c * a) else 0.0


def delaunay(x: FloatArray, y: FloatArray, order: IntArray) -> tuple[IntArray, IntArray]:
    """Corners and neighbours as in `Mesh`; both empty if a sign was in doubt.

    The last four points are the anticlockwise corners of a rectangle around the rest, which `order` lists.
    """
    count = order.size
    # Row t holds the triangle's corners, then for each edge its twin as 8 * triangle + edge.
    table, waiting = np.empty(8 * (2 * count + 3), np.uint32), np.empty(_MAX_FLIPS_WAITING, np.uint32)
    triangles = 2 * count + 2 if _insert_all(x, y, order, table, waiting) else 0
    corners, across = np.empty((triangles, 3), np.int32), np.empty((triangles, 3), np.int32)
    _unpack(table, corners, across)
    return corners, across


@bare_kernel
def _unpack(table: IntArray, corners: IntArray, across: IntArray) -> None:
    triangles = len(corners)
    for triangle in range(triangles):
        for k in range(3):
            beyond = table[8 * triangle + 4 + k] >> 3
            corners[triangle, k], across[triangle, k] = table[8 * triangle + k], -1 if beyond == triangles else beyond


@bare_kernel
def _insert_all(x: FloatArray, y: FloatArray, order: IntArray, table: IntArray, waiting: IntArray) -> bool:
    # Unsigned indices spare the test for counting from the end.
    index, count = np.uint32, order.size
    corner, twin, outside = table, table[4:], index(8 * (2 * count + 2))
    corner[0], corner[1], corner[2] = count, count + 1, count + 2
    corner[8], corner[9], corner[10] = count + 2, count + 3, count
    twin[0], twin[1], twin[2], twin[8], twin[9], twin[10] = outside, outside, 10, outside, outside, 2
    at, free = index(0), 16

    for point in order:
        px, py = x[point], y[point]
        while True:
            a, b, c = corner[at], corner[index(at + 1)], corner[index(at + 2)]
            ax, ay, bx, by, cx, cy = x[a] - px, y[a] - py, x[b] - px, y[b] - py, x[c] - px, y[c] - py
            first, second, third = _side(ax, ay, bx, by), _side(bx, by, cx, cy), _side(cx, cy, ax, ay)
            if min(first, second, third) >= 0:
                break
            at = index(twin[index(at + (0 if first < 0 else 1 if second < 0 else 2))] & ~7)
            if at == outside:
                return False
        if min(first, second, third) == 0:
            return False

        # In every triangle at the new point, that point is corner 2, and edge 0 faces away from it.
        left, right = index(free), index(free + 8)
        free += 16
        beyond_left, beyond_right = twin[index(at + 1)], twin[index(at + 2)]
        corner[left], corner[index(left + 1)], corner[index(left + 2)] = b, c, point
        corner[right], corner[index(right + 1)], corner[index(right + 2)] = c, a, point
        corner[index(at + 2)] = point
        _join(twin, left, beyond_left)
        _join(twin, right, beyond_right)
        _join(twin, at + 1, left + 2)
        _join(twin, left + 1, right + 2)
        _join(twin, right + 1, at + 2)
        waiting[0], waiting[1], waiting[2], pending = at, left, right, 3
        while pending:
            own = waiting[index(pending - 1)]
            edge = twin[own]
            if edge == outside:
                pending -= 1
                continue
            other, k = index(edge & ~7), edge & 7
            following, preceding = index(other + (9 >> 2 * k & 3)), index(other + (18 >> 2 * k & 3))
            a, b, apex = corner[own], corner[index(own + 1)], corner[preceding]
            inside = _circle(x[b] - px, y[b] - py, x[a] - px, y[a] - py, x[apex] - px, y[apex] - py)
            if inside < 0:
                pending -= 1
                continue
            if inside == 0 or pending == _MAX_FLIPS_WAITING:
                return False
            beyond_a, beyond_b, beside = twin[following], twin[preceding], twin[index(own + 1)]
            corner[index(own + 1)] = apex
            corner[other], corner[index(other + 1)], corner[index(other + 2)] = apex, b, point
            _join(twin, own, beyond_a)
            _join(twin, other, beyond_b)
            _join(twin, other + 1, beside)
            _join(twin, own + 1, other + 2)
            waiting[index(pending)] = other
            pending += 1
    return True


@bare_part
def _join(twin: IntArray, edge: Any, other: Any) -> None:
    twin[np.uint32(edge)], twin[np.uint32(other)] = other, edge
