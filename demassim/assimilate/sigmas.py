"""What is known of each merged height: its variance before and after, and the part that does not average out."""

import math
from typing import NamedTuple

import numpy as np

from demassim.assimilate.account import LEAST_SIGMA
from demassim.assimilate.corrections import DOUBT
from demassim.assimilate.differences import Differences
from demassim.assimilate.weights import Fused
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.compiled import bare_kernel

_LEAST_SHARED = 1e-12  # m²: it tells the next update a surveyed cell from one whose sigma was only stated


class Prior(NamedTuple):
    """Variances of the old model on a window: the `whole` as it is stated or guessed, and its `shared` part.

    The latter is NaN where the whole is a guess, and the survey then tells it better. `missed_by_both` is that of the
    detail which the model misses just as the survey does, and `guess` is the whole where none is stated.
    """

    whole: FloatArray
    shared: FloatArray
    missed_by_both: FloatArray
    guess: float


class Variances(NamedTuple):
    before: FloatArray
    after: FloatArray
    shared: FloatArray


def merged_variances(
    prior: Prior,
    differences: Differences,
    in_doubt: FloatArray,
    fused: Fused,
    taken: BoolArray,
    altered: BoolArray,
    core: tuple[slice, slice],
    unseen: float,
    has_own_level: bool,
) -> Variances:
    """For the window's `core`. Of the `altered` cells some have `taken` the survey's height, and the rest are fused.

    `unseen` and `has_own_level` are as in the `MergePlan`.
    """
    value, _, model, _, noise, missed, _, hidden, warp = differences
    found = Variances(*(np.empty(value[core].shape) for _ in Variances._fields))
    corner = core[0].start, core[1].start
    _fill_variances(
        (prior.whole, prior.shared, prior.missed_by_both),
        (value, model, noise, missed, hidden, warp, in_doubt),
        (fused.variance, fused.weight, fused.excess),
        taken,
        altered,
        corner,
        float(prior.guess),
        float(unseen),
        bool(has_own_level),
        *found,
    )
    return found


@bare_kernel
def _fill_variances(
    prior: tuple[FloatArray, ...],
    survey: tuple[FloatArray, ...],
    fused: tuple[FloatArray, ...],
    taken: BoolArray,
    altered: BoolArray,
    corner: tuple[int, int],
    guess: float,
    unseen: float,
    has_own_level: bool,
    before: FloatArray,
    after: FloatArray,
    shared: FloatArray,
) -> None:
    old_variance, old_shared, missed_by_both = prior
    value, model, noise, missed, hidden, warp, in_doubt = survey
    fused_variance, fused_weight, excess = fused
    for row in range(before.shape[0]):
        for column in range(before.shape[1]):
            at = np.uint64(row + corner[0]), np.uint64(column + corner[1])
            compared, guessed = math.isfinite(value[at]), math.isnan(old_shared[at])
            inherited = 0.0 if guessed or has_own_level else old_shared[at]
            variance = old_variance[at]
            if compared and guessed:
                variance = model[at] + np.minimum(missed_by_both[at], model[at] + guess)
            before[row, column] = variance
            common = inherited if compared else old_shared[at]
            if altered[at]:
                if taken[at]:
                    weight, local = 1.0, noise[at] + hidden[at] + missed[at]
                else:
                    weight = fused_weight[at]
                    local = fused_variance[at] + np.minimum(missed[at], missed_by_both[at] + excess[at])
                common = np.maximum(weight * warp[at] + DOUBT * in_doubt[at] ** 2, inherited)
                common = np.maximum(common, _LEAST_SHARED)
                variance = np.maximum(local, LEAST_SIGMA**2) + common + weight**2 * unseen
            after[row, column], shared[row, column] = variance, common
