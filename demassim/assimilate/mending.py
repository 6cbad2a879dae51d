"""Mending a whole model from better, sparse points: its shift, offset, bias by height and slope, and broad error.

The terms and the broad error are fitted together, by kriging with a drift. So their doubt grows away from the points.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np
from scipy import linalg, ndimage
from scipy.optimize import nnls
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from demassim.assimilate.alignment import Alignment
from demassim.assimilate.model_error import LEAST_SIGMA
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.core.robust import biweight, nmad
from demassim.geostat.error_mixture import ErrorMixture
from demassim.gridding.water import WATER_HALO, level_water, open_water
from demassim.points.site import SPLINE_REACH, Site
from demassim.points.store import Points, members_of
from demassim.points.tracks import averaged
from demassim.surface.interpolation import Surface
from demassim.surface.smoothing import gaussian_taps, smooth

LEAST_POINTS = 30
_PRIORS = np.array(
    [100.0, 0.01, 10.0]
)  # sigmas: of the offset in m, and of the bias for 1 m of height and a slope of 1
_SEEN = 0.005, 0.995  # the quantiles of height and slope beyond which their bias grows no more
_MOST_MEANS, _NODES = 1000, 128  # they bound the fit's time, whatever the model's size
_BROAD_CELLS = 10  # an error that reaches less far is left to the update, near the points
_RUN = 15  # points whose median shows change that is lost in the scatter of each
_CHANGE_SIGMAS = 3.5
_LAKE_CELLS = 9  # across: in a model of whole metres, smaller level areas are its steps
_SMOOTHED = 1 / 3  # of what is seen of white noise, since a spline keeps three quarters of it between cells
_BLOCK = 256


class MendingReport(TypedDict):
    """The model's errors, in metres: it lay so far east, north and above the survey. None if no shift was found.

    The offset is that at the mean height and slope of the points. A slope of 1 is 45°.
    """

    points: int
    left_out: int
    shift_east_m: float | None
    shift_north_m: float | None
    shift_sigma_m: float | None
    offset_m: float
    offset_sigma_m: float
    per_km_of_height_m: float
    per_km_of_height_sigma_m: float
    per_slope_m: float
    per_slope_sigma_m: float
    heights_m: list[float]
    slopes_deg: list[float]
    broad_sigma_m: float
    rmse_before_m: float
    rmse_after_m: float


class Ground(NamedTuple):
    """The shifted model's `height`; and its `level` and `slope` once smoothed, which do not share its noise."""

    height: FloatArray
    level: FloatArray
    slope: FloatArray
    water: BoolArray


@dataclass(frozen=True)
class Shifted:
    """A `site`'s model, moved by `shift` metres of its frame. One that `is_rounded` has level steps on land too."""

    site: Site
    shift: FloatArray
    is_rounded: bool

    def around(self, window: Window) -> tuple[Window, Ground]:
        """The model where it lay, on a window that holds all that moves into this one."""
        site = self.site
        fineness = max(site.model_cell / site.cell_size, 1)
        taps, lake = gaussian_taps(fineness), int(_LAKE_CELLS * fineness) | 1
        wide = window.grown(site.cells_in(math.hypot(*self.shift)) + SPLINE_REACH + taps.size + 2 * lake + WATER_HALO)
        heights = site.heights(wide)
        level, water = smooth(heights, taps), level_water(heights)
        if self.is_rounded:
            lakes = ndimage.maximum_filter(ndimage.minimum_filter(open_water(heights), lake), 2 * lake + 1)
            water &= lakes | (heights == 0)
        slope = np.hypot(*(_rise(level, axis) / site.cell[1 - axis] for axis in (0, 1)))
        return wide, Ground(heights, level, slope, water)

    def at(self, x: FloatArray, y: FloatArray) -> Ground:
        """Its height is NaN where nothing moves to a place."""
        site, found = self.site, np.full((4, x.size), np.nan)
        block = np.unique(x // (_BLOCK * site.cell[0]) + 1j * (y // (_BLOCK * site.cell[1])), return_inverse=True)[1]
        for own in members_of(block, 0):
            wide, ground = self.around(site.window_around(x[own], y[own]))
            here, source = (x[own], y[own]), (x[own] - self.shift[0], y[own] - self.shift[1])
            found[0, own] = Surface(ground.height, "spline").at(*site.cells_within(wide, *source))
            for row, values in ((1, ground.level), (2, ground.slope)):
                moved, kept = (site.sample(values, wide, *place) for place in (source, here))
                found[row, own] = np.where(np.isnan(moved), kept, moved)
            found[3, own] = site.sample(1.0 * ground.water, wide, *here)
        return Ground(found[0], found[1], found[2], found[3] > 0.5)


def _rise(heights: FloatArray, axis: int) -> FloatArray:
    """From cell to cell: the mean of the steps on both sides, or the one that is known."""
    before, after = np.diff(heights, axis=axis, prepend=np.nan), np.diff(heights, axis=axis, append=np.nan)
    return np.nan_to_num((np.fmin(before, after) + np.fmax(before, after)) / 2)


class _Nodes(NamedTuple):
    """`values` on a square lattice: the broad error, its variance, and how much of each term it has taken up."""

    corner: FloatArray
    step: float
    values: FloatArray

    def at(self, x: FloatArray, y: FloatArray) -> FloatArray:
        places = (np.array([x, y]) - self.corner[:, None]) / self.step
        return np.array([ndimage.map_coordinates(each, places, order=1, mode="nearest") for each in self.values])


@dataclass(frozen=True)
class Mending:
    """The `terms` to add, with their `covariance`, are for 1, and height and slope about their `middle`.

    Those were `seen` from a least to a greatest. `scatter` takes 1 and the slope's square to the variance that is left.
    Points do not see all of the cells' own noise: so much of its variance is smoothed away `between_cells`.
    """

    model: Shifted
    shift_variance: float
    terms: FloatArray
    covariance: FloatArray
    middle: FloatArray
    seen: FloatArray
    broad: _Nodes
    scatter: FloatArray
    between_cells: float

    def read(self, window: Window) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The mended heights, the variance of their fine error, and that of the mending."""
        x, y = self.model.site.centres(window)
        old, ground = self.model.site.heights(window).ravel(), self.model.at(x, y)
        raised, doubt = self.at(x, y, ground)
        unmoved = np.isnan(ground.height)
        height = np.where(unmoved, old, ground.height) + raised + 0 * old
        # On the rim nothing moves in, and smoothing has halved the slope.
        fine = self.scatter[0] + np.square(ground.slope) * (
            self.scatter[1] + 4 * unmoved * (self.model.shift @ self.model.shift)
        )
        # Water keeps its level, which may well share the land's error.
        doubt += self.between_cells + np.where(ground.water, np.square(raised), 0)
        height, doubt = np.where(ground.water, old, height), np.where(np.isnan(old), 0, doubt)
        return height.reshape(window.shape), fine.reshape(window.shape), doubt.reshape(window.shape)

    def at(self, x: FloatArray, y: FloatArray, ground: Ground) -> tuple[FloatArray, FloatArray]:
        """What is added to the shifted model, and its variance."""
        whole = np.c_[np.ones(x.size), ground.level, ground.slope] - self.middle
        held, nodes = np.clip(whole, *self.seen), self.broad.at(x, y)
        free = whole - nodes[2:].T
        # Beyond what was seen, the bias may as well go on growing.
        doubt = nodes[1] + np.sum(free @ self.covariance * free, axis=1) + np.square((whole - held) @ self.terms)
        return held @ self.terms + nodes[0], doubt + self.shift_variance * np.square(ground.slope)


def fit_mending(
    site: Site, points: Points, alignment: Alignment, is_rounded: bool
) -> tuple[Mending, MendingReport] | None:
    """None if too few of the points lie on the model's land."""
    model = Shifted(site, np.zeros(2) if alignment.shift is None else alignment.shift, is_rounded)
    ground = model.at(points.x, points.y)
    used = np.flatnonzero(np.isfinite(ground.height + ground.level + ground.slope) & ~ground.water)
    if used.size < LEAST_POINTS:
        return None
    places, rise = np.c_[points.x, points.y], points.z - ground.height
    design, offered = np.c_[np.ones(points.size), ground.level, ground.slope], used.size
    used = used[_unchanged(places[used], design[used], rise[used])]
    places, rise, ground = places[used], rise[used], Ground._make(each[used] for each in ground)
    middle = design[used].mean(axis=0) * [0, 1, 1]
    seen = np.quantile(design[used] - middle, _SEEN, axis=0)
    design = np.clip(design[used] - middle, *seen)

    left = rise - design @ _solved(design, rise, np.ones(rise.size) / (nmad(rise) + LEAST_SIGMA) ** 2)
    error = ErrorMixture.of_points(places, left, site.model_cell)
    terms, covariance, nodes, broad = _kriged(places, design, rise, error, site.model_cell)
    shift_variance = 0.0 if alignment.covariance is None else float(np.trace(alignment.covariance)) / 2
    after = rise - design @ terms - nodes.at(*places.T)[0]
    scatter = _scatter(ground.slope, after)
    mending = Mending(
        model, shift_variance, terms, covariance, middle, seen, nodes, scatter, _SMOOTHED * error.variances[:2].sum()
    )

    east, north = (None, None) if alignment.shift is None else (-site.to_ground @ alignment.shift).tolist()
    before = points.z[used] - Shifted(site, np.zeros(2), is_rounded).at(*places.T).height
    sigmas = np.sqrt(np.diag(covariance))
    return mending, MendingReport(
        points=used.size,
        left_out=offered - used.size,
        shift_east_m=east,
        shift_north_m=north,
        shift_sigma_m=None if east is None else math.sqrt(shift_variance),
        offset_m=-terms[0],
        offset_sigma_m=sigmas[0],
        per_km_of_height_m=-1000 * terms[1],
        per_km_of_height_sigma_m=1000 * sigmas[1],
        per_slope_m=-terms[2],
        per_slope_sigma_m=sigmas[2],
        heights_m=(seen[:, 1] + middle[1]).tolist(),
        slopes_deg=np.degrees(np.arctan(seen[:, 2] + middle[2])).tolist(),
        broad_sigma_m=math.sqrt(broad),
        rmse_before_m=math.sqrt(np.nanmean(np.square(before))),
        rmse_after_m=math.sqrt(np.mean(np.square(after))),
    )


def _solved(design: FloatArray, rise: FloatArray, weights: FloatArray) -> FloatArray:
    return np.asarray(np.linalg.solve(design.T * weights @ design + np.diag(_PRIORS**-2), design.T * weights @ rise))


def _scatter(slope: FloatArray, left: FloatArray) -> FloatArray:
    """A coarse model errs more on slopes. Sizes are weighted by their own, since large squares scatter most."""
    terms, found = np.c_[np.ones(slope.size), np.square(slope)], np.array([1.0, 0.0])
    for _ in range(3):
        weights = 1 / (terms @ found + np.mean(np.square(left)) / 10 + LEAST_SIGMA**2)
        found = nnls(terms * weights[:, None], np.square(left) * weights)[0] + [LEAST_SIGMA**2, 0]
    return found


def _unchanged(places: FloatArray, design: FloatArray, rise: FloatArray) -> BoolArray:
    """The points that are neither blunders nor on changed ground. They are taken to be the greater part."""
    slope = design[:, 2]
    design, near = design - design.mean(axis=0) * [0, 1, 1], KDTree(places).query(places, _RUN)[1]
    left = rise - np.median(rise)
    sigma, kept = np.full(rise.size, nmad(left) + LEAST_SIGMA), np.ones(rise.size, bool)
    for _ in range(8):
        weights = biweight(left / (4.7 * sigma)) * kept
        left = rise - design @ _solved(design, rise, weights / np.square(sigma))
        scatter = _scatter(slope[weights > 0], left[weights > 0])
        sigma = np.sqrt(scatter[0] + scatter[1] * np.square(slope))
        runs = np.median((left / sigma)[near], axis=1)
        # Change fades out at its rim, so its neighbours go with it.
        changed = (np.abs(runs) > _CHANGE_SIGMAS * nmad(runs[kept]) + 1e-6)[near].any(axis=1)
        kept = ~changed if changed.mean() < 0.5 else np.ones(rise.size, bool)
    return kept & (np.abs(left) < 4.7 * sigma)


def _kriged(
    places: FloatArray, design: FloatArray, rise: FloatArray, error: ErrorMixture, cell: float
) -> tuple[FloatArray, FloatArray, _Nodes, float]:
    """The terms and their covariance; and the broad error, with its variance far from the points."""
    side, span = cell, float(np.ptp(places, axis=0).max()) + cell
    while len(means := averaged(places, np.c_[places, rise, design], side)) > _MOST_MEANS:
        side *= 1.25
    step = max(3 * span / _NODES, cell)
    is_broad = error.areas > max(_BROAD_CELLS * cell, 2 * side, 3 * step) ** 2
    # An error as wide as the survey passes for its offset. It is taken to be like the broad ones that do show.
    unseen = error.variances[is_broad].sum() / 2 + error.variance / 100
    broad = ErrorMixture(np.r_[error.variances[is_broad], unseen], np.r_[error.areas[is_broad], span**2])
    fine = ErrorMixture(error.variances[~is_broad], error.areas[~is_broad])
    apart, values, rows = cdist(means[:, :2], means[:, :2]), means[:, 2], means[:, 3:]
    between = (
        broad.covariance(apart) + fine.covariance(apart) + (error.variance / 100 + LEAST_SIGMA**2) * np.eye(len(rows))
    )
    inverse = linalg.inv(between)
    covariance = np.linalg.inv(rows.T @ inverse @ rows + np.diag(_PRIORS**-2))
    terms = covariance @ rows.T @ inverse @ values

    corner, found = (places.min(axis=0) + places.max(axis=0) - step * _NODES) / 2, np.empty((5, _NODES + 1, _NODES + 1))
    steps = step * np.arange(_NODES + 1)
    for column, east in enumerate(steps):
        shared = broad.covariance(cdist(corner + np.c_[east + 0 * steps, steps], means[:, :2]))
        weights = shared @ inverse
        variance = np.maximum(broad.variance - np.sum(weights * shared, axis=1), 0)
        found[:, column] = weights @ (values - rows @ terms), variance, *(weights @ rows).T
    return terms, covariance, _Nodes(corner, step, found), broad.variance
