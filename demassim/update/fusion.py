"""Weighing the survey's estimate against the old model, cell by cell."""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.geostat.robust import main_population
from demassim.surface.smoothing import gaussian_taps, smooth
from demassim.update.settings import Policy

LEAST_SIGMA = 0.001
_LOCAL_TAPS = gaussian_taps(1.5)
_CHANCE_FACTOR = 2.0  # a local mean square exceeds its expectation by this much by chance alone
FUSION_REACH = _LOCAL_TAPS.size // 2


class Surface(NamedTuple):
    """Heights in metres and their variances; NaN where there is none."""

    height: FloatArray
    variance: FloatArray


def estimate_old_sigma(differences: FloatArray, variances: FloatArray) -> float:
    """The scatter of survey minus model on stable ground, less the part that the survey's `variances` explain."""
    # Where the survey is least sure it says least about the model.
    best = variances <= np.quantile(variances, 0.75)
    own = float(np.mean(variances[best]))
    scatter = main_population(differences[best])[1]
    return float(np.sqrt(max(scatter**2 - own, 0.05 * own, LEAST_SIGMA**2)))


def fuse(old: Surface, new: Surface, changed: BoolArray, policy: Policy) -> tuple[Surface, FloatArray]:
    """The merged surface, and the weight that each cell gave the survey."""
    surveyed, difference = np.isfinite(new.height), new.height - old.height
    # Where the two disagree by more than they should, the old model is the one at fault.
    disagreement = smooth(np.square(difference), _LOCAL_TAPS)
    expected = old.variance + smooth(np.where(np.isfinite(difference), new.variance, np.nan), _LOCAL_TAPS)
    old_variance = old.variance + np.fmax(disagreement - _CHANCE_FACTOR * expected, 0)

    if policy == "fuse":
        weight = old_variance / (old_variance + new.variance)
    else:
        weight = np.full(difference.shape, float(policy == "replace"))
    weight[changed | np.isnan(old.height)] = 1
    weight[~surveyed] = 0
    mixed = Surface(
        old.height + weight * difference, (1 - weight) ** 2 * old_variance + weight**2 * new.variance
    )
    taken, kept = weight == 1, ~surveyed
    height = np.where(taken, new.height, np.where(kept, old.height, mixed.height))
    variance = np.where(taken, new.variance, np.where(kept, old.variance, mixed.variance))
    return Surface(height, variance), weight
