"""Which patches lie on unchanged ground, and how sure it is that any do."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from demassim.assimilate.account import (
    LEAST_SIGMA,
    ModelError,
    Stability,
    fit_fine_error,
    measure_scatter,
    ramp,
    short_lags,
    uniform_error,
    weigh_stability,
)
from demassim.assimilate.normals import Rows
from demassim.assimilate.system import System
from demassim.assimilate.terms import FREE, Prior
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.grid import Window
from demassim.core.robust import main_peak, robust_rms

_REGION_PATCHES = 32
WIDE_AREA = 15_000.0  # m²: ground so wide is seldom raised or lowered all over
_USUAL_OFFSET = 0.3  # m: the scale of the offsets that surveys and datums have, with heavy tails
_CLEAR_GAIN = 1.25  # a warped surface must bring this many times as much ground into line as a level does
_AT_OUTLINE = 0.2, 0.4  # of the mean gain: even a dome that is zero at its corners gains over half as much there
_APART = 3.0  # sigmas between two levels, before they are rivals
_ROUNDS = 5  # of reweighting


@dataclass(frozen=True)
class StableGround:
    """`unknowns` and a further `level` bring it into line. `lead` is 1 unless other ground fits the model as it is.

    Each patch has a `sigma` if it is stable, and a `weight` in a fit. Some lie on the survey's `outline`.
    """

    unknowns: FloatArray
    level: float
    stability: Stability
    lead: float
    sigma: FloatArray
    weight: FloatArray
    outline: BoolArray

    @property
    def unseen_change(self) -> float:
        """The sigma of the level that change too thin to be seen gives it: the more has changed, the larger."""
        return float(np.median(self.sigma)) * (1.02 - self.stability.share)

    def reaches_outline(self, before: FloatArray, after: FloatArray) -> float:
        """From 0 to 1, whether a correction mends the outline too. A warp does; a heap or a bowl ends inside it."""
        gains = np.log1p(np.square(before / self.sigma) / 4) - np.log1p(np.square(after / self.sigma) / 4)
        if not self.outline.any():
            return 1.0
        # Chance can make or hide a small gain, and then the correction has the benefit of the doubt.
        moved = np.minimum(np.square((before - after) / self.sigma), 1) / np.sqrt(self.weight * self.sigma**2)
        chance = math.sqrt(moved[self.outline].mean() / self.outline.sum()) / 2 + 1e-12
        return ramp((gains[self.outline].mean() + chance) / (abs(gains.mean()) + chance), *_AT_OUTLINE)

    def is_bettered(self, system: System, unknowns: FloatArray) -> bool:
        """Whether another solution brings clearly more ground into line than any level does."""
        allowed = system.patches.allowed
        own, other = (system.warps.residuals(each)[allowed] for each in (self.unknowns, unknowns))
        sigma = self.sigma[allowed]
        shares = [_nearness((each - _commonest_level(each, sigma)) / sigma).mean() for each in (own, other)]
        return bool(shares[1] > _CLEAR_GAIN * shares[0])

    def offset_left(self, system: System, removed: FloatArray) -> float:
        """The offset of stable ground once `removed` is taken off, as far as it stands out of the errors."""
        weights, residuals = self.stability.probability * self.weight + 1e-12, system.warps.residuals(removed)
        offset = float(np.average(residuals, weights=weights))
        clear = ramp(abs(offset) / math.hypot(weights.sum() ** -0.5, self.unseen_change), 2, 4)
        return offset * clear * self.reaches_outline(residuals, residuals - offset)


def find_stable_ground(system: System, tied: FloatArray, supple: Prior, may_enclose: bool) -> list[StableGround]:
    """What a warp brings into line, if that is clearly more; then what a level does.

    `tied` is the solution of the ties, and `supple` allows every warp. The survey `may_enclose` change like one.
    """
    patches, allowed, as_it_is = system.patches, system.patches.allowed, system.warps.residuals(tied)
    error = _patch_error(system, as_it_is)
    fine = error.variance_at(*((patches.square[:, ::-1] + 0.5) * patches.side).T)
    sigma = np.sqrt(fine + system.warps.variance)
    # Neighbouring patches err together, so each counts for less than its scatter suggests.
    together = error.shares @ np.maximum(np.pi * (error.lengths / patches.side) ** 2, 1)
    weight = 1 / (system.warps.variance + together * fine)
    system.density = float(weight.sum() / patches.frames.length.sum())
    stability = weigh_stability(as_it_is / sigma, allowed)
    unmoved = StableGround(tied, 0.0, stability, 1.0, sigma, weight, _outline(system) & may_enclose)

    def moved_by(unknowns: FloatArray, level: float) -> list[StableGround]:
        left = system.warps.residuals(unknowns) - level
        lead = _lead(as_it_is[allowed], left[allowed], sigma[allowed], patches.side)
        lead *= unmoved.reaches_outline(as_it_is, left)
        own = weigh_stability(left / sigma, allowed)
        # A correction that brings about as much into line is as good as none.
        is_better = lead > 0 and lead * _CLEAR_GAIN * own.share >= stability.share
        return [replace(unmoved, unknowns=unknowns, level=level, stability=own, lead=lead)] if is_better else []

    levelled = [*moved_by(tied, _commonest_level(as_it_is[allowed], sigma[allowed])), unmoved][0]
    if not any(supple.values()):
        return [levelled]
    warped = _warp_of_most(system, tied, sigma, weight, supple)
    return [*moved_by(warped, 0.0), levelled] if levelled.is_bettered(system, warped) else [levelled]


def _patch_error(system: System, residuals: FloatArray) -> ModelError:
    """The model's fine error in the patches' means."""
    patches = system.patches
    lags, side = short_lags(patches.side, 0), patches.side
    numbers, scatters = _lattice(system, lags[-1] + _REGION_PATCHES), {}
    values = np.append(np.where(patches.allowed, residuals, np.nan), np.nan)
    noise = np.append(system.warps.variance, np.nan)
    for row, column in np.unique(patches.square // _REGION_PATCHES, axis=0).tolist():
        region = Window(row * _REGION_PATCHES, column * _REGION_PATCHES, _REGION_PATCHES, _REGION_PATCHES)
        own = numbers[region.grown(lags[-1]).within(Window(0, 0, 0, 0).grown(lags[-1] + _REGION_PATCHES))]
        scatters[row, column] = measure_scatter(values[own], noise[own], 0.1, lags)
    error = fit_fine_error(scatters, side * np.array(lags, float), (_REGION_PATCHES * side,) * 2)
    return error or uniform_error((robust_rms(np.diff(residuals)) ** 2 / 2 + LEAST_SIGMA**2), side / 2)


def _outline(system: System) -> BoolArray:
    inner = ndimage.binary_erosion(ndimage.binary_fill_holes(_lattice(system, 1) >= 0))
    return ~inner[tuple((system.patches.square + 1).T)]


def _commonest_level(residuals: FloatArray, sigma: FloatArray) -> float:
    level = main_peak(residuals)[0]
    for _ in range(4 * _ROUNDS):
        weights = np.exp(-0.5 * np.square((residuals - level) / sigma)) + 1e-300
        level = float(np.average(residuals, weights=weights))
    return level


def _lead(as_it_is: FloatArray, left: FloatArray, sigma: FloatArray, side: float) -> float:
    """How clearly, from 0 to 1, a correction that leaves `left` beats the ground that fits the model without it."""
    moved = as_it_is - left
    # Scatter alone would put as many on the far side of the correction, and change that passes zero as many beyond it.
    beyond = as_it_is + np.sign(moved) * 2 * _APART * sigma
    chances = (_nearness(each / sigma) * (np.abs(moved) > _APART * sigma) for each in (as_it_is, left - moved, beyond))
    rivals = next(chances) - max(chances, key=np.sum)
    count = rivals.sum() - 2 * np.linalg.norm(rivals)
    if count <= 0:
        return 1.0
    size = float(np.average(np.abs(moved), weights=np.maximum(rivals, 0)))
    sound = 1 / (float(np.median(sigma)) * math.sqrt(2 * math.pi))
    warped = 1 / (math.pi * _USUAL_OFFSET * (1 + (size / _USUAL_OFFSET) ** 2))
    # Change comes in patches of any size, but the wider one is, the less likely it is to be even all over.
    agreeing = _nearness(left / sigma).sum()
    odds = agreeing / count * warped / sound * (1 + agreeing * side**2 / WIDE_AREA / 2)
    return ramp(math.log(odds + 1e-9), 0, 2)


def _warp_of_most(system: System, tied: FloatArray, sigma: FloatArray, weight: FloatArray, supple: Prior) -> FloatArray:
    """The warp that brings the most ground into line."""
    allowed, unknowns = system.patches.allowed, _from_slopes(system, tied, sigma, weight, supple)
    left = system.warps.residuals(unknowns)
    left -= _commonest_level(left[allowed], sigma[allowed])
    for _ in range(_ROUNDS):
        stable = weigh_stability(left / sigma, allowed, spreads=(1, 1)).probability
        normals = system.normals((system.warps, stable * weight), (system.ties, system.ties.robust_weights(unknowns)))
        unknowns = system.solve(normals, {**supple, "common": FREE})
        left = system.warps.residuals(unknowns)
    return unknowns


def _from_slopes(system: System, tied: FloatArray, sigma: FloatArray, weight: FloatArray, supple: Prior) -> FloatArray:
    """The warp that fits the steps between nearby patches. Change has edges, which are then mere outliers."""
    numbers = _lattice(system, 2)
    first = np.r_[numbers[:-2].ravel(), numbers[:, :-2].ravel()]
    second = np.r_[numbers[2:].ravel(), numbers[:, 2:].ravel()]
    allowed = np.append(system.patches.allowed, False)
    first, second = first[allowed[first] & allowed[second]], second[allowed[first] & allowed[second]]
    design, values = system.warps[:2]
    steps = Rows(design[first] - design[second], values[first] - values[second], sigma[first] ** 2 + sigma[second] ** 2)
    unknowns = tied
    for _ in range(_ROUNDS):
        # Geman and McClure's weights: they never reach zero, so a steep warp is found from a level start.
        weights = 1 / np.square(1 + np.square(steps.residuals(unknowns)) / (4 * steps.variance))
        # A step says more about a smooth warp than its variance suggests, since its errors cancel along a chain.
        normals = system.normals(
            (steps, 10 * weights * weight[first]), (system.ties, system.ties.robust_weights(unknowns))
        )
        unknowns = system.solve(normals, supple)
    return unknowns


def _nearness(scaled: FloatArray) -> FloatArray:
    return np.exp(-0.25 * np.square(scaled))


def _lattice(system: System, margin: int) -> IntArray:
    """Each square's patch, or -1. Where a square has two, that is the one that may be stable."""
    square = system.patches.square + margin
    numbers = np.full(square.max(axis=0) + 1 + margin, -1, np.int32)
    numbers[square[:, 0], square[:, 1]] = np.arange(len(square))
    return numbers
