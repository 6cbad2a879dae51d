"""The kernels behind every polynomial interpolator. Positions count cell centres, and have room for their stencils."""

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_step, fused_kernel, kernel
from demassim.core.lanes import Quad, parts, quad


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
    firsts, weights = np.empty(positions.size, np.uint64), np.empty((positions.size, len(table)))
    for index in range(positions.size):
        firsts[index] = _fill_weights(table, positions[index], weights[index])
    return firsts, weights


@fused_kernel
def on_lattice(values: FloatArray, down: FloatArray, along: FloatArray, u: FloatArray, v: FloatArray) -> FloatArray:
    """At every pairing of a row position and a column position, one axis after the other."""
    (lefts, column_weights), (tops, row_weights) = _weights(along, u), _weights(down, v)
    result, taps = np.empty((v.size, u.size)), len(down)
    # The last few rows that were interpolated along, each in the slot of its number modulo the taps.
    lines, held = np.empty((taps, u.size)), np.full(taps, -1)
    for index in range(v.size):
        target = result[index]
        for tap in range(taps):
            row = np.int64(tops[index]) + tap
            line, weight = lines[row % taps], row_weights[index, tap]
            if held[row % taps] != row:
                held[row % taps] = row
                _along_row(values[row], lefts, column_weights, line)
            if tap == 0:
                for column in range(u.size):
                    target[column] = weight * line[column]
            else:
                for column in range(u.size):
                    target[column] += weight * line[column]
    return result


@bare_step
def _along_row(row: FloatArray, lefts: IntArray, weights: FloatArray, line: FloatArray) -> None:
    if weights.shape[1] == 4:  # the usual case, unrolled
        for index in range(line.size):
            left, one = lefts[index], np.uint64(1)
            first = weights[index, 0] * row[left] + weights[index, 1] * row[left + one]
            left += one + one
            line[index] = first + weights[index, 2] * row[left] + weights[index, 3] * row[left + one]
        return
    for index in range(line.size):
        total = 0.0
        for tap in range(weights.shape[1]):
            total += weights[index, tap] * row[lefts[index] + np.uint64(tap)]
        line[index] = total
