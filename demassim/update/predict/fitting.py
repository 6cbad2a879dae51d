"""Stage two, second half: the covariance and the noise, fitted on bounded samples."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.run import Run
from demassim.geostat.covariance import ISOTROPIC, Anisotropy, Hirvonen
from demassim.geostat.likelihood import MIN_NUGGET, HeldOut, Predictor, fit_predictor, trend_misleads
from demassim.update.checks.geostatistics import Geostatistics, characterise
from demassim.update.condense.half_cells import Condenser
from demassim.update.intake.samples import Sample
from demassim.update.intake.surveys import DEFAULT_MAX_GAP, Intake
from demassim.update.predict.held_out import CrossValidation, cross_validate, hold_out
from demassim.update.predict.methods import Interpolator
from demassim.update.predict.neighbourhoods import Neighbourhoods
from demassim.update.register.alignment import Alignment
from demassim.update.register.fitting import DriftFit
from demassim.update.register.registration import Registration
from demassim.update.settings import UpdateSettings
from demassim.update.site import Site

_GAP_SPACINGS = 10
_LEAST_HELD_OUT = 30


@dataclass(frozen=True)
class SurveyFit:
    """`noise` is the sigma of one point in metres, as stated or as its scatter shows, whichever is more.

    `noise_is_hidden` in a grid that states none: gridding has smoothed its errors out of sight.
    """

    sample: Sample
    alignment: Alignment
    drift: DriftFit
    condenser: Condenser
    neighbourhoods: Neighbourhoods
    interpolator: Interpolator
    noise: float
    cross_validation: CrossValidation
    geostatistics: Geostatistics | None
    noise_is_hidden: bool

    def corrected_differences(self) -> FloatArray:
        """The sample's points minus the old model, without their drift."""
        drift = self.drift.curves.at(self.sample.points)[0] if self.drift.curves else 0.0
        return (self.sample.differences - drift)[np.isfinite(self.sample.old)]


def fit_survey(intake: Intake, registration: Registration, settings: UpdateSettings, run: Run) -> SurveyFit:
    site, spill, dsm = intake.site, intake.spill, settings.surface == "dsm"
    sample, alignment, drift, condenser = registration
    spacing, breaklines, stated = condenser.spacing, condenser.breaklines, condenser.noise
    merged_spacing = site.merged_spacing(spacing)
    max_gap = max(settings.max_gap or max(DEFAULT_MAX_GAP, _GAP_SPACINGS * spacing), 1.5 * max(site.cell))
    neighbourhoods = Neighbourhoods(
        site,
        spacing,
        settings.neighbours,
        max_gap,
        settings.cmax,
        breaklines,
        roof_edges=dsm,
        needs_triangles=settings.method == "tin",
        use_trend=not dsm,
    )

    held_out = hold_out(spill, sample.points, condenser, neighbourhoods, run.executor)
    if held_out.height.size < _LEAST_HELD_OUT:
        run.warnings.append(
            f"{intake.name}: it has too few points to show its own noise and roughness, so sigma is a rough "
            "guide. Pass --noise and --covariance if you know them."
        )
    geostatistics = run.aside(lambda: characterise(sample, drift.stable, condenser, settings.cmax, run.executor))
    predictor = _fit_predictor(held_out, merged_spacing, site, settings)
    if settings.method == "ok" and settings.covariance is None and not dsm and trend_misleads(held_out, predictor):
        held_out, neighbourhoods = held_out.without_trend(), replace(neighbourhoods, use_trend=False)
        predictor = _fit_predictor(held_out, merged_spacing, site, settings)
    interpolator = Interpolator(settings.method, predictor, _mean_anomaly(held_out))
    noise = _point_noise(held_out, predictor, stated)
    noise_is_hidden = stated == 0 and all(survey.kind == "grid" for survey in intake.surveys)
    validation = cross_validate(held_out, interpolator, site)
    return SurveyFit(
        sample,
        alignment,
        drift,
        condenser,
        neighbourhoods,
        interpolator,
        noise,
        validation,
        geostatistics(),
        noise_is_hidden,
    )


def _fit_predictor(held_out: HeldOut, spacing: float, site: Site, settings: UpdateSettings) -> Predictor:
    predictor = fit_predictor(
        held_out,
        spacing,
        ordinary=settings.method != "sk",
        fixed=settings.covariance and Hirvonen(*settings.covariance),
        anisotropy=_anisotropy(site, settings),
    )
    # Whoever states both wants exactly that model.
    stated = settings.covariance is not None and settings.noise is not None
    return replace(predictor, nugget=MIN_NUGGET) if stated else predictor


def _point_noise(held_out: HeldOut, predictor: Predictor, stated: float) -> float:
    if held_out.noise.size == 0:
        return math.sqrt(stated**2 + predictor.nugget)
    misfit = float(np.median(held_out.predict(predictor).misfit))
    return math.sqrt(max(held_out.noise.mean(), misfit * predictor.scatter(held_out.noise).mean()))


def _anisotropy(site: Site, settings: UpdateSettings) -> Anisotropy | Literal["auto"]:
    if settings.anisotropy is None or settings.anisotropy == "auto":
        return settings.anisotropy or ISOTROPIC
    azimuth, ratio = math.radians(settings.anisotropy[0]), settings.anisotropy[1]
    x, y = np.linalg.solve(site.to_ground, [math.sin(azimuth), math.cos(azimuth)])
    return Anisotropy(math.atan2(y, x), ratio)


def _mean_anomaly(held_out: HeldOut) -> float:
    anomalies = held_out.observations.height - held_out.observations.trend
    return float(np.nanmean(anomalies)) if np.isfinite(anomalies).any() else 0.0
