"""`demassim batch`: bring a job's outputs up to date."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from demassim.core.choices import check_positive
from demassim.core.errors import DemassimError, InputError, OutputError, SettingsError
from demassim.core.notices import message_of
from demassim.core.progress import Progress
from demassim.io.files.addresses import is_remote, without_secrets
from demassim.io.files.outputs import locked, remove_abandoned, write_if_changed
from demassim.io.inputs import expand_paths
from demassim.io.raster.rasters import open_raster
from demassim.io.raster.tile_folders import tile_files
from demassim.io.survey.provenance import Provenance, describe_provenance
from demassim.io.yaml_files import read_yaml
from demassim.jobs.history import Historian, State
from demassim.jobs.inputs import Inputs, fingerprint
from demassim.jobs.job import Job, with_keys
from demassim.jobs.ledger import METHOD, Digests, Entry, Ledger, steps_folder
from demassim.jobs.products import Publisher, Recipe, Remarks
from demassim.jobs.result import JobResult
from demassim.jobs.stages import Stage, model_files, model_recipe, stages_of
from demassim.jobs.surveys import check_survey, dated_surveys
from demassim.jobs.tiled_history import TiledHistorian
from demassim.jobs.tiled_products import tiled_model_files, tiled_model_recipe
from demassim.jobs.tiled_state import TiledState
from demassim.report.job_page import job_page
from demassim.update.intake.opening import open_as_set
from demassim.workflows.address_arguments import taking_addresses
from demassim.workflows.naming import PathName, beside, geotiff_name, output_name
from demassim.workflows.update.blank import blank_for
from demassim.workflows.update.outputs import is_tiled

_NAMED_STEPS = 3


@taking_addresses
def run_job(
    job: PathName,
    *,
    dry_run: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> JobResult:
    """Bring a job's outputs up to date: apply its surveys in date order, then make what it derives from the model.

    Work that an earlier run finished is not done again. A survey or stage that fails or is refused raises nothing: the
    others go on, so read the result's `errors` and `rejected`.

    Parameters
    ----------
    job : path
        A YAML file that names any `model`, the `output` and the `surveys`, each with its `files` and `date`.
        Paths in it are relative to it. `job_schema` gives all its keys.
    dry_run : bool, default False
        Only say what would be done. The acceptance check is not run, so the plan is as if every survey passed.
    workers : int, optional
        How many cores to use. By default as the job says, or else all of them.
    overwrite : bool, default False
        Replace files that the job did not write. Its own it replaces without this.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    JobResult
        What became of each survey and stage.

    Raises
    ------
    InputError
        If the job file or its model cannot be read, or the job file has a mistake.
    OutputError
        If an output is in the way or cannot be written, or another run of the job is at work.
    SettingsError
        If options make no sense together.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> job = "{model: site/old.tif, output: now.tif, surveys: [{files: site/gnss_1.csv, date: 2026-04-20}]}"
    >>> with open("job.yaml", "w") as file:
    ...     print(job, file=file)
    >>> result = demassim.run_job("job.yaml")
    >>> [survey["status"] for survey in result.surveys], result.errors
    (['applied'], [])
    """
    check_positive(workers=workers)
    doubts: list[str] = []
    parsed = without_secrets(read_yaml(Path(job), Job, doubts.append))
    try:
        result = _run_job(Path(job), parsed, dry_run, workers, overwrite, progress or Progress())
    except DemassimError as error:
        error.args = ("\n".join([with_keys(message_of(error)), *doubts]),)
        raise
    return replace(result, warnings=(*doubts, *result.warnings))


def _run_job(
    path: Path, parsed: Job, dry_run: bool, workers: int | None, overwrite: bool, progress: Progress
) -> JobResult:
    output = output_name(path.parent / parsed.output.expanduser(), ".tif", ".tiff", ".vrt")
    if is_tiled(output) and any(each.res is not None for each in (parsed.defaults, *parsed.surveys)):
        raise SettingsError(
            f"{path}: `res` would change every tile of {output.name}. Leave it out, or write a .tif file."
        )
    if parsed.model is None:
        if is_tiled(output):
            raise SettingsError(f"{path}: a .vrt output holds the tiles that changed. Name a `model`, or write a .tif.")
        if "extent" not in parsed.defaults.model_fields_set:
            parsed = parsed.model_copy(update={"defaults": parsed.defaults.model_copy(update={"extent": "union"})})
    later = sorted(parsed.surveys, key=lambda survey: survey.date)[1:]
    if later and any(each.extent == "survey" for each in (parsed.defaults, *later)):
        raise SettingsError(f"{path}: `extent: survey` would cut off earlier work. Give it to the first survey alone.")
    if any(survey.old_z_unit not in (None, parsed.defaults.old_z_unit) for survey in parsed.surveys):
        raise SettingsError(f"{path}: `old_z_unit` is the model's, and not one survey's. Move it to `defaults`.")
    start = partial(_JobRun, path, parsed, output, Digests(steps_folder(output)), workers, progress, overwrite)
    if dry_run:
        return start(dry_run=True).run()
    lock = steps_folder(output) / ".lock"
    if not lock.exists():
        start(dry_run=True)  # finds mistakes before the lock makes any folder
    with locked(lock, output):
        for folder in (output.parent, steps_folder(output), *steps_folder(output).glob("*/")):
            remove_abandoned(folder)
        return start(dry_run=False).run()


def _conservative_name(output: Path, named: Path | None) -> Path:
    """It shares its steps with the progressive model, so it is of the same kind."""
    if is_tiled(output):
        return output_name(named, ".vrt") if named else beside(output, "_conservative.vrt")
    return geotiff_name(named) if named else beside(output, "_conservative.tif")


class _JobRun:
    def __init__(
        self,
        path: Path,
        job: Job,
        output: Path,
        digests: Digests,
        workers: int | None,
        progress: Progress,
        overwrite: bool,
        *,
        dry_run: bool,
    ) -> None:
        self._path, self._job, self._output, self._dry_run, self._progress = path, job, output, dry_run, progress
        self._workers, self._ledger = workers or job.defaults.workers, Ledger(output, digests)
        self._inputs = inputs = Inputs(path.parent, self._ledger)
        self._publisher = Publisher(self._ledger, progress, overwrite)
        self._stages = stages_of(job, output, lambda: (self._historian, self._last))
        self._page = beside(output, "_report.html")
        self._records: list[dict[str, Any]] = []

        model = Path(inputs.pattern(str(job.model))) if job.model else self._blank_model()
        self._model = first = open_raster(model, z_unit=job.defaults.old_z_unit, nodata=job.defaults.nodata)
        first.close()
        prior = {name: value for name, value in inputs.options(job.defaults).items() if name == "old_sigma"}
        named = [model] if is_remote(model) or model.exists() or is_tiled(output) else tile_files(model)
        # A tiled job hashes only the tiles that its work reaches.
        self._tiles = first.files if is_tiled(output) else []
        self._ledger.contents.model = {} if is_tiled(output) else inputs.hashes(named)
        if is_tiled(output):
            tiled = TiledHistorian(first, self._ledger, inputs, workers, progress, dry_run)
            self._historian: Historian = tiled
            self._first: State = tiled.start(prior)
        else:
            self._historian = Historian(self._ledger, inputs, workers, progress, dry_run)
            self._first = State(fingerprint(list(self._ledger.contents.model.values())), model, options=prior)
        files_of = tiled_model_files if is_tiled(output) else model_files
        outputs = [*files_of(output), self._page, *(file for stage in self._stages for file in stage.outputs)]
        if job.conservative:
            self._released = _conservative_name(
                output, job.conservative.output and inputs.path(job.conservative.output)
            )
            outputs += files_of(self._released)
        for file in outputs:
            if file.parent.resolve() == model.resolve():
                raise OutputError(f"{file}: it would become a tile of the model {model}. Choose another `output`.")
        self._surveys = dated_surveys(job, inputs, self._ledger, [*outputs, self._ledger.path], self._tiles)
        for stage in self._stages:
            with suppress(InputError):  # it is reported in its turn
                self._recipe(stage, self._first.key)
        self._publisher.check(outputs, inputs.seen | {path, *self._tiles})

    def _blank_model(self) -> Path:
        """It has the cells that suit the first survey, and keeps them once the job has run."""
        kept = steps_folder(self._output) / "blank.vrt"
        if not kept.exists():
            first = min(self._job.surveys, key=lambda survey: survey.date)
            settings = self._job.defaults.model_copy(
                update={name: getattr(first, name) for name in first.model_fields_set}
            )
            surveys = open_as_set(expand_paths(map(self._inputs.pattern, first.files)), None, settings)
            if self._dry_run:
                self._scratch = TemporaryDirectory(prefix="demassim-")
                kept = Path(self._scratch.name, kept.name)
            write_if_changed(kept, blank_for(surveys, settings, None, kept).decode())
        return kept

    def run(self) -> JobResult:
        with self._model:
            return self._run()

    def _run(self) -> JobResult:
        contents, job = self._ledger.contents, self._job
        warnings = self._check_surveys() if self._dry_run else []
        losses = [survey.loss for survey in self._surveys if survey.loss]
        state, progressive = self._historian.follow(self._first, self._surveys)
        self._last: State = state
        conservative: list[Entry] = []
        if state is not self._first:
            self._publish(self._model_recipe("model", state, self._output))
            key = self._key_for_stages(state)
            for stage in self._stages:
                self._run_stage(stage, key)
        if job.conservative:
            release = job.conservative.release_date
            released, conservative = self._historian.follow(
                self._first, self._surveys, conservative=True, release=release
            )
            self._publish(self._model_recipe("conservative model", released, self._released))
        contents.progressive, contents.conservative = (
            [entry.model_copy(update={"error": entry.error and self._stored(entry.error)}) for entry in entries]
            for entries in (progressive, conservative)
        )

        warnings += [
            f"{survey.problem} What the ledger has of {survey.label} was kept."
            for survey, entry in zip(self._surveys, progressive, strict=True)
            if survey.problem and not entry.error
        ]
        warnings += [
            f"{survey.label}: it was rejected ({', '.join(step.refusals)}), and is not in the model. "
            f"{' '.join(step.refusals.values())} To use it all the same, set `accept: {','.join(step.refusals)}`."
            for survey, entry in zip(self._surveys, progressive, strict=True)
            if (step := contents.steps.get(entry.step or "")) and step.refusals
        ]
        warnings += self._of_earlier_methods(progressive + conservative)
        warnings += self._publisher.outdated({"report", *self._made})
        if not self._dry_run:
            self._finish(progressive + conservative, warnings)
        warnings = [*losses, *self._historian.warnings, *self._publisher.warnings, *warnings]
        is_judged = not self._dry_run and job.assess is not None and job.assess.strict and "assess" in self._made
        return JobResult(
            output=self._output,
            ledger=self._ledger.path,
            report_html=self._page,
            dry_run=self._dry_run,
            surveys=tuple(entry.model_dump() for entry in progressive),
            conservative=tuple(entry.model_dump() for entry in conservative),
            stages=tuple(self._records),
            done=(*self._historian.done, *(name for name in self._publisher.done if name != "report")),
            warnings=tuple(dict.fromkeys(map(with_keys, warnings))),
            failed_assessment=is_judged and contents.products["assess"].verdict == "fail",
        )

    @property
    def _made(self) -> list[str]:
        return [each["name"] for each in self._records if not each["error"]]

    def _of_earlier_methods(self, entries: list[Entry]) -> list[str]:
        """Such steps are kept, since a model must not change only because demassim did."""
        steps = self._ledger.contents.steps
        older = [entry for entry in entries if entry.step in steps and steps[entry.step].method < METHOD]
        labels = list(dict.fromkeys(f"{entry.date} {entry.name}" for entry in older))
        if not labels:
            return []
        named = ", ".join(labels[:_NAMED_STEPS]) + (
            f" and {len(labels) - _NAMED_STEPS} more" if labels[_NAMED_STEPS:] else ""
        )
        return [
            f"{named}: made by an earlier method of demassim, and kept. To redo the job with today's method, have "
            f"every survey's files at hand, move {self._ledger.path.name} away, and run it with --overwrite."
        ]

    def _stored(self, message: str) -> str:
        """With paths from the job's folder, so that what is stored does not depend on where the run was started."""
        folder = self._path.parent
        starts = "|".join(re.escape(f"{each}{os.sep}") for each in (folder.resolve(), folder.absolute(), folder))
        return re.sub(rf"(?<![^\s('\"])(?:{starts})", "", with_keys(message))

    def _check_surveys(self) -> list[str]:
        warnings, may_have_grown = [], False
        with self._model as model:
            for survey in self._surveys:
                may_have_grown = may_have_grown or survey.options.get("extent") == "union"
                try:
                    warnings += [] if survey.problem else check_survey(survey, model, must_overlap=not may_have_grown)
                except (InputError, SettingsError) as error:
                    survey.problem = with_keys(message_of(error))
        return model.warnings + warnings

    def _model_recipe(self, name: str, state: State, output: Path) -> Recipe:
        if isinstance(state, TiledState) and isinstance(self._historian, TiledHistorian):
            return tiled_model_recipe(name, state, output, self._historian, self._ledger.digests)
        return model_recipe(name, state, output, self._historian, self._progress)

    def _key_for_stages(self, state: State) -> str:
        """Stages read the whole model, and so also the tiles that no step reaches."""
        if not (self._tiles and self._stages):
            return state.key
        return fingerprint(state.key, self._ledger.hashes(self._tiles))

    def _recipe(self, stage: Stage, key: str) -> Recipe:
        earlier, digests = self._ledger.contents.products.get(stage.name), self._ledger.digests
        return stage.recipe(key, self._output, digests, self._inputs, earlier, self._workers, self._progress)

    def _run_stage(self, stage: Stage, key: str) -> None:
        try:
            self._publish(self._recipe(stage, key))
        except (InputError, SettingsError) as error:
            self._records.append(
                {
                    "name": stage.name,
                    "output": stage.outputs[0],
                    "status": "failed",
                    "error": with_keys(message_of(error)),
                }
            )

    def _publish(self, recipe: Recipe) -> None:
        is_current = self._publisher.is_current(recipe)
        if not self._dry_run:
            self._publisher.publish(recipe)
        status = "up to date" if is_current else "to do" if self._dry_run else "written"
        self._records.append({"name": recipe.name, "output": recipe.outputs[0], "status": status, "error": None})

    def _finish(self, entries: list[Entry], warnings: list[str]) -> None:
        failures = {each["name"]: self._stored(each["error"]) for each in self._records if each["error"]}
        made, contents = self._made, self._ledger.contents.model_dump()
        name = Path((self._job.model.name or next(iter(contents["model"]), ".")) if self._job.model else "none")
        contents["zone_rows"] = contents["products"]["volume"]["zones"] if "volume" in made else []
        stored = list(map(self._stored, warnings))
        draw = partial(
            job_page, self._path, contents, made, failures, stored, name, self._model.grid.bounds, self._model.crs
        )
        self._publish_page(draw, name)
        # While a survey fails, the steps that came after it are kept, since it may be back tomorrow.
        if not any(entry.error for entry in entries):
            self._historian.forget_others(entries)
        self._ledger.save()
        self._ledger.digests.save()

    def _publish_page(self, draw: Callable[[Provenance], str], model_name: Path) -> None:
        """The page bears the date of the last run that changed it, so that an idle run leaves it alone."""
        contents, dated = self._ledger.contents, self._job.model_date
        today = describe_provenance({"first_model": self._model}, {"first_model": dated and dated.date()})
        today["sources"][0]["paths"] = [str(model_name)]
        earlier: Provenance = {**today, "run_date": (contents.provenance or {}).get("run_date", today["run_date"])}
        if not self._publisher.is_current(self._page_recipe(draw(earlier))):
            contents.provenance = dict(today)
            self._publisher.publish(self._page_recipe(draw(today)), quietly=True)

    def _page_recipe(self, page: str) -> Recipe:
        def write_page() -> Remarks:
            write_if_changed(self._page, page)
            return Remarks()

        return Recipe("report", fingerprint(page), [self._page], write_page)
