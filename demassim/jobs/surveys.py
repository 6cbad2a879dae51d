"""A job's surveys in date order, each with its files and its own options."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from demassim.core.dates import shown
from demassim.core.errors import InputError
from demassim.core.notices import message_of
from demassim.io.files.paths import file_identity
from demassim.io.inputs import expand_paths
from demassim.io.raster.overlay_vrt import tiles_folder
from demassim.io.raster.rasters import Raster
from demassim.jobs.inputs import Inputs
from demassim.jobs.job import Job, Survey, with_keys
from demassim.jobs.ledger import Ledger, Step
from demassim.update.intake.opening import open_as_set
from demassim.update.settings import UpdateSettings
from demassim.workflows.update.outputs import is_tiled

_POINTS_AT_ONCE = 200_000


@dataclass
class DatedSurvey:
    """`problem` says why its files cannot be read. If it has `hashes` all the same, they are the ledger's.

    `is_held` says that the model has it although its files are gone or damaged. `loss` is a warning that only some are.
    `last` is the step that was last made from its files.
    """

    name: str
    date: datetime
    files: list[str]
    options: dict[str, Any]
    is_older: bool
    paths: list[Path] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)
    hashes: list[str] = field(default_factory=list)
    problem: str | None = None
    is_held: bool = False
    loss: str | None = None
    last: Step | None = None

    @property
    def label(self) -> str:
        return f"{shown(self.date)} {self.name}"

    def fall_back(self, problem: str) -> bool:
        """If the model holds an earlier version of its files, keep to that. Says whether it does."""
        if not (self.last and self.last.applied and self.hashes and self.hashes != self.last.survey_hashes):
            return False
        self.problem, self.hashes, self.is_held, self.loss = problem, self.last.survey_hashes, True, None
        return True

    def naming(self, message: str) -> str:
        """Some messages, such as those on an option, do not say which survey they are about."""
        clues = [path.name for path in (*map(Path, self.files), *self.paths)]
        return message if any(clue in message for clue in clues) else f"{self.label}: {message}"


def dated_surveys(
    job: Job, inputs: Inputs, ledger: Ledger, outputs: list[Path], tiles: list[Path]
) -> list[DatedSurvey]:
    """Folders and globs leave out the first model, the job's `outputs`, and whatever it wrote before.

    `tiles` are the files of a first model that the ledger does not list.
    """
    written = (name for product in ledger.contents.products.values() for name in product.outputs)
    own = {file_identity(path) for path in (*outputs, *tiles, *map(ledger.path_of, (*ledger.contents.model, *written)))}
    folders = [ledger.steps_folder, *(tiles_folder(path) for path in outputs if is_tiled(path))]
    folders = [folder.resolve() for folder in folders]

    def is_own(path: Path) -> bool:
        return file_identity(path) in own or any(map(path.resolve().is_relative_to, folders))

    surveys = [_found(job, each, inputs, ledger, is_own) for each in sorted(job.surveys, key=lambda each: each.date)]
    _refuse_repeats(surveys, ledger, tiles)
    return surveys


def _refuse_repeats(surveys: list[DatedSurvey], ledger: Ledger, tiles: list[Path]) -> None:
    """Fusing the same points twice would make sigma smaller for no reason."""
    sizes = {path.stat().st_size for survey in surveys for path in survey.paths if path.is_file()}
    alike = ledger.hashes([tile for tile in tiles if tile.is_file() and tile.stat().st_size in sizes])
    owners = dict.fromkeys((ledger.contents.model | alike).values(), "the first model")
    # The ledger does not tell an archived survey's data from its sidecars, which many surveys may share.
    whole: dict[str, str] = {}
    for survey in filter(lambda survey: survey.hashes, surveys):
        data = [(path, survey.inputs[ledger.name_of(path)]) for path in survey.paths if survey.inputs]
        repeats = [(str(path), owners[digest]) for path, digest in data if digest in owners]
        if owner := whole.get(" ".join(survey.hashes)):
            repeats.append((survey.files[0], owner))
        if repeats:
            survey.problem = "{}: it holds the same data as {}. List it once.".format(*repeats[0])
            survey.hashes, survey.is_held = [], False
        else:
            owners |= dict.fromkeys(survey.hashes, survey.label)
            whole[" ".join(survey.hashes)] = survey.label


def _found(job: Job, given: Survey, inputs: Inputs, ledger: Ledger, is_own: Callable[[Path], bool]) -> DatedSurvey:
    defaults = {name: value for name, value in inputs.options(job.defaults).items() if name != "old_sigma"}
    options = defaults | {
        name: value for name, value in inputs.options(given).items() if name in UpdateSettings.model_fields
    }
    is_older = job.model_date is not None and given.date.date() < job.model_date.date()
    if is_older:
        options["policy"] = "stable-only"
    survey = DatedSurvey(given.name or _name_of(given.files[0]), given.date, given.files, options, is_older)
    survey.last = last = _last_step(given, ledger)
    try:
        survey.paths = _paths_of(given, inputs, is_own)
        survey.inputs = inputs.hashes(survey.paths)
        survey.hashes = list(survey.inputs.values())
    except InputError as error:
        # Files that have gone to the archive must not take their survey out of the model.
        survey.problem = with_keys(message_of(error))
        if last:
            survey.hashes, survey.is_held = last.survey_hashes, last.applied
        return survey
    if last is None:  # its files may only have moved
        steps = ledger.contents.steps.values()
        survey.last = next((step for step in steps if step.applied and step.survey_hashes == survey.hashes), None)
    gone = [
        name
        for name, digest in (last.inputs.items() if last else ())
        if last and digest in last.survey_hashes and digest not in survey.hashes and name not in survey.inputs
    ]
    if gone:
        survey.loss = (
            f"{ledger.path_of(gone[0])}: it is no longer among the files of {survey.label} ({len(gone)} lost). "
            "The model is made without it. If that is not meant, bring it back and run again."
        )
    return survey


def _last_step(given: Survey, ledger: Ledger) -> Step | None:
    """Of the steps with these files, the one that the model led through, or else the latest."""
    steps = ledger.contents.steps
    keys = [*(entry.step for entry in ledger.contents.progressive), *reversed(steps)]
    return next((steps[key] for key in keys if key in steps and steps[key].files == given.files), None)


def _paths_of(given: Survey, inputs: Inputs, is_own: Callable[[Path], bool]) -> list[Path]:
    found: list[Path] = []
    for text in given.files:
        paths = expand_paths([inputs.pattern(text)])
        others = paths if inputs.path(Path(text)).is_file() else [path for path in paths if not is_own(path)]
        if not others:
            raise InputError(
                f"{inputs.path(Path(text))}: it holds only the job's own model and outputs. Name a survey."
            )
        found += others
    # The order is part of a step's key, so it must not depend on where the run was started.
    return sorted(expand_paths(found), key=inputs.from_job)


def _name_of(pattern: str) -> str:
    plain = (
        [part for part in Path(pattern).with_suffix("").parts if not set(part) & set("*?[")]
        if Path(pattern).name
        else []
    )
    return plain[-1] if plain else "survey"


def survey_boxes(survey: DatedSurvey, model: Raster) -> list[list[float]]:
    """West, south, east and north of each part of it, in the model's CRS."""
    files = open_as_set(survey.paths, model, UpdateSettings(**survey.options))
    chunks = (chunk for points in files for chunk in points.chunks(_POINTS_AT_ONCE) if chunk.x.size)
    return [[chunk.x.min(), chunk.y.min(), chunk.x.max(), chunk.y.max()] for chunk in chunks]


def check_survey(survey: DatedSurvey, model: Raster, *, must_overlap: bool) -> list[str]:
    """Open the survey as an update would, and look for one point on the model. Returns the warnings."""
    settings, warnings, touches = UpdateSettings(**survey.options), [], not must_overlap
    for points in open_as_set(survey.paths, model, settings):
        touches = touches or any(model.covers(chunk.x, chunk.y).any() for chunk in points.chunks(_POINTS_AT_ONCE))
        warnings += points.warnings
    if not touches:
        raise InputError(f"{survey.files[0]}: it does not overlap {model.path}. Check its CRS, or set `crs`.")
    return warnings
