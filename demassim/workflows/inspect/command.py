"""`demassim inspect`: what a file holds, and whether it is fit to update a model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from demassim.core.progress import Progress
from demassim.io.raster.rasters import open_raster
from demassim.io.survey.surveys import expand_paths
from demassim.report.as_json import plain
from demassim.report.summary import summarise_contents, summarise_inspection
from demassim.update.settings import UpdateSettings
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.inspect.contents import describe_contents
from demassim.workflows.options import with_options
from demassim.workflows.results import Result
from demassim.workflows.running import running
from demassim.workflows.update.examination import examine, open_as_set, remarks


@dataclass(frozen=True)
class InspectResult(Result):
    """The findings as plain data."""

    report: dict[str, Any]

    def summary(self) -> list[str]:
        return summarise_inspection(self.report) if "acceptance" in self.report else summarise_contents(self.report)


@taking_data("file", "against")
def inspect_file(
    file: Input,
    against: Input | None = None,
    settings: UpdateSettings | None = None,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> InspectResult:
    """A file's own statistics or, `against` a model, what an update would find. Nothing is written."""
    file = as_file(file)
    against = None if against is None else as_file(against)
    settings, progress = with_options(UpdateSettings, settings, options), progress or Progress()
    if against is None:
        (survey,) = open_as_set([Path(file)], None, settings.model_copy(update={"noise": None}))
        return InspectResult(plain(describe_contents(survey, settings.cmax, progress)))
    model = open_raster(against, z_unit=settings.old_z_unit, nodata=settings.nodata)
    with model, running(settings.workers, None, progress, settings.scheduler) as run:
        findings = examine(model, expand_paths([file]), settings, run).findings
        return InspectResult(plain(findings | remarks(model, run)))
