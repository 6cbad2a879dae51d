"""Convolution and smoothing, against SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

from demassim.surface.smoothing import convolve, smooth


def plainly(values, taps):
    down = ndimage.convolve1d(values.astype(float), taps, axis=0, mode="constant")
    return ndimage.convolve1d(down, taps, axis=1, mode="constant")


def some_taps(random, radius):
    half = random.uniform(0.1, 1, radius + 1)
    return np.r_[half[:0:-1], half]


@pytest.mark.parametrize("radius", [0, 1, 2, 3, 4, 5, 6, 7, 36])
@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (41, 2), (47, 53)])
def test_a_convolution_is_scipys_and_spreads_a_void_no_further(shape, radius):
    random = np.random.default_rng(radius)
    values, taps = random.normal(size=shape), some_taps(random, radius)
    np.testing.assert_allclose(convolve(values, taps), plainly(values, taps), atol=1e-12)
    values[shape[0] // 2, 0] = np.nan
    np.testing.assert_allclose(convolve(values, taps), plainly(values, taps), atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_masks_with_and_without_holes_are_convolved_and_smoothed_alike(seed):
    random = np.random.default_rng(seed)
    values, taps = random.normal(size=(30, 44)), some_taps(random, 2 + 7 * seed)
    bands = np.outer(random.random(30) < 0.6, random.random(44) < 0.6)
    for mask in (bands, values > -9, values > 9, values > 0):
        weights = plainly(mask, taps)
        np.testing.assert_allclose(convolve(mask, taps), weights, rtol=1e-12)
        expected = plainly(values * mask, taps) / np.where(mask, weights, np.nan)
        np.testing.assert_allclose(smooth(np.where(mask, values, np.nan), taps), expected, atol=1e-12)
