"""Fitting noise, covariance and the worth of the old model's detail: for each stratum, then for each of its regions."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.choices import Method
from demassim.core.robust import robust_rms
from demassim.core.run import Run
from demassim.geostat import interpolators
from demassim.geostat.covariance import Anisotropy, Hirvonen
from demassim.geostat.interpolators import tin
from demassim.geostat.kriging import Observations, Prediction, Targets
from demassim.geostat.likelihood import HeldOut, fit_ground, fit_predictor, joined
from demassim.geostat.predictor import MIN_NUGGET, Ground, Predictor
from demassim.geostat.regions import Regional
from demassim.gridding.coverage import Neighbourhoods
from demassim.gridding.held_out import (
    POOLED_REGIONS,
    CrossValidation,
    HoldingPlan,
    Region,
    hold_out,
)
from demassim.gridding.track_cells import Lines
from demassim.gridding.trend import Trend
from demassim.points.samples import spread_places
from demassim.points.site import Site

LEAST_HELD_OUT, _FITTED_POINTS = 30, 2500  # more would only be slower, since each region is fitted again
_CLEARLY_BETTER = 0.9  # of the RMSE with the trend, before the trend is dropped
_FINE_RELIEF = 0.4  # of the missed variance: real ground has this much more at scales that a fit takes for noise
_MOST_INFLATION = 2.5  # where noise dominates, the calibration itself is too noisy to be followed further
_USUAL_NOISE, _USUAL_NOISE_PAIRS = 0.02, 5  # m: assumed of sparse points until so many close pairs say otherwise
_PLAIN = {
    "tin": interpolators.tin,
    "idw": interpolators.inverse_distance,
    "nearest": interpolators.nearest,
    "local-mean": interpolators.local_mean,
}


class Kriging(NamedTuple):
    """What the user has chosen. A `covariance` that is given is not fitted."""

    method: Method
    covariance: Hirvonen | None
    noise_is_given: bool
    anisotropy: Anisotropy | Literal["auto"]


@dataclass(frozen=True)
class StratumFit:
    """`noise` is the sigma of one point in metres, as stated or as its scatter shows, whichever is more.

    `unresolved` is the share of the scatter that is not noise, but relief or model error between sparse points.
    A stratum with `lines` is interpolated by them, and only its noise comes from the `predictor`.
    """

    predictor: Predictor
    regions: Regional
    trend: Trend
    mean_anomaly: float
    noise: float
    stated_noise: float
    unresolved: float
    validation: CrossValidation
    soundings: bool = False
    lines: Lines | None = None

    def with_noise(self, observations: Observations, share: FloatArray) -> Observations:
        nugget = self.regions.at(observations.x, observations.y, slice(1))[0]
        return self.predictor.with_noise(observations, share, nugget)

    def ground_at(self, x: FloatArray, y: FloatArray) -> Ground:
        nugget, scale, stretch, share, spacing = self.regions.at(x, y)
        return Ground(nugget, scale, stretch, np.log(share), spacing)


@dataclass(frozen=True)
class SurveyFit:
    neighbourhoods: Neighbourhoods
    method: Method
    is_surface_model: bool
    strata: list[StratumFit]


class _Scores(NamedTuple):
    """Of a region's held-out points, in metres. `scatter` is the variance of each that its neighbours show.

    `missed` is the variance of missed detail, and `shortfall` what kriging's lacks for 1.96 sigma to hold the error.
    """

    errors: FloatArray
    tin_errors: FloatArray
    variances: FloatArray
    missed: FloatArray
    shortfall: FloatArray
    scatter: FloatArray


def fit_stratum(plan: HoldingPlan, regions: list[Region], kriging: Kriging, run: Run) -> StratumFit:
    site = plan.condenser.site
    places = range(len(regions)) if len(regions) <= POOLED_REGIONS else spread_places(len(regions), POOLED_REGIONS)
    chosen = sorted(set(places))
    held = dict(zip(chosen, run.steps("hold out", hold_out, plan, [regions[n] for n in chosen]), strict=True))
    pooled = joined([part for part, _ in held.values()])
    predictor = _fit_predictor(pooled, site.merged_spacing(plan.trend.spacing), kriging)
    if kriging.method == "ok" and predictor.adapts and plan.trend.used and _trend_misleads(pooled, predictor):
        plan, pooled = replace(plan, trend=replace(plan.trend, used=False)), pooled.without_trend()
        held = {number: (part.without_trend(), spacing) for number, (part, spacing) in held.items()}
        predictor = _fit_predictor(pooled, site.merged_spacing(plan.trend.spacing), kriging)

    anomalies = pooled.observations.height - pooled.observations.trend
    mean_anomaly = float(np.nanmean(anomalies)) if np.isfinite(anomalies).any() else 0.0
    items = [(region, held.get(number)) for number, region in enumerate(regions)]
    fitted = run.steps("fit regions", _fit_region, (plan, predictor, kriging.method, mean_anomaly), items)
    side = regions[0].window.width
    values = {(r.window.row // side, r.window.column // side): own for r, (own, _) in zip(regions, fitted, strict=True)}
    field = Regional((side * site.cell[0], side * site.cell[1]), values, _channels(predictor.typical))

    scores = _Scores._make(map(np.concatenate, zip(*(own for _, own in fitted), strict=True)))
    if predictor.adapts and scores.errors.size >= LEAST_HELD_OUT:
        # Widen sigma if clearly under 95% of the errors lie within 1.96 of it. The odd points are left to check that.
        needed = 1 + (scores.shortfall / (scores.missed + 1e-12))[::2]
        needed = np.quantile(needed, 0.95 - 2 * math.sqrt(0.05 * 0.95 / needed.size))
        least = 1 + _FINE_RELIEF * (1 - predictor.typical.detail_share[0])
        predictor = replace(predictor, inflation=float(np.clip(needed, least, _MOST_INFLATION)))
    files = plan.condenser.strata.files_of(plan.stratum)
    stated = float(np.median(pooled.noise) if pooled.noise.size else plan.condenser.noise[files].max() ** 2)
    scatter = float(np.median(scores.scatter) if scores.scatter.size else predictor.typical.nugget[0])
    is_sparse = predictor.adapts and plan.trend.spacing > 1.5 * site.cell_size
    shown = min(scatter, max(_close_noise(pooled, predictor, site), stated)) if is_sparse else scatter
    sigmas = np.sqrt(scores.variances + (predictor.inflation - 1) * scores.missed)
    check, noise = (
        CrossValidation(scores.errors, scores.tin_errors, sigmas, np.ones(sigmas.size)),
        max(shown, stated) ** 0.5,
    )
    return StratumFit(predictor, field, plan.trend, mean_anomaly, noise, stated**0.5, 1 - shown / scatter, check)


def _fit_region(
    shared: tuple[HoldingPlan, Predictor, Method, float], item: tuple[Region, tuple[HeldOut, float] | None]
) -> tuple[FloatArray, _Scores]:
    plan, predictor, method, mean_anomaly = shared
    held, spacing = item[1] or hold_out(plan, item[0])
    ground = predictor.typical
    if predictor.adapts and held.height.size and math.isfinite(spacing):
        ground = fit_ground(held, predictor, spacing)
    kriged = held.predict(predictor, ground)
    chosen = by_method(method, kriged, held.observations, held.targets, mean_anomaly)
    return _channels(ground), _Scores(
        chosen.height - held.height,
        tin(held.observations, held.targets) - held.height,
        held.error_variance(predictor, ground, chosen),
        kriged.variance - kriged.noise,
        np.square((kriged.height - held.height) / 1.96) - held.error_variance(predictor, ground, kriged),
        kriged.misfit * predictor.scatter(held.noise, ground.nugget),
    )


def _channels(ground: Ground) -> FloatArray:
    """The form in which grounds are blended."""
    return np.r_[
        np.log([ground.nugget, ground.scale, ground.stretch]).ravel(), ground.detail_share, np.log(ground.spacing)
    ]


def _fit_predictor(held_out: HeldOut, spacing: float, kriging: Kriging) -> Predictor:
    predictor = fit_predictor(
        held_out.thinned(_FITTED_POINTS),
        spacing,
        ordinary=kriging.method != "sk",
        fixed=kriging.covariance,
        anisotropy=kriging.anisotropy,
    )
    if kriging.covariance is None or not kriging.noise_is_given:
        return predictor
    # Whoever states both wants exactly that model.
    return replace(predictor, typical=Ground.of(MIN_NUGGET, 1, 1, 0, spacing), stated_share=1.0)


def _trend_misleads(held_out: HeldOut, model: Predictor) -> bool:
    """Whether the heights are predicted clearly better as they are, as on a plane, which BCF bends near edges."""
    with_trend, without = (
        np.square(points.predict(model, model.typical).height - points.height).sum()
        for points in (held_out, held_out.without_trend())
    )
    return bool(without < _CLEARLY_BETTER**2 * with_trend)


def _close_noise(held_out: HeldOut, model: Predictor, site: Site) -> float:
    """The most variance that can be noise, by the held-out points that have a neighbour within a cell."""
    observations, targets, nearest = held_out.observations, held_out.targets, held_out.targets.neighbours[:, 0]
    close = np.hypot(observations.x[nearest] - targets.x, observations.y[nearest] - targets.y) < 1.01 * site.cell_size
    rise = targets.trend - observations.trend[nearest]
    if targets.detail.size:
        rise = rise + model.typical.detail_share * (targets.detail - observations.detail[nearest])
    errors = (held_out.height - observations.height[nearest] - np.nan_to_num(rise)) / np.sqrt(
        1 + held_out.share[nearest]
    )
    errors = errors[close]
    shown = errors.size * robust_rms(errors) ** 2 if errors.size else 0.0
    return (shown + _USUAL_NOISE_PAIRS * _USUAL_NOISE**2) / (errors.size + _USUAL_NOISE_PAIRS)


def by_method(
    method: Method, kriged: Prediction, observations: Observations, targets: Targets, mean_anomaly: float
) -> Prediction:
    """The method's prediction, given kriging's."""
    if method in ("ok", "sk") or targets.x.size == 0:
        return kriged
    if method == "global-mean":
        height = np.where(np.isfinite(targets.trend + kriged.height), targets.trend + mean_anomaly, kriged.height)
    else:
        height = np.where(np.isnan(kriged.height), np.nan, _PLAIN[method](observations, targets))
    # Any estimate errs by kriging's error and, independently, by its distance from kriging.
    distance = np.square(height - kriged.height)
    return kriged._replace(height=height, variance=kriged.variance + distance, noise=kriged.noise + distance)
