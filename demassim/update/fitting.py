"""Stage two: the few things that hold for the whole survey, fitted on bounded samples."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.geostat.covariance import Anisotropy, Hirvonen
from demassim.geostat.likelihood import MIN_NUGGET, HeldOut, Predictor, fit_predictor, trend_misleads
from demassim.update.alignment import Alignment, estimate_alignment
from demassim.update.breaklines import NO_BREAKLINES, read_breaklines
from demassim.update.calibration import CrossValidation, cross_validate, hold_out
from demassim.update.condensing import Condenser
from demassim.update.drift.fitting import DriftFit, fit_drift
from demassim.update.geostatistics import Geostatistics, characterise
from demassim.update.intake import DEFAULT_MAX_GAP, Intake
from demassim.update.methods import Interpolator
from demassim.update.neighbourhoods import Neighbourhoods
from demassim.update.plausibility import check_files
from demassim.update.sampling import Sample, draw_sample, point_spacing
from demassim.update.settings import UpdateSettings
from demassim.update.site import Site
from demassim.update.stable_mask import open_stable_mask

_GAP_SPACINGS = 10
_LEAST_HELD_OUT = 30
_LEAST_STABLE_POINTS = 10
_BLUNDER_HEIGHT = {"dtm": 0.5, "dsm": 10.0}  # a surface has poles and chimneys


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


def fit_survey(intake: Intake, settings: UpdateSettings, run: Run) -> SurveyFit:
    site, spill = intake.site, intake.spill
    sample = draw_sample(spill, site, run.executor)
    run.warnings += check_files(sample, intake.surveys, site.model, unit_given=settings.z_unit is not None)
    spacing = point_spacing(spill, site, sample.points)
    # Merged points lie up to half a cell apart, however dense the survey.
    merged_spacing = max(spacing, site.cell_size / 2)
    sample, alignment, shift, drift = _register(intake, sample, spacing, settings, run)

    breaklines, dsm = NO_BREAKLINES, settings.surface == "dsm"
    if settings.breaklines is not None:
        surveyed = reduce(Window.union, map(spill.window, spill.counts)).grown(site.cells_in(math.hypot(*shift)) + 1)
        breaklines = read_breaklines(settings.breaklines, site, surveyed, merged_spacing, run.warnings)
    least_blunder = [math.inf if s.kind == "grid" else _BLUNDER_HEIGHT[settings.surface] for s in intake.surveys]
    stated = _stated_noise(sample, settings)
    condenser = Condenser(site, spacing, shift, drift.curves, stated, np.array(least_blunder), breaklines, dsm)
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
    validation = cross_validate(held_out, interpolator)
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


def _register(
    intake: Intake, sample: Sample, spacing: float, settings: UpdateSettings, run: Run
) -> tuple[Sample, Alignment, tuple[float, float], DriftFit]:
    """The shift first, since it would pass for drift on slopes; then the drift of the shifted sample."""
    site, shift = intake.site, (0.0, 0.0)
    is_stable = open_stable_mask(settings.stable, site, run.warnings) if settings.stable else None
    declared = is_stable(sample.points.x, sample.points.y) & np.isfinite(sample.old) if is_stable else None
    if declared is not None and declared.sum() < _LEAST_STABLE_POINTS:
        raise InputError(
            f"{settings.stable}: it marks no stable ground where the survey and the old model overlap. "
            "Check its CRS, and that stable ground is inside its polygons or not zero."
        )
    anchors = sample.points.take(np.isfinite(sample.old) if declared is None else declared)
    sample_spacing = spacing * math.sqrt(intake.spill.total / sample.old.size)
    alignment = run.aside(lambda: estimate_alignment(anchors, site, sample_spacing, thorough=settings.align))
    if settings.align and (found := alignment().shift) is not None:
        shift = float(found[0]), float(found[1])
        sample = draw_sample(intake.spill, site, run.executor, shift)
        declared = is_stable(sample.points.x, sample.points.y) if is_stable else None
    drift = fit_drift(
        sample.points,
        sample.differences,
        mode=settings.drift,
        model_cell=site.model_cell,
        wavelength=settings.drift_wavelength,
        declared_stable=declared,
    )
    return sample, alignment(), shift, drift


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


def _stated_noise(sample: Sample, settings: UpdateSettings) -> float:
    """The sigma of points that carry none. Among points that do, they are taken to be of the worst."""
    if isinstance(settings.noise, float):
        return settings.noise
    stated = sample.points.noise[np.isfinite(sample.points.noise)]
    return float(np.quantile(stated, 0.95)) if stated.size else 0.0


def _point_noise(held_out: HeldOut, predictor: Predictor, stated: float) -> float:
    if held_out.noise.size == 0:
        return math.sqrt(stated**2 + predictor.nugget)
    misfit = float(np.median(held_out.predict(predictor).misfit))
    return math.sqrt(max(held_out.noise.mean(), misfit * predictor.scatter(held_out.noise).mean()))


def _anisotropy(site: Site, settings: UpdateSettings) -> Anisotropy | Literal["auto"]:
    if settings.anisotropy is None or settings.anisotropy == "auto":
        return settings.anisotropy or Anisotropy()
    azimuth, ratio = math.radians(settings.anisotropy[0]), settings.anisotropy[1]
    x, y = np.linalg.solve(site.to_ground, [math.sin(azimuth), math.cos(azimuth)])
    return Anisotropy(math.atan2(y, x), ratio)


def _mean_anomaly(held_out: HeldOut) -> float:
    anomalies = held_out.observations.height - held_out.observations.trend
    return float(np.nanmean(anomalies)) if np.isfinite(anomalies).any() else 0.0
