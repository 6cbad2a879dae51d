"""Where the ground has really changed."""

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.surface.smoothing import gaussian_taps, smooth
from demassim.update.register.model_error import ModelError

# A model has millions of cells, so the usual 1.96 sigma would find change everywhere.
_CORE_SIGMAS = 4.5
_LONE_CELL_SIGMAS = 6.0
_SKIRT_SIGMAS = 1.5
_SKIRT_CELLS = 8
_NARROW_TAPS = gaussian_taps(0.8)
_BROAD_CELLS = 4.0
_BROAD_TAPS = gaussian_taps(_BROAD_CELLS)
_LEAST_SURVIVING = 0.3  # some error is always too long in wavelength for the survey to show
CHANGE_REACH = _BROAD_TAPS.size // 2 + _SKIRT_CELLS


def surviving_share(error: ModelError | None, total_variance: float, cell_size: float, spacing: float) -> float:
    """The share of the differences' variance that is correlated widely enough to survive the broad average."""
    if error is None:
        return 1.0
    # The distance between two points of one Gaussian window has a Rayleigh distribution.
    distances = 2 * _BROAD_CELLS * cell_size * np.sqrt(-np.log((np.arange(32) + 0.5) / 32))
    correlated = error.correlated * error.correlation(distances).mean()
    sparse = 1 / (1 + (2 * _BROAD_CELLS * cell_size / spacing) ** 2)
    return float(np.clip(correlated / total_variance + sparse, _LEAST_SURVIVING, 1))


def significant_change(
    difference: FloatArray, variance: FloatArray, roughness: FloatArray, surviving: float
) -> IntArray:
    """-1, 0 or +1 for each cell, from new minus old and the sum of their variances.

    A change needs a core that stands clearly out of the errors, in one cell, a few, or a broad average.
    From there it takes in its skirt, so that a heap keeps its foot. `roughness` is a further variance
    that only the core has to beat, since the edges of real change are rough too.
    """
    scaled, plain = difference / np.sqrt(variance + roughness), difference / np.sqrt(variance)
    narrow, broad = smooth(scaled, _NARROW_TAPS), smooth(np.clip(scaled, -6, 6), _BROAD_TAPS)
    signs = np.zeros(scaled.shape, np.int8)
    for sign in (-1, 1):
        skirt = sign * plain > _SKIRT_SIGMAS
        region = (sign * narrow > _CORE_SIGMAS) | (sign * broad > _CORE_SIGMAS * np.sqrt(surviving))
        region = skirt & (region | (sign * scaled > _LONE_CELL_SIGMAS))
        for _ in range(_SKIRT_CELLS if region.any() else 0):
            region = skirt & _with_side_neighbours(region)
        signs[region] = sign
    return signs


def _with_side_neighbours(region: BoolArray) -> BoolArray:
    """Not the diagonal ones, each of which would be a polygon of its own."""
    grown = region.copy()
    grown[1:] |= region[:-1]
    grown[:-1] |= region[1:]
    grown[:, 1:] |= region[:, :-1]
    grown[:, :-1] |= region[:, 1:]
    return grown
