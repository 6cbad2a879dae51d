"""Coding a tile's integers, row by row, in either direction."""

import numpy as np

from demassim.codec.distribution import Distribution, student
from demassim.codec.prediction import Model, expected_scale, neighbour, predict
from demassim.codec.range_coder import Coder, new_counters
from demassim.codec.residuals import CONTEXTS, ONE, PATTERNS, bins_around, code_repeat, code_value
from demassim.codec.template import HAS_NEAR, NORTH, NORTH_EAST, NORTH_NORTH, NORTH_WEST, VOID, WEST, WEST_WEST, Plane
from demassim.core.arrays import IntArray
from demassim.core.compiled import bare_kernel, bare_step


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
