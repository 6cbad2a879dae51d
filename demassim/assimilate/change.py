"""Where the ground has really changed."""

import math

import numpy as np
from scipy import ndimage

from demassim.assimilate.differences import Differences, window_area
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.grid import Window
from demassim.surface.smoothing import convolve, gaussian_taps

# A model has millions of cells, so the usual 1.96 sigma would find change everywhere. And sigma is an estimate.
_CORE_SIGMAS = 5.0
_LONE_CELL_SIGMAS = 6.0  # single cells have heavier tails than means do
_SKIRT_SIGMAS = 1.5
_SKIRT_CELLS = 8
_NARROW, _MIDDLE, _BROAD = 0.8, 4.0, 12.0  # the sigmas in cells of the windows in which change is sought
_LEAST_SURVIVING = 0.1  # of the model's variance: some of its error is too broad for the survey to show
LEAST_CHANGE_SIGMA = 0.005  # m: rounding and resampling alone make grids differ by this much
CHANGE_REACH = gaussian_taps(_BROAD).size // 2 + _SKIRT_CELLS


def significant_change(differences: Differences, cell_size: float) -> IntArray:
    """-1, 0 or +1 for each cell.

    A change needs a core that stands clearly out of the errors: in one cell, a few, or a broad average. From there
    it takes in its skirt, so that a heap keeps its foot and a bowl its flanks.
    """
    variance = differences.variance + LEAST_CHANGE_SIGMA**2
    scaled = (differences.value - differences.offset) / np.sqrt(variance)
    unknown = ~np.isfinite(scaled)
    scaled[unknown] = 0
    narrow = _LocalMean(scaled, unknown, _NARROW)
    middle = _LocalMean(np.clip(scaled, -_LONE_CELL_SIGMAS, _LONE_CELL_SIGMAS), unknown, _MIDDLE)
    broad = _LocalMean(np.clip(scaled, -2 * _SKIRT_SIGMAS, 2 * _SKIRT_SIGMAS), unknown, _BROAD)

    middle_core, broad_core = (mean.beyond(_CORE_SIGMAS, differences, variance, cell_size) for mean in (middle, broad))
    flanks = middle.beyond(_SKIRT_SIGMAS, differences, variance, cell_size) if broad_core.any() else broad_core
    signs = np.zeros(scaled.shape, np.int8)
    for sign, exceeds in ((-1, np.less), (1, np.greater)):
        core = exceeds(narrow.values, sign * _CORE_SIGMAS) | exceeds(scaled, sign * _LONE_CELL_SIGMAS)
        sharp = _grown(core | (middle_core == sign), exceeds(scaled, sign * _SKIRT_SIGMAS))
        gentle = _grown(broad_core == sign, (flanks == sign) & exceeds(narrow.values, 0))
        signs[sharp | (gentle & (signs == 0))] = sign
    return signs


class _LocalMean:
    """Over the known cells of a Gaussian window of `sigma` cells. It is zero in the others, as `scaled` must be."""

    def __init__(self, scaled: FloatArray, unknown: BoolArray, sigma: float) -> None:
        self._sigma, self._taps = sigma, gaussian_taps(sigma)
        self._weights = convolve(~unknown, self._taps)
        self._weights += 1e-12
        self.values = convolve(scaled, self._taps)
        self.values /= self._weights
        self.values[unknown] = 0

    def beyond(self, sigmas: float, differences: Differences, variance: FloatArray, cell_size: float) -> IntArray:
        """The mean's sign where it exceeds so many of its own sigmas, and zero elsewhere."""
        # That sigma has a floor, so it need not be worked out for the many cells whose mean is too small anyway.
        least = sigmas * math.sqrt(_LEAST_SURVIVING)
        cells = np.flatnonzero((self.values > least) | (self.values < -least))
        share = differences.variance_of_mean(window_area(self._sigma, cell_size), cells) / variance.take(cells)
        # At the survey's edge there is less ground to average.
        share = share * self._taps.sum() ** 2 / self._weights.take(cells) + _LEAST_SURVIVING * (1 - share)
        means, signs = self.values.take(cells), np.zeros(self.values.shape, np.int8)
        signs.ravel()[cells] = np.sign(means) * (np.abs(means) > sigmas * np.sqrt(np.minimum(share, 1)))
        return signs


def _grown(core: BoolArray, skirt: BoolArray) -> BoolArray:
    """Not along diagonals, where each cell would be a polygon of its own."""
    core = core & skirt
    if core.any():
        whole = Window(0, 0, *core.shape)
        near = whole.around(core).grown(_SKIRT_CELLS).intersection(whole).within(whole)
        core[near] = ndimage.binary_dilation(core[near], iterations=_SKIRT_CELLS, mask=skirt[near])
    return core
