"""Smoothing and morphology on grids with voids. A cell's result never depends on how the grid was tiled.

These run on every tile, and SciPy's take five times as long to convolve, and ten times as long to dilate.
"""

import math

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.compiled import fused_kernel


def gaussian_taps(sigma: float) -> FloatArray:
    """A Gaussian of `sigma` cells, cut off at three sigmas."""
    radius = math.ceil(3 * sigma)
    return np.exp(-0.5 * np.square(np.arange(-radius, radius + 1) / sigma))


def smooth(values: FloatArray, taps: FloatArray) -> FloatArray:
    """The mean of the valid cells around each valid cell, weighted by `taps` along both axes."""
    valid = np.isfinite(values)
    if valid.size and valid.all():
        totals = convolve(values, taps)
        totals *= 1 / _convolve_line(valid[:, 0], taps)[:, None]
        totals *= 1 / _convolve_line(valid[0], taps)
        return totals
    totals = convolve(np.where(valid, values, 0.0), taps)
    with np.errstate(invalid="ignore", divide="ignore"):
        totals /= convolve(valid, taps)
    totals[~valid] = np.nan
    return totals


def convolve(values: FloatArray | BoolArray, taps: FloatArray) -> FloatArray:
    """Separable convolution with an odd number of symmetric taps, and zeros beyond the edges."""
    if values.dtype == bool and values.size:
        rows, columns = np.asarray(values.any(axis=1)), np.asarray(values.any(axis=0))
        if np.count_nonzero(values) == np.count_nonzero(rows) * np.count_nonzero(columns):
            # A mask without holes is the product of a column and a row, and so is its convolution.
            return np.outer(_convolve_line(rows, taps), _convolve_line(columns, taps))
    return _convolve(np.ascontiguousarray(values, dtype=np.float64), np.array(taps[taps.size // 2 :], np.float64))


def dilate(mask: BoolArray) -> BoolArray:
    """True where any of the 3 by 3 cells around is."""
    tall = mask.copy()
    tall[1:] |= mask[:-1]
    tall[:-1] |= mask[1:]
    wide = tall.copy()
    wide[:, 1:] |= tall[:, :-1]
    wide[:, :-1] |= tall[:, 1:]
    return wide


def erode(mask: BoolArray) -> BoolArray:
    """True where all of the 3 by 3 cells around are, not counting those beyond the edges."""
    return ~dilate(~mask)


def _convolve_line(mask: BoolArray, taps: FloatArray) -> FloatArray:
    return np.convolve(mask.astype(np.float64), taps)[taps.size // 2 :][: mask.size]


@fused_kernel
def _convolve(values: FloatArray, taps: FloatArray) -> FloatArray:
    """`taps` run from the centre outwards. Most passes add three pairs of cells, to store each sum less often."""
    height, width = values.shape
    radius = taps.size - 1
    singles = radius % 3
    result = np.empty((height, width))
    padded, zeros = np.zeros(width + 2 * radius), np.zeros(width)
    line = padded[radius : radius + width]
    for row in range(height):
        centre, out = values[row], result[row]
        for j in range(width):
            line[j] = taps[0] * centre[j]
        for k in range(1, singles + 1):
            above = values[row - k] if row >= k else zeros
            below = values[row + k] if row + k < height else zeros
            tap = taps[k]
            for j in range(width):
                line[j] += tap * (above[j] + below[j])
        for k in range(singles + 1, radius, 3):
            above = values[row - k] if row >= k else zeros
            above2 = values[row - k - 1] if row >= k + 1 else zeros
            above3 = values[row - k - 2] if row >= k + 2 else zeros
            below = values[row + k] if row + k < height else zeros
            below2 = values[row + k + 1] if row + k + 1 < height else zeros
            below3 = values[row + k + 2] if row + k + 2 < height else zeros
            tap, tap2, tap3 = taps[k], taps[k + 1], taps[k + 2]
            for j in range(width):
                total = line[j] + tap * (above[j] + below[j])
                line[j] = total + tap2 * (above2[j] + below2[j]) + tap3 * (above3[j] + below3[j])
        for j in range(width):
            out[j] = taps[0] * line[j]
        for k in range(1, singles + 1):
            left, right, tap = padded[radius - k :], padded[radius + k :], taps[k]
            for j in range(width):
                out[j] += tap * (left[j] + right[j])
        for k in range(singles + 1, radius, 3):
            left, right = padded[radius - k - 2 :], padded[radius + k :]
            tap, tap2, tap3 = taps[k], taps[k + 1], taps[k + 2]
            for j in range(width):
                total = out[j] + tap * (left[j + 2] + right[j])
                out[j] = total + tap2 * (left[j + 1] + right[j + 1]) + tap3 * (left[j] + right[j + 2])
    return result
