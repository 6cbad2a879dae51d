"""Adjusting one block of overlapping parts: how much of its difference from the old model is its own warp."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demassim.assimilate.account import ramp
from demassim.assimilate.joint_fit import Fit, Terms, allowed_terms, fit_with_model, fit_without_model
from demassim.assimilate.stable_ground import WIDE_AREA, StableGround, find_stable_ground
from demassim.assimilate.system import System
from demassim.assimilate.terms import COMMON_TERMS
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.choices import DriftMode, Trust
from demassim.core.progress import Progress
from demassim.core.robust import main_population, nmad, robust_rms

# Each pair is where a weight starts to rise from 0, and where it reaches 1.
_STABLE_SHARE = 0.3, 0.5
_COLLAPSE = 1.4, 1.8  # a real dome's removal shrank the differences 4.4 times, and a flood deposit's 1.3 times
_UNFIT = 1.0, 1.2  # of COARSEST_CELL or LARGEST_SCATTER
COARSEST_CELL, LARGEST_SCATTER = 10.0, 1.0  # m: the level of a model that is worse is seldom better than a survey's
_SHARED_RELIEF = 5.0  # relief of so many sigmas, seen alike in both, shows that the ground is the same
LEAST_CONTROL = 3  # with fewer points, a blunder among them cannot be found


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
    Three weights say how far there is stable ground, the model is fit to set the level, and the warp is convincing.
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
    warp_weight: float
    draped: bool
    wavelength: float | None
    mismatch: tuple[float, float] | None


def adjust_block(block: Block, rules: Rules, progress: Progress) -> BlockFit:
    """`progress` advances by the number of the block's points, in three steps."""
    system, step = block.system, block.old.size / 3
    terms = allowed_terms(system, rules.mode, rules.wavelength)
    alone = fit_without_model(system, terms)
    progress.advance(step)
    *warped, levelled = find_stable_ground(system, alone.unknowns, terms.start, may_enclose=not rules.stable_given)
    progress.advance(step)
    for ground in warped:
        fit = _adjusted_to(ground, block, rules, terms, alone)
        # Ground that only a warp brings into line is stable only if that warp is borne out.
        if rules.stable_given or levelled.is_bettered(system, fit.removed):
            break
    else:
        fit = _adjusted_to(levelled, block, rules, terms, alone)
    progress.advance(step)
    return fit


def _adjusted_to(ground: StableGround, block: Block, rules: Rules, terms: Terms, alone: Fit) -> BlockFit:
    system, patches, control = block.system, block.system.patches, block.system.control.values.size
    forced = rules.trust == "model" or (rules.mode in ("drape", "offset") and rules.trust == "auto")
    on_stable = (ground.stability.probability > 0.5)[patches.patch_of_point]
    on_stable = on_stable if on_stable.any() else patches.allowed[patches.patch_of_point]
    scatter = nmad((block.differences - (system.warps.design @ ground.unknowns)[patches.patch_of_point])[on_stable])

    stable_weight = model_weight = warp_weight = 1.0
    if not rules.stable_given:
        stable_weight = _stable_weight(block, ground, rules.same_ground)
        model_weight = 1 - ramp(max(rules.model_cell / COARSEST_CELL, scatter / LARGEST_SCATTER), *_UNFIT)
    may_drape = rules.mode != "off" and rules.trust != "survey" and (forced or block.usual_offset > 0)
    pull = (1.0 if forced else stable_weight * model_weight) * may_drape
    # Overlaps bear out what is particular to each part, but not what all have in common.
    unchecked = np.arange(system.size) < (6 if system.ties.values.size else system.terms.size)
    fit, imposed = alone, np.zeros(system.size)
    if pull:
        is_told = forced or rules.stable_given or control > 0
        joint = fit_with_model(system, terms, alone.prior, ground, free_level=is_told)
        imposed[: system.terms.size] = (joint.unknowns - alone.unknowns)[: system.terms.size]
        if not is_told:
            warp_weight = _convincing(block, ground, joint, imposed * unchecked, is_lone=not system.ties.values.size)
        imposed *= pull * np.where(unchecked, warp_weight, 1)
        fit = joint if pull > 0.5 and (warp_weight > 0.5 or system.ties.values.size) else alone
    removed = (alone.unknowns + imposed) * (rules.mode != "off")
    prior = {} if rules.mode == "off" else fit.prior

    offset, in_doubt = stable_weight * ground.offset_left(system, removed), np.zeros(system.size)
    if 0 < control < LEAST_CONTROL and rules.trust == "auto":
        in_doubt[0] = offset
    elif not (control or forced or rules.trust == "survey" or rules.mode == "off"):
        in_doubt = unchecked * imposed
        in_doubt[0] += offset
    return BlockFit(
        removed,
        system.draws(fit.normals, prior),
        in_doubt,
        offset,
        scatter,
        on_stable,
        ground.stability.share,
        stable_weight,
        model_weight,
        warp_weight,
        draped=bool(imposed.any()),
        wavelength=1 / prior["curve"] if prior.get("curve") else None,
        mismatch=_mismatch(system, removed),
    )


def _stable_weight(block: Block, ground: StableGround, same_ground: bool) -> float:
    """How sure it is, from 0 to 1, that the ground which was brought into line is unchanged."""
    system, stable = block.system, ground.stability.probability
    spread = ground.stability.spread * float(np.median(ground.sigma))
    moved = robust_rms((system.warps.design @ ground.unknowns + ground.level)[stable >= np.median(stable)])
    old = np.bincount(system.patches.patch_of_point, block.old) / np.bincount(system.patches.patch_of_point)
    plane = np.column_stack([np.ones(old.size), system.x - system.x.mean(), system.y - system.y.mean()])
    relief = float(np.std(old - plane @ np.linalg.lstsq(plane, old)[0]))
    area = stable.sum() * system.patches.side**2
    # Ground that had to be moved into line may have changed all over. A ground survey is often made for that reason.
    signs = np.array([area / WIDE_AREA, relief / (_SHARED_RELIEF * spread)]) / (1 if block.usual_offset else 2)
    signs = np.r_[signs, same_ground, spread / (2 * moved + 1e-9)]
    return ramp(ground.stability.share, *_STABLE_SHARE) * ground.lead * ramp(max(signs), 0.5, 1)


def _convincing(block: Block, ground: StableGround, joint: Fit, warp: FloatArray, is_lone: bool) -> float:
    """From 0 to 1, for a warp that only the old model shows."""
    if not warp.any():
        return 1.0
    system = block.system
    after = system.warps.residuals(joint.unknowns)
    before = after + system.warps.design @ warp
    weight = ground.reaches_outline(before, after)
    shapes = [name for name in system.terms.columns if name != "common" and (is_lone or name in COMMON_TERMS)]
    if block.is_grid or not any(joint.prior.get(name) for name in shapes):
        # An offset no larger than the model's errors may be one of them, or thin change. So may any warp of a grid.
        squares = [np.square(each) @ ground.stability.probability + 1e-18 for each in (before, after)]
        weight *= ramp(math.sqrt(squares[0] / squares[1]), *_COLLAPSE)
    return weight


def _mismatch(system: System, unknowns: FloatArray) -> tuple[float, float] | None:
    """The root mean square height between overlapping parts, before and after, without outliers and noise."""
    if system.overlaps is None or system.ties.values.size < 20:
        return None
    noise = float(np.median(system.overlaps.variance))

    def between(apart: FloatArray) -> float:
        return max(main_population(np.r_[apart, -apart], share=0.8)[1] ** 2 - noise, 0) ** 0.5

    return between(system.ties.values), between(system.ties.residuals(unknowns))
