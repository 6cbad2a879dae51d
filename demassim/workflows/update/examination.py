"""Judging surveys against a model: all that `update` and `inspect` have in common."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from demassim.assimilate.alignment import alignment_warnings
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.core.version import __version__
from demassim.io.files.paths import glob_for
from demassim.io.raster.rasters import Raster, is_blank
from demassim.io.raster.tile_folders import place_tiles
from demassim.io.raster.tile_headers import HeaderReader, TileFile
from demassim.io.raster.tiles import are_neighbours
from demassim.io.reference.frames import Frame
from demassim.io.survey.codes import exclusion_remarks, odd_code_warnings
from demassim.io.survey.faces import FaceSurvey
from demassim.io.survey.provenance import describe_provenance
from demassim.io.survey.surveys import Survey
from demassim.report import update_report
from demassim.report.update_records import Findings, Remarks
from demassim.update.acceptance import check_survey
from demassim.update.drift_summary import drift_warnings, summarise_fit
from demassim.update.intake.opening import open_as_set
from demassim.update.pipeline import Study, study
from demassim.update.settings import UpdateSettings
from demassim.update.stated_sigma import StatedSigma
from demassim.workflows.update.memory import Memory, memory_checks

_OVERRULED = 1.25  # a point's noise must be this many times the stated one before that is worth saying
# XYZ text has no header, and must be read to its end.
_TEXT_FILES_TRIED = 3


@dataclass(frozen=True)
class Examination:
    """`findings` is the part of the report that needs no update."""

    study: Study
    findings: Findings


def remark_on_codes(surveys: list[Survey], frame: Frame, settings: UpdateSettings, run: Run) -> None:
    """Also says how a CAD surface was taken."""
    notes, warnings = exclusion_remarks(surveys, settings.exclude_codes or ())
    run.notes += notes
    run.warnings += warnings
    for survey in surveys:
        if settings.surface == "dtm":
            run.warnings += odd_code_warnings(survey, frame)
        if isinstance(survey, FaceSurvey):
            run.warnings.append(
                f"{survey.path}: its faces were sampled every {survey.spacing * survey.xy_unit.metres:.2g} m, as if "
                "all were measured. Sigma does not cover what the ground does between their corners."
            )


def examine(
    model: Raster,
    stated: StatedSigma,
    paths: Iterable[Path],
    settings: UpdateSettings,
    run: Run,
    survey_date: date | None = None,
) -> Examination:
    """`survey_date` is the one that a job gives."""
    paths = list(paths)
    check_not_tiles(model, paths, settings.extent == "union", run.warnings)
    surveys = open_as_set(paths, model, settings)
    run.notes += [note for survey in surveys for note in survey.depth_notes]
    remark_on_codes(surveys, model, settings, run)
    memory = Memory.of(model.tags, model.path)
    studied = study(model, stated, surveys, settings, run, memory.surveys, survey_date)
    intake, registration = studied.intake, studied.registration
    drift = summarise_fit(registration, settings)
    control = registration.control.describe(registration.fit.warps) if registration.control else None
    acceptance = check_survey(studied, drift, control, settings, memory_checks(studied.recognition, memory, settings))
    run.warnings += drift_warnings(drift, intake.name, settings)
    run.warnings += alignment_warnings(registration.alignment, intake.site, settings.align, intake.name)
    run.warnings += [
        f"{intake.name_of(studied.strata.files_of(number))}: its points scatter by {fit.noise:.3f} m, more than the "
        f"{fit.stated_noise:.3f} m that was stated, so the larger figure was used."
        for number, fit in enumerate(studied.fit.strata)
        if fit.noise > _OVERRULED * fit.stated_noise > 0
    ]
    run.warnings += [
        f"{intake.name}: it fails the {check['name']} check. {check['reason']}"
        for check in acceptance["checks"]
        if check["verdict"] == "fail" and check["name"] not in acceptance["refused"]
    ]
    findings: Findings = {
        "version": __version__,
        "provenance": describe_provenance(
            {"model": None if is_blank(model) else model, "survey": surveys}, {"survey": survey_date}
        ),
        "inputs": update_report.describe_inputs(studied),
        "acceptance": acceptance,
        "points": update_report.describe_points(studied),
        "not_ground": update_report.describe_not_ground(studied.screening),
        "covariance": update_report.describe_covariance(studied),
        "alignment": registration.alignment.describe(intake.site, registration.is_moved),
        "mending": studied.mending,
        "drift": drift,
        "control": control,
        "cross_validation": studied.validation.summary(),
    }
    return Examination(studied, findings)


def remarks(model: Raster, run: Run) -> Remarks:
    return {"warnings": list(dict.fromkeys(model.warnings + run.warnings)), "notes": run.notes}


def check_not_tiles(model: Raster, surveys: list[Path], extends: bool, warnings: list[str]) -> None:
    """Refuse grids that go with the model by name or folder, and lie beside it on its grid.

    They are the rest of a glob that the shell has expanded.
    A model that `extends` takes in such grids rightly, so they then get a warning at most.
    """
    first = model.path
    alike = [path for path in surveys if path.suffix == first.suffix]
    if not alike or not first.is_file() or (extends and len(surveys) == 1):
        return
    by_name = [path for path in alike if re.sub(r"\d+", "0", path.name) == re.sub(r"\d+", "0", first.name)]
    by_folder = [path for path in alike if path.parent == first.parent]
    for group in sorted({tuple(by_name), tuple(by_folder or alike)}, key=len, reverse=True):
        if group and _lie_beside(first, list(group)):
            others = f" (as do {len(group) - 1:,} more)" if group[1:] else ""
            fix = f'If they are tiles, name their folder, or put the glob in quotes: "{glob_for([first, *group])}".'
            if not extends:
                raise InputError(
                    f"{group[0]}: it does not overlap {first}, but lies beside it on the same grid{others}, so several "
                    f"tiles were given where one model belongs. {fix} To add it as a survey, pass --extent union."
                )
            warnings.append(f"{group[0]}: it lies beside {first} on its grid{others}, and was taken as a survey. {fix}")
            return


def _lie_beside(first: Path, others: list[Path]) -> bool:
    if first.suffix.lower() in (".xyz", ".txt", ".csv"):
        others = others[:_TEXT_FILES_TRIED]
    reader, files = HeaderReader(heights=True), [str(path) for path in (first, *others)]
    try:
        places = place_tiles(files, [reader.read(TileFile(file, file, None)) for file in files])[1].tolist()
    except InputError:
        return False
    return all(are_neighbours(Window(*places[0]), Window(*place)) for place in places[1:])
