"""Planes through the ground near a point, and the tests against them: for ground, and for strays under it."""

from typing import Any, NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.compiled import inlined, kernel
from demassim.core.planes import NO_POINTS, fit_plane, with_point
from demassim.ground.lowest import Cells, Lowest, lowest_by_cell

_NEIGHBOURS = 6
_REACH = 5  # cells
_GROWTH_REACH = 3
_GROWTH_STEPS = 8
_RIDGE = 0.02  # cells²; levels a plane in the direction that its points say nothing about
_COMPANIONS = 3
_DEPTH, _SLOPE = 1.0, 0.3
_AGREEMENT = 0.12  # metres


class Plane(NamedTuple):
    """`offset` is how far the point lies above it, `rise` its metres per cell, and `distance` that of its points."""

    offset: float
    rise: float
    roughness: float
    distance: float
    points: int


@inlined
def plane_near(cells: Cells, ground: BoolArray, x: Any, y: Any, z: Any, reach: int) -> Plane:
    """Fitted to the nearest rings of ground cells, without the point's own.

    Weights fall with the distance in three dimensions, so at a wall or a cliff only the point's own side counts.
    """
    rows, columns = ground.shape
    per_metre = 1 / cells.size
    row, column = int(y / cells.size), int(x / cells.size)
    sums: Any = NO_POINTS
    count = 0
    for ring in range(1, reach + 1):
        for r in range(max(row - ring, 0), min(row + ring + 1, rows)):
            c, step = column - ring, 1 if abs(r - row) == ring else 2 * ring
            while c <= column + ring:
                if 0 <= c < columns and ground[r, c]:
                    dx, dy, dz = (cells.x[r, c] - x) * per_metre, (cells.y[r, c] - y) * per_metre, cells.z[r, c] - z
                    sums = with_point(sums, dx, dy, dz, 1 / (0.5 + dx * dx + dy * dy + (dz * per_metre) ** 2) ** 2)
                    count += 1
                c += step
        if count >= _NEIGHBOURS:
            break
    if count == 0:
        return Plane(np.nan, 0.0, 0.0, 0.0, 0)
    level, gx, gy, variance = fit_plane(sums, _RIDGE, 0.0)
    distance = cells.size * np.sqrt(np.sqrt(count / sums[0]))
    return Plane(-level, np.sqrt(gx * gx + gy * gy), np.sqrt(max(variance, 0.0)), distance, count)


@kernel
def without_bumps(cells: Cells, ground: BoolArray, tolerance: float) -> BoolArray:
    """Drop the cells that are off the plane of their neighbours: shrubs that a slope hides, and shallow noise."""
    kept = ground.copy()
    for row, column in np.ndindex(ground.shape):
        if ground[row, column]:
            plane = plane_near(cells, ground, cells.x[row, column], cells.y[row, column], cells.z[row, column], _REACH)
            allowed = tolerance * (1 + plane.rise)
            # Under a rough plane, the lowest point may be the only one that reached the ground.
            kept[row, column] = not (plane.offset > allowed or plane.offset < -2 * allowed - 8 * plane.roughness)
    return kept


@kernel
def grown(cells: Cells, seeds: BoolArray, tolerance: float) -> BoolArray:
    """Add the cells that continue the ground beside them: the ridges, ramps and edges that an opening cuts off.

    The steps are few, since the ground also runs on smoothly over bridges.
    """
    ground, pending = seeds.copy(), np.ones(seeds.shape, np.bool_)
    for _ in range(_GROWTH_STEPS):
        # Every cell is judged by the ground of the step before, so no direction is favoured.
        before, waiting, pending = ground.copy(), pending, np.zeros(seeds.shape, np.bool_)
        for row, column in np.ndindex(ground.shape):
            if not waiting[row, column] or before[row, column] or np.isnan(cells.z[row, column]):
                continue
            x, y, z = cells.x[row, column], cells.y[row, column], cells.z[row, column]
            plane = plane_near(cells, before, x, y, z, _GROWTH_REACH)
            if plane.points >= 3 and abs(plane.offset) < 0.85 * tolerance + 0.1 * plane.rise + 0.03 * plane.distance:
                ground[row, column] = True
                top, left = max(row - _GROWTH_REACH, 0), max(column - _GROWTH_REACH, 0)
                pending[top : row + _GROWTH_REACH + 1, left : column + _GROWTH_REACH + 1] = True
    return ground


@kernel
def offsets_from(
    cells: Cells, ground: BoolArray, x: FloatArray, y: FloatArray, z: FloatArray, tolerance: float
) -> tuple[FloatArray, FloatArray]:
    """Each point's height above the ground (NaN far from any), and the tolerance there: more if steep or rough."""
    rows, columns = ground.shape
    offset, allowed = np.empty(x.size), np.full(x.size, tolerance)
    for point in range(x.size):
        cell = min(int(y[point] / cells.size), rows - 1), min(int(x[point] / cells.size), columns - 1)
        offset[point] = z[point] - cells.z[cell]
        if not (ground[cell] and abs(offset[point]) < tolerance / 2):
            plane = plane_near(cells, ground, x[point], y[point], z[point], _REACH)
            offset[point] = plane.offset
            allowed[point] *= 1 + 2 * plane.rise + 3 * plane.roughness
    return offset, allowed


def lifted_to_cover(lowest: Lowest) -> FloatArray:
    """The heights, with noise under a solid layer raised to it. Positions must not be negative.

    In a dense cloud, rare noise is the lowest point of most cells. Ground under a crop differs from it in
    forming a surface of its own.
    """
    covered = np.flatnonzero(np.isfinite(lowest.cover))
    z = lowest.z.copy()
    if covered.size:
        under = lowest.take(covered)
        noise = covered[_scattered(lowest_by_cell(under.x, under.y, under.z, 1.0), under)]
        z[noise] = lowest.cover[noise]
    return z


@kernel
def _scattered(cells: Cells, points: Lowest) -> BoolArray:
    filled, scattered = np.isfinite(cells.z), np.ones(points.z.size, np.bool_)
    for point in range(points.z.size):
        # Seen from the height of the cover, chance neighbours at the same depth get no extra weight.
        plane = plane_near(cells, filled, points.x[point], points.y[point], points.cover[point], _REACH)
        misfit = abs(plane.offset + points.z[point] - points.cover[point]) + plane.roughness
        scattered[point] = plane.points < 2 * _COMPANIONS or misfit > _AGREEMENT
    return scattered


@kernel
def lone_low_cells(cells: Cells) -> BoolArray:
    """Cells that have many neighbours, but hardly any about as low as they are."""
    rows, columns = cells.z.shape
    lone = np.zeros((rows, columns), np.bool_)
    for row, column in np.ndindex(rows, columns):
        x, y, z = cells.x[row, column], cells.y[row, column], cells.z[row, column]
        if np.isnan(z):
            continue
        neighbours, companions = 0, -1  # it will meet itself
        for r in range(max(row - _REACH, 0), min(row + _REACH + 1, rows)):
            for c in range(max(column - _REACH, 0), min(column + _REACH + 1, columns)):
                distance = np.sqrt((cells.x[r, c] - x) ** 2 + (cells.y[r, c] - y) ** 2)
                neighbours += not np.isnan(cells.z[r, c])
                companions += cells.z[r, c] - z < _DEPTH + _SLOPE * distance
            if companions >= _COMPANIONS:
                break
        lone[row, column] = companions < _COMPANIONS and neighbours > 4 * _COMPANIONS
    return lone
