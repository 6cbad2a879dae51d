"""A job's surveys in date order, each with its files and its own options."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from demassim.core.errors import InputError
from demassim.io.paths import expand_paths
from demassim.io.rasters import Raster
from demassim.io.surveys import open_survey
from demassim.jobs.dates import shown
from demassim.jobs.inputs import Inputs
from demassim.jobs.job import Job, Survey
from demassim.jobs.ledger import Ledger
from demassim.update.settings import UpdateSettings

_POINTS_AT_ONCE = 200_000


@dataclass
class DatedSurvey:
    """`problem` says why its files cannot be read. If it has `hashes` all the same, they are the ledger's."""

    name: str
    date: datetime
    files: list[str]
    options: dict[str, Any]
    is_older: bool
    paths: list[Path] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)
    hashes: list[str] = field(default_factory=list)
    problem: str | None = None

    @property
    def label(self) -> str:
        return f"{shown(self.date)} {self.name}"


def dated_surveys(job: Job, inputs: Inputs, ledger: Ledger) -> list[DatedSurvey]:
    surveys = [_found(job, survey, inputs, ledger) for survey in sorted(job.surveys, key=lambda survey: survey.date)]
    earlier: dict[str, DatedSurvey] = {}
    for survey in surveys:
        first = earlier.setdefault(" ".join(survey.hashes), survey)
        if survey.hashes and first is not survey:
            # Fusing the same points twice would make sigma smaller for no reason.
            survey.problem, survey.hashes = (
                f"{survey.files[0]}: it holds the same data as {first.label}. List it once.",
                [],
            )
    return surveys


def _found(job: Job, given: Survey, inputs: Inputs, ledger: Ledger) -> DatedSurvey:
    defaults = {name: value for name, value in inputs.options(job.defaults).items() if name != "old_sigma"}
    options = defaults | {
        name: value for name, value in inputs.options(given).items() if name in UpdateSettings.model_fields
    }
    is_older = job.model_date is not None and given.date.date() < job.model_date.date()
    if is_older:
        options["policy"] = "stable-only"
    survey = DatedSurvey(given.name or _name_of(given.files[0]), given.date, given.files, options, is_older)
    try:
        survey.paths = expand_paths(map(inputs.pattern, given.files))
        survey.inputs = inputs.hashes(survey.paths)
        survey.hashes = list(survey.inputs.values())
    except InputError as error:
        # Files that have gone to the archive must not take their survey out of the model.
        steps = ledger.contents.steps.values()
        survey.problem = str(error)
        survey.hashes = next((step.survey_hashes for step in reversed(steps) if step.files == given.files), [])
    return survey


def _name_of(pattern: str) -> str:
    plain = (
        [part for part in Path(pattern).with_suffix("").parts if not set(part) & set("*?[")]
        if Path(pattern).name
        else []
    )
    return plain[-1] if plain else "survey"


def check_overlap(survey: DatedSurvey, model: Raster) -> list[str]:
    """Open the survey as an update would, and look for one point on the model. Returns the warnings."""
    settings, warnings, touches = UpdateSettings(**survey.options), [], False
    noise = settings.noise if isinstance(settings.noise, str) else None
    for path in survey.paths:
        points = open_survey(
            path, model, crs=settings.crs, z_unit=settings.z_unit, noise=noise, columns=settings.columns
        )
        points.adopt_model_datum(settings.geoid)
        touches = touches or any(model.covers(chunk.x, chunk.y).any() for chunk in points.chunks(_POINTS_AT_ONCE))
        warnings += points.warnings
    if not touches and settings.extent == "old":
        raise InputError(f"{survey.files[0]}: it does not overlap {model.path}. Check its CRS, or give it crs.")
    return warnings
