"""Easing out the step where the survey ends and the old model goes on."""

import math

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.surface.smoothing import convolve, dilate
from demassim.update.choices import Seam
from demassim.update.site import Site

_STEP_WIDTHS = 3.0  # the step is a median along this many seam widths of border, to each side
_SPREAD_WIDTHS = 1.3
_LOCAL_SHARE = 0.35
_LOCAL_SIGMAS = 2.5
# Steeper than a straight ramp at the border and level at its far end: it moves the fewest heights that it can.
_RAMP_POWER = 1.75


def seam_reach(site: Site, seam: Seam, width: float, spacing: float) -> int:
    """How many cells away the survey can still bear on a cell's easing."""
    if seam == "step":
        return 0
    return site.cells_in((_STEP_WIDTHS + _SPREAD_WIDTHS) * width) + 2 * _sliver_cells(site, spacing) + 2


def seam_easing(
    site: Site,
    raised: FloatArray,
    sigma: FloatArray,
    surveyed: BoolArray,
    seam: Seam,
    width: float,
    spacing: float,
) -> FloatArray:
    """The height to add to each cell. `raised` is merged minus old: NaN where the old model has no height.

    The smooth part of the step is eased over the whole width, so detail on either side survives. What is
    left, the old model's local error of a few `sigma`, is eased over a third of it, to spread it no
    further than need be. Where the old model ends too, there is no step.
    """
    easing = np.zeros(raised.shape)
    kept = ~surveyed & np.isfinite(raised)
    if seam == "step" or not kept.any():
        return easing
    inside = surveyed & np.isfinite(raised)
    rows, columns = np.nonzero(inside & dilate(_without_slivers(kept, _sliver_cells(site, spacing))))
    if rows.size == 0:
        return easing
    steps, limit = raised[rows, columns], _LOCAL_SIGMAS * sigma[rows, columns]
    broad = _running_medians(rows, columns, steps, site.cell, _STEP_WIDTHS * width)
    # A step of under a sigma is no offset, but more of the old model's local error.
    broad *= np.clip(np.abs(broad) / sigma[rows, columns] - 1, 0, 1)
    local = _running_medians(rows, columns, steps, site.cell, _LOCAL_SHARE * width) - broad
    side, sign, start = (inside, -1, site.cell_size) if seam == "blend-new" else (kept, 1, 0)
    for part, reach in ((broad, width), (np.clip(local, -limit, limit), _LOCAL_SHARE * width)):
        step, distance = _spread(rows, columns, part, raised.shape, site.cell, _SPREAD_WIDTHS * reach)
        near = side & (distance + start < reach)
        easing[near] += sign * step[near] * (1 - (distance[near] + start) / reach) ** _RAMP_POWER
    return easing


def _sliver_cells(site: Site, spacing: float) -> int:
    return site.cells_in(spacing) + 1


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


@kernel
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
    row_reach, column_reach = math.floor(radius / cell[1]), math.floor(radius / cell[0])
    softness = 4 * cell[0] * cell[1]
    for k in range(rows.size):
        for row in range(max(rows[k] - row_reach, 0), min(rows[k] + row_reach + 1, shape[0])):
            down = ((row - rows[k]) * cell[1]) ** 2
            for column in range(max(columns[k] - column_reach, 0), min(columns[k] + column_reach + 1, shape[1])):
                squared = down + ((column - columns[k]) * cell[0]) ** 2
                weight = (max(radius * radius - squared, 0.0) / (squared + softness)) ** 2
                totals[row, column] += weight * steps[k]
                weights[row, column] += weight
                nearest[row, column] = min(nearest[row, column], squared)
    return totals / weights, np.sqrt(nearest)
