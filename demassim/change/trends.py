"""What a series shows that no pair of epochs can: which ground is quiet, and how the epochs err about their trend."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from demassim.assimilate.direct_rows import OUTLIER_SIGMAS
from demassim.assimilate.model_error import LEAST_SIGMA
from demassim.assimilate.relief import LEAST_POINTS
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.robust import biweight, robust_rms

_QUIETEST, RESTLESS = 0.05, 2.0  # ground is restless at so many times the scatter of that share of it
_FREEDOM = 60  # degrees of it, with which a small square's scatter is measured
_ROUGHLY_FITTED = 5000  # cells


class Places(NamedTuple):
    """Cells in random order, about `spacing` metres apart. Arrays of their heights have a row for each epoch."""

    x: FloatArray
    y: FloatArray
    spacing: float

    def restlessness(self, heights: FloatArray, times: FloatArray) -> FloatArray:
        """The ground's scatter about its line through time, over that of the quietest. Ground that rose and fell
        again has no trend, but shows here.
        """
        counts = np.isfinite(heights).sum(axis=0)
        side = self.spacing * math.sqrt(max(9, _FREEDOM / (len(heights) - 2)))
        patch = np.unique(self.x // side + self.y // side * 2**26, return_inverse=True)[1]
        numbers = np.arange(patch.max() + 1)
        # Flattened water is quieter than any ground.
        is_level = np.any([ndimage.variance(z, patch, numbers) < 1e-12 for z in heights], axis=0)[patch]
        telling, found = (counts >= max(3, counts.max() / 2)) & ~is_level, np.ones(counts.size)
        untold = np.where(is_level | (telling.mean() > 0.5), np.inf, 1)
        for _ in range(3 * telling.any()):
            left = heights - self.bends(heights, found <= RESTLESS)
            left -= slopes(left, times) * times[:, None]
            scatter = (np.nanvar(left, axis=0) * counts)[telling] / (counts[telling] - 2)
            own = np.sqrt(ndimage.median(scatter, patch[telling], numbers).clip(0))[patch] + LEAST_SIGMA
            found = np.where(np.isin(patch, patch[telling]), own / np.quantile(own[telling], _QUIETEST), untold)
        return found

    def bends(self, heights: FloatArray, ground: BoolArray) -> FloatArray:
        """A first, rough warp of each epoch: its robust quadric above the others."""
        u, v = ((axis - axis.mean()) / (np.ptp(self.x) + np.ptp(self.y) + 1) for axis in (self.x, self.y))
        design, some = np.c_[np.ones(u.size), u, v, u * u, u * v, v * v], np.flatnonzero(ground)[:_ROUGHLY_FITTED]
        terms = np.zeros((len(heights), design.shape[1]))
        for _ in range(3):
            left = heights[:, some] - terms @ design[some].T
            for own, above in zip(terms, left - np.nanmedian(left, axis=0), strict=True):
                if (known := np.isfinite(above)).sum() >= LEAST_POINTS:
                    own += _robust_terms(design[some[known]], above[known])
        return terms @ design.T

    def chance_tilt(self, bends: FloatArray, times: FloatArray, ground: BoolArray) -> FloatArray | float:
        """The trend of the epochs' planes, if they jump about enough to have made it. One fit could not know that."""
        if times.size < 3:
            return 0.0
        design = np.c_[np.ones(self.x.size), self.x - self.x.mean(), self.y - self.y.mean()]
        planes = (design @ np.linalg.lstsq(design[ground], bends[:, ground].T)[0]).T
        trend = slopes(planes, times)
        jumps = np.var(planes - trend * times[:, None], axis=0)[ground].mean() / (times.size - 2) / np.var(times)
        return trend if np.mean(trend[ground] ** 2) < special.fdtri(3, 3 * (times.size - 2), 0.99) * jumps else 0.0


def _robust_terms(design: FloatArray, values: FloatArray) -> FloatArray:
    terms = np.median(values) * np.eye(design.shape[1])[0]
    for _ in range(3):
        left = values - design @ terms
        weights = np.sqrt(biweight(left / (OUTLIER_SIGMAS * robust_rms(left) + 1e-9)))
        terms = np.linalg.lstsq(design * weights[:, None], values * weights)[0]
    return terms


def broad_error(heights: FloatArray, times: FloatArray, patch: IntArray) -> float:
    """The sigma of a patch's rise over the whole series, from how each epoch's means scatter about straight lines.

    Three epochs cannot show which of them errs, and the error of the first or the last would pass for a trend.
    """
    if times.size < 4 or not (full := np.isfinite(heights).all(axis=0)).any():
        return math.inf
    elapsed, patch = times - times.mean(), patch[full]
    left = heights[:, full] - heights[:, full].mean(axis=0) - slopes(heights[:, full], times) * elapsed[:, None]
    shares = elapsed / (elapsed @ elapsed)
    variances = np.square([robust_rms(ndimage.mean(each, patch, np.unique(patch))) for each in left])
    return float(np.ptp(times) * np.sqrt(shares**2 @ (variances / (1 - 1 / times.size - shares * elapsed))))


def slopes(heights: FloatArray, times: FloatArray) -> FloatArray:
    """Of each column's straight line through time."""
    seen = np.where(np.isfinite(heights), times[:, None], np.nan)
    elapsed = seen - np.nanmean(seen, axis=0)
    return np.nansum(elapsed * heights, axis=0) / np.maximum(np.nansum(elapsed**2, axis=0), 1e-12)
