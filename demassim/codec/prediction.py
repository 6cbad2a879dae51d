"""Where a cell's value is expected, and how far off that is likely to be. Integers only."""

from typing import NamedTuple

import numpy as np

from demassim.codec.residuals import FRACTION_BITS, ONE
from demassim.codec.template import (
    ALL,
    HAS_ALL,
    HAS_NEAR,
    NEAR,
    NORTH,
    NORTH_EAST,
    NORTH_NORTH,
    NORTH_WEST,
    VOID,
    WEST,
    WEST_WEST,
    Plane,
)
from demassim.core.arrays import IntArray
from demassim.core.compiled import bare_kernel, bare_step

WEIGHT_BITS = 16
SCALE_WEIGHT_BITS = 10
SCALE_TERMS = 7
SMALLEST_SCALE, LARGEST_SCALE = ONE // 32, ONE << 30
_CLOSENESS = (16, 16, 8, 8, 4, 4, 3, 3, 3, 3, 2, 2, 2, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1)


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
