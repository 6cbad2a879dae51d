"""Deciding whether to drape a survey onto the old model, and by how much."""

from dataclasses import dataclass, replace

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.robust import biweight, main_population, nmad
from demassim.update.choices import DriftMode
from demassim.update.intake.points import Points
from demassim.update.register.curves import DriftCurves
from demassim.update.register.lines import LineIndex, find_lines, line_numbers
from demassim.update.register.model_error import (
    ModelError,
    cross_track_pairs,
    fit_model_error,
    scatter_across_track,
)
from demassim.update.register.patches import Patches, average_patches
from demassim.update.register.stable_ground import Consensus, find_consensus, line_groups, tie_weights
from demassim.update.register.steps import stepped_patches
from demassim.update.register.system import OFF, SHORTEST_WAVELENGTH, STRAIGHT, DriftSystem, Normals, Prior

COARSEST_CELL = 10.0
LARGEST_SCATTER = 1.0
LEAST_STABLE_SHARE = 0.5
NO_STABLE_GROUND = "no stable ground dominates"
_STEEPEST_DRIFT = 0.01
_MIN_POINTS = 20


@dataclass(frozen=True)
class DriftFit:
    """`curves` is None where nothing is to be removed. `declined` says why the old model was not used.

    `mismatch` is the typical height between overlapping lines, before and after. `stable` marks the points
    of the sample that lie on unchanged ground.
    """

    curves: DriftCurves | None = None
    declined: str | None = None
    model_error: ModelError | None = None
    stable_share: float | None = None
    mismatch: tuple[float, float] | None = None
    wavelength: float | None = None
    lengths: FloatArray | None = None
    stable: BoolArray | None = None


def fit_drift(
    points: Points,
    differences: FloatArray,
    *,
    mode: DriftMode = "auto",
    model_cell: float = 1.0,
    wavelength: float | None = None,
    declared_stable: BoolArray | None = None,
) -> DriftFit:
    """Fit drift to `differences`, the survey minus the old model at `points` (NaN where there is no model)."""
    usable = np.isfinite(differences)
    if usable.sum() < _MIN_POINTS:
        return DriftFit(declined=None if mode == "off" else "too few points lie on the old model")
    index = find_lines(points.source, points.time)
    points, differences = points.take(usable), differences[usable]
    lines = line_numbers(index, points.source, points.time)
    patches = average_patches(points, differences, lines, index.start.size)
    if patches.patch[-1] < 2:
        return DriftFit(declined=None if mode == "off" else "the survey covers too little ground")
    system = DriftSystem(patches, min(wavelength or np.inf, SHORTEST_WAVELENGTH))
    allowed = np.ones(system.anchor_values.size, bool)
    if declared_stable is not None:
        allowed = np.bincount(patches.patch_of_point, ~declared_stable[usable]) == 0
        if not allowed.any():
            allowed = np.bincount(patches.patch_of_point, declared_stable[usable]) > 0

    pairs = cross_track_pairs(patches)
    scatter = scatter_across_track(patches.difference, pairs, allowed[patches.patch])
    consensus = find_consensus(system, patches, scatter, allowed)
    if declared_stable is None:
        stepped = stepped_patches(patches, consensus.stable)
        if 0 < stepped.mean() < LEAST_STABLE_SHARE:
            allowed = ~stepped
            consensus = find_consensus(system, patches, scatter, allowed)
    residuals = patches.difference - system.entries @ consensus.unknowns
    error = fit_model_error(patches, residuals, consensus.stable[patches.patch], pairs)
    on_stable = consensus.stable[patches.patch_of_point]
    stable = np.zeros(usable.size, bool)
    stable[usable] = on_stable

    declined = None
    if mode in ("auto", "off"):
        leftovers = (differences - (system.anchors @ consensus.unknowns)[patches.patch_of_point])[on_stable]
        declined = _unfit_model(model_cell, leftovers)
        if declared_stable is None:
            declined = _no_stable_ground(system, patches, consensus, scatter) or declined
    before = _mismatch(system, patches, np.zeros(system.size))
    fit = DriftFit(
        None,
        declined,
        error,
        float(consensus.stable.mean()),
        _pair(before, before),
        None,
        patches.length,
        stable,
    )
    if mode == "off" or (declined and system.tied.size == 0):
        return fit

    anchored = allowed & (declined is None)
    normals, prior = _refine(system, patches, consensus, error, anchored, *_terms(mode, wavelength, declined))
    if prior == Prior():
        return fit
    unknowns = system.solve(normals, prior)
    return replace(
        fit,
        curves=_curves(system, patches, index, unknowns, system.covariance(normals, prior)),
        mismatch=_pair(before, _mismatch(system, patches, unknowns)),
        wavelength=None if prior.wavelength == STRAIGHT else prior.wavelength,
    )


def _unfit_model(model_cell: float, leftovers: FloatArray) -> str | None:
    if model_cell > COARSEST_CELL * 1.001:
        return f"the old model's cells are {model_cell:.0f} m wide, over {COARSEST_CELL:.0f} m"
    if leftovers.size and (scatter := nmad(leftovers)) > LARGEST_SCATTER:
        return f"the survey scatters by {scatter:.1f} m about the old model, over {LARGEST_SCATTER:.0f} m"
    return None


def _no_stable_ground(system: DriftSystem, patches: Patches, consensus: Consensus, scatter: float) -> str | None:
    share = consensus.stable.mean()
    if share < LEAST_STABLE_SHARE:
        return f"{NO_STABLE_GROUND}: at most {share:.0%} of the ground is unchanged"
    observed, drift = system.anchor_values, system.anchors @ consensus.unknowns
    # Draping must not invent change on ground that fits the model as it is. Scatter alone would put as
    # many patches on the far side of the curve.
    tolerance = np.clip(2 * scatter, 0.05, 0.3)
    moved = np.abs(drift) > 2.5 * tolerance
    rivals = moved * ((np.abs(observed) < tolerance) - 2.0 * (np.abs(observed - 2 * drift) < tolerance))
    # Metres of drift are much less likely than a large excavation.
    rivals *= np.where(np.abs(drift) > 2, 20, 1)
    groups = line_groups(system, patches)
    if (np.bincount(groups, rivals) > np.maximum(0.08 * np.bincount(groups), 40)).any():
        return f"{NO_STABLE_GROUND}: most of the ground has moved, but some of it fits the model as it is"
    for line in np.flatnonzero(patches.length):
        along = np.linspace(0, 1, system.spans[line] + 1)
        curve = system.design(np.full(along.size, line), along, 0 * along) @ consensus.unknowns
        steepest = np.abs(np.diff(curve)).max() * system.spans[line] / patches.length[line]
        if np.ptp(curve) > 1 and steepest > _STEEPEST_DRIFT and patches.length[line] > 10 * patches.side:
            return f"{NO_STABLE_GROUND}: the difference from the old model varies too fast to be drift"
    return None


def _terms(mode: DriftMode, wavelength: float | None, declined: str | None) -> tuple[Prior, tuple[str, ...]]:
    """The prior to start from, and the terms that the data may resize or turn off."""
    if mode == "offset":
        return Prior(common=100.0, offset=3.0), ()
    curve = () if wavelength else ("wavelength",)
    start = Prior(OFF if declined else 100.0, 0.3, 0.3, 0.03, wavelength or 2000.0)
    if mode == "drape" or (wavelength and not declined):
        return replace(start, offset=3.0, ramp=3.0), (*curve, "tilt")
    return start, (*curve, "tilt", "ramp", "offset", *(() if declined else ("common",)))


def _refine(
    system: DriftSystem,
    patches: Patches,
    consensus: Consensus,
    error: ModelError,
    anchored: BoolArray,
    prior: Prior,
    free: tuple[str, ...],
) -> tuple[Normals, Prior]:
    x, y = system.patch_mean @ patches.x, system.patch_mean @ patches.y
    weight = 1 / error.effective_variance(x, y)
    unknowns, ties = consensus.unknowns, consensus.tie_weights
    for _ in range(2):
        scaled = (system.anchor_values - system.anchors @ unknowns) / consensus.cutoff
        # Flat over most of its range: weights that favour the last fit would confirm it.
        weights = anchored * biweight(np.square(scaled))
        normals = system.normals(weight * weights, ties, weight)
        prior = system.best_prior(normals, prior, free)
        unknowns = system.solve(normals, prior)
        ties = tie_weights(system, patches, unknowns)
    return normals, prior


def _curves(
    system: DriftSystem, patches: Patches, index: LineIndex, unknowns: FloatArray, covariance: FloatArray
) -> DriftCurves:
    line = np.repeat(np.arange(system.spans.size), system.spans + 1)
    along = np.concatenate([np.linspace(0, 1, spans + 1) for spans in system.spans])
    centre = system.design(line, along, 0 * along)
    # At this distance from the centre the tilt has its mean square.
    sides = [system.design(line, along, np.full(along.size, side / np.sqrt(3))) for side in (-1, 1)]
    variance = np.mean([side.multiply(side @ covariance).sum(axis=1) for side in sides], axis=0)
    first = np.r_[0, np.cumsum(system.spans + 1)]
    tilt = ((sides[1] - centre) @ unknowns * np.sqrt(3))[first[:-1]]
    return DriftCurves(index, patches.axes, first, centre @ unknowns, variance, tilt, float(unknowns[0]))


def _mismatch(system: DriftSystem, patches: Patches, unknowns: FloatArray) -> float | None:
    """The root mean square height between two lines on one patch, without outliers and the patches' own noise."""
    if system.tied.size < 20:
        return None
    halves = system.tie_values - system.ties @ unknowns
    observed = 2 * main_population(np.r_[halves, -halves], share=0.8)[1]
    return max(observed**2 - 2 * float(np.median(patches.variance[system.tied])), 0) ** 0.5


def _pair(before: float | None, after: float | None) -> tuple[float, float] | None:
    return None if before is None or after is None else (before, after)
