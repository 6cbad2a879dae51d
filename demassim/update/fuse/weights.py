"""Weighing the survey's estimate against the old model.

The broad and the fine part of their difference are weighed apart, since a noisy survey can still know the level
better, and a smooth one may not.
"""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.surface.smoothing import convolve, gaussian_taps, smooth
from demassim.update.account import surviving
from demassim.update.fuse.differences import Differences, window_area

_BROAD_CELLS = 3.0  # the sigma of the window that parts broad from fine: wider than kriging's own neighbourhood
_BROAD_TAPS, _LOCAL_TAPS = gaussian_taps(_BROAD_CELLS), gaussian_taps(1.5)
# By these factors a local mean square exceeds its expectation by chance alone. The broad one rests on one value.
_FINE_CHANCE, _BROAD_CHANCE = 2.0, 4.0
FUSION_REACH = _BROAD_TAPS.size // 2 + _LOCAL_TAPS.size // 2


class Fused(NamedTuple):
    """The height to add to the old model, and its variance without the detail that both miss.

    `weight` is the survey's share in the level, and `excess` the variance by which the two disagree beyond chance.
    """

    raised: FloatArray
    variance: FloatArray
    weight: FloatArray
    excess: FloatArray


def fuse(differences: Differences, changed: BoolArray, cell_size: float, survey_is_older: bool = False) -> Fused:
    """The best estimate on the ground that has not `changed`.

    Where the two disagree by more than they should, the earlier one is at fault.
    """
    value, offset, model, error, noise, _, grain, hidden, _ = differences
    stable = np.isfinite(value) & ~changed
    precision = np.where(stable, 1 / (model + noise + hidden), 0)
    broad = convolve(precision * np.where(stable, value, 0), _BROAD_TAPS) / (convolve(precision, _BROAD_TAPS) + 1e-30)
    fine = np.where(stable, value - broad, np.nan)

    area = window_area(_BROAD_CELLS, cell_size)
    of_model, of_noise = error.surviving(area), surviving(grain, area)
    raised, variance, excesses = np.zeros((3, *value.shape))
    for part, square, chance, share, own_noise, level in (
        (fine, smooth(np.square(fine), _LOCAL_TAPS), _FINE_CHANCE, 1 - of_model, noise * (1 - of_noise), 0.0),
        (broad, np.square(broad - offset), _BROAD_CHANCE, of_model, noise * of_noise, offset),
    ):
        old, new = model * share + np.square(level) * (hidden == 0), own_noise + hidden * share
        # Nothing says how far hidden noise reaches, so it may account for all of either part.
        excess = np.fmax(square - chance * (model * share + own_noise + hidden), 0)
        old, new = (old, new + excess) if survey_is_older else (old + excess, new)
        weight = old / (old + new + 1e-30)
        raised += weight * part
        variance += weight * new
        excesses += excess
    return Fused(raised, variance, weight, excesses)
