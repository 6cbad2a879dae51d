"""Adjusting one block of overlapping parts: how much of its difference from the old model is its own warp."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.robust import main_population, nmad, robust_rms
from demassim.update.account import ramp, weigh_stability
from demassim.update.choices import DriftMode, Trust
from demassim.update.register.stable_ground import StableGround, find_stable_ground, patch_error
from demassim.update.register.system import Normals, System
from demassim.update.register.terms import COMMON_TERMS, FREE, SHORTEST_WAVELENGTH, Prior

# Each pair is where a weight starts to rise from 0, and where it reaches 1.
_STABLE_SHARE = 0.3, 0.5
_COLLAPSE = 1.4, 1.8  # a real dome's removal shrank the differences 4.4 times, and a flood deposit's 1.3 times
_UNFIT = 1.0, 1.2  # of COARSEST_CELL or LARGEST_SCATTER
COARSEST_CELL, LARGEST_SCATTER = 10.0, 1.0  # m: the level of a model that is worse is seldom better than a survey's
_WIDE_AREA = 15_000.0  # m²: ground so wide is seldom raised or lowered all over
_SHARED_RELIEF = 5.0  # relief of so many sigmas, seen alike in both, shows that the ground is the same
_START = {
    "curve": 1 / 2000,
    "offset": 0.1,
    "ramp": 0.1,
    "tilt": 0.03,
    "file_offset": 0.3,
    "file_tilt": 0.3,
    "dome": 0.3,
}
_USUAL_COMMON = 0.3  # m: where the search for the size of a common term starts
_SUPPLE_WAVELENGTH = 700.0  # m: of the curves with which stable ground is sought


@dataclass(frozen=True)
class Rules:
    """What the user has said. With `stable_given`, the ground that is allowed to be stable is known to be.

    With `same_ground`, the survey is known not to lie on ground that was raised or lowered all over.
    """

    mode: DriftMode = "auto"
    trust: Trust = "auto"
    wavelength: float | None = None
    stable_given: bool = False
    same_ground: bool = False
    model_cell: float = 1.0


class Block(NamedTuple):
    """`old` and `differences` are at the sample's points. `usual_offset` is the sensor's; zero if it has no warps."""

    system: System
    old: FloatArray
    differences: FloatArray
    usual_offset: float
    is_grid: bool


@dataclass(frozen=True)
class BlockFit:
    """Unknowns for what is `removed`, for the errors that it may have, and for what is `in_doubt`.

    `offset` is what is left between survey and model on stable ground, and `scatter` the points' about it, in metres.
    Three weights say how far there is stable ground, the model is fit to set the level, and the differences collapse.
    """

    removed: FloatArray
    draws: FloatArray
    in_doubt: FloatArray
    offset: float
    scatter: float
    stable: BoolArray
    stable_share: float
    stable_weight: float
    model_weight: float
    collapse_weight: float
    draped: bool
    wavelength: float | None
    mismatch: tuple[float, float] | None


def adjust_block(block: Block, rules: Rules) -> BlockFit:
    system, patches = block.system, block.system.patches
    has_control = system.control.values.size > 0
    forced = rules.trust == "model" or (rules.mode in ("drape", "offset") and rules.trust == "auto")
    start, free = _terms(system, rules, warps=block.usual_offset > 0)
    alone_prior, alone_normals, alone = _without_model(system, start, free)

    error = patch_error(system, system.warps.residuals(alone))
    fine = error.variance_at(*((patches.square[:, ::-1] + 0.5) * patches.side).T)
    sigma = np.sqrt(fine + system.warps.variance)
    # Neighbouring patches err together, so each counts for less than its scatter suggests.
    weight = 1 / (
        system.warps.variance + fine * (error.shares @ np.maximum(np.pi * (error.lengths / patches.side) ** 2, 1))
    )
    system.density = float(weight.sum() / patches.frames.length.sum())
    supple = start
    if "curve" in free:
        supple = {**start, "curve": 1 / max(_SUPPLE_WAVELENGTH, 8 * patches.side), "ramp": 1.0}
    ground = find_stable_ground(system, alone, sigma, weight, supple)

    on_stable = (ground.stability.probability > 0.5)[patches.patch_of_point]
    on_stable = on_stable if on_stable.any() else patches.allowed[patches.patch_of_point]

    scatter = nmad((block.differences - (system.warps.design @ ground.unknowns)[patches.patch_of_point])[on_stable])
    stable_weight = 1.0 if rules.stable_given else _stable_weight(block, ground, sigma, rules.same_ground)
    model_weight = 1 - ramp(max(rules.model_cell / COARSEST_CELL, scatter / LARGEST_SCATTER), *_UNFIT)
    model_weight = 1.0 if rules.stable_given else model_weight
    may_drape = rules.mode != "off" and rules.trust != "survey" and (forced or block.usual_offset > 0)
    pull, collapse_weight = (1.0 if forced else stable_weight * model_weight) * may_drape, 1.0
    removed, prior, normals = alone, alone_prior, alone_normals
    if pull:
        common = {
            name: _USUAL_COMMON for name in COMMON_TERMS if name in system.terms.columns and (free or name == "common")
        }
        given = {"common": FREE} if forced or has_control or rules.stable_given else {}
        sizes = {name: alone_prior.get(name) or size for name, size in supple.items()} | common | given
        searched = [name for name in (*common, *free) if name not in given]
        prior, normals, removed = _with_model(system, ground, sigma, weight, sizes, searched)
        if not (forced or has_control or rules.stable_given):
            # An offset no larger than the model's errors may be one of them, or thin change. So may any warp of a grid.
            drifts = any(prior.get(name) for name in searched if name != "common" and not alone_prior.get(name))
            if block.is_grid or not drifts:
                rest = removed.copy()
                rest[slice(None) if block.is_grid else 0] = alone[slice(None) if block.is_grid else 0]
                before, after = (_size(system.warps.residuals(each), ground) for each in (rest, removed))
                collapse_weight = (
                    ramp(before / after, *_COLLAPSE) if (rest != removed)[: system.terms.size].any() else 1.0
                )
                removed = rest + collapse_weight * (removed - rest)
        removed = alone + pull * (removed - alone)
    if rules.mode == "off":
        removed, alone, prior = 0 * alone, 0 * alone, {}
    elif pull * (collapse_weight if block.is_grid else 1) < 0.5:
        prior, normals = alone_prior, alone_normals

    offset = stable_weight * _clear_offset(system, ground, removed, sigma, weight)
    in_doubt = np.zeros(system.size)
    if not (has_control or forced or rules.trust == "survey" or rules.mode == "off"):
        # Overlaps bear out what is particular to each part, but not what all have in common.
        shared = np.concatenate([system.terms.columns.get(name, []) for name in COMMON_TERMS]).astype(np.int64)
        unchecked = shared if system.ties.values.size else slice(None)
        in_doubt[unchecked] = (removed - alone)[unchecked]
        in_doubt[0] += math.copysign(min(abs(offset), block.usual_offset), offset)
    return BlockFit(
        removed,
        system.draws(normals, prior),
        in_doubt,
        offset,
        scatter,
        on_stable,
        ground.stability.share,
        stable_weight,
        model_weight,
        collapse_weight,
        draped=bool(pull and (removed != alone)[: system.terms.size].any()),
        wavelength=1 / prior["curve"] if prior.get("curve") else None,
        mismatch=_mismatch(system, removed),
    )


def _terms(system: System, rules: Rules, warps: bool) -> tuple[Prior, list[str]]:
    """The sizes to start from, and the terms that the data may resize or leave out."""
    start = {name: size for name, size in _START.items() if name in system.terms.columns and warps}
    if system.terms.is_line.size == 1:
        start.pop("offset", None)
    fixed: dict[str, float] = {}
    if rules.mode == "offset":
        return {name: FREE for name in start if name.endswith("offset")}, []
    if rules.mode == "drape":
        fixed = {name: 3.0 for name in start if name in ("offset", "ramp", "file_offset", "file_tilt")}
    if rules.wavelength and "curve" in start:
        fixed |= {"curve": 1 / rules.wavelength, "ramp": 3.0}
    return start | fixed, [name for name in start if name not in fixed]


def _without_model(system: System, start: Prior, free: list[str]) -> tuple[Prior, Normals, FloatArray]:
    """The solution from overlaps and control points alone."""
    unknowns = np.zeros(system.size)
    normals = system.normals(*system.without_model(unknowns))
    if system.ties.values.size + system.control.values.size == 0:
        return {}, normals, unknowns
    start = {**start, "common": FREE} if system.control.values.size else start
    for _ in range(2):
        unknowns = system.solve(normals, start)
        normals = system.normals(*system.without_model(unknowns))
    prior = system.best_prior(normals, start, free)[0]
    return prior, normals, system.solve(normals, prior)


def _with_model(
    system: System, ground: StableGround, sigma: FloatArray, weight: FloatArray, start: Prior, free: list[str]
) -> tuple[Prior, Normals, FloatArray]:
    """The joint solution. The model's broad error is sized first, by what no warp of the survey could explain."""
    fine = float(np.median(sigma))

    def penalty(prior: Prior) -> float:
        """A model's broad error is seldom much larger than its fine error."""
        return 2 * math.log1p((prior["broad"] / fine) ** 2) + math.log(prior["reach"] / 2) ** 2

    # Change too thin to be seen shifts the level of what seems stable, the more so the more has changed.
    level = FREE if system.control.values.size else fine * (1.01 - ground.stability.share)
    generous = {name: 2 / SHORTEST_WAVELENGTH if name == "curve" else max(10 * start[name], 3.0) for name in free}
    prior: Prior = {**start, **generous, "level": level, "broad": fine / 2, "reach": 2.0}
    stable, unknowns = ground.stability.probability, ground.unknowns
    for _ in range(2):
        normals = system.normals((system.anchors, stable * weight), *system.without_model(unknowns))
        prior = system.best_prior(normals, prior, ["broad", "reach"], penalty)[0]
        unknowns = system.solve(normals, prior)
        stable = weigh_stability(system.anchors.residuals(unknowns) / sigma, system.patches.allowed).probability
    prior = system.best_prior(normals, {**prior, **start}, free)[0]
    return prior, normals, system.solve(normals, prior)


def _stable_weight(block: Block, ground: StableGround, sigma: FloatArray, same_ground: bool) -> float:
    """How sure it is, from 0 to 1, that the ground which was brought into line is unchanged."""
    system, stability = block.system, ground.stability
    spread = stability.spread * float(np.median(sigma))
    moved = robust_rms(
        (system.warps.design @ ground.unknowns + ground.level)[
            stability.probability >= np.median(stability.probability)
        ]
    )
    old = np.bincount(system.patches.patch_of_point, block.old) / np.bincount(system.patches.patch_of_point)
    plane = np.column_stack([np.ones(old.size), system.x - system.x.mean(), system.y - system.y.mean()])
    relief = float(np.std(old - plane @ np.linalg.lstsq(plane, old)[0]))
    area = stability.probability.sum() * system.patches.side**2
    # Ground that had to be moved into line may have changed all over. A ground survey is often made for that reason.
    signs = [same_ground, spread / (2 * moved + 1e-9), area / _WIDE_AREA / 2]
    if block.usual_offset:
        signs += [area / _WIDE_AREA, relief / (_SHARED_RELIEF * spread)]
    return ramp(stability.share, *_STABLE_SHARE) * ground.lead * ramp(max(signs), 0.5, 1)


def _clear_offset(
    system: System, ground: StableGround, removed: FloatArray, sigma: FloatArray, weight: FloatArray
) -> float:
    """The offset that is left on stable ground, as far as it stands out of the errors."""
    weights = ground.stability.probability * weight + 1e-12
    offset = float(weights @ system.warps.residuals(removed) / weights.sum())
    error = math.hypot(weights.sum() ** -0.5, float(np.median(sigma)) * (1.01 - ground.stability.share))
    return offset * ramp(abs(offset) / error, 2, 4)


def _size(residuals: FloatArray, ground: StableGround) -> float:
    """Their root mean square on stable ground."""
    return math.sqrt(np.average(np.square(residuals), weights=ground.stability.probability + 1e-12)) + 1e-9


def _mismatch(system: System, unknowns: FloatArray) -> tuple[float, float] | None:
    """The root mean square height between two parts on one patch, before and after, without outliers and noise."""
    if system.ties.values.size < 20:
        return None

    def between(halves: FloatArray) -> float:
        observed = 2 * main_population(np.r_[halves, -halves], share=0.8)[1]
        return max(observed**2 - 2 * float(np.median(system.patches.variance)), 0) ** 0.5

    return between(system.ties.values), between(system.ties.residuals(unknowns))
