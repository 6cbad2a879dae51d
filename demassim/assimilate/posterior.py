"""The height and the variance of each surveyed cell, as a mixture of two states.

Where the ground has changed, the survey alone tells its height. Where it is stable, the model and the survey are two
measurements of it, and are weighed apart at each of a few scales: a noisy survey can still know the level better.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from demassim.assimilate.scales import REACH, area_of, block_near, local_mean, spread
from demassim.core.arrays import BoolArray, FloatArray
from demassim.geostat.error_mixture import ErrorMixture, surviving

SIGNIFICANT = 0.95  # the probability of change from which it is reported
# A model has millions of cells, so change needs six sigmas where nothing around it suggests any.
_LOG_ODDS_OF_CHANGE = math.log(0.00001)
_LOG_ODDS_OF_A_FOOT = math.log(12)  # ground mostly thins out, rather than ending in a step
_CHANGE_SIGMAS = 4.0  # the scale of the Cauchy distribution that stands for change of any size
_LEAST_CHANGE = 0.005  # m: rounding and resampling alone make grids differ by this much
_CHANCE = 2.0  # a local mean square exceeds its expectation by this factor by chance alone
_HEAVY_TAIL = 3.0  # at a sharp feature, interpolation errs by so many times its variance
_SKIRT_STEPS = 3
_WIDEST_BLOCK = 32


class Differences(NamedTuple):
    """Survey minus model on a window, without the level of stable ground. `weight` is 0 where there is none.

    `model` is the variance of the model's error. `noise` is the variance that the survey's noise leaves, and `grain`
    the area in m² over which it is alike. `hidden` is that of stated noise which neighbours share, and `interpolation`
    that of the detail between the points.
    """

    value: FloatArray
    weight: FloatArray
    model: FloatArray
    noise: FloatArray
    grain: FloatArray
    hidden: FloatArray
    interpolation: FloatArray


class Posterior(NamedTuple):
    """What to add to the model, and the `variance` that is left of the errors that the survey can see.

    `changed` is the probability of change, with its sign. `if_stable` is what would be added without any, and `share`
    the survey's in the level.
    """

    raised: FloatArray
    variance: FloatArray
    changed: FloatArray
    if_stable: FloatArray
    share: FloatArray


def blocks_for(spacing: float) -> list[int]:
    """The scales at which points so many cells apart are weighed."""
    return sorted({min(block_near(spacing / 2) * factor, _WIDEST_BLOCK) for factor in (1, 4, 16)})


def reach_of(blocks: list[int]) -> int:
    """The cells around one that bear on its posterior."""
    return REACH * ((2 * _SKIRT_STEPS + 1) * blocks[0] + blocks[-1]) + _SKIRT_STEPS


def posterior(
    differences: Differences, error: ErrorMixture, cell: float, blocks: list[int], survey_is_older: bool
) -> Posterior:
    """If survey and model disagree by more than their errors explain, the older one is at fault."""
    value, weight, of_cell, noise, grain, hidden, interpolation = (np.asarray(each, np.float32) for each in differences)
    error = error._replace(variances=error.variances / error.variance)
    weight = weight * of_cell / (of_cell + hidden)
    areas = [cell**2 * area_of(block) for block in (0, *blocks)]
    of_model = [of_cell * error.of_mean(area) + hidden for area in areas]
    left = [surviving(grain, area) for area in areas]
    expected = [
        model + (noise + _HEAVY_TAIL * interpolation) * own + _LEAST_CHANGE**2
        for model, own in zip(of_model, left, strict=True)
    ]

    # Sharp change and its loose edges are kept out of the wider means, in which they would smear.
    local = local_mean(value, weight, blocks[0])
    evidence, leading = _for_change(value, expected[0]), value
    stands_out = evidence > math.log(SIGNIFICANT / (1 - SIGNIFICANT)) - _LOG_ODDS_OF_CHANGE
    further = _for_change(local, expected[1]) + _agrees(value, local, expected[0])
    evidence, leading = np.maximum(evidence, further), np.where(further > evidence, local, leading)
    quiet = weight * _chance(-_LOG_ODDS_OF_CHANGE - evidence) / (1 + np.square(interpolation / (of_cell + noise) / 4))
    supports = [spread(quiet, block) + 1e-9 for block in blocks]
    means = [value, *(spread(quiet * value, block) / own for block, own in zip(blocks, supports, strict=True))]
    for mean, variance, support in zip(means[2:], expected[2:], supports[1:], strict=True):
        further = _for_change(mean, np.minimum(variance / support, expected[0])) + _agrees(local, mean, expected[1])
        evidence, leading = np.maximum(evidence, further), np.where(further > evidence, mean, leading)
    changed = np.sign(leading) * _chance(_LOG_ODDS_OF_CHANGE + evidence)
    # At the edge of change, interpolation is loose mostly because of that very change.
    beside = of_model[0] + noise + interpolation / _HEAVY_TAIL + _LEAST_CHANGE**2
    _add_skirts(changed, stands_out, value, weight, beside, blocks[0])

    if_stable, variance = np.zeros_like(value), np.zeros_like(value)
    for band, (finer, wider) in enumerate(pairwise([*areas, math.inf])):
        detail = means[band] - (means[band + 1] if wider < math.inf else 0)
        between = (finer + wider) / 2
        in_band = error.of_mean(finer) + error.of_mean(wider) - 2 * error.of_mean(between)
        model = of_cell * in_band
        own = hidden * in_band + noise * (left[band] + surviving(grain, wider) - 2 * surviving(grain, between))
        seen = np.square(detail)
        seen = spread(quiet * seen, blocks[band]) / supports[band] if band < len(blocks) else seen / _CHANCE
        excess = np.maximum(seen / _CHANCE - model - own - hidden, 0)
        model, own = (model, own + excess) if survey_is_older else (model + excess, own)
        share = model / (model + own + 1e-30)
        if_stable += share * detail
        variance += share * own
    # The bands overlap, so their variances add up to less than the whole.
    variance /= _in_bands(error, areas)

    chance, step = np.abs(changed), value - if_stable
    variance += chance * (noise + hidden - variance) + chance * (1 - chance) * np.square(step)
    return Posterior(if_stable + chance * step, variance, changed, if_stable, share + chance * (1 - share))


def _in_bands(error: ErrorMixture, areas: list[float]) -> float:
    return sum(
        error.of_mean(a) + error.of_mean(b) - 2 * error.of_mean((a + b) / 2) for a, b in pairwise([*areas, math.inf])
    )


def _for_change(value: FloatArray, variance: FloatArray) -> FloatArray:
    """The log likelihood of change of any size, over that of a normal error."""
    squares = np.square(value) / variance
    return squares / 2 - np.log(squares + _CHANGE_SIGMAS**2) + math.log(_CHANGE_SIGMAS * math.sqrt(2 / math.pi))


def _agrees(value: FloatArray, mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Where a value is nearer to zero than to the mean around it, the log likelihood by which that rules change out."""
    odds = (value - mean / 2) * mean / variance
    return np.minimum(odds, 0) - np.float32(1e30) * (odds < -1)


def _chance(log_odds: FloatArray) -> FloatArray:
    """The logistic function. SciPy's is five times slower."""
    return (1 + np.tanh(log_odds / 2)) / 2


def _add_skirts(
    changed: FloatArray, stands_out: BoolArray, value: FloatArray, weight: FloatArray, variance: FloatArray, block: int
) -> None:
    """Beside change, a cell has likely changed the same way. So a heap keeps its foot."""
    if np.abs(changed).max() <= 0.5:
        return
    support = spread(weight, 2 * block) + 1e-12
    for _ in range(_SKIRT_STEPS):
        around = spread(weight * changed * (np.abs(changed) > 0.5), 2 * block)
        near = np.flatnonzero(around)
        around = around.take(near) / support.take(near)
        odds = np.log(np.minimum(2 * np.abs(around), 1) + 1e-12) + _LOG_ODDS_OF_A_FOOT
        skirt = _chance(odds + _for_change(np.maximum(value.take(near) * np.sign(around), 0), variance.take(near)))
        changed.put(near, np.where(skirt > np.abs(changed.take(near)), skirt * np.sign(around), changed.take(near)))
    for _ in range(_SKIRT_STEPS):
        # A cell that stands alone is no part of a foot.
        clear = np.pad(np.abs(changed) > SIGNIFICANT, 1).view(np.int8)
        alone = clear[2:, 1:-1] + clear[:-2, 1:-1] + clear[1:-1, 2:] + clear[1:-1, :-2] < 2
        changed[alone & ~stands_out & clear[1:-1, 1:-1].view(bool)] *= 0.9
