"""The neighbourhoods that `find_neighbours` gives, for a few scattered cells, without triangulating the survey.

The triangles at a cell are built one by one from the points of the half-cells around it. Each is a Delaunay triangle
of the whole survey once its circumcircle lies within the square of half-cells that has been looked at.
"""

import math
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_part
from demassim.geostat.neighbourhoods import ENOUGH

MARGIN = 20  # half-cells that are looked at on each side of a cell, at most
_FIRST_REACH, _DESERTED_REACH = 3, 6
_MOST_POINTS, _MOST_TRIANGLES = 4096, 64
_COUNT, _REACH, _ROW, _COLUMN, _COUNTS = range(5)


class HalfCells(NamedTuple):
    """Points by half-cell, on a window with `MARGIN` around it. `top` and `left` are the window's first cell.

    `latest` has a point of each half-cell or -1, and `earlier` has for each point the next one there.
    """

    x: FloatArray
    y: FloatArray
    latest: IntArray
    earlier: IntArray
    cell: tuple[float, float]
    top: int
    left: int


class _Square(NamedTuple):
    """The points that have been looked at, relative to a cell's centre.

    `state` has their count, the square's reach, the cell's row and column, and then the count within each reach.
    """

    x: FloatArray
    y: FloatArray
    numbers: IntArray
    state: IntArray


def fill_from_triangles(points: HalfCells, max_gap: float, result: IntArray) -> None:
    """Fill the empty rows of `result`, one for each cell of the window. Those of cells beside a gap stay empty."""
    x, y = np.empty((2, _MOST_POINTS))
    square = _Square(x, y, np.empty(_MOST_POINTS, np.int32), np.empty(_COUNTS + MARGIN + 1, np.int64))
    _fill(points, max_gap, result, square, np.empty(_MOST_TRIANGLES, np.int64), np.empty(_MOST_TRIANGLES))


@bare_kernel
def _fill(
    points: HalfCells, max_gap: float, result: IntArray, square: _Square, ring: IntArray, distances: FloatArray
) -> None:
    x, y, numbers, state = square
    width = points.latest.shape[1] // 2 - MARGIN
    for target in range(len(result)):
        if result[target, 0] >= 0 or _is_deserted(points.latest, target // width, target % width):
            continue
        state[_COUNT], state[_REACH], state[_ROW], state[_COLUMN] = 0, 0, target // width, target % width
        count = _ring(points, square, max_gap, ring) if _find_triangle(points, square, max_gap, ring) else 0
        if count <= ENOUGH:
            continue
        farthest = 0.0
        for k in range(count):
            squared = x[ring[k]] ** 2 + y[ring[k]] ** 2
            # The corners come first.
            distances[k], farthest = -1 / (1 + squared) if k < 3 else squared, max(farthest, squared)
        for k in range(count if farthest <= max_gap * max_gap else 0):
            rank = 0
            for other in range(count):
                rank += (distances[other] < distances[k]) | ((distances[other] == distances[k]) & (other < k))
            if rank < result.shape[1]:
                result[target, rank] = numbers[ring[k]]


@bare_part
def _is_deserted(latest: IntArray, row: int, column: int) -> bool:
    """Most cells without a neighbourhood lie beyond the survey, and are not worth a search."""
    top, left, bits = 2 * row + 1 + MARGIN - _DESERTED_REACH, 2 * column + 1 + MARGIN - _DESERTED_REACH, -1
    for i in range(2 * _DESERTED_REACH):
        for j in range(2 * _DESERTED_REACH):
            bits &= latest[np.uint64(top + i), np.uint64(left + j)]
    return bits == -1


@bare_part
def _find_triangle(points: HalfCells, square: _Square, max_gap: float, corners: IntArray) -> bool:
    """Walk to the triangle under the centre, and put its corners first in `corners`, anticlockwise."""
    x, y, _, state = square
    a = b = -1
    while b < 0:
        if not _widen(points, square):
            return False
        if state[_REACH] >= _FIRST_REACH and state[_COUNT] >= 2:
            # A point and its nearest neighbour always share an edge.
            a, least = 0, math.inf
            for k in range(1, state[_COUNT]):
                squared = (x[k] - x[a]) ** 2 + (y[k] - y[a]) ** 2
                if squared < least:
                    b, least = k, squared
            b = b if _lies_within(points.cell, state[_REACH], x[a], y[a], math.sqrt(least)) else -1
    if x[a] * y[b] < y[a] * x[b]:
        a, b = b, a
    for _step in range(_MOST_TRIANGLES):
        c = _apex(points, square, max_gap, a, b)
        if c < 0:
            return False
        if x[b] * y[c] < y[b] * x[c]:
            a = c
        elif x[c] * y[a] < y[c] * x[a]:
            b = c
        else:
            corners[0], corners[1], corners[2] = a, b, c
            return True
    return False


@bare_part
def _ring(points: HalfCells, square: _Square, max_gap: float, ring: IntArray) -> int:
    """Add the corners' own neighbours to them. Returns how many there are in all, or 0 if a triangle spans a gap."""
    count, corner = 3, 0
    vertex = ring[2]
    for _step in range(_MOST_TRIANGLES - 3):
        beyond = _apex(points, square, max_gap, ring[corner], vertex)
        if beyond < 0:
            return 0
        if beyond == ring[(corner + 1) % 3]:
            # This triangle is also the first around the next corner, which so goes on from the same vertex.
            corner += 1
            if corner == 3:
                return count
            continue
        vertex = ring[count] = beyond
        is_new = True
        for k in range(count):
            is_new &= ring[k] != vertex
        count += is_new
    return 0


@bare_part
def _apex(points: HalfCells, square: _Square, max_gap: float, a: int, b: int) -> int:
    """The third corner of the triangle on the left of a Delaunay edge; -1 if it spans a gap, or is out of reach."""
    x, y, _, state = square
    ax, ay, bx, by = x[a], y[a], x[b], y[b]
    east, north = bx - ax, by - ay
    # The circle's centre lies `bulge` half-edges to the left of the edge's middle.
    apex, bulge, tried = -1, 1e9, 0
    for reach in range(_FIRST_REACH, MARGIN + 1):
        if reach > state[_REACH] and not _widen(points, square):
            break
        for k in range(tried, state[_COUNTS + reach]):
            px, py = x[np.uint64(k)], y[np.uint64(k)]
            power, side = (px - ax) * (px - bx) + (py - ay) * (py - by), east * (py - ay) - north * (px - ax)
            if (power < bulge * side) & (side > 0):
                apex, bulge = k, power / side
        tried = state[_COUNTS + reach]
        radius = math.sqrt((east * east + north * north) * (1 + bulge * bulge)) / 2
        centre_x, centre_y = (ax + bx - bulge * north) / 2, (ay + by + bulge * east) / 2
        if apex >= 0 and _lies_within(points.cell, reach, centre_x, centre_y, radius):
            return apex if 2 * radius < max_gap else -1
    return -1


@bare_part
def _lies_within(cell: tuple[float, float], reach: int, x: float, y: float, radius: float) -> bool:
    """Whether a circle lies within `reach` half-cells of the centre."""
    return 2 * (abs(x) + radius) < reach * cell[0] and 2 * (abs(y) + radius) < reach * cell[1]


@bare_part
def _widen(points: HalfCells, square: _Square) -> bool:
    """Take in the next frame of half-cells, if there is one and room for its points."""
    x, y, numbers, state = square
    count, reach, row, column = state[_COUNT], state[_REACH] + 1, state[_ROW], state[_COLUMN]
    if reach > MARGIN:
        return False
    centre_x, centre_y = (points.left + column + 0.5) * points.cell[0], (points.top + row + 0.5) * points.cell[1]
    top, left, last = 2 * row + 1 + MARGIN - reach, 2 * column + 1 + MARGIN - reach, 2 * reach - 1
    for i in range(last + 1):
        j = 0
        while j <= last:
            point = points.latest[np.uint64(top + i), np.uint64(left + j)]
            while point >= 0:
                if count == _MOST_POINTS:
                    return False
                x[count], y[count], numbers[count] = points.x[point] - centre_x, points.y[point] - centre_y, point
                count, point = count + 1, points.earlier[point]
            j += last if 0 < i < last else 1
    state[_COUNT], state[_REACH], state[_COUNTS + reach] = count, reach, count
    return True
