"""Opening a model and its surveys, and judging the surveys: all that `update` and `inspect` have in common."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from demassim.core.run import Run
from demassim.core.version import __version__
from demassim.io.raster.rasters import Raster
from demassim.io.survey.surveys import Survey, open_survey
from demassim.report import update_report
from demassim.update.checks.acceptance import check_survey
from demassim.update.intake.spill import Spill
from demassim.update.intake.surveys import Intake, take_in
from demassim.update.pipeline import condense
from demassim.update.predict.fitting import SurveyFit, fit_survey
from demassim.update.register.alignment import alignment_warnings
from demassim.update.register.registration import register
from demassim.update.register.summary import drift_warnings, summarise_drift
from demassim.update.settings import UpdateSettings


@dataclass(frozen=True)
class Examination:
    """`findings` is the part of the report that needs no update."""

    intake: Intake
    fit: SurveyFit
    observations: Spill
    findings: dict[str, Any]


def open_as_set(path: Path, model: Raster, settings: UpdateSettings) -> Survey:
    """A survey's file, read as the settings say."""
    noise = settings.noise if isinstance(settings.noise, str) else None
    return open_survey(path, model, crs=settings.crs, z_unit=settings.z_unit, noise=noise, columns=settings.columns)


def examine(model: Raster, paths: Iterable[Path], settings: UpdateSettings, run: Run) -> Examination:
    surveys = [open_as_set(path, model, settings) for path in paths]
    for survey in surveys:
        survey.adopt_model_datum(settings.geoid)
    intake = take_in(model, surveys, settings, run)
    with run.stage("register"):
        registration = register(intake, settings, run)
    fitting = run.aside(lambda: fit_survey(intake, registration, settings, run))
    try:
        observations, dropped = condense(intake, registration.condenser, run)
    finally:
        with run.stage("fit"):
            fit = fitting()
    intake.spill.delete()

    drift = summarise_drift(fit.drift, fit.sample, settings.drift)
    acceptance = check_survey(fit, drift, intake.spill.total, dropped)
    run.warnings += drift_warnings(drift, intake.name)
    run.warnings += alignment_warnings(fit.alignment, intake.site, settings.align, intake.name)
    run.warnings += [
        f"{intake.name}: it fails the {check['name']} check. {check['reason']}"
        for check in acceptance["checks"]
        if check["verdict"] == "fail"
    ]
    findings = {
        "version": __version__,
        "inputs": update_report.describe_inputs(intake),
        "acceptance": acceptance,
        "points": update_report.describe_points(intake, fit, dropped),
        "covariance": update_report.describe_covariance(fit),
        "alignment": fit.alignment.describe(intake.site, settings.align),
        "drift": drift,
        "cross_validation": fit.cross_validation.summary(),
    }
    return Examination(intake, fit, observations, findings)


def remarks(model: Raster, run: Run) -> dict[str, list[str]]:
    return {"warnings": list(dict.fromkeys(model.warnings + run.warnings)), "notes": run.notes}
