"""Weighing the survey's estimate against the old model.

The broad and the fine part of their difference are weighed apart, since a noisy survey can still know the level
better, and a smooth one may not.
"""

from typing import NamedTuple

import numpy as np

from demassim.assimilate.differences import Differences, window_area
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.compiled import bare_kernel, bare_part
from demassim.surface.smoothing import convolve, gaussian_taps, smooth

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
    left_out = ~np.isfinite(value) | changed
    precision = 1 / (model + noise + hidden)
    weighted = precision * value
    precision[left_out] = weighted[left_out] = 0
    broad = convolve(weighted, _BROAD_TAPS) / (convolve(precision, _BROAD_TAPS) + 1e-30)
    fine = value - broad
    fine[left_out] = np.nan

    area = window_area(_BROAD_CELLS, cell_size)
    fused = Fused(*(np.empty(value.shape) for _ in Fused._fields))
    parts, errors = (broad, fine, smooth(np.square(fine), _LOCAL_TAPS)), (offset, model, noise, grain, hidden)
    _weigh_cells(_flat(*parts), _flat(*errors), area, error.surviving(area), survey_is_older, _flat(*fused))
    return fused


def _flat(*grids: FloatArray) -> tuple[FloatArray, ...]:
    return tuple(grid.ravel() for grid in grids)


@bare_kernel
def _weigh_cells(
    parts: tuple[FloatArray, ...],
    errors: tuple[FloatArray, ...],
    area: float,
    broad_share: float,
    survey_is_older: bool,
    fused: tuple[FloatArray, ...],
) -> None:
    """The broad part is a mean over `area` m², in which `broad_share` of the model's variance survives."""
    broad, fine, fine_square = parts
    offset, model, noise, grain, hidden = errors
    raised, variance, weight, excess = fused
    for k in range(broad.size):
        own_model, own_hidden = model[k], hidden[k]
        broad_noise = noise[k] * (grain[k] / (grain[k] + area))
        fine_noise, level = noise[k] - broad_noise, offset[k] ** 2 if own_hidden == 0 else 0.0
        fine_model, broad_model = own_model * (1 - broad_share), own_model * broad_share
        # Nothing says how far hidden noise reaches, so it may account for all of either part.
        fine_excess = fine_square[k] - _FINE_CHANCE * (fine_model + fine_noise + own_hidden)
        broad_excess = (broad[k] - offset[k]) ** 2 - _BROAD_CHANCE * (broad_model + broad_noise + own_hidden)
        fine_weight, fine_variance, fine_excess = _weigh_part(
            fine_model, fine_noise + own_hidden * (1 - broad_share), fine_excess, survey_is_older
        )
        broad_weight, broad_variance, broad_excess = _weigh_part(
            broad_model + level, broad_noise + own_hidden * broad_share, broad_excess, survey_is_older
        )
        raised[k], weight[k] = fine_weight * fine[k] + broad_weight * broad[k], broad_weight
        variance[k], excess[k] = fine_variance + broad_variance, fine_excess + broad_excess


@bare_part
def _weigh_part(old: float, new: float, excess: float, survey_is_older: bool) -> tuple[float, float, float]:
    """From the variances of both: the survey's weight, the variance that is left, and the excess that counts."""
    excess = excess if excess > 0 else 0.0
    old, new = (old, new + excess) if survey_is_older else (old + excess, new)
    weight = old / (old + new + 1e-30)
    return weight, weight * new, excess
