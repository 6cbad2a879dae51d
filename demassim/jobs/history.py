"""A model's history: one step for each survey, each known by a key that covers all the steps before it."""

import re
import shutil
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Final, cast, get_args

import shapely
from pydantic import BaseModel

from demassim.core.choices import Refusal
from demassim.core.dates import shown
from demassim.core.errors import DemassimError, InputError, SettingsError, SurveyRejectedError
from demassim.core.notices import message_of
from demassim.core.progress import Progress
from demassim.io.files.outputs import staged_outputs
from demassim.jobs.inputs import Inputs, Request
from demassim.jobs.job import with_keys
from demassim.jobs.ledger import METHOD, Entry, Ledger, Outline, Status, Step, Tiling
from demassim.jobs.sources import write_sources
from demassim.jobs.surveys import DatedSurvey
from demassim.report.summary import summarise_update
from demassim.report.update_records import UpdateReport
from demassim.update.settings import UpdateSettings
from demassim.workflows.naming import beside
from demassim.workflows.options import with_options
from demassim.workflows.running import running
from demassim.workflows.update.command import Chain, update_in_chain
from demassim.workflows.update.outputs import UpdateOutputs

_STEP_FOLDER = re.compile(r"\d{4}-\d\d-\d\d_[0-9a-f]{20}")
_MOST_BOXES = 64

_VOLUMES: Final = "cut_m3", "fill_m3", "net_m3", "net_sigma_m3"


class LostStepError(DemassimError):
    """An earlier state of the model is needed, and neither it nor its survey is there."""


@dataclass(frozen=True)
class State:
    """The model after `survey` was applied to `before`; or, with neither, the first model."""

    key: str
    height: Path
    before: "State | None" = None
    survey: DatedSurvey | None = None
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def sigma(self) -> Path:
        return beside(self.height, "_sigma.tif")

    @property
    def source(self) -> Path:
        return beside(self.height, "_source.tif")

    @property
    def shared(self) -> Path:
        return beside(self.height, "_shared.tif")

    @property
    def states_a_sigma(self) -> bool:
        return "old_sigma" in self.options or (self.before is not None and self.before.states_a_sigma)

    @property
    def names(self) -> list[str]:
        return [*self.before.names, self.survey.label] if self.before and self.survey else []


class Outcome(BaseModel):
    """What a job needs to know of an update, whether or not the survey was `applied`.

    `failed` gives the reasons of the checks that it fails, by name. `footprint` and `reach` are boxes of west, south,
    east and north. A survey that `overhangs` lost points beyond the model's edge.
    """

    applied: bool
    verdict: str
    failed: dict[str, str]
    refused: list[str]
    accepted: list[str]
    summary: list[str]
    warnings: list[str]
    footprint: list[list[float]]
    volumes: dict[str, float | None]
    overhangs: bool
    reach: list[list[float]]
    tiles_written: int

    @staticmethod
    def of(report: UpdateReport) -> "Outcome":
        acceptance, change, tiles = report["acceptance"], report["change"], report["tiles"]
        failed = (check for check in acceptance["checks"] if check["verdict"] == "fail")
        return Outcome(
            applied=report["cells"] is not None,
            verdict=acceptance["verdict"],
            failed={check["name"]: with_keys(check["reason"]) for check in failed},
            refused=acceptance["refused"],
            accepted=acceptance["accepted"],
            summary=list(map(with_keys, summarise_update(report))),
            warnings=list(map(with_keys, report["warnings"])),
            footprint=report["footprint"],
            volumes={name: change[name] for name in _VOLUMES} if change else {},
            overhangs=bool(report["points"]["dropped"].get("outside")),
            reach=tiles["reach"] if tiles else [],
            tiles_written=len(tiles["written"]) if tiles else 0,
        )

    @property
    def outline(self) -> Outline:
        boxes = self.footprint
        if len(boxes) > _MOST_BOXES:
            whole = shapely.union_all([shapely.box(*box) for box in boxes])
            boxes = [list(part.bounds) for part in shapely.get_parts(whole)]
        return Outline(boxes=boxes, volumes=self.volumes)


def _earlier_sources(before: State, state: State) -> Path | None:
    """Steps of the first release have no shared sigma, but their sources show which sigmas were only guessed."""
    if before.before is None or state.states_a_sigma or before.shared.exists():
        return None
    return before.source


class Historian:
    """Does the steps that the ledger lacks. In a `dry_run` it takes them to succeed."""

    def __init__(self, ledger: Ledger, inputs: Inputs, workers: int | None, progress: Progress, dry_run: bool) -> None:
        self._ledger, self._steps, self._inputs = ledger, ledger.contents.steps, inputs
        self._workers, self._progress, self._dry_run = workers, progress, dry_run
        self._failures: dict[str, str] = {}
        self.done: list[str] = []
        self.warnings: list[str] = []

    def follow(
        self, first: State, surveys: list[DatedSurvey], *, conservative: bool = False, release: datetime | None = None
    ) -> tuple[State, list[Entry]]:
        """The last state, and what became of each survey. `first.options` are for the first step alone."""
        self._check_named_files(first, surveys)
        state, entries = first, []
        for survey in surveys:
            entry = Entry(
                name=survey.name, date=shown(survey.date), status="after release", older_than_model=survey.is_older
            )
            entries.append(entry)
            if release is not None and survey.date.date() > release.date():
                continue
            try:
                entry.status, key, following = self._advance_or_hold(state, survey, conservative)
            except (InputError, SettingsError) as error:
                named = (each for each in (first.options | survey.options).values() if isinstance(each, Path))
                if survey.last and survey.last.applied and str(error).startswith(tuple(f"{path}: " for path in named)):
                    raise self._lacking_a_file(survey, error) from None
                entry.status, entry.error = "failed", survey.naming(with_keys(message_of(error)))
                continue
            entry.step = key
            if entry.status != "rejected":
                state, entry.source = following, len(following.names)
        return state, entries

    def restore(self, state: State) -> None:
        """Make sure that a state's rasters are there. Those of early steps may have been deleted to save space."""
        step = self._steps.get(state.key)
        if state.before is not None and not (step and step.applied and self._ledger.is_intact(step.outputs)):
            self._run(state, strict=False)

    def model_of(self, state: State, scratch: Path) -> Path:
        """A file with a state's heights, and its sigma beside it."""
        self.restore(state)
        return state.height

    def has_shared_sigma(self, state: State) -> bool:
        """Steps of the first release have none."""
        step = self._steps.get(state.key)
        return step is None or self._ledger.name_of(state.shared) in step.outputs

    def forget_others(self, entries: list[Entry]) -> None:
        """Drop the steps that no model leads through any more."""
        keys = {entry.step for entry in entries}
        for key in [key for key in self._steps if key not in keys]:
            del self._steps[key]
        self._ledger.save()
        for folder in self._ledger.steps_folder.iterdir():
            if _STEP_FOLDER.fullmatch(folder.name) and folder.name.rpartition("_")[2] not in keys:
                shutil.rmtree(folder, ignore_errors=True)

    def _check_named_files(self, first: State, surveys: list[DatedSurvey]) -> None:
        """Failing would take a survey out of the model, only because a file such as its `stable` has gone."""
        for survey in surveys:
            if survey.last is None or not survey.last.applied:
                continue
            options, recorded = first.options | survey.options, survey.last.settings.get("noise")
            # Once its file is gone, `noise` would pass for the name of a column.
            if isinstance(options.get("noise"), str) and recorded in survey.last.inputs:
                named = self._inputs.path(Path(options["noise"]))
                options |= {"noise": named} if self._ledger.name_of(named) == recorded else {}
            try:
                self._inputs.described(options)
            except InputError as error:
                raise self._lacking_a_file(survey, error) from None

    @staticmethod
    def _lacking_a_file(survey: DatedSurvey, error: Exception) -> LostStepError:
        return LostStepError(
            f"{error}\n{survey.label} is in the model, and its options name this file. Bring it back, change "
            "the option, or take the survey off the list."
        )

    def _advance_or_hold(self, state: State, survey: DatedSurvey, conservative: bool) -> tuple[Status, str, State]:
        try:
            return self._advance(state, survey, conservative)
        except InputError as error:
            if not survey.fall_back(with_keys(message_of(error))):
                raise
        return self._advance(state, survey, conservative)

    def _advance(self, state: State, survey: DatedSurvey, conservative: bool) -> tuple[Status, str, State]:
        """What becomes of a survey, the key of its step, and the model with it."""
        following = self._next(state, survey)
        if survey.is_held and not conservative and following.key not in self._steps:
            raise self._held_back(survey)
        return self._take(following, conservative), following.key, following

    @staticmethod
    def _held_back(survey: DatedSurvey) -> LostStepError:
        return LostStepError(
            f"{survey.problem}\n{survey.label} is in the model, and a change to it or before it means that "
            "it must be applied again. Bring its files back, undo the change, or take it off the list."
        )

    def _next(self, state: State, survey: DatedSurvey) -> State:
        if not survey.hashes:
            raise InputError(survey.problem)
        options = (state.options if state.before is None else {}) | survey.options
        key = self._request(state, survey, options).key_among(self._steps)
        return State(
            key, self._ledger.steps_folder / f"{survey.date.date()}_{key}" / "model.tif", state, survey, options
        )

    def _request(self, before: State, survey: DatedSurvey, options: dict[str, Any]) -> Request:
        return Request((before.key, survey.label, survey.hashes), self._inputs.described(options)[2], UpdateSettings)

    def _take(self, state: State, conservative: bool) -> Status:
        assert state.survey is not None
        step, strict = self._steps.get(state.key), conservative or state.survey.options.get("strict", False)
        if step is None or not step.answers(strict):
            if self._dry_run and not state.survey.problem:
                return "to do"
            step = self._run(state, strict)
        if not state.survey.problem:
            step.files = state.survey.files  # they may have moved, and are looked up by this once they are archived
        return step.status(strict, conservative)

    def _run(self, state: State, strict: bool) -> Step:
        before, survey = state.before, state.survey
        assert before is not None and survey is not None
        if problem := survey.problem or self._failures.get(state.key):
            raise InputError(problem)
        try:
            self.restore(before)
        except InputError as error:
            # Going on would leave out every later survey, one after another.
            raise LostStepError(f"{before.height}: it is gone or changed, and cannot be made again: {error}") from None
        self._progress.note(f"applying {survey.label}")
        prior: dict[str, Any] = {"old_sigma": before.sigma} if before.before else {}
        outputs = UpdateOutputs.named(state.height, html=not state.options.get("no_report"))
        try:
            given = self._settings(prior | state.options, strict)
            chain = Chain(survey.date.date(), _earlier_sources(before, state))
            outcome = self._outcome(before.height, survey, state.height, given, chain)
        except (InputError, SettingsError) as error:
            self._failures[state.key] = message_of(error)
            raise
        if outcome.applied:
            with (
                staged_outputs([state.source]) as staged,
                running(given.workers, staged.scratch, self._progress) as run,
            ):
                earlier = before.source if before.before else None
                write_sources(run, staged.path(state.source), state.height, outputs.change, earlier, state.names)
        files = [state.height, state.sigma, state.shared, state.source] if outcome.applied else []
        request = self._request(before, survey, state.options)
        return self._record(state.key, before.key, survey, state.options, request, outcome, outputs, files)

    def _outcome(self, old: Path, survey: DatedSurvey, new: Path, settings: UpdateSettings, chain: Chain) -> Outcome:
        try:
            return Outcome.of(update_in_chain(old, survey.paths, new, settings, True, self._progress, chain).report)
        except SurveyRejectedError as rejection:
            return Outcome.of(cast(UpdateReport, rejection.report))

    def _settings(self, options: dict[str, Any], strict: bool) -> UpdateSettings:
        workers = {"workers": self._workers} if self._workers else {}
        return with_options(UpdateSettings, None, options | {"strict": strict} | workers)

    def _record(
        self,
        key: str,
        after: str,
        survey: DatedSurvey,
        options: dict[str, Any],
        request: Request,
        outcome: Outcome,
        outputs: UpdateOutputs,
        rasters: list[Path],
        tiling: Tiling | None = None,
    ) -> Step:
        settings, hashes, _ = self._inputs.described(options)
        failed = outcome.failed
        self._steps[key] = step = Step(
            method=METHOD,
            after=after,
            files=survey.files,
            survey_hashes=survey.hashes,
            inputs=survey.inputs | hashes,
            settings=settings,
            choices=request.choices(),
            verdict=outcome.verdict,
            applied=outcome.applied,
            refusals={name: failed[name] for name in outcome.refused if name in get_args(Refusal)},
            accepted=list(failed) if set(failed) == set(outcome.accepted) else [],
            report=self._ledger.name_of(outputs.report_html or outputs.report_json),
            outputs=self._ledger.hashes(rasters),
            summary=outcome.summary,
            warnings=outcome.warnings,
            outline=outcome.outline,
            tiling=tiling,
        )
        self._ledger.save()
        self.done.append(survey.label)
        self.warnings += step.warnings
        return step
