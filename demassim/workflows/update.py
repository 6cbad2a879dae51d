"""`demassim update`: fold new surveys into an old model."""

import json
import os
import time
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from demassim.core.executors import Threads
from demassim.core.progress import Progress
from demassim.core.run import Run
from demassim.core.version import __version__
from demassim.io.atomic import check_outputs, staged_outputs
from demassim.io.creation_options import check_creation_options
from demassim.io.rasters import open_raster
from demassim.io.surveys import expand_paths, open_survey
from demassim.report import update_report
from demassim.report.as_json import as_json, plain
from demassim.report.summary import summarise_update
from demassim.update.changed_areas import join_parts
from demassim.update.drift.summary import drift_warnings, summarise_drift
from demassim.update.fitting import fit_survey
from demassim.update.intake import take_in
from demassim.update.settings import UpdateSettings
from demassim.update.solving import condense, solve
from demassim.workflows.options import with_options
from demassim.workflows.update_outputs import UpdateOutputs
from demassim.workflows.update_rasters import write_rasters

PathName = str | os.PathLike[str]


@dataclass(frozen=True)
class UpdateResult:
    """The files that an update wrote, and its report as plain data."""

    height: Path
    sigma: Path
    change: Path
    report_json: Path
    report: dict[str, Any]

    def summary(self) -> list[str]:
        return [*summarise_update(self.report), f"Wrote {self.height}"]


def update_model(
    old: PathName,
    new: PathName | Iterable[PathName],
    output: PathName | None = None,
    settings: UpdateSettings | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> UpdateResult:
    """Update the model `old` with the surveys `new`: files, folders or globs.

    `options` are fields of `UpdateSettings`, and override `settings`.
    """
    started = time.perf_counter()
    settings = with_options(UpdateSettings, settings, options)
    check_creation_options(settings.co)
    with ExitStack() as stack:
        model = stack.enter_context(open_raster(old))
        paths = expand_paths([new] if isinstance(new, str | os.PathLike) else new)
        outputs = UpdateOutputs.named(output or f"{Path(old).stem}_updated.tif")
        check_outputs(outputs.all(), [*model.files, *paths], overwrite)
        noise = settings.noise if isinstance(settings.noise, str) else None
        surveys = [open_survey(path, model, crs=settings.crs, z_unit=settings.z_unit, noise=noise) for path in paths]
        old_sigmas = (
            stack.enter_context(open_raster(settings.old_sigma)) if isinstance(settings.old_sigma, Path) else None
        )
        staged = stack.enter_context(staged_outputs(outputs.all()))
        run = Run(Threads(settings.workers), staged.scratch, progress or Progress())

        intake = take_in(model, surveys, settings, run)
        with run.stage("fit"):
            fit = fit_survey(intake, settings, run)
        observations, dropped = condense(intake, fit, run)
        drift = summarise_drift(fit.drift, fit.sample, settings.drift)
        solution = solve(intake, fit, observations, old_sigmas, settings, run)
        tags = {
            "DEMASSIM_VERSION": __version__,
            "DEMASSIM_SETTINGS": json.dumps(settings.model_dump(mode="json")),
        }
        totals = write_rasters(solution, outputs.moved(staged.path), tags, settings, run)
        areas = join_parts(totals.areas, fit.drift.model_error, intake.site.cell_size**2)
        report = plain(
            {
                "version": __version__,
                "inputs": update_report.describe_inputs(intake),
                "points": update_report.describe_points(intake, fit, dropped),
                "covariance": update_report.describe_covariance(fit),
                "drift": drift,
                "cross_validation": fit.cross_validation.summary(),
                "cells": totals.describe(solution.plan.old_sigma),
                "change": update_report.describe_change(areas),
                "warnings": model.warnings + run.warnings + drift_warnings(drift, intake.name),
                "timings": run.timings | {"total": time.perf_counter() - started},
                "settings": settings.model_dump(mode="json"),
            }
        )
        staged.path(outputs.report_json).write_text(as_json(report), encoding="utf-8")
    return UpdateResult(report=report, **vars(outputs))
