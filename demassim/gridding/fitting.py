"""Fitting noise, covariance and the worth of the old model's detail: for each stratum by itself."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.choices import Method
from demassim.core.grid import Window
from demassim.core.robust import robust_rms
from demassim.core.run import Run
from demassim.geostat import interpolators
from demassim.geostat.covariance import Anisotropy, Hirvonen
from demassim.geostat.kriging import Observations, Prediction, Targets
from demassim.geostat.likelihood import HeldOut, fit_predictor, joined
from demassim.geostat.predictor import MIN_NUGGET, Predictor
from demassim.gridding.coverage import Neighbourhoods
from demassim.gridding.held_out import CrossValidation, HoldingPlan, hold_out
from demassim.gridding.track_cells import Lines
from demassim.gridding.trend import Trend
from demassim.points.site import Site

LEAST_HELD_OUT, _FITTED_POINTS = 30, 2500  # more would only be slower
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
    trend: Trend
    mean_anomaly: float
    noise: float
    stated_noise: float
    unresolved: float
    validation: CrossValidation
    soundings: bool = False
    lines: Lines | None = None

    def with_noise(self, observations: Observations, share: FloatArray) -> Observations:
        return self.predictor.with_noise(observations, share)


@dataclass(frozen=True)
class SurveyFit:
    neighbourhoods: Neighbourhoods
    method: Method
    is_surface_model: bool
    strata: list[StratumFit]


def fit_stratum(plan: HoldingPlan, clusters: list[Window], kriging: Kriging, run: Run) -> StratumFit:
    site = plan.condenser.site
    held = joined(run.steps("hold out", hold_out, (plan, len(clusters)), clusters))
    spacing = site.merged_spacing(plan.trend.spacing)
    predictor = fit_predictor(
        held.thinned(_FITTED_POINTS),
        spacing,
        ordinary=kriging.method != "sk",
        fixed=kriging.covariance,
        anisotropy=kriging.anisotropy,
    )
    if kriging.covariance and kriging.noise_is_given:
        predictor = replace(predictor, nugget=MIN_NUGGET, stated_share=1.0)  # whoever states both wants just that
    kriged = held.predict(predictor)
    if predictor.adapts and held.height.size >= LEAST_HELD_OUT:
        predictor = replace(predictor, inflation=_inflation(held, predictor, kriged))
        kriged = held.predict(predictor)

    anomalies = held.observations.height - held.observations.trend
    mean_anomaly = float(np.nanmean(anomalies)) if np.isfinite(anomalies).any() else 0.0
    chosen = by_method(kriging.method, kriged, held.observations, held.targets, mean_anomaly)
    errors = chosen.height - held.height, interpolators.tin(held.observations, held.targets) - held.height
    check = CrossValidation(*errors, np.sqrt(held.error_variance(predictor, chosen)), np.ones(held.height.size))

    files = plan.condenser.strata.files_of(plan.stratum)
    stated = float(np.median(held.noise) if held.noise.size else plan.condenser.noise[files].max() ** 2)
    scatter = float(np.median(kriged.misfit * predictor.scatter(held.noise)) if held.noise.size else predictor.nugget)
    is_sparse = predictor.adapts and plan.trend.spacing > 1.5 * site.cell_size
    shown = min(scatter, max(_close_noise(held, predictor, site), stated)) if is_sparse else scatter
    return StratumFit(
        predictor, plan.trend, mean_anomaly, max(shown, stated) ** 0.5, stated**0.5, 1 - shown / scatter, check
    )


def _inflation(held: HeldOut, predictor: Predictor, kriged: Prediction) -> float:
    """Widen sigma if clearly under 95% of the errors lie within 1.96 of it. The odd points are left to check that."""
    shortfall = np.square((kriged.height - held.height) / 1.96) - held.error_variance(predictor, kriged)
    needed = 1 + (shortfall / (kriged.variance - kriged.noise + 1e-12))[::2]
    enough = np.quantile(needed, 0.95 - 2 * math.sqrt(0.05 * 0.95 / needed.size))
    return float(np.clip(enough, 1, _MOST_INFLATION))


def _close_noise(held_out: HeldOut, model: Predictor, site: Site) -> float:
    """The most variance that can be noise, by the held-out points that have a neighbour within a cell."""
    observations, targets, nearest = held_out.observations, held_out.targets, held_out.targets.neighbours[:, 0]
    close = np.hypot(observations.x[nearest] - targets.x, observations.y[nearest] - targets.y) < 1.01 * site.cell_size
    rise = targets.trend - observations.trend[nearest]
    if targets.detail.size:
        rise = rise + model.detail_share * (targets.detail - observations.detail[nearest])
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
