"""Holding points out of small windows of the survey, to fit the covariance and to cross-validate it."""

import math
from dataclasses import dataclass, field

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.executors import Executor
from demassim.core.grid import Window
from demassim.core.robust import nmad, rms
from demassim.geostat.interpolators import tin
from demassim.geostat.kriging import Observations, Targets
from demassim.geostat.likelihood import HeldOut
from demassim.update.condense.half_cells import Condenser
from demassim.update.intake.points import Points
from demassim.update.intake.samples import choose_windows, read_window
from demassim.update.intake.spill import Spill
from demassim.update.predict.methods import Interpolator
from demassim.update.predict.neighbourhoods import Neighbourhoods
from demassim.update.site import Site

_WINDOWS = 16
_WINDOW_SPACINGS = 54
_HELD_OUT = 4000
_FOLDS = 10


@dataclass(frozen=True)
class CrossValidation:
    """Errors in metres at held-out points, of the chosen method and of a TIN of the same observations.

    `variances` are the predictions' own, without the held-out points' noise that `sigmas` include.
    """

    errors: FloatArray
    tin_errors: FloatArray
    sigmas: FloatArray
    variances: FloatArray = field(default_factory=lambda: np.empty(0))
    old_errors: FloatArray = field(default_factory=lambda: np.empty(0))

    def summary(self) -> dict[str, float | int | None]:
        if self.errors.size == 0:
            return {"points": 0}
        within = np.abs(self.errors) <= 1.96 * self.sigmas
        return {
            "points": self.errors.size,
            "bias_m": float(self.errors.mean()),
            "rmse_m": rms(self.errors),
            "nmad_m": nmad(self.errors),
            "tin_rmse_m": rms(self.tin_errors),
            "tin_nmad_m": nmad(self.tin_errors),
            # The even points were used to calibrate sigma.
            "share_within_1_96_sigma": float(within[1::2].mean()) if within.size > 1 else None,
        }


def hold_out(
    spill: Spill, sample: Points, condenser: Condenser, neighbourhoods: Neighbourhoods, executor: Executor
) -> HeldOut:
    site = condenser.site
    side = max(site.cells_in(_WINDOW_SPACINGS * site.merged_spacing(condenser.spacing)), 8)
    windows = choose_windows(sample, site, side, _WINDOWS)
    # In a small survey, each tenth takes its turn.
    folds = min(math.ceil(_HELD_OUT * _FOLDS / spill.total), _FOLDS)
    shared = spill, condenser, neighbourhoods, folds, math.ceil(1.2 * _HELD_OUT / len(windows) / folds)
    parts = [part for parts in executor.map(_hold_out_of_window, shared, windows) for part in parts]
    return _joined(parts, neighbourhoods.size)


def cross_validate(held_out: HeldOut, interpolator: Interpolator, site: Site) -> CrossValidation:
    prediction = interpolator.predict(held_out.observations, held_out.share, held_out.targets)
    sigmas = np.sqrt(held_out.error_variance(interpolator.predictor, prediction))
    linear = tin(held_out.observations, held_out.targets)
    old = site.model.sample(*site.to_world(held_out.targets.x, held_out.targets.y))
    errors, tin_errors, old_errors = (height - held_out.height for height in (prediction.height, linear, old))
    return CrossValidation(errors, tin_errors, sigmas, prediction.variance, old_errors)


def _hold_out_of_window(shared: tuple[Spill, Condenser, Neighbourhoods, int, int], window: Window) -> list[HeldOut]:
    spill, condenser, neighbourhoods, folds, limit = shared
    points, _ = condenser.corrected(read_window(spill, condenser.site, window))
    points = points.take(~condenser.blunders(points))
    points = points.take(condenser.on_top(points))
    if points.size < 5:
        return []
    # Ranked by position: the file's order must not matter, nor a point be predicted from its own copy.
    order = np.lexsort((points.x, points.y))
    place = np.r_[0, np.cumsum((np.diff(points.x[order]) != 0) | (np.diff(points.y[order]) != 0))]
    if place[-1] < 4:
        return []
    ranks = np.random.default_rng(0).permutation(place[-1] + 1)[place]
    parts = []
    for fold in range(folds):
        held = order[(ranks % _FOLDS == fold) & (ranks < limit * _FOLDS)]
        keep = np.ones(points.size, bool)
        keep[held] = False
        records = condenser.merged(points, np.zeros(points.size), keep)
        no_anchors = np.full(held.size, -1, np.int32)
        problem = neighbourhoods.problem(records, points.x[held], points.y[held], no_anchors)
        served = problem.targets.neighbours[:, 2] >= 0
        targets = Targets._make(column[served] for column in problem.targets)
        noise = np.square(points.noise[held][served], dtype=np.float64)
        parts.append(HeldOut(problem.observations, problem.share, targets, points.z[held][served], noise))
    return parts


def _joined(parts: list[HeldOut], size: int) -> HeldOut:
    none = np.empty(0)
    nothing = Targets(none, none, none, np.empty((0, size), np.int32))
    parts = [HeldOut(Observations(none, none, none, none, none), none, nothing, none, none), *parts]
    offsets = np.cumsum([0, *(part.share.size for part in parts)]).tolist()
    targets = [
        part.targets._replace(neighbours=np.where(part.targets.neighbours < 0, -1, part.targets.neighbours + offset))
        for part, offset in zip(parts, offsets, strict=False)
    ]
    return HeldOut(
        Observations._make(map(np.concatenate, zip(*(part.observations for part in parts), strict=True))),
        np.concatenate([part.share for part in parts]),
        Targets._make(map(np.concatenate, zip(*targets, strict=True))),
        np.concatenate([part.height for part in parts]),
        np.concatenate([part.noise for part in parts]),
    )
