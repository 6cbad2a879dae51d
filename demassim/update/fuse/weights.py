"""Weighing the survey's estimate against the old model, cell by cell."""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.robust import main_population
from demassim.surface.smoothing import gaussian_taps, smooth
from demassim.update.choices import Policy

LEAST_SIGMA = 0.001
_LOCAL_TAPS = gaussian_taps(1.5)
_CHANCE_FACTOR = 2.0  # a local mean square exceeds its expectation by this much by chance alone
_MEDIAN_CHI_SQUARE = 0.455
_LEAST_HELD_OUT = 200
_LEAST_ROUGH_CELLS = 30
FUSION_REACH = _LOCAL_TAPS.size // 2


class Surface(NamedTuple):
    """Heights in metres and their variances; NaN where there is none."""

    height: FloatArray
    variance: FloatArray


class Roughness(NamedTuple):
    """The old model's variance rises by `gain` times what the survey's has beyond `onset`.

    Rough ground, where the survey is unsure, is as a rule worse still in the old model.
    """

    gain: float = 0.0
    onset: float = 0.0

    def added_variance(self, survey_variance: FloatArray) -> FloatArray:
        return self.gain * np.fmax(survey_variance - self.onset, 0)


def estimate_old_error(differences: FloatArray, variances: FloatArray) -> tuple[float, Roughness]:
    """The scatter of survey minus model on stable ground, less the part that the survey's `variances` explain."""
    # Where the survey is least sure it says least about the model.
    best = variances <= np.quantile(variances, 0.75)
    own = float(np.mean(variances[best]))
    old_variance = max(main_population(differences[best])[1] ** 2 - own, 0.05 * own, LEAST_SIGMA**2)
    onset = 2 * float(np.median(variances))
    rough = variances > 2 * onset
    gain = 0.0
    if rough.sum() >= _LEAST_ROUGH_CELLS:
        squares = np.square(differences[rough] - np.median(differences[best])) / _MEDIAN_CHI_SQUARE
        gain = float(np.median((squares - old_variance - variances[rough]) / (variances[rough] - onset)))
    return float(np.sqrt(old_variance)), Roughness(max(gain, 0.0), onset)


def estimate_independence(
    errors: FloatArray, variances: FloatArray, old_errors: FloatArray, old_sigma: float, sparse: bool
) -> float:
    """The share of the survey's variance that the old model can help with, by the errors at held-out points.

    Fine detail that a good survey misses, a worse model misses too, and averaging the two only blurs. Between
    its cell centres a model looks worse than it is, so one that seems the better is judged only by a `sparse` survey.
    """
    stable = np.square(old_errors - errors) < 9 * (old_sigma**2 + variances)
    if stable.sum() < _LEAST_HELD_OUT or (not sparse and np.median(variances[stable]) > old_sigma**2 / 2):
        return 1.0

    def squares(share: float) -> FloatArray:
        old_weight = share * variances / (share * variances + old_sigma**2)
        return np.square(errors + old_weight * (old_errors - errors))[stable]

    best = min((1.0, 0.5, 0.25, 0.1, 0.03), key=lambda share: squares(share).sum())
    gains = squares(1.0) - squares(best)
    return best if gains.mean() > 2 * gains.std() / np.sqrt(gains.size) else 1.0


def fuse(
    old: Surface, new: Surface, changed: BoolArray, policy: Policy, roughness: Roughness, independence: float
) -> tuple[Surface, FloatArray]:
    """The merged surface, and the weight that each cell gave the survey."""
    surveyed, difference = np.isfinite(new.height), new.height - old.height
    # Where the two disagree by more than they should, the earlier one is at fault.
    disagreement = smooth(np.square(difference), _LOCAL_TAPS)
    expected = old.variance + smooth(np.where(np.isfinite(difference), new.variance, np.nan), _LOCAL_TAPS)
    excess, is_earlier = np.fmax(disagreement - _CHANCE_FACTOR * expected, 0), policy == "stable-only"
    doubted = old.variance + (0 if is_earlier else excess) + roughness.added_variance(new.variance)
    if is_earlier:
        new = Surface(new.height, new.variance + np.where(np.isnan(old.height), 0, excess))

    if policy in ("fuse", "stable-only"):
        weight = doubted / (doubted + independence * new.variance)
    else:
        weight = np.full(difference.shape, float(policy == "replace"))
    weight[changed] = not is_earlier
    weight[np.isnan(old.height)] = 1
    weight[~surveyed] = 0
    mixed = Surface(old.height + weight * difference, (1 - weight) ** 2 * doubted + weight**2 * new.variance)
    taken, kept = weight == 1, ~surveyed | (changed & is_earlier)
    height = np.where(taken, new.height, np.where(kept, old.height, mixed.height))
    variance = np.where(taken, new.variance, np.where(kept, old.variance, mixed.variance))
    return Surface(height, variance), weight
