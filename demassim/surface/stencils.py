"""The kernels behind the interpolators. Positions count cell centres, and have room for their stencils.

First come the polynomials. Then Akima's (1996) bicubic patches, whose derivatives follow the smoothest cells nearby
and so ring less; and the facets, which are no single polynomial over a cell.
Akima's cross derivative comes from applying his rule twice, and not from his 16 blocks.
"""

import math

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_step, fused_kernel, kernel
from demassim.core.lanes import Quad, parts, quad

_OFFSETS = [np.arange(first, first + 4) for first in range(-3, 1)]
# For each run of four cells that holds the middle one: the slope there of the cubic through them,
_SLOPES = np.array([np.linalg.inv(np.vander(offsets, increasing=True))[1] for offsets in _OFFSETS])
# and how far they lie from it.
_DISTANCES = np.array([float(offsets @ offsets) for offsets in _OFFSETS])


@bare_step
def _fill_weights(table: FloatArray, position: float, weights: FloatArray) -> int:
    """Returns the stencil's first cell."""
    cell = int(position)
    t = position - cell
    for tap in range(table.shape[0]):
        weight = 0.0
        for power in range(table.shape[1] - 1, -1, -1):
            weight = weight * t + table[tap, power]
        weights[tap] = weight
    return cell + 1 - table.shape[0] // 2


def at_points(
    void: BoolArray, values: FloatArray, down: FloatArray, along: FloatArray, column: FloatArray, row: FloatArray
) -> FloatArray:
    """Here positions count from the corner of `void`, around which `values` has a margin. NaN outside, and in voids."""
    result, margin = np.empty(column.size), (len(values) - len(void)) / 2 - 0.5
    if max(*down.shape, *along.shape) <= 4 == len(down) == len(along):
        tables = np.zeros((2, 4, 4))
        tables[0, : down.shape[1]], tables[1, : along.shape[1]] = down.T, along.T
        _cubic_at_points(void, values, margin, tables.reshape(8, 4), column, row, result)
    else:
        _at_points(void, values, margin, down, along, column, row, np.empty(len(down)), np.empty(len(along)), result)
    return result


@bare_step
def _has_height(void: BoolArray, column: float, row: float) -> bool:
    height, width = void.shape
    if not (0 <= column <= width and 0 <= row <= height):
        return False
    return not void[np.uint64(int(row) - (row == height)), np.uint64(int(column) - (column == width))]


@bare_kernel
def _at_points(
    void: BoolArray,
    values: FloatArray,
    margin: float,
    down: FloatArray,
    along: FloatArray,
    columns: FloatArray,
    rows: FloatArray,
    row_weights: FloatArray,
    column_weights: FloatArray,
    result: FloatArray,
) -> None:
    for point in range(columns.size):
        total = np.nan
        if _has_height(void, columns[point], rows[point]):
            top = _fill_weights(down, rows[point] + margin, row_weights)
            left, total = _fill_weights(along, columns[point] + margin, column_weights), 0.0
            for row in range(len(down)):
                partial = 0.0
                for column in range(len(along)):
                    partial += column_weights[column] * values[np.uint64(top + row), np.uint64(left + column)]
                total += row_weights[row] * partial
        result[point] = total


@bare_step
def _cubic(tables: FloatArray, first: int, t: float) -> Quad:
    """The four taps' weights, from four rows that each hold one power's coefficients."""
    high = quad(tables, first + 3, 0) * t + quad(tables, first + 2, 0)
    return (high * t + quad(tables, first + 1, 0)) * t + quad(tables, first, 0)


@bare_kernel
def _cubic_at_points(
    void: BoolArray,
    values: FloatArray,
    margin: float,
    tables: FloatArray,
    columns: FloatArray,
    rows: FloatArray,
    result: FloatArray,
) -> None:
    """The usual case of `_at_points`. A row of its stencil is one vector, which is many times as fast."""
    for point in range(columns.size):
        total = np.nan
        if _has_height(void, columns[point], rows[point]):
            u, v = columns[point] + margin, rows[point] + margin
            left, top = int(u), int(v)
            first, second, third, fourth = parts(_cubic(tables, 0, v - top))
            line = first * quad(values, top - 1, left - 1) + second * quad(values, top, left - 1)
            line = line + third * quad(values, top + 1, left - 1) + fourth * quad(values, top + 2, left - 1)
            first, second, third, fourth = parts(line * _cubic(tables, 4, u - left))
            total = (first + second) + (third + fourth)
        result[point] = total


@kernel
def _weights(table: FloatArray, positions: FloatArray) -> tuple[IntArray, FloatArray]:
    """Each stencil's first cell, and the weights by tap and position."""
    firsts, weights = np.empty(positions.size, np.uint64), np.empty((len(table), positions.size))
    for index in range(positions.size):
        firsts[index] = _fill_weights(table, positions[index], weights[:, index])
    return firsts, weights


@fused_kernel
def on_lattice(values: FloatArray, down: FloatArray, along: FloatArray, u: FloatArray, v: FloatArray) -> FloatArray:
    """At every pairing of a row position and a column position, one axis after the other."""
    (lefts, column_weights), (tops, row_weights) = _weights(along, u), _weights(down, v)
    result, taps = np.empty((v.size, u.size)), len(down)
    cell_by_cell = u.size > 0
    for index in range(1, u.size):
        cell_by_cell &= np.int64(lefts[index]) - np.int64(lefts[index - 1]) == 1
    # The last few rows that were interpolated along, each in the slot of its number modulo the taps.
    lines, held = np.empty((taps, u.size)), np.full(taps, -1)
    for index in range(v.size):
        for tap in range(taps):
            row = np.int64(tops[index]) + tap
            if held[row % taps] != row:
                held[row % taps] = row
                _along_row(values[row], lefts, cell_by_cell, column_weights, lines[row % taps])
        _down_columns(lines, int(np.int64(tops[index])), row_weights[:, index], result[index])
    return result


@bare_step
def _along_row(row: FloatArray, lefts: IntArray, cell_by_cell: bool, weights: FloatArray, line: FloatArray) -> None:
    """Four taps are the usual case, and are unrolled. Where the stencils go `cell_by_cell`, that is vectorised too."""
    if len(weights) != 4:
        for index in range(line.size):
            total = 0.0
            for tap in range(len(weights)):
                total += weights[tap, index] * row[lefts[index] + np.uint64(tap)]
            line[index] = total
        return
    a, b, c, d = weights[0], weights[1], weights[2], weights[3]
    if cell_by_cell:
        run = row[np.int64(lefts[0]) :]
        for at in range(line.size):
            line[at] = a[at] * run[at] + b[at] * run[at + 1] + c[at] * run[at + 2] + d[at] * run[at + 3]
    else:
        for at in range(line.size):
            run = row[np.int64(lefts[at]) :]
            line[at] = a[at] * run[0] + b[at] * run[1] + c[at] * run[2] + d[at] * run[3]


@bare_step
def _down_columns(lines: FloatArray, top: int, weights: FloatArray, target: FloatArray) -> None:
    taps = len(lines)
    if taps != 4:
        target[:] = 0.0
        for tap in range(taps):
            line, weight = lines[(top + tap) % taps], weights[tap]
            for at in range(target.size):
                target[at] += weight * line[at]
        return
    first, second, third, fourth = lines[top % 4], lines[(top + 1) % 4], lines[(top + 2) % 4], lines[(top + 3) % 4]
    a, b, c, d = weights[0], weights[1], weights[2], weights[3]
    for at in range(target.size):
        target[at] = a * first[at] + b * second[at] + c * third[at] + d * fourth[at]


def akima_nodes(values: FloatArray) -> FloatArray:
    """[rows, columns, 2, 2]: at each cell, the derivatives of order 0 and 1 down the rows and along the columns."""
    along, down = _slopes(values), _slopes(values.T.copy()).T.copy()
    cross = (_slopes(down) + _slopes(along.T.copy()).T) / 2
    return np.stack([values, along, down, cross], axis=-1).reshape(*values.shape, 2, 2)


@kernel
def _slopes(values: FloatArray) -> FloatArray:
    result = np.full(values.shape, np.nan)
    for row in range(values.shape[0]):
        for column in range(3, values.shape[1] - 3):
            total = weights = 0.0
            for run in range(4):
                first = column - 3 + run
                a, b, c, d = values[row, first], values[row, first + 1], values[row, first + 2], values[row, first + 3]
                # The sum of squares about the run's best line.
                volatility = (a - b - c + d) ** 2 / 4 + (a - 3 * b + 3 * c - d) ** 2 / 20
                if volatility >= 0:
                    weight = 1 / (max(volatility, 1e-200) * _DISTANCES[run])
                    slope = _SLOPES[run, 0] * a + _SLOPES[run, 1] * b + _SLOPES[run, 2] * c + _SLOPES[run, 3] * d
                    total, weights = total + weight * slope, weights + weight
            result[row, column] = total / weights
    return result


@kernel
def hermite(nodes: FloatArray, u: FloatArray, v: FloatArray) -> FloatArray:
    result = np.zeros(u.size)
    for point in range(u.size):
        left, top = int(u[point]), int(v[point])
        along, down = _basis(u[point] - left), _basis(v[point] - top)
        for i in range(4):
            for j in range(4):
                result[point] += down[i] * along[j] * nodes[top + i // 2, left + j // 2, i % 2, j % 2]
    return result


@kernel
def _basis(t: float) -> tuple[float, float, float, float]:
    """The weights of the height and slope at 0, and of those at 1."""
    return (1 + 2 * t) * (1 - t) ** 2, t * (1 - t) ** 2, t * t * (3 - 2 * t), t * t * (t - 1)


@kernel
def planes(values: FloatArray, down_share: float, u: FloatArray, v: FloatArray) -> FloatArray:
    """The triangles on the diagonal that runs down to the right, mixed with those on the other one."""
    result = np.empty(u.size)
    for point in range(u.size):
        left, top = int(u[point]), int(v[point])
        x, y = u[point] - left, v[point] - top
        a, b, c, d = values[top, left], values[top, left + 1], values[top + 1, left], values[top + 1, left + 1]
        # The methods differ only in how much of the cell's twist they add to the plane through a, b and c.
        twist = down_share * min(x, y) + (1 - down_share) * max(x + y - 1, 0.0)
        result[point] = a + (b - a) * x + (c - a) * y + (a - b - c + d) * twist
    return result


@kernel
def inverse_distance(values: FloatArray, aspect: float, u: FloatArray, v: FloatArray) -> FloatArray:
    """Over the nearest 3 by 3 cells, by squared distance. `aspect` is a cell's width over its height."""
    result = np.empty(u.size)
    for point in range(u.size):
        total = weights = 0.0
        middle_column, middle_row = int(u[point] + 0.5), int(v[point] + 0.5)
        for row in range(middle_row - 1, middle_row + 2):
            for column in range(middle_column - 1, middle_column + 2):
                if not math.isnan(values[row, column]):
                    weight = 1 / max(((u[point] - column) * aspect) ** 2 + (v[point] - row) ** 2, 1e-30)
                    total, weights = total + weight * values[row, column], weights + weight
        result[point] = total / weights
    return result
