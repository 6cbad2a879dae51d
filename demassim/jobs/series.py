"""A job's `change` stage: its surveys as the epochs of a series."""

from collections.abc import Callable
from dataclasses import fields
from datetime import date
from pathlib import Path
from typing import Any

from demassim.core.errors import InputError
from demassim.core.progress import Progress
from demassim.jobs.history import Historian, State
from demassim.jobs.job import Job
from demassim.update.settings import UpdateSettings
from demassim.workflows.change.command import ChangeResult, Wanted, compare_epochs
from demassim.workflows.change.inputs import Source

# These say how a survey meets the model, which an epoch never does.
_OF_AN_UPDATE = {"stable", "unstable", "align", "trust", "policy", "old_sigma", "old_z_unit", "res", "correct_model"}


def series_endings(job: Job) -> list[str]:
    """Of the outputs that every series has. A survey that fails may leave too few epochs for `_step`."""
    if job.change is None:
        return []
    rasters = [f"_series{ending}.tif" for ending in Wanted(threshold=job.change.threshold).endings(2, True)]
    return [*rasters, "_series_report.html", "_series_report.json", *["_series_zones.csv"] * bool(job.change.zones)]


def change_in_job(
    history: Callable[[], tuple[Historian, State]],
    job: Job,
    model: Path,
    output: Path,
    *,
    overwrite: bool,
    progress: Progress,
    **options: Any,
) -> ChangeResult:
    """Of the surveys that are in the model. Those of one day are one epoch, read as the first of them is."""
    state, by_day = history()[1], dict[date, Source]()
    while state.before and (survey := state.survey):
        if survey.is_held:
            raise InputError(f"{survey.label}: change needs its files, which are gone or damaged. Bring them back.")
        day, own = survey.date.date(), {key: survey.options[key] for key in survey.options.keys() - _OF_AN_UPDATE}
        files = survey.paths + (by_day[day].files if day in by_day else [])
        by_day[day], state = Source(files[0], files, UpdateSettings(**own), day), state.before
    if job.model and job.model_date:
        as_model = UpdateSettings(z_unit=job.defaults.old_z_unit, nodata=job.defaults.nodata)
        by_day.setdefault(job.model_date.date(), Source(state.height, [state.height], as_model, job.model_date.date()))
    if len(by_day) < 2:
        raise InputError("change needs two dates. Add a survey, or give the model a `model_date`.")
    wanted = Wanted(**{each.name: options.pop(each.name) for each in fields(Wanted) if each.name in options})
    sources = [by_day[day] for day in sorted(by_day)]
    return compare_epochs(sources, output, UpdateSettings(**options), wanted, overwrite, progress)
