"""The update, stage by stage: first all that can be learnt of a survey, then what it makes of the model."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from demassim.assimilate.model_error import OldError, fit_old_error
from demassim.assimilate.sensors import TRAITS
from demassim.core.run import Run
from demassim.gridding.fitting import SurveyFit
from demassim.gridding.half_cells import condense
from demassim.gridding.held_out import CrossValidation
from demassim.io.raster.rasters import Raster
from demassim.io.survey.surveys import Survey
from demassim.points.cuts import find_origins
from demassim.points.samples import draw_sample
from demassim.points.store import Spill
from demassim.points.strata import Strata, find_strata
from demassim.update.checks.geostatistics import Geostatistics, characterise
from demassim.update.checks.plausibility import check_files
from demassim.update.intake.surveys import Intake, take_in
from demassim.update.interpolation import condenser_for, fit_survey, predict, with_lines
from demassim.update.merging import MergePlan, seams_for
from demassim.update.registration import Registration, register
from demassim.update.settings import UpdateSettings
from demassim.update.stated_sigma import StatedSigma
from demassim.update.traces import Recognition, Trace, recognise
from demassim.update.water_surface import WaterSurface


@dataclass(frozen=True)
class Study:
    """`dropped` counts, by reason, the points that were taken in but are in no observation."""

    intake: Intake
    strata: Strata
    registration: Registration
    observations: Spill
    dropped: Counter[str]
    fit: SurveyFit
    geostatistics: Geostatistics | None
    recognition: Recognition

    @property
    def validation(self) -> CrossValidation:
        checks = (stratum.validation for stratum in self.fit.strata)
        return CrossValidation._make(map(np.concatenate, zip(*checks, strict=True)))

    @property
    def water(self) -> WaterSurface:
        return WaterSurface.of(self.intake, self.strata, self.registration.corrections, self.fit.neighbourhoods.max_gap)

    @property
    def hides_its_noise(self) -> bool:
        """Gridding smooths a survey's errors out of sight."""
        stated = any(stratum.stated_noise for stratum in self.fit.strata)
        return not stated and all(survey.kind == "grid" for survey in self.intake.surveys)


def study(
    model: Raster,
    surveys: list[Survey],
    settings: UpdateSettings,
    run: Run,
    earlier: Sequence[Trace] = (),
    day: date | None = None,
) -> Study:
    """`earlier` are the surveys that the model holds. `day` overrules the dates in the files."""
    intake = take_in(model, surveys, settings, run)
    with run.stage("register"):
        sample = draw_sample(intake.spill, intake.site, run)
        run.warnings += check_files(sample, surveys, intake.site, settings)
        origins = find_origins(sample, [survey.kind for survey in surveys])
        strata = find_strata(intake.spill, intake.site, sample, intake.may_lie_on_tracks, origins, run)
        recognition = recognise(intake, strata, earlier, day)
        registration = register(intake, sample, strata, origins.whole, settings, run)
        condenser = condenser_for(intake, strata, registration, settings, run)
    with run.stage("fit"):
        fit = fit_survey(intake, registration, condenser, settings, run)
        geostatistics = characterise(registration, condenser, settings.cmax, run.executor)
    observations, dropped = condense(intake.spill, intake.extent, condenser, run)
    fit = with_lines(fit, intake, strata, registration, observations, settings, run)
    return Study(intake, strata, registration, observations, dropped, fit, geostatistics, recognition)


def solve(study: Study, stated: StatedSigma, settings: UpdateSettings, run: Run) -> MergePlan:
    """A plan from which any tile of the result can be merged."""
    intake, registration, site = study.intake, study.registration, study.intake.site
    estimates = predict(intake, study.fit, study.observations, study.water, settings.tile_size, run)
    spacing = float(study.strata.spacing[study.strata.main])
    stable_weight = registration.adjustment.main.stable_weight if registration.adjustment.main else 0.0
    soundings = "sonar" in registration.sensors
    old_error = fit_old_error(site, estimates, spacing, stable_weight, registration.may_be_stable, soundings, run)
    can_warp = any(TRAITS[sensor].usual_offset for sensor in registration.sensors)
    has_own_level = settings.control is not None or settings.trust == "survey" or not can_warp
    _remark_on(old_error, study, stated, run)
    unseen = _unseen_variance(study, old_error, settings, run)
    seams = seams_for(site, spacing, settings, soundings)
    return MergePlan(site, estimates, old_error, stated, unseen, has_own_level, settings.policy, seams)


def _remark_on(old_error: OldError, study: Study, stated: StatedSigma, run: Run) -> None:
    if stated.value is None and stated.raster is None and old_error.differences.size == 0:
        run.warnings.append(
            f"{study.intake.site.model.path}: the survey covers too few of its heights to show their error, so "
            f"{old_error.guess:g} m was assumed. Pass --old-sigma if you know it."
        )


def _unseen_variance(study: Study, old_error: OldError, settings: UpdateSettings, run: Run) -> float:
    """Half of a grid's scatter about the old model may be its own, unless it shows its noise or the user has said."""
    if not study.hides_its_noise or old_error.differences.size == 0:
        return 0.0
    scatter, noise = old_error.seen.typical_variance, study.fit.strata[study.strata.main].noise
    explained = settings.old_sigma**2 if isinstance(settings.old_sigma, float) else 0.0
    unseen = min(scatter / 2, scatter - explained) - noise**2
    if unseen > noise**2:
        run.notes.append(
            f"{study.intake.name}: a grid does not show its own error, so its sigma allows for "
            f"{math.sqrt(unseen):.3f} m, from its scatter about the old model."
            + settings.advice(noise="pass --noise if you know better")
        )
    return max(unseen, 0.0)
