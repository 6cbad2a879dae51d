"""The survey's relief beside the model's: where the two agree, and whether they would agree better elsewhere.

Real change leaves some ground as it was, or comes to nothing at its rim. A survey in the wrong place does neither.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage, special

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.grid import Window
from demassim.core.robust import MAD_TO_SIGMA, nmad
from demassim.points.samples import choose_windows
from demassim.points.site import Site
from demassim.points.store import Points
from demassim.surface.bilinear import sample_bilinear

LEAST_POINTS = 20  # fewer can match any relief by chance
_MOST_POINTS = 10_000
_SQUARES_ACROSS, _POINTS_IN_A_SQUARE = 6, 8
_RIM_SECTORS = 24
_ROUNDING = 0.02  # m: no fit is better than this
_GRADED = 0.07  # m of scatter within a square
_BY_CHANCE = 0.001
_SEARCH_METRES, _SEARCH_CELLS = 200.0, (16, 400)  # a mistaken datum moves a survey by up to some 200 m
_WIDEST_CHIP, _SEARCH_STEPS = 512, 200  # cells that are searched for at once, and steps across each search


@dataclass(frozen=True)
class Relief:
    """Points in the site's frame, with the survey's `new` heights and the model's `old` ones, in numbered squares."""

    x: FloatArray
    y: FloatArray
    new: FloatArray
    old: FloatArray
    square: IntArray

    @classmethod
    def of(cls, points: Points, old: FloatArray, model_cell: float) -> Self:
        """From points that all lie on the model."""
        x, y, new, old = (each[_some_of(points)] for each in (points.x, points.y, points.z, old))
        side = max(math.sqrt(np.ptp(x) * np.ptp(y)) / _SQUARES_ACROSS / 2, 2 * model_cell)
        while True:
            places = (x - x.min()) // side + 1j * ((y - y.min()) // side)
            squares, square = np.unique(places, return_inverse=True)
            if squares.size <= max(x.size / _POINTS_IN_A_SQUARE, 1):
                return cls(x, y, new, old, square)
            side *= 1.25

    @cached_property
    def differences(self) -> FloatArray:
        return self.new - self.old

    def medians(self, values: FloatArray) -> FloatArray:
        """For each point, the median of its square."""
        return np.array(ndimage.median(values, self.square, np.arange(self.square.max() + 1)))[self.square]

    def scatter(self, values: FloatArray) -> FloatArray:
        """For each point, the robust sigma of the values in its square."""
        return MAD_TO_SIGMA * self.medians(np.abs(values - self.medians(values)))

    def bumps(self, values: FloatArray) -> FloatArray:
        """The values above their best plane."""
        plane = np.column_stack([np.ones(self.x.size), self.x - self.x.mean(), self.y - self.y.mean()])
        return values - plane @ np.linalg.lstsq(plane, values)[0]

    @cached_property
    def _matches(self) -> BoolArray:
        """Where the ground has the same shape in both, at whatever level."""
        return self.scatter(self.differences) < self.scatter(self.old) / 2

    @property
    def matching_share(self) -> float:
        return float(self._matches.mean())

    def matching(self, points: Points) -> Points:
        """Of the points that it was made of."""
        return points.take(_some_of(points)).take(self._matches)

    @cached_property
    def matches_broadly(self) -> bool:
        """Unrelated ground differs by the two reliefs in quadrature. This differs by under half of that."""
        new, old = self.bumps(self.new), self.bumps(self.old)
        return nmad(new - old) < math.hypot(nmad(new), nmad(old)) / 2

    def meeting_share(self, tolerance: float) -> float:
        """That of the ground on which the survey lies within some metres of the model."""
        return float(np.mean(self.medians(np.abs(self.differences)) < tolerance))

    @cached_property
    def meets_at_its_rim(self) -> bool:
        """As a survey of just one heap or pit does."""
        places = (self.x - self.x.mean()) + 1j * (self.y - self.y.mean())
        sector = np.floor(np.angle(places) * _RIM_SECTORS / (2 * np.pi)).astype(np.int64) % _RIM_SECTORS
        rim = np.ravel(ndimage.maximum_position(np.abs(places), sector, np.unique(sector)))
        distances = np.abs(self.differences)
        return bool(np.median(distances[rim]) < np.quantile(distances, 0.75) / 4)

    @property
    def only_cuts_or_fills(self) -> bool:
        """Whether the change has one sign, and comes to nothing somewhere, as in a part of a wide pit."""
        low, high = np.quantile(self.differences, [0.005, 0.995])
        return bool(min(abs(low), abs(high)) < (high - low) / 5)

    @property
    def is_partly_graded(self) -> bool:
        """Whether much of the survey is nearly level, where the model is not."""
        return bool(np.mean(self.scatter(self.new) < np.minimum(self.scatter(self.old) / 3, _GRADED)) > 0.2)

    @property
    def looks_like_earthworks(self) -> bool:
        return self.meets_at_its_rim or self.only_cuts_or_fills

    def fits_better_at(self, site: Site, x: FloatArray, y: FloatArray) -> bool:
        """Whether other positions improve the shape's fit in square after square, and not just in a few."""
        here, there = (self.new - _model_at(site, *places) for places in ((self.x, self.y), (x, y)))
        known = np.isfinite(here + there)
        part = self._within(known)
        before, after = (
            np.bincount(part.square, np.abs(each[known] - part.medians(each[known])) + _ROUNDING / 10)
            for each in (here, there)
        )
        gains = np.log(before / after)
        if gains.size < 3:
            return False
        student = gains.mean() / (gains.std(ddof=1) + 1e-12) * math.sqrt(gains.size)
        return bool(special.stdtr(gains.size - 1, -student) < _BY_CHANCE)

    def fits_far_better_at(self, site: Site, x: FloatArray, y: FloatArray) -> bool:
        """Whether other positions halve the misfit, explain the survey's own bumps, and spoil no ground that fits."""
        there = self.new - _model_at(site, x, y)
        known = np.isfinite(there)
        if known.sum() < max(known.size / 2, LEAST_POINTS):
            return False
        part = self._within(known)
        here, moved, own = (
            np.log(part.medians(np.abs(each - np.median(each))) + _ROUNDING)
            for each in (part.differences, there[known], part.bumps(part.new))
        )
        # Some hollow nearby resembles any pit, so where change explains the misfit a place must do far more.
        needed = math.log(3 if self.looks_like_earthworks else 2)
        gain = min(here.mean(), own.mean()) - moved.mean()
        return bool(gain > needed and np.mean(moved > here + math.log(2)) < 0.05)

    def _within(self, chosen: BoolArray) -> "Relief":
        square = np.unique(self.square[chosen], return_inverse=True)[1]
        return Relief(self.x[chosen], self.y[chosen], self.new[chosen], self.old[chosen], square)


def _some_of(points: Points) -> slice:
    return slice(None, None, points.size // _MOST_POINTS + 1)


def _model_at(site: Site, x: FloatArray, y: FloatArray) -> FloatArray:
    return site.model.evaluate(*site.model.grid.to_cells(*site.to_world(x, y)), sample_bilinear, 1)


def search_shift(points: Points, relief: Relief, site: Site) -> FloatArray | None:
    """The survey's position minus the model's, to a few cells, if it fits far better somewhere near.

    The whole is searched for, and some parts, since change or a warp may hide the match of the whole.
    """
    if relief.x.size < LEAST_POINTS:
        return None
    whole = site.window_around(points.x, points.y)
    side = min(max(whole.shape) // 2 + 1, _WIDEST_CHIP // 2)
    for chip in [whole] * (max(whole.shape) <= _WIDEST_CHIP) + choose_windows(points, site, side, 3):
        shift = _best_shift(points.take(site.within(chip, points.x, points.y)), site)
        # A survey that matches where it lies, and also half its own width away, lies on ground that repeats itself.
        if shift is None or (
            relief.matches_broadly and (np.abs(shift) > [np.ptp(relief.x) / 2, np.ptp(relief.y) / 2]).any()
        ):
            continue
        if relief.fits_far_better_at(site, relief.x - shift[0], relief.y - shift[1]):
            return shift
    return None


def _best_shift(points: Points, site: Site) -> FloatArray | None:
    """By masked cross-correlation, on a lattice of some cells a step."""
    from skimage.registration import phase_cross_correlation  # a survey that fits never needs it

    if points.size < LEAST_POINTS:
        return None
    chip = site.window_around(points.x, points.y)
    around = chip.grown(int(np.clip(site.cells_in(_SEARCH_METRES), *_SEARCH_CELLS))).intersection(site.window)
    step = max(around.shape) // _SEARCH_STEPS + 1
    model = site.heights(around)[step // 2 :: step, step // 2 :: step]
    column, row = (np.floor(axis / step).astype(np.int64) for axis in site.cells_within(chip, points.x, points.y))
    shape = row.max() + 1, column.max() + 1
    counts, sums = (np.bincount(row * shape[1] + column, each, math.prod(shape)) for each in (None, points.z))
    survey, seen, known = (sums / np.maximum(counts, 1)).reshape(shape), counts.reshape(shape) > 0, np.isfinite(model)
    if not known.any():
        return None
    model, survey = np.where(known, model - model[known].mean(), 0), survey - points.z.mean()
    move = phase_cross_correlation(model, survey, reference_mask=known, moving_mask=seen, overlap_ratio=0.5)[0]
    # That move takes the middle of one image to the middle of the other.
    corner = (move + np.subtract(model.shape, shape) / 2) * step + _corner(around) + step // 2 + 0.5 - step / 2
    return (_corner(chip) - corner)[::-1] * site.cell


def _corner(window: Window) -> IntArray:
    return np.array([window.row, window.column])
