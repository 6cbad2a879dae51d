"""Few triangles within a height tolerance of a grid, by greedy insertion: the worst cell becomes the next vertex.

Vertices are cell centres, so every geometric test is exact in integers. The triangles cover each square of four
centres with heights, and half of each square with three. Tiles choose the same vertices on the edge that they share.
"""

import heapq
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_part, kernel

# Steps of (row, column), in turn round a cell. A cell's `rim` has a bit for each that runs along the data's edge.
_COMPASS = (0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)
_ALONG_ROW, _ALONG_DIAGONAL, _ALONG_COLUMN, _ALONG_ANTIDIAGONAL = (0b10001 << turn for turn in range(4))
_NEEDED = 0xFF
_URGENT = 1e30  # an error that no height has


class TileMesh(NamedTuple):
    """`faces` index the vertices, and turn from the columns' axis towards the rows'. `covered` marks the cells."""

    rows: IntArray
    columns: IntArray
    heights: FloatArray
    faces: IntArray
    covered: BoolArray


def mesh_tile(padded: FloatArray, tolerance: float) -> TileMesh:
    """The mesh of at least 2 by 2 heights, which come with a margin of one cell. NaN is a void."""
    known = np.isfinite(padded)
    covered, rim = _outline(known)
    heights = np.where(covered, padded[1:-1, 1:-1], np.nan)
    for lines, rims, along in ((heights, rim, _ALONG_ROW), (heights.T, rim.T, _ALONG_COLUMN)):
        for side in (0, -1):
            # An edge that took the whole tolerance would need slivers beside it.
            kept = _simplified(lines[side], (rims[side] != 0) & (rims[side] != along), tolerance / 2)
            # The others are hidden, so that the tile adds no vertex that its neighbour lacks.
            lines[side], rims[side] = np.where(kept, lines[side], np.nan), np.where(kept, _NEEDED, 0)
    corners, twins, marks = np.empty((3, 6 * heights.size), np.int64)
    cells = corners[: 3 * _refine(heights, rim, tolerance, corners, twins, marks)].reshape(-1, 3)
    cells = cells[_on_data(known[1:-1, 1:-1], *np.divmod(cells, heights.shape[1]))]
    used, faces = np.unique(cells, return_inverse=True)
    rows, columns = np.divmod(used, heights.shape[1])
    return TileMesh(rows, columns, heights[rows, columns], faces.reshape(-1, 3), covered)


def _outline(known: BoolArray) -> tuple[BoolArray, IntArray]:
    """Which cells within the margin are in some triangle of neighbours, and their rims."""
    height, width = known.shape
    around = [known[1 + down : height - 1 + down, 1 + right : width - 1 + right] for down, right in _COMPASS]
    eighths = []
    for turn in range(0, 8, 2):
        first, diagonal, second = around[turn], around[turn + 1], around[(turn + 2) % 8]
        eighths += [known[1:-1, 1:-1] & first & (diagonal | second), known[1:-1, 1:-1] & second & (diagonal | first)]
    rim = np.zeros(eighths[0].shape, np.uint8)
    for turn in range(8):
        rim |= (eighths[turn] != eighths[turn - 1]).view(np.uint8) << turn
    return np.any(eighths, axis=0), rim


def _simplified(heights: FloatArray, needed: BoolArray, tolerance: float) -> BoolArray:
    """The vertices that keep a line of cells within the tolerance, by Douglas and Peucker's method."""
    kept = needed.copy()
    kept[[0, -1]] = True
    spans = list(pairwise(np.flatnonzero(kept)))
    while spans:
        first, last = spans.pop()
        errors = np.abs(heights[first : last + 1] - np.linspace(heights[first], heights[last], last - first + 1))
        if errors.max() > tolerance and first < (worst := first + errors.argmax()) < last:
            kept[worst] = True
            spans += [(first, worst), (worst, last)]
    return kept


def _on_data(known: BoolArray, rows: IntArray, columns: IntArray) -> BoolArray:
    """No triangle crosses the rim, so its centroid tells which side it is on."""
    (row, down), (column, right) = np.divmod(rows.sum(axis=1), 3), np.divmod(columns.sum(axis=1), 3)
    voids, clear = np.zeros(len(rows), np.int8), np.ones(len(rows), np.bool_)
    for i, j in np.ndindex(2, 2):
        void = ~known[row + i, column + j]
        voids += void
        clear &= ~void | (np.abs(down - 3 * i) + np.abs(right - 3 * j) > 3)
    return clear & (voids <= 1)


@kernel
def _refine(
    heights: FloatArray, rim: IntArray, tolerance: float, corners: IntArray, twins: IntArray, marks: IntArray
) -> int:
    """Returns the number of Delaunay triangles. Triangle t has the edges 3t to 3t + 2.

    Edge e starts at the cell `corners[e]`, and `twins[e]` is the same edge of the next triangle, or -1.
    `marks[t]` is the vertex that last changed triangle t, which tells stale entries in the queue.
    """
    width, last = heights.shape[1], heights.size - 1
    for edge, corner in enumerate((0, width - 1, last, last, last - width + 1, 0)):
        corners[edge], twins[edge] = corner, -1
    twins[2], twins[5] = 5, 2
    marks[0] = marks[1] = -1
    count, cell = 2, -1
    changed, doubtful, queue = [0, 1], [0], [(0.0, 0, 0, 0)]
    doubtful.pop()
    queue.pop()
    while True:
        while changed:
            triangle = changed.pop()
            error, worst = _worst(heights, rim, corners, 3 * triangle)
            if error > tolerance:
                heapq.heappush(queue, (-error, triangle, worst, cell))
        while queue and marks[queue[0][1]] != queue[0][3]:
            heapq.heappop(queue)
        if not queue:
            return count
        _, triangle, cell, _ = heapq.heappop(queue)
        first = count
        count, other = _split(corners, twins, 3 * triangle, cell, count, width)
        for each in (triangle, other, first, count - 1):
            if each >= 0 and each not in changed:
                marks[each] = cell
                changed.append(each)
                doubtful.append(3 * each)
        while doubtful:
            edge = doubtful.pop()
            twin = twins[edge]
            if twin >= 0 and _flip(heights, corners, twins, edge):
                marks[twin // 3] = cell
                changed.append(twin // 3)
                doubtful.append(edge)
                doubtful.append(twin - twin % 3)


@bare_part
def _put(corners: IntArray, twins: IntArray, edge: int, a: int, b: int, c: int, ab: int, bc: int, ca: int) -> None:
    corners[edge], corners[edge + 1], corners[edge + 2] = a, b, c
    twins[edge], twins[edge + 1], twins[edge + 2] = ab, bc, ca
    for side in range(edge, edge + 3):
        if twins[side] >= 0:
            twins[twins[side]] = side


@bare_part
def _round_from(corners: IntArray, twins: IntArray, edge: int) -> tuple[int, int, int, int, int]:
    """A triangle's corners from the start of this edge, and the twins of its other two edges."""
    second, third = edge - edge % 3 + (edge + 1) % 3, edge - edge % 3 + (edge + 2) % 3
    return corners[edge], corners[second], corners[third], twins[second], twins[third]


@bare_part
def _split(corners: IntArray, twins: IntArray, start: int, cell: int, count: int, width: int) -> tuple[int, int]:
    """Add a vertex. Returns the new count, and the neighbour that was split too, or -1.

    In every triangle that it makes, the first edge lies opposite the vertex.
    """
    new = 3 * count
    for edge in range(start, start + 3):
        a, b, c, bc, ca = _round_from(corners, twins, edge)
        across, down = b % width - a % width, b // width - a // width
        if across * (cell // width - a // width) == down * (cell % width - a % width):
            twin = twins[edge]
            _put(corners, twins, start, b, c, cell, bc, -1, -1)
            _put(corners, twins, new, c, a, cell, ca, -1, start + 1)
            if twin < 0:
                return count + 1, -1
            _, _, d, ad, db = _round_from(corners, twins, twin)
            other = twin - twin % 3
            _put(corners, twins, other, a, d, cell, ad, -1, new + 1)
            _put(corners, twins, new + 3, d, b, cell, db, start + 2, other + 1)
            return count + 2, other // 3
    a, b, c, bc, ca = _round_from(corners, twins, start)
    _put(corners, twins, start, a, b, cell, twins[start], -1, -1)
    _put(corners, twins, new, b, c, cell, bc, -1, start + 1)
    _put(corners, twins, new + 3, c, a, cell, ca, start + 2, new + 1)
    return count + 2, -1


@bare_part
def _flip(heights: FloatArray, corners: IntArray, twins: IntArray, edge: int) -> bool:
    """Flip the first edge of a triangle, if it is not Delaunay."""
    width, twin = heights.shape[1], twins[edge]
    a, b, c, bc, ca = _round_from(corners, twins, edge)
    _, _, d, ad, db = _round_from(corners, twins, twin)
    x, y = d % width, d // width
    ax, ay, bx, by, cx, cy = a % width - x, a // width - y, b % width - x, b // width - y, c % width - x, c // width - y
    inside = (
        (ax * ax + ay * ay) * (bx * cy - cx * by)
        - (bx * bx + by * by) * (ax * cy - cx * ay)
        + (cx * cx + cy * cy) * (ax * by - bx * ay)
    )
    # A tile's corner is a vertex even in a void. It must lose a tie, or its edge would cross the rim.
    if inside < 0 or (inside == 0 and not np.isnan(heights[ay + y, ax + x] + heights[by + y, bx + x])):
        return False
    other = twin - twin % 3
    _put(corners, twins, edge, a, d, c, ad, -1, ca)
    _put(corners, twins, other, d, b, c, db, bc, edge + 1)
    return True


@bare_part
def _worst(heights: FloatArray, rim: IntArray, corners: IntArray, edge: int) -> tuple[float, int]:
    """A triangle's largest error, and its cell. A cell of the rim comes first, unless an edge follows the rim there."""
    width = heights.shape[1]
    ay, ax = divmod(corners[edge], width)
    by, bx = divmod(corners[edge + 1], width)
    cy, cx = divmod(corners[edge + 2], width)
    area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
    to_b, to_c = (heights[by, bx] - heights[ay, ax]) / area, (heights[cy, cx] - heights[ay, ax]) / area
    largest, worst = 0.0, 0
    for y in range(min(ay, by, cy), max(ay, by, cy) + 1):
        left, right = min(ax, bx, cx), max(ax, bx, cx)
        for x0, y0, x1, y1 in ((ax, ay, bx, by), (bx, by, cx, cy), (cx, cy, ax, ay)):
            if y1 > y0:
                right = min(right, x0 + (x1 - x0) * (y - y0) // (y1 - y0))
            elif y1 < y0:
                left = max(left, x0 - (x1 - x0) * (y - y0) // (y0 - y1))
        for x in range(left, right + 1):
            b, c = (x - ax) * (cy - ay) - (y - ay) * (cx - ax), (bx - ax) * (y - ay) - (by - ay) * (x - ax)
            a = area - b - c
            error = abs(heights[ay, ax] + b * to_b + c * to_c - heights[y, x])
            if rim[y, x]:
                across, down = (cx - bx, cy - by) if a == 0 else (cx - ax, cy - ay) if b == 0 else (bx - ax, by - ay)
                if min(a, b, c) > 0 or rim[y, x] != _along(across, down):
                    # Bends go first, as they may spare the rest. The most central cell halves the work.
                    bends = rim[y, x] >> 4 != rim[y, x] & 0b1111
                    error = _URGENT * (bends + 1 - max(a, b, c) / area)
            if error > largest and max(a, b, c) < area:
                largest, worst = error, y * width + x
    return largest, worst


@bare_part
def _along(across: int, down: int) -> int:
    """The rim of a cell on a straight edge of the data that runs this way."""
    if across == 0 or down == 0:
        return _ALONG_ROW if down == 0 else _ALONG_COLUMN
    return _ALONG_DIAGONAL if across == down else _ALONG_ANTIDIAGONAL if across == -down else 0
