"""The update, stage by stage: first all that can be learnt of a survey, then what it makes of the model."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from demassim.assimilate.mending import MendingReport
from demassim.assimilate.posterior import blocks_for
from demassim.assimilate.sensors import TRAITS
from demassim.core.arrays import IntArray
from demassim.core.run import Run
from demassim.gridding.fitting import SurveyFit
from demassim.gridding.half_cells import condense
from demassim.gridding.held_out import CrossValidation
from demassim.io.raster.rasters import Raster, is_blank
from demassim.io.survey.surveys import Survey
from demassim.points.cuts import find_origins
from demassim.points.samples import draw_sample
from demassim.points.store import Spill
from demassim.points.strata import Strata, find_strata
from demassim.update.checks.geostatistics import Geostatistics, characterise
from demassim.update.checks.plausibility import check_files
from demassim.update.correcting import mend
from demassim.update.intake.surveys import Intake, take_in
from demassim.update.interpolation import condenser_for, fit_survey, predict, with_lines
from demassim.update.merging import MergePlan
from demassim.update.old_error import OldError, measure_old_error
from demassim.update.registration import Registration, register
from demassim.update.screening import Screen, Screening, filtered, only_ground, screen_survey
from demassim.update.settings import DEFAULT_MAX_GAP, UpdateSettings
from demassim.update.stated_sigma import StatedSigma
from demassim.update.traces import Recognition, Trace, recognise
from demassim.update.water_surface import WaterSurface

_SEAM_CELLS = 10
_MUCH = 0.002  # of a survey's points: fewer do not move its fit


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
    screening: Screening
    mending: MendingReport | None = None

    @property
    def validation(self) -> CrossValidation:
        checks = (stratum.validation for stratum in self.fit.strata)
        return CrossValidation._make(map(np.concatenate, zip(*checks, strict=True)))

    @property
    def water(self) -> WaterSurface:
        return WaterSurface.of(
            self.intake,
            self.strata,
            self.registration.corrections,
            self.registration.main.mean_variance,
            self.fit.neighbourhoods.max_gap,
        )

    @property
    def hides_its_noise(self) -> bool:
        """Gridding smooths a survey's errors out of sight."""
        stated = any(stratum.stated_noise for stratum in self.fit.strata)
        return not stated and all(survey.kind == "grid" for survey in self.intake.surveys)


def study(
    model: Raster,
    stated: StatedSigma,
    surveys: list[Survey],
    settings: UpdateSettings,
    run: Run,
    earlier: Sequence[Trace] = (),
    day: date | None = None,
) -> Study:
    """`earlier` are the surveys that the model holds. `day` overrules the dates in the files."""
    intake, mending = take_in(model, surveys, settings, run), None
    if settings.correct_model:
        with run.stage("register"):
            intake, mending = mend(intake, settings, run)
    intake, strata, origins, registration = first_look(intake, stated, settings, run)
    recognition = recognise(intake, strata, earlier, day)

    def registered(intake: Intake) -> Registration:
        with run.stage("register"):
            return register(intake, draw_sample(intake.spill, intake.site, run), strata, origins, stated, settings, run)

    intake, registration, screening = _screened(intake, strata, registration, registered, settings, run)
    with run.stage("fit"):
        condenser = condenser_for(intake, strata, registration, settings, run)
        fit = fit_survey(intake, registration, condenser, settings, run)
        geostatistics = characterise(registration, condenser, settings.cmax, run.executor)
    observations, dropped = condense(intake.spill, intake.extent, condenser, run)
    fit = with_lines(fit, intake, strata, registration, observations, settings, run)
    return Study(
        intake, strata, registration, observations, dropped, fit, geostatistics, recognition, screening, mending
    )


def first_look(
    intake: Intake, stated: StatedSigma, settings: UpdateSettings, run: Run
) -> tuple[Intake, Strata, IntArray, Registration]:
    """With the whole that each file was cut from."""
    with run.stage("register"):
        sample = draw_sample(intake.spill, intake.site, run)
        intake = intake.knowing_its_water(sample)
        run.warnings += check_files(sample, intake.surveys, intake.site, settings)
        origins = find_origins(sample, [survey.kind for survey in intake.surveys])
        strata = find_strata(intake.spill, intake.site, sample, intake.may_lie_on_tracks, origins, run)
        return intake, strata, origins.whole, register(intake, sample, strata, origins.whole, stated, settings, run)


def _screened(
    intake: Intake,
    strata: Strata,
    registration: Registration,
    registered: Callable[[Intake], Registration],
    settings: UpdateSettings,
    run: Run,
) -> tuple[Intake, Registration, Screening]:
    """The survey without what is not ground, and registered again if there was much of that."""
    screen = Screen.of(intake, strata, registration) if settings.wants_bare_ground else None
    if screen is None:
        return replace(intake, unfiltered=None), registration, Screening()
    screening = screen_survey(screen, run)
    if screen.needs_the_filter(screening):
        intake = filtered(intake, screen, run)
        registration = registered(intake)
        screen = Screen.of(intake, strata, registration) or screen
        screening = screen_survey(screen, run)
    ground = only_ground(intake, screen, screening, run)
    is_much = abs(ground.spill.total / intake.spill.total - 1) > _MUCH
    return ground, registered(ground) if is_much else registration, screening


def solve(study: Study, stated: StatedSigma, settings: UpdateSettings, run: Run) -> MergePlan:
    """A plan from which any tile of the result can be merged."""
    intake, registration, site, strata = study.intake, study.registration, study.intake.site, study.strata
    estimates = predict(intake, study.fit, study.observations, study.water, settings.tile_size, run)
    sensors = [registration.sensors[int(strata.files_of(number).argmax())] for number in range(strata.spacing.size)]
    fits = [registration.fit.sensors.get(sensor, registration.main) for sensor in sensors]
    blocks = blocks_for(float(strata.spacing[0]) / site.cell_size)
    old_error = measure_old_error(site, estimates, registration, np.array([fit.level for fit in fits]), blocks, run)
    _remark_on(old_error, study, stated, run)
    is_flown = any(TRAITS[sensor].is_flown for sensor in sensors)
    return MergePlan(
        site,
        estimates,
        fits,
        strata.main,
        float(strata.spacing[strata.main]),
        blocks,
        old_error,
        stated,
        study.screening,
        hidden=_hidden_variance(study, old_error, settings, run),
        misplacement=registration.misplacement,
        has_own_level=settings.control is not None or settings.trust == "survey" or not is_flown,
        policy=settings.policy,
        seam=settings.seam,
        seam_width=settings.seam_width or _SEAM_CELLS * site.cell_size,
        to_shore=max(settings.max_gap or DEFAULT_MAX_GAP, 4 * site.cell_size)
        * ("sonar" in sensors and site.shows_water),
    )


def _remark_on(old_error: OldError, study: Study, stated: StatedSigma, run: Run) -> None:
    if (
        stated.value is None
        and stated.raster is None
        and old_error.differences.size == 0
        and not is_blank(study.intake.site.model)
    ):
        run.warnings.append(
            f"{study.intake.site.model.path}: the survey covers too few of its heights to show their error, so "
            f"{old_error.guess:g} m was assumed. Pass --old-sigma if you know it."
        )


def _hidden_variance(study: Study, old_error: OldError, settings: UpdateSettings, run: Run) -> float:
    if not study.hides_its_noise or old_error.differences.size == 0:
        return 0.0
    noise, stated = (
        study.fit.strata[study.strata.main].noise,
        settings.old_sigma if isinstance(settings.old_sigma, float) else 0.0,
    )
    hidden = old_error.hidden_in_a_grid(noise, float(study.strata.spacing[study.strata.main]), stated)
    if hidden > noise**2:
        run.notes.append(
            f"{study.intake.name}: a grid does not show its own error, so its sigma allows for "
            f"{math.sqrt(hidden):.3f} m, from its scatter about the old model."
            + settings.advice(noise="pass --noise if you know better")
        )
    return hidden
