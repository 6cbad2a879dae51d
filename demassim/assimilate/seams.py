"""The blends of `--seam`: one side of the survey's edge takes all of the step between it and the old model."""

import math

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.points.site import Site
from demassim.surface.smoothing import convolve, dilate

_STEP_WIDTHS = 3.0  # a blend's step is a median along this many seam widths of border, to each side
_SPREAD_WIDTHS = 1.3  # the border's steps are carried a little further than they are used, so that they end smoothly
_LOCAL_SHARE = 0.35  # of the width, over which a blend eases the old model's local error
_LOCAL_SIGMAS = 2.5  # a larger step is a feature that crosses the border
# Steeper than a straight ramp at the border and level at its far end: it moves the fewest heights that it can.
_RAMP_POWER = 1.75


def fading(distance: FloatArray, width: float) -> FloatArray:
    """From 1 at the survey's edge to 0 at `width` from it."""
    return np.maximum(1 - distance / width, 0) ** _RAMP_POWER


def blend_reach(site: Site, width: float, spacing: float) -> int:
    """How many cells away the survey can still bear on a cell's blend."""
    return site.cells_in((_STEP_WIDTHS + _SPREAD_WIDTHS) * width) + 2 * site.cells_in(spacing) + 4


def blend(
    site: Site,
    raised: FloatArray,
    sigma: FloatArray,
    inside: BoolArray,
    kept: BoolArray,
    width: float,
    spacing: float,
    inwards: bool,
) -> FloatArray:
    """The height to add to each cell: the smooth part of the step over the whole width, and the rest over a part of it.

    The cells `inside` the survey were `raised` from a model of this `sigma`, and those beside them were `kept`.
    """
    rows, columns = np.nonzero(inside & dilate(_without_slivers(kept, site.cells_in(spacing) + 1)))
    steps, sigma, moved = raised[rows, columns], sigma[rows, columns], np.zeros(raised.shape)
    broad = _running_medians(rows, columns, steps, site.cell, _STEP_WIDTHS * width)
    broad *= _stands_out(broad, sigma)
    local = _running_medians(rows, columns, steps, site.cell, _LOCAL_SHARE * width) - broad
    local = np.clip(local, -_LOCAL_SIGMAS * sigma, _LOCAL_SIGMAS * sigma)
    side, sign, start = (inside, -1, site.cell_size) if inwards else (kept, 1, 0)
    for part, own in ((broad, width), (local, _LOCAL_SHARE * width)):
        step, distance = _spread(rows, columns, part, (side.shape[0], side.shape[1]), site.cell, _SPREAD_WIDTHS * own)
        moved += side * sign * step * fading(distance + start, own)
    return moved


def _stands_out(step: FloatArray, sigma: FloatArray) -> FloatArray:
    """From 0 to 1. A step of under a sigma is lost among the old model's own errors."""
    return np.clip(np.abs(step) / sigma - 1, 0, 1)


def _without_slivers(mask: BoolArray, radius: int) -> BoolArray:
    """Pinholes, and thin fringes along a coast, are not worth bending the survey for."""
    box = np.ones(2 * radius + 1)
    return convolve(convolve(mask, box) > box.size**2 - 0.5, box) > 0.5


@kernel
def _running_medians(
    rows: IntArray, columns: IntArray, values: FloatArray, cell: tuple[float, float], radius: float
) -> FloatArray:
    medians, near = np.empty(rows.size), np.empty(rows.size)
    first = 0
    for centre in range(rows.size):
        while (rows[centre] - rows[first]) * cell[1] > radius:
            first += 1
        count = 0
        for other in range(first, rows.size):
            down, along = (rows[other] - rows[centre]) * cell[1], (columns[other] - columns[centre]) * cell[0]
            if down > radius:
                break
            if down * down + along * along <= radius * radius:
                near[count] = values[other]
                count += 1
        medians[centre] = np.median(near[:count])
    return medians


def _spread(
    rows: IntArray,
    columns: IntArray,
    steps: FloatArray,
    shape: tuple[int, int],
    cell: tuple[float, float],
    radius: float,
) -> tuple[FloatArray, FloatArray]:
    """The border's steps carried to the cells around by inverse distance, and each cell's distance from it."""
    totals, weights, nearest = np.zeros(shape), np.full(shape, 1e-300), np.full(shape, np.inf)
    _add_steps(rows, columns, steps, cell, radius, totals, weights, nearest)
    return np.divide(totals, weights, out=totals), np.sqrt(nearest, out=nearest)


@kernel
def _add_steps(
    rows: IntArray,
    columns: IntArray,
    steps: FloatArray,
    cell: tuple[float, float],
    radius: float,
    totals: FloatArray,
    weights: FloatArray,
    nearest: FloatArray,
) -> None:
    shape = totals.shape
    row_reach, column_reach = math.floor(radius / cell[1]), math.floor(radius / cell[0])
    softness = 4 * cell[0] * cell[1]
    for k in range(rows.size):
        own_row, own_column, step = rows[k], columns[k], steps[k]
        first, last = max(own_column - column_reach, 0), min(own_column + column_reach + 1, shape[1])
        for row in range(max(own_row - row_reach, 0), min(own_row + row_reach + 1, shape[0])):
            down = ((row - own_row) * cell[1]) ** 2
            for column in range(first, last):
                squared = down + ((column - own_column) * cell[0]) ** 2
                weight = (max(radius * radius - squared, 0.0) / (squared + softness)) ** 2
                at = np.uint64(row), np.uint64(column)
                totals[at] += weight * step
                weights[at] += weight
                nearest[at] = min(nearest[at], squared)
