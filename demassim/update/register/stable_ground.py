"""Which patches lie on unchanged ground, and how sure it is that any do."""

import math
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.grid import Window
from demassim.core.robust import main_peak, robust_rms
from demassim.update.account import (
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
from demassim.update.register.system import Rows, System
from demassim.update.register.terms import FREE, Prior

_REGION_PATCHES = 32
_SHARE_WEIGHT = 1.5  # change comes in patches of any size, so a larger share of ground counts for this power only
_USUAL_OFFSET = 0.3  # m: the scale of the offsets that surveys and datums have, with heavy tails
_CLEAR_GAIN = 1.25  # a warped surface must bring this many times as much ground into line as a level does
_APART = 3.0  # sigmas between two levels, before they are rivals
_ROUNDS = 5  # of reweighting


@dataclass(frozen=True)
class StableGround:
    """`unknowns` and a further `level` bring it into line. `lead` is 1 unless other ground fits the model as it is."""

    unknowns: FloatArray
    level: float
    stability: Stability
    lead: float


def patch_error(system: System, residuals: FloatArray) -> ModelError:
    """The model's fine error in the patches' means."""
    patches = system.patches
    lags, side = short_lags(patches.side, 0), patches.side
    numbers, scatters = _lattice(system, lags[-1] + _REGION_PATCHES), {}
    values, noise = (
        np.append(np.where(patches.allowed, residuals, np.nan), np.nan),
        np.append(system.warps.variance, np.nan),
    )
    for row, column in np.unique(patches.square // _REGION_PATCHES, axis=0).tolist():
        region = Window(row * _REGION_PATCHES, column * _REGION_PATCHES, _REGION_PATCHES, _REGION_PATCHES)
        own = numbers[region.grown(lags[-1]).within(Window(0, 0, 0, 0).grown(lags[-1] + _REGION_PATCHES))]
        scatters[row, column] = measure_scatter(values[own], noise[own], 0.1, lags)
    error = fit_fine_error(scatters, side * np.array(lags, float), (_REGION_PATCHES * side,) * 2)
    return error or uniform_error((robust_rms(np.diff(residuals)) ** 2 / 2 + LEAST_SIGMA**2), side / 2)


def find_stable_ground(
    system: System, tied: FloatArray, sigma: FloatArray, weight: FloatArray, supple: Prior
) -> StableGround:
    """From the solution of the ties, each patch's `sigma`, and its `weight` in a fit. `supple` allows every warp."""
    allowed, as_it_is = system.patches.allowed, system.warps.residuals(tied)
    unknowns, level = tied, _commonest_level(as_it_is[allowed], sigma[allowed])
    left = as_it_is - level
    if any(supple.values()):
        warped = _warp_of_most(system, tied, sigma, weight, supple)
        shares = [_nearness(each / sigma)[allowed].mean() for each in (system.warps.residuals(warped), left)]
        if shares[0] > _CLEAR_GAIN * shares[1]:
            unknowns, level, left = warped, 0.0, system.warps.residuals(warped)
    lead = _lead(as_it_is[allowed], left[allowed], sigma[allowed])
    if lead == 0:
        return StableGround(tied, 0.0, weigh_stability(as_it_is / sigma, allowed), 1.0)
    return StableGround(unknowns, level, weigh_stability(left / sigma, allowed), lead)


def _commonest_level(residuals: FloatArray, sigma: FloatArray) -> float:
    level = main_peak(residuals)[0]
    for _ in range(4 * _ROUNDS):
        weights = np.exp(-0.5 * np.square((residuals - level) / sigma)) + 1e-300
        level = float(np.average(residuals, weights=weights))
    return level


def _lead(as_it_is: FloatArray, left: FloatArray, sigma: FloatArray) -> float:
    """How clearly, from 0 to 1, a correction that leaves `left` beats the ground that fits the model without it."""
    moved = as_it_is - left
    # Scatter alone would put as many patches on the far side of the correction.
    rivals = (_nearness(as_it_is / sigma) - _nearness((left - moved) / sigma)) * (np.abs(moved) > _APART * sigma)
    count = rivals.sum() - 2 * np.linalg.norm(rivals)
    if count <= 0:
        return 1.0
    size = float(np.average(np.abs(moved), weights=np.maximum(rivals, 0)))
    sound = 1 / (float(np.median(sigma)) * math.sqrt(2 * math.pi))
    warped = 1 / (math.pi * _USUAL_OFFSET * (1 + (size / _USUAL_OFFSET) ** 2))
    return ramp(_SHARE_WEIGHT * math.log(_nearness(left / sigma).sum() / count + 1e-9) + math.log(warped / sound), 0, 2)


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
    design, values, _ = system.warps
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
