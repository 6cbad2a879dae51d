"""Ground that a producer's filter cut off: the top of a pile, the crest of a dyke, the floor of a pit.

*Spare* points are single returns outside the ground classes. Where they alone fill some cells, they are joined into
smooth regions. A region is ground if it meets the known ground without a step nearly all round, as no roof, bridge
or crop does. Positions are in metres.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_part
from demassim.core.grid import Window
from demassim.core.planes import NO_POINTS, fit_plane

TILE, HALO = 768, 96  # cells
_POINTS_PER_CELL = 4
_FINEST, _COARSEST = 1.0, 3.0  # m: in wider cells, a wall looks like a slope
_SQUARE = 8.0  # m, in which points are counted
_LEAST_CELLS = 12
_STEEPEST = 1.2  # 50°: loose material stands at up to 45°
_ROUGHEST = 0.2  # m about a plane: rock fill is smoother, and scrub is not
_STEP = 0.3  # m that count as a step at one place. Half of it does all along a rim.
_BEND = 0.15  # of the rise between two cells, which their planes miss where the ground curves
_WALL = 1.0  # m
_LEAST_MET, _MOST_STEPS = 0.6, 0.2  # of a rim. The rest may be hidden, as by a tree.
_LEVEL = 0.1  # m between the high and the low parts of water
_BY_CHANCE = 1e-8  # that so wide a hole opens at one place
_STRIDE = 3  # cells in which a rim looks for the ground
_EMPTY, _GROUND, _SPARE, _SMOOTH, _LEDGE = range(5)
_SIDES = (0, 1), (1, 0), (0, -1), (-1, 0)


class Batch(NamedTuple):
    """Points at `corner` + `scale` * (u, v), so that stored records need no copy."""

    u: FloatArray
    v: FloatArray
    z: FloatArray
    corner: tuple[float, float] = (0.0, 0.0)
    scale: tuple[float, float] = (1.0, 1.0)

    def seen_from(self, window: Window, cell: float) -> "Batch":
        return self._replace(corner=(self.corner[0] - window.column * cell, self.corner[1] - window.row * cell))


class Filling(NamedTuple):
    """The ground found in the holes of a tile. A point is on it within a cell's `tolerance` of that cell's plane."""

    window: Window
    cell: float
    planes: FloatArray
    tolerance: FloatArray

    @property
    def area(self) -> float:
        return np.count_nonzero(self.tolerance[HALO:-HALO, HALO:-HALO]) * self.cell**2

    def reaches(self, cells: Window) -> bool:
        """Whether a point in these cells could be held."""
        near = cells.grown(1).intersection(self.window)
        return not near.is_empty and bool(self.tolerance[near.within(self.window)].any())

    def holds(self, spare: Batch) -> BoolArray:
        """No point beyond the tile itself is held."""
        held = np.zeros(spare.z.size, np.bool_)
        _hold(spare.seen_from(self.window, self.cell), self.cell, self.planes, self.tolerance, held)
        return held


def ground_in_holes(x: FloatArray, y: FloatArray, z: FloatArray, is_ground: BoolArray) -> tuple[BoolArray, float]:
    """Of points that are either ground or spare: the spare ones that are ground too, and the m² that they fill."""
    found, area = np.zeros(z.size, np.bool_), 0.0
    if is_ground.any() and not is_ground.all() and (cell := cell_for(square_counts(x, y))):
        ground, spare = (Batch(x[own], y[own], z[own]) for own in (is_ground, ~is_ground))
        for place in np.unique(spare.v // (TILE * cell) + 1j * (spare.u // (TILE * cell))):
            if filling := fill_tile((int(place.real), int(place.imag)), cell, [ground], [spare]):
                found[~is_ground] |= filling.holds(spare)
                area += filling.area
    return found, area


def square_counts(x: FloatArray, y: FloatArray) -> IntArray:
    """The number of points in each square that has any."""
    rows, columns = (np.floor(axis / _SQUARE).astype(np.int64) for axis in (y, x))
    return np.unique((rows << 32) + columns, return_counts=True)[1]


def cell_for(counts: IntArray) -> float | None:
    """The cell that suits these `square_counts`, unless the points are too sparse to show a step."""
    cell = max(_SQUARE * math.sqrt(_POINTS_PER_CELL / np.median(counts)), _FINEST)
    return cell if cell <= _COARSEST else None


def with_halo(tile: tuple[int, int]) -> Window:
    return Window(tile[0] * TILE, tile[1] * TILE, TILE, TILE).grown(HALO)


def fill_tile(tile: tuple[int, int], cell: float, ground: Iterable[Batch], spare: Iterable[Batch]) -> Filling | None:
    """The batches must cover the tile `with_halo`. Only one is needed at a time."""
    window = with_halo(tile)
    sums, kinds = np.zeros((*window.shape, len(NO_POINTS))), np.zeros(window.shape, np.uint8)
    for kind, batches in ((_GROUND, ground), (_SPARE, spare)):
        for batch in batches:
            _add(batch.seen_from(window, cell), cell, kind, sums, kinds)
    planes, tolerance = np.zeros((*window.shape, 6), np.float32), np.zeros(window.shape, np.float32)
    _find_smooth(sums, kinds, cell, planes)
    _find_ledges(kinds, planes)
    for rows, columns, rim in _regions(sums, kinds, cell, planes):
        heights, roughness = planes[rows, columns, 2], np.median(planes[rows, columns, 5])
        if roughness <= _ROUGHEST and _carries_on(rim[2]) and not _may_be_water(heights, rim[3]):
            kept = _wanted(rows, columns, rim)
            tolerance[rows[kept], columns[kept]] = max(3 * roughness, _STEP / 2 * cell)
    return Filling(window, cell, planes, tolerance) if tolerance.any() else None


def _regions(
    sums: FloatArray, kinds: IntArray, cell: float, planes: FloatArray
) -> Iterator[tuple[IntArray, IntArray, FloatArray]]:
    """The rows and columns of each region that is large enough, and its rim as `_trace_rim` gives it."""
    count = np.count_nonzero(kinds == _SMOOTH)
    labels, cells, ends = np.zeros(kinds.shape, np.int32), np.empty((2, count), np.int64), np.zeros(count + 1, np.int64)
    ends = ends[: _join(kinds, planes, labels, cells[0], cells[1], ends) + 1]
    for region in np.flatnonzero(np.diff(ends) >= _LEAST_CELLS):
        rows, columns = cells[:, ends[region] : ends[region + 1]]
        rim = np.empty((5, len(_SIDES) * rows.size))
        if length := _trace_rim(sums, kinds, cell, planes, labels, rows, columns, rim):
            yield rows, columns, rim[:, :length]


def _carries_on(steps: FloatArray) -> bool:
    if np.mean(np.abs(steps) <= _STEP) < _LEAST_MET or np.mean(steps > _STEP) > _MOST_STEPS:
        return False
    return bool(abs(np.nanmedian(steps)) <= _STEP / 2)


def _may_be_water(heights: FloatArray, banks: FloatArray) -> bool:
    """Level, with no ground falling away around it."""
    low, high = np.quantile(heights, [0.05, 0.95])
    return bool(high - low < _LEVEL and np.nanmedian(banks) > low - _LEVEL)


def _wanted(rows: IntArray, columns: IntArray, rim: FloatArray) -> BoolArray:
    """The cells of a region that lie in a true hole, and away from any wall."""
    top, left = rows.min() - 1, columns.min() - 1
    cells, shape = (rows - top, columns - left), (np.ptp(rows) + 3, np.ptp(columns) + 3)

    def distance(rows: IntArray | FloatArray, columns: IntArray | FloatArray) -> FloatArray:
        elsewhere = np.ones(shape, np.bool_)
        elsewhere[rows.astype(int) - top, columns.astype(int) - left] = False
        return ndimage.distance_transform_edt(elsewhere)[cells]

    # Sparse ground leaves cells empty by chance. The grass between its points would only raise it.
    missing = np.clip(1 - np.nanmean(rim[4]), 0.05, 0.95)
    radius = math.sqrt(math.log(_BY_CHANCE, missing) / math.pi)
    from_ground = distance(*rim[:2, np.abs(rim[2]) <= _STEP])
    if not (core := from_ground + 0.5 > radius).any():
        return core
    wanted = distance(rows[core], columns[core]) <= radius + 1
    # A cell goes with the nearest part of the rim, so that a bridge is not taken along with its embankment.
    walls = rim[:2, rim[2] > _WALL]
    return wanted & (from_ground < distance(*walls)) if walls.size else wanted


@bare_kernel
def _add(batch: Batch, cell: float, kind: int, sums: FloatArray, kinds: IntArray) -> None:
    """Add to each cell's sums for a plane. Spare points count only where there is no ground."""
    u, v, heights, corner, scale = batch
    per_metre = 1 / cell
    for point in range(heights.size):
        x, y, z = corner[0] + scale[0] * u[point], corner[1] + scale[1] * v[point], np.float64(heights[point])
        if 0 <= x * per_metre < kinds.shape[1] and 0 <= y * per_metre < kinds.shape[0]:
            row, column = np.uint32(y * per_metre), np.uint32(x * per_metre)
            if kind == _GROUND or kinds[row, column] != _GROUND:
                kinds[row, column] = kind
                terms = 1.0, x, y, z, x * x, x * y, y * y, x * z, y * z, z * z
                for term in range(len(terms)):
                    sums[row, column, term] += terms[term]


@bare_part
def _plus(total: tuple[float, ...], own: FloatArray) -> tuple[float, ...]:
    n, x, y, z, xx, xy, yy, xz, yz, zz = total
    squares = xx + own[4], xy + own[5], yy + own[6], xz + own[7], yz + own[8], zz + own[9]
    return (n + own[0], x + own[1], y + own[2], z + own[3], *squares)


@bare_part
def _plane(sums: FloatArray, kinds: IntArray, cell: float, row: int, column: int) -> tuple[float, ...]:
    """The middle of a cell's points; and the slopes of those of its kind around, short of any wall."""
    own, is_ground = sums[row, column], kinds[row, column] == _GROUND
    x, y, z = own[1] / own[0], own[2] / own[0], own[3] / own[0]
    total: tuple[float, ...] = NO_POINTS
    for i in range(max(row - 1, 0), min(row + 2, kinds.shape[0])):
        for j in range(max(column - 1, 0), min(column + 2, kinds.shape[1])):
            if kinds[i, j] != _EMPTY and (kinds[i, j] == _GROUND) == is_ground:
                n, east, south, up = sums[i, j, 0], sums[i, j, 1], sums[i, j, 2], sums[i, j, 3]
                run = (east - n * x) ** 2 + (south - n * y) ** 2
                if (up - n * z) ** 2 <= _STEEPEST**2 * run + (n * _STEP) ** 2:
                    total = _plus(total, sums[i, j])
    _, along_x, along_y, _ = fit_plane(total, 1e-2 * cell**2, 0.0)
    return x, y, z, along_x, along_y


@bare_part
def _scatter(sums: tuple[float, ...], a: float, b: float) -> float:
    """The variance of some points about the plane through their middle that has slopes `a` and `b`."""
    n, x, y, z, xx, xy, yy, xz, yz, zz = sums
    squares = zz + a * a * xx + b * b * yy + 2 * (a * b * xy - a * xz - b * yz)
    return max(squares / n - ((z - a * x - b * y) / n) ** 2, 0.0)


@bare_kernel
def _find_smooth(sums: FloatArray, kinds: IntArray, cell: float, planes: FloatArray) -> None:
    """Mark the spare cells whose points lie in one thin sheet that is not too steep, and give them their planes.

    A plane is x, y, z, the two slopes, and the roughness of the cell's own points.
    """
    for row in range(kinds.shape[0]):
        for column in range(kinds.shape[1]):
            if kinds[row, column] == _SPARE:
                own = _plus(NO_POINTS, sums[row, column])
                if _scatter(own, 0.0, 0.0) < (_STEEPEST * cell / 2) ** 2:  # most of a wood ends here
                    plane = _plane(sums, kinds, cell, row, column)
                    roughness = math.sqrt(_scatter(own, plane[3], plane[4]) * own[0] / max(own[0] - 1, 1))
                    if math.hypot(plane[3], plane[4]) <= _STEEPEST and roughness <= 2 * _ROUGHEST:
                        kinds[row, column], planes[row, column, 5] = _SMOOTH, roughness
                        for term in range(len(plane)):
                            planes[row, column, term] = plane[term]


@bare_part
def _height(plane: FloatArray | tuple[float, ...], x: float, y: float) -> float:
    return plane[2] + plane[3] * (x - plane[0]) + plane[4] * (y - plane[1])


@bare_part
def _step(plane: FloatArray, other: FloatArray | tuple[float, ...]) -> float:
    """How far one cell's plane stands above another's. It is 0 if they cross between the cells, as at a pile's foot."""
    here, there = plane[2] - _height(other, plane[0], plane[1]), _height(plane, other[0], other[1]) - other[2]
    doubt = _BEND * abs(plane[2] - other[2])
    return min(max(0.0, min(here, there) - doubt), max(here, there) + doubt)


@bare_kernel
def _find_ledges(kinds: IntArray, planes: FloatArray) -> None:
    """Set aside the smooth cells that stand above another, or one chance link would join a conveyor to its pile."""
    for row in range(1, kinds.shape[0] - 1):
        for column in range(1, kinds.shape[1] - 1):
            if kinds[row, column] == _SMOOTH:
                for i in range(row - 1, row + 2):
                    for j in range(column - 1, column + 2):
                        if kinds[i, j] >= _SMOOTH and _step(planes[row, column], planes[i, j]) > 2 * _STEP:
                            kinds[row, column] = _LEDGE


@bare_kernel
def _join(
    kinds: IntArray, planes: FloatArray, labels: IntArray, rows: IntArray, columns: IntArray, ends: IntArray
) -> int:
    """Label from 1 the regions of smooth cells that no step parts, list their cells, and return their number."""
    count = listed = 0
    for top in range(kinds.shape[0]):
        for left in range(kinds.shape[1]):
            if kinds[top, left] != _SMOOTH or labels[top, left]:
                continue
            count += 1
            labels[top, left], rows[listed], columns[listed] = count, top, left
            done, listed = listed, listed + 1
            while done < listed:
                row, column, done = rows[done], columns[done], done + 1
                for down, right in _SIDES:
                    i, j = row + down, column + right
                    free = _inside(kinds, i, j) and kinds[i, j] == _SMOOTH and labels[i, j] == 0
                    if free and abs(_step(planes[row, column], planes[i, j])) <= _STEP:
                        labels[i, j], rows[listed], columns[listed] = count, i, j
                        listed += 1
            ends[count] = listed
    return count


@bare_part
def _inside(cells: IntArray, row: int, column: int) -> bool:
    return 0 <= row < cells.shape[0] and 0 <= column < cells.shape[1]


@bare_kernel
def _trace_rim(
    sums: FloatArray,
    kinds: IntArray,
    cell: float,
    planes: FloatArray,
    labels: IntArray,
    rows: IntArray,
    columns: IntArray,
    rim: FloatArray,
) -> int:
    """Fill in a column of `rim` for each outer side of a region's cells, and return their number.

    It has the cell's row and column; the step down to the ground; that ground's height a cell further out; and 1 if
    that cell has ground points too, else 0. The last three are NaN where no ground is near.
    """
    length = 0
    for member in range(rows.size):
        row, column = rows[member], columns[member]
        for down, right in _SIDES:
            step = bank = solid = math.nan
            outer = True
            for stride in range(1, _STRIDE + 1):
                i, j = row + stride * down, column + stride * right
                outer = _inside(kinds, i, j) and labels[i, j] != labels[row, column]
                if not outer:
                    break
                if kinds[i, j] == _GROUND:
                    ground = _plane(sums, kinds, cell, i, j)
                    step = _step(planes[row, column], ground)
                    bank = _height(ground, ground[0] + right * cell, ground[1] + down * cell)
                    solid = (
                        1.0 if _inside(kinds, i + down, j + right) and kinds[i + down, j + right] == _GROUND else 0.0
                    )
                    break
            if outer:
                rim[0, length], rim[1, length] = row, column
                rim[2, length], rim[3, length], rim[4, length] = step, bank, solid
                length += 1
    return length


@bare_kernel
def _hold(batch: Batch, cell: float, planes: FloatArray, tolerance: FloatArray, held: BoolArray) -> None:
    """A cell's plane also serves the cells around it: those on the rim, and those that a branch or a bird spoilt."""
    u, v, z, corner, scale = batch
    for point in range(z.size):
        x, y = corner[0] + scale[0] * u[point], corner[1] + scale[1] * v[point]
        if HALO <= x / cell < HALO + TILE and HALO <= y / cell < HALO + TILE:
            row, column = int(y / cell), int(x / cell)
            for i in range(row - 1, row + 2):
                for j in range(column - 1, column + 2):
                    if tolerance[i, j] > 0 and abs(z[point] - _height(planes[i, j], x, y)) < tolerance[i, j]:
                        held[point] = True
