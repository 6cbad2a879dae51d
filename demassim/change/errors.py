"""How much each epoch errs, as the stable ground shows it: by cell, by slope, and over ever larger areas."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from demassim.assimilate.model_error import LEAST_SIGMA, fit_mixture, scatter_by_scale, usual_error
from demassim.assimilate.scales import aligned
from demassim.change.adjustment import Series, of_others
from demassim.change.epochs import Epoch, bare_points, mean_of, read_epochs
from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.core.robust import robust_rms
from demassim.core.run import Run
from demassim.geostat.error_mixture import ErrorMixture
from demassim.points.samples import choose_windows
from demassim.points.site import Site
from demassim.update.old_error import StableCells, broad_mixture
from demassim.update.stable_mask import StableMask

_WINDOWS, _WINDOW_CELLS = 8, 256
_BLOCKS = [1, 2, 4, 8, 16, 32]
_LEAST_CELLS = 30
_SLOPE_CLASSES = 6
_NO_NOISE = ErrorMixture(np.zeros(1), np.ones(1))


class Errors(NamedTuple):
    """For each epoch: the variance that it has beyond any that is stated, and the `mixture` of all of its errors.

    That `excess` is times `by_slope` @ (1, slope²). Unless they were `shown` by stable ground, both are guesses.
    """

    excess: FloatArray
    mixtures: list[ErrorMixture]
    by_slope: FloatArray
    shown: bool

    def variances(self, heights: FloatArray, stated: FloatArray, site: Site) -> FloatArray:
        factor = self.by_slope[0] + self.by_slope[1] * _squared_slopes(heights, site) if self.by_slope[1] else 1.0
        return stated + (self.excess[:, None, None] * factor + LEAST_SIGMA**2).astype(stated.dtype)

    def left_in_a_mean(self, epoch: int, area: float) -> float:
        """The share of an epoch's variance that does not average out over an area."""
        return self.mixtures[epoch].of_mean(area) / self.mixtures[epoch].variance


def measure_errors(series: Series, site: Site, window: Window, mask: StableMask | None, run: Run) -> Errors:
    count, usual = len(series.epochs), usual_error(site.model_cell)
    is_free = np.array([not epoch.binds for epoch in series.epochs])
    unstated = np.array([epoch.sigma is None for epoch in series.epochs])
    guess = Errors(usual.variance * unstated, [usual] * count, np.array([1.0, 0.0]), False)
    if series.calm.sum() < _LEAST_CELLS:
        return guess
    points = bare_points(series.x, series.y, series.x).take(series.calm)
    windows = (
        choose_windows(points, site, _WINDOW_CELLS, _WINDOWS) if max(window.shape) > 2 * _WINDOW_CELLS else [window]
    )
    shared = series.epochs, site, StableCells(mask, KDTree(np.c_[series.x, series.y][:20_000]), series.calm)
    found = list(run.map("compare", _measure, shared, [aligned(each, _BLOCKS[-1]) for each in windows]))

    mixtures, stated = [], np.zeros(count)
    for number in range(count):
        samples = [each[0][number] for each in found]
        if sum(each[0].size for each in samples) < _LEAST_CELLS:
            mixtures.append(usual)
            continue
        broad = broad_mixture(series.broad[number], series.reach[number])
        mixtures.append(fit_mixture(samples, _BLOCKS, site.cell_size, _NO_NOISE, broad))
        stated[number] = np.median(np.concatenate([each[1][number] for each in found]))
    # What is seen of an epoch holds some of the errors of the others too.
    seen, excess = np.array([mixture.variance for mixture in mixtures]), np.zeros(count)
    for _ in range(30):
        own = stated + excess
        lacking = seen - own - (own.sum() - own) / (count - 1) ** 2
        excess = np.maximum(excess + lacking / 2, 0.05 * seen * unstated) * is_free
    scaled = [each[2][number] / [[1], [math.sqrt(seen[number])]] for each in found for number in range(count)]
    return Errors(excess, mixtures, _by_slope(*np.concatenate(scaled, axis=1)), True)


def _measure(
    shared: tuple[list[Epoch], Site, StableCells], window: Window
) -> tuple[list[list[FloatArray]], list[FloatArray], list[FloatArray]]:
    """For each epoch on a window's stable ground: its local means above the others; its stated variances; and rows of
    squared slope and height above the others.
    """
    epochs, site, ground = shared
    heights, stated, _ = read_epochs(epochs, site, window)
    stable = ground.on(site, window)
    slopes, means, variances, rows = _squared_slopes(heights, site), [], [], []
    for above, variance in zip(heights - of_others(heights), stated, strict=True):
        own = stable & np.isfinite(above)
        some = np.flatnonzero(own)[:: own.sum() // 4000 + 1]
        means.append(scatter_by_scale(np.nan_to_num(above), 1.0 * own, _BLOCKS))
        variances.append(variance.take(some))
        rows.append(np.array([slopes.take(some), above.take(some)]))
    return means, variances, rows


def _by_slope(squared_slopes: FloatArray, residuals: FloatArray) -> FloatArray:
    """A grid that is a little out of place, or too smooth, errs more on steep ground."""
    if residuals.size < _SLOPE_CLASSES * _LEAST_CELLS or not residuals.any():
        return np.array([1.0, 0.0])
    classes = np.array_split(np.argsort(squared_slopes), _SLOPE_CLASSES)
    slopes, variances = np.array(
        [(np.median(squared_slopes[own]), robust_rms(residuals[own]) ** 2) for own in classes]
    ).T
    terms = nnls(np.c_[np.ones(slopes.size), slopes] / (variances[:, None] + 0.01), np.ones(slopes.size))[0]
    return terms / max(float(terms[0] + terms[1] * slopes.mean()), 1e-9)


def _squared_slopes(heights: FloatArray, site: Site) -> FloatArray:
    """Of the mean of the epochs. Beside a void, it is taken to be steep."""
    mean = np.pad(mean_of(heights), 1, "edge")
    east, south = (mean[1:-1, 2:] - mean[1:-1, :-2]) / site.cell[0], (mean[2:, 1:-1] - mean[:-2, 1:-1]) / site.cell[1]
    squares = np.minimum((east**2 + south**2) / 4, 1)
    return np.where(np.isnan(squares), np.fmax.reduce(squares, None, initial=0) / 2, squares)
