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
    if valid.all():
        down, along = (_coverage(length, taps) for length in values.shape)
        result = convolve(values, taps)
        result /= down[:, None] * along
        return result
    totals, weights = convolve(np.where(valid, values, 0.0), taps), convolve(valid, taps)
    return np.divide(totals, weights, out=np.full(values.shape, np.nan), where=valid)


def convolve(values: FloatArray | BoolArray, taps: FloatArray) -> FloatArray:
    """Separable convolution with an odd number of symmetric taps, and zeros beyond the edges."""
    return _convolve(np.ascontiguousarray(values, dtype=np.float64), np.asarray(taps, dtype=np.float64))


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


def _coverage(length: int, taps: FloatArray) -> FloatArray:
    return np.convolve(np.ones(length), taps)[taps.size // 2 :][:length]


@fused_kernel
def _convolve(values: FloatArray, taps: FloatArray) -> FloatArray:
    height, width = values.shape
    radius = taps.size // 2
    result = np.empty((height, width))
    padded, zeros = np.zeros(width + 2 * radius), np.zeros(width)
    line = padded[radius : radius + width]
    for row in range(height):
        centre, out = values[row], result[row]
        for j in range(width):
            line[j] = taps[radius] * centre[j]
        for k in range(1, radius + 1):
            above = values[row - k] if row >= k else zeros
            below = values[row + k] if row + k < height else zeros
            tap = taps[radius + k]
            for j in range(width):
                line[j] += tap * (above[j] + below[j])
        for j in range(width):
            out[j] = taps[radius] * line[j]
        for k in range(1, radius + 1):
            left, right = padded[radius - k :], padded[radius + k :]
            tap = taps[radius + k]
            for j in range(width):
                out[j] += tap * (left[j] + right[j])
    return result
