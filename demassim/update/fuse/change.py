"""Where the ground has really changed."""

import numpy as np
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.surface.smoothing import convolve, gaussian_taps, smooth
from demassim.update.fuse.differences import Differences, window_area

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
    variance = differences.variance_of_mean(0) + LEAST_CHANGE_SIGMA**2
    scaled = (differences.value - differences.offset) / np.sqrt(variance)
    known = np.isfinite(scaled)

    def mean(sigma: float, limit: float) -> tuple[FloatArray, FloatArray]:
        """The local mean with each cell held within `limit`, and its sigma."""
        taps = gaussian_taps(sigma)
        weights = convolve(known, taps) + 1e-12
        means = np.where(known, convolve(np.where(known, np.clip(scaled, -limit, limit), 0), taps) / weights, np.nan)
        share = differences.variance_of_mean(window_area(sigma, cell_size)) / variance
        # At the survey's edge there is less ground to average.
        share = np.minimum(share * taps.sum() ** 2 / weights + _LEAST_SURVIVING * (1 - share), 1)
        return means, np.sqrt(share)

    narrow, (middle, middle_sigma) = smooth(scaled, gaussian_taps(_NARROW)), mean(_MIDDLE, _LONE_CELL_SIGMAS)
    broad, broad_sigma = mean(_BROAD, 2 * _SKIRT_SIGMAS)
    signs = np.zeros(scaled.shape, np.int8)
    for sign in (-1, 1):
        core = (sign * narrow > _CORE_SIGMAS) | (sign * middle > _CORE_SIGMAS * middle_sigma)
        sharp = _grown(core | (sign * scaled > _LONE_CELL_SIGMAS), sign * scaled > _SKIRT_SIGMAS)
        flank = (sign * middle > _SKIRT_SIGMAS * middle_sigma) & (sign * narrow > 0)
        gentle = _grown(sign * broad > _CORE_SIGMAS * broad_sigma, flank)
        signs[sharp | (gentle & (signs == 0))] = sign
    return signs


def _grown(core: BoolArray, skirt: BoolArray) -> BoolArray:
    """Not along diagonals, where each cell would be a polygon of its own."""
    core = core & skirt
    return ndimage.binary_dilation(core, iterations=_SKIRT_CELLS, mask=skirt) if core.any() else core
