"""Coding a tile's integers row by row, in either direction, each from the cells that come before it.

The tile is laid out so that those lie at fixed offsets, nearest first. They say where a value is expected, and how far
off that is likely to be. Integers only.
"""

from typing import NamedTuple

import numpy as np

from demassim.codec.range_coder import Coder, new_counters
from demassim.codec.residuals import (
    CONTEXTS,
    FRACTION_BITS,
    ONE,
    PATTERNS,
    Distribution,
    bins_around,
    code_repeat,
    code_value,
    student,
)
from demassim.core.arrays import BoolArray, IntArray
from demassim.core.compiled import bare_kernel, bare_step

REACH = 4
# (rows down, columns right), by distance, then from the cell's own row upwards, then from the left.
NEIGHBOURS = tuple(
    sorted(
        ((row, column) for row in range(-REACH, 1) for column in range(-REACH, REACH + 1) if (row, column) < (0, 0)),
        key=lambda step: (step[0] ** 2 + step[1] ** 2, -step[0], step[1]),
    )[:24]
)
WEST, NORTH, NORTH_WEST, NORTH_EAST, WEST_WEST, NORTH_NORTH = range(6)
ALL, NEAR = 24, 6

# What a cell has to be predicted from.
VOID, HAS_FEW, HAS_NEAR, HAS_ALL = range(4)
WEIGHT_BITS = 16
SCALE_WEIGHT_BITS = 10
SCALE_TERMS = 7
SMALLEST_SCALE, LARGEST_SCALE = ONE // 32, ONE << 30
_CLOSENESS = (16, 16, 8, 8, 4, 4, 3, 3, 3, 3, 2, 2, 2, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1)


class Plane(NamedTuple):
    """A tile's integers with a margin of voids above and on both sides, as flat arrays."""

    values: IntArray
    support: IntArray
    offsets: IntArray
    stride: int


def empty_plane(valid: BoolArray) -> Plane:
    height, width = valid.shape
    stride = width + 2 * REACH
    padded = np.zeros((height + REACH, stride), np.bool_)
    padded[REACH:, REACH:-REACH] = valid
    support = np.zeros(padded.shape, np.uint8)
    inner, complete = support[REACH:, REACH:-REACH], valid.copy()
    inner += complete
    for count, (row, column) in enumerate(NEIGHBOURS, start=1):
        complete &= padded[REACH + row : REACH + row + height, REACH + column : REACH + column + width]
        if count in (NEAR, ALL):
            inner += complete
    offsets = np.array([row * stride + column for row, column in NEIGHBOURS], np.int64)
    return Plane(np.zeros(support.size, np.int64), support.ravel(), offsets, stride)


class Model(NamedTuple):
    """Weights apply to each neighbour minus the west one. In the west one's place stands the constant, in 256ths."""

    weights: IntArray
    near_weights: IntArray
    scale_weights: IntArray
    typical_error: int
    first: int
    largest: int


@bare_step
def neighbour(plane: Plane, of: IntArray, cell: int, which: int) -> int:
    # Unsigned, so that no code for negative indices is compiled in.
    return of[np.uint64(cell + plane.offsets[which])]


@bare_step
def is_present(plane: Plane, cell: int, which: int) -> bool:
    return neighbour(plane, plane.support, cell, which) != VOID


@bare_step
def predict(plane: Plane, model: Model, cell: int, previous: int) -> int:
    """In 256ths. `previous` is the last value coded, for a cell that has no neighbour."""
    support, west = plane.support[cell], plane.values[cell - 1]
    total = 0
    if support == HAS_ALL:
        for which in range(1, ALL):
            total += model.weights[which] * (neighbour(plane, plane.values, cell, which) - west)
        prediction = west * ONE + model.weights[WEST] + (total >> (WEIGHT_BITS - FRACTION_BITS))
    elif support == HAS_NEAR:
        for which in range(1, NEAR):
            total += model.near_weights[which] * (neighbour(plane, plane.values, cell, which) - west)
        prediction = west * ONE + model.near_weights[WEST] + (total >> (WEIGHT_BITS - FRACTION_BITS))
    else:
        prediction = _extrapolate(plane, cell, previous)
    return min(max(prediction, 0), model.largest * ONE)


@bare_kernel
def _extrapolate(plane: Plane, cell: int, previous: int) -> int:
    values = plane.values
    west, north = neighbour(plane, values, cell, WEST), neighbour(plane, values, cell, NORTH)
    if is_present(plane, cell, WEST) and is_present(plane, cell, NORTH):
        if is_present(plane, cell, NORTH_WEST):
            return (west + north - neighbour(plane, values, cell, NORTH_WEST)) * ONE
        return (west + north) * ONE // 2
    for near, far in ((WEST, WEST_WEST), (NORTH, NORTH_NORTH)):
        if is_present(plane, cell, near):
            value = neighbour(plane, values, cell, near)
            rise = value - neighbour(plane, values, cell, far) if is_present(plane, cell, far) else 0
            return value * ONE + rise * (3 * ONE // 4)
    for which in range(NORTH_WEST, ALL):
        if is_present(plane, cell, which):
            return neighbour(plane, values, cell, which) * ONE
    return previous * ONE


@bare_step
def scale_terms(plane: Plane, errors: IntArray, cell: int) -> tuple[int, int, int, int, int, int, int]:
    """One, the errors of five rings of neighbours, and the steepness, for a cell that has all its neighbours."""
    values = plane.values
    north, north_west = neighbour(plane, values, cell, NORTH), neighbour(plane, values, cell, NORTH_WEST)
    steepness = (
        abs(neighbour(plane, values, cell, WEST) - north_west)
        + abs(north - north_west)
        + abs(north - neighbour(plane, values, cell, NORTH_EAST))
    )
    middle = outer = 0
    for which in range(4, 12):
        middle += neighbour(plane, errors, cell, which)
    for which in range(12, ALL):
        outer += neighbour(plane, errors, cell, which)
    corners = neighbour(plane, errors, cell, NORTH_WEST) + neighbour(plane, errors, cell, NORTH_EAST)
    west_error, north_error = neighbour(plane, errors, cell, WEST), neighbour(plane, errors, cell, NORTH)
    return ONE, west_error, north_error, corners, middle, outer, steepness * (ONE // 16)


@bare_step
def expected_scale(plane: Plane, model: Model, errors: IntArray, cell: int) -> int:
    """In 256ths. `errors` holds how far off the predictions of the earlier cells were."""
    if plane.support[cell] == HAS_ALL:
        terms, total = scale_terms(plane, errors, cell), 0
        for term in range(SCALE_TERMS):
            total += model.scale_weights[term] * terms[term]
        scale = total >> SCALE_WEIGHT_BITS
    else:
        total, weight = 4 * model.typical_error, 4
        for which in range(ALL):
            if is_present(plane, cell, which):
                total += _CLOSENESS[which] * min(neighbour(plane, errors, cell, which), 16 * model.typical_error)
                weight += _CLOSENESS[which]
        scale = total * (4 if plane.support[cell] == HAS_NEAR else 6) // (4 * weight)
    return min(max(scale, SMALLEST_SCALE), LARGEST_SCALE)


def code_plane(coder: Coder, plane: Plane, model: Model, degrees: int, repeats: bool) -> bool:
    """Write or fill `plane.values`. False if what was read lies beyond the model's range, as only damage can cause.

    With `repeats`, a cell is first compared with those to its west and north, which pays on water and terraces.
    """
    errors = np.zeros_like(plane.values)
    return _code_plane(coder, new_counters(CONTEXTS), student(degrees), plane, model, errors, repeats)


@bare_kernel
def _code_plane(
    coder: Coder,
    counters: IntArray,
    distribution: Distribution,
    plane: Plane,
    model: Model,
    errors: IntArray,
    repeats: bool,
) -> bool:
    previous = model.first
    for cell in range(plane.values.size):
        if plane.support[cell] == VOID:
            continue
        prediction = predict(plane, model, cell, previous)
        bins = bins_around(prediction, expected_scale(plane, model, errors, cell))
        value, known, ruled_out = plane.values[cell], False, (0, 0, 0, 0)
        if repeats and plane.support[cell] >= HAS_NEAR:
            pattern, likelier, other = _equalities(plane, cell)
            known, start, size = code_repeat(coder, counters, distribution, bins, pattern, likelier, value, 0)
            ruled_out = (0, 0, start, size)
            if known:
                value = likelier
            elif other != likelier:
                pattern += PATTERNS // 2
                known, second, more = code_repeat(coder, counters, distribution, bins, pattern, other, value, size)
                ruled_out = (start, size, second, more) if start < second else (second, more, start, size)
                value = other if known else value
        if not known:
            value = code_value(coder, counters, distribution, bins, ruled_out, value)
            if not 0 <= value <= model.largest:
                return False
        plane.values[cell] = previous = value
        errors[cell] = abs(value * ONE - prediction)
    return True


@bare_step
def _equalities(plane: Plane, cell: int) -> tuple[int, int, int]:
    """Which near neighbours equal each other, and the two values that the cell may repeat, the likelier first."""
    values = plane.values
    west, north = neighbour(plane, values, cell, WEST), neighbour(plane, values, cell, NORTH)
    corner = neighbour(plane, values, cell, NORTH_WEST)
    pattern = (
        (west == corner)
        + 2 * (north == corner)
        + 4 * (north == neighbour(plane, values, cell, NORTH_EAST))
        + 8 * (west == neighbour(plane, values, cell, WEST_WEST))
        + 16 * (north == neighbour(plane, values, cell, NORTH_NORTH))
        + 32 * (west == north)
    )
    return (pattern, north, west) if west == corner else (pattern, west, north)
