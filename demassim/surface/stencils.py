"""The kernels behind every polynomial interpolator. Positions count cell centres, and have room for their stencils."""

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_step, fused_kernel, kernel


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


@kernel
def at_points(values: FloatArray, down: FloatArray, along: FloatArray, u: FloatArray, v: FloatArray) -> FloatArray:
    result, row_weights, column_weights = np.empty(u.size), np.empty(len(down)), np.empty(len(along))
    for point in range(u.size):
        top, left = _fill_weights(down, v[point], row_weights), _fill_weights(along, u[point], column_weights)
        total = 0.0
        for row in range(len(down)):
            partial = 0.0
            for column in range(len(along)):
                partial += column_weights[column] * values[np.uint64(top + row), np.uint64(left + column)]
            total += row_weights[row] * partial
        result[point] = total
    return result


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
