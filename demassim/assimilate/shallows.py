"""Carrying a sounded bed up to the shore, across the shallows that the boat did not reach."""

import numpy as np
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray
from demassim.gridding.water import SHORE_MARGIN, shore_distance
from demassim.surface.smoothing import gaussian_taps, smooth

_ASKEW = 1.3, 2.0  # the way to the shore through a cell, over the shortest: from shallows to water beyond the survey
_ERROR = 0.25  # of the depth at the survey's edge: how far a hollow bank lies from a straight one
_EVEN_TAPS = gaussian_taps(1.0)
SHALLOWS_MARGIN = SHORE_MARGIN + _EVEN_TAPS.size


def shallows(
    old: FloatArray, raised: FloatArray, surveyed: BoolArray, cell: tuple[float, float], width: float
) -> tuple[FloatArray, FloatArray]:
    """The height and the variance to add to the water between the survey and a shore up to `width` metres off.

    Other water so near the survey keeps its level, but has a bed that is about as deep, and its variance says so.
    """
    shore = shore_distance(old, cell, width)
    sounded, unsounded = (shore > 0) & surveyed, (shore > 0) & ~surveyed
    if not (sounded.any() and unsounded.any()):
        return np.zeros(old.shape), np.zeros(old.shape)
    away, nearest = ndimage.distance_transform_edt(~sounded, sampling=cell[::-1], return_indices=True)
    depth, edge = np.maximum(-raised[tuple(nearest)], 0), shore[tuple(nearest)]
    askew = (away + shore) / (edge + max(cell))
    weight = np.clip((_ASKEW[1] - askew) / (_ASKEW[1] - _ASKEW[0]), 0, 1) * np.clip(4 * (1 - edge / width), 0, 1)
    share = shore / (away + shore + 1e-9)
    missed = (1 - weight) * depth * np.minimum(shore / (edge + 1e-9), 1) * (unsounded & (away < width))
    # The nearest sounded cell changes in jumps, which would leave ribs.
    depth = smooth(np.where(unsounded, depth * weight, np.nan), _EVEN_TAPS)
    depth = np.where(unsounded & (weight > 0), depth, 0)
    return -depth * share, np.square(_ERROR * depth) * 4 * share * (1 - share) + np.square(missed)
