"""Easing out the step where the survey ends and the old model goes on."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demassim.assimilate.differences import Differences
from demassim.assimilate.shallows import SHALLOWS_MARGIN, shallows
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.choices import Seam
from demassim.core.compiled import kernel
from demassim.gridding.water import level_water
from demassim.points.site import Site
from demassim.surface.smoothing import convolve, dilate

_STEP_WIDTHS = 3.0  # a blend's step is a median along this many seam widths of border, to each side
_SPREAD_WIDTHS = 1.3  # the border's steps are carried a little further than they are used, so that they end smoothly
_LOCAL_SHARE = 0.35  # of the width, over which a blend eases the old model's local error
_LOCAL_SIGMAS = 2.5  # a larger step is a feature that crosses the border
_CHANCE_CORRELATION = 0.3  # a fit finds this much in errors that have none
# Steeper than a straight ramp at the border and level at its far end: it moves the fewest heights that it can.
_RAMP_POWER = 1.75


class Easing(NamedTuple):
    """The height to add to each cell, and the variance that this adds."""

    height: FloatArray
    variance: FloatArray


@dataclass(frozen=True)
class Seams:
    """Seams are `width` metres wide, for points `spacing` apart. Where the old model ends too, there is none.

    Soundings are carried to a shore that lies within `to_shore` metres of them.
    """

    site: Site
    kind: Seam
    width: float
    spacing: float
    to_shore: float = 0.0

    @property
    def reach(self) -> int:
        """How many cells away the survey can still bear on a cell's easing."""
        if self.kind == "step":
            return 0
        if self.kind == "auto":
            shallows = self.site.cells_in(3 * self.to_shore) + SHALLOWS_MARGIN if self.to_shore else 0
            return max(self.site.cells_in(_SPREAD_WIDTHS * self.width) + 2, shallows)
        return self.site.cells_in((_STEP_WIDTHS + _SPREAD_WIDTHS) * self.width) + 2 * self._sliver_cells + 2

    def easing(
        self, old: FloatArray, raised: FloatArray, best: FloatArray, differences: Differences, surveyed: BoolArray
    ) -> Easing:
        """`raised` is merged minus old. `best` is the old model's likeliest error, and NaN on changed ground."""
        inside, kept = surveyed & np.isfinite(old), ~surveyed & np.isfinite(old)
        easing = Easing(np.zeros(old.shape), np.zeros(old.shape))
        if self.kind != "step" and kept.any() and inside.any():
            if self.kind == "auto":
                self._share_out(easing, old, raised, best, differences, inside, kept)
                if self.to_shore:
                    height, variance = shallows(old, raised, inside, self.site.cell, self.to_shore)
                    easing = Easing(easing.height + height, easing.variance + variance)
            else:
                self._blend(easing, raised, np.sqrt(differences.model), inside, kept)
        return easing

    @property
    def _sliver_cells(self) -> int:
        return self.site.cells_in(self.spacing) + 1

    def _share_out(
        self,
        easing: Easing,
        old: FloatArray,
        raised: FloatArray,
        best: FloatArray,
        differences: Differences,
        inside: BoolArray,
        kept: BoolArray,
    ) -> None:
        """Each side takes the part of the step that is its own error. A step onto changed ground is real, and stays.

        The old model's error is carried outwards as far as it is correlated, and an offset over the whole width.
        """
        rows, columns = np.nonzero(inside & dilate(kept))
        # Ground that kept its old height makes no step.
        stepped = np.isfinite(best[rows, columns]) & (raised[rows, columns] != 0)
        if not stepped.any():
            return
        error, offset = (np.where(stepped, each[rows, columns], 0) for each in (best, differences.offset))
        offset = np.clip(offset, np.minimum(error, 0), np.maximum(error, 0))
        outside = kept & ~level_water(old)
        step, distance = self._carried(rows, columns, error - offset, old.shape, self.width)
        near = outside & (distance < self.width)
        seen = differences.error.typical_variance
        clarity = self._carried(rows, columns, seen / (seen + differences.noise[rows, columns]), old.shape, self.width)[
            0
        ]
        correlation = np.maximum(clarity[near] * differences.error.correlation(distance[near]) - _CHANCE_CORRELATION, 0)
        easing.height[near] = (
            step[near] * correlation / (1 - _CHANCE_CORRELATION) * (1 - (distance[near] / self.width) ** 2)
        )
        offset *= _stands_out(offset, np.sqrt(differences.model[rows, columns]))
        self._ramp(easing, rows, columns, offset, outside, self.width, 0)
        # Under `replace` the survey's own error makes a step too.
        own = np.where(stepped, raised[rows, columns] - error, 0)
        self._ramp(easing, rows, columns, -own, inside & np.isfinite(best), self.width, self.site.cell_size)

    def _blend(self, easing: Easing, raised: FloatArray, sigma: FloatArray, inside: BoolArray, kept: BoolArray) -> None:
        """One side takes it all: the smooth part over the whole width, and the rest over a part of it."""
        rows, columns = np.nonzero(inside & dilate(_without_slivers(kept, self._sliver_cells)))
        steps, sigma, cell = raised[rows, columns], sigma[rows, columns], self.site.cell
        broad = _running_medians(rows, columns, steps, cell, _STEP_WIDTHS * self.width)
        broad *= _stands_out(broad, sigma)
        local = _running_medians(rows, columns, steps, cell, _LOCAL_SHARE * self.width) - broad
        side, sign, start = (inside, -1, self.site.cell_size) if self.kind == "blend-new" else (kept, 1, 0)
        local = np.clip(local, -_LOCAL_SIGMAS * sigma, _LOCAL_SIGMAS * sigma)
        for part, width in ((broad, self.width), (local, _LOCAL_SHARE * self.width)):
            self._ramp(easing, rows, columns, sign * part, side, width, start)

    def _ramp(
        self,
        easing: Easing,
        rows: IntArray,
        columns: IntArray,
        steps: FloatArray,
        side: BoolArray,
        width: float,
        start: float,
    ) -> None:
        if steps.any():
            step, distance = self._carried(rows, columns, steps, side.shape, width)
            near = side & (distance + start < width)
            moved = step[near] * (1 - (distance[near] + start) / width) ** _RAMP_POWER
            easing.height[near] += moved
            easing.variance[near] += np.square(moved)

    def _carried(
        self, rows: IntArray, columns: IntArray, steps: FloatArray, shape: tuple[int, ...], width: float
    ) -> tuple[FloatArray, FloatArray]:
        return _spread(rows, columns, steps, (shape[0], shape[1]), self.site.cell, _SPREAD_WIDTHS * width)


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
