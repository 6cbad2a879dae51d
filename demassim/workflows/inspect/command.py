"""`demassim inspect`: what a file holds, and whether it is fit to update a model."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from demassim.core.progress import Progress
from demassim.io.inputs import expand_paths
from demassim.io.raster.rasters import open_raster
from demassim.report.as_json import plain
from demassim.update.intake.opening import open_as_set
from demassim.update.settings import UpdateSettings
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.inspect.contents import describe_contents, summarise_contents
from demassim.workflows.options import with_options
from demassim.workflows.results import Result
from demassim.workflows.running import running

if TYPE_CHECKING:
    from demassim.report.update_records import Findings


@dataclass(frozen=True)
class InspectResult(Result):
    """What `inspect_file` found.

    Attributes
    ----------
    report : dict
        Plain data. For a file alone, it has its `kind`, `crs` and `z_unit`, its bounds in its own coordinates, its
        heights in metres, and its statistics. Against a model, it has what an update's report would say of the survey,
        such as `points`, `drift`, and `acceptance` with its `verdict` and `checks`. Both have `warnings`.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> result = demassim.inspect_file(scene.surveys[0], against=scene.old)
    >>> result.report["acceptance"]["verdict"]
    'pass'
    """

    report: dict[str, Any]

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        if "acceptance" not in self.report:
            return summarise_contents(self.report)
        from demassim.report.summary import summarise_inspection

        return summarise_inspection(cast("Findings", self.report))


@taking_data("file", "against")
def inspect_file(
    file: Input,
    against: Input | None = None,
    settings: UpdateSettings | None = None,
    *,
    with_covariance: bool = True,
    progress: Progress | None = None,
    **options: Any,
) -> InspectResult:
    """Show what a file holds, or check a survey against a model before updating with it. Nothing is written.

    Parameters
    ----------
    file : path or data
        A cloud, a point table or a grid; with `against`, also a folder or a glob. In memory it may be an xarray
        DataArray, an (N, 3) array of x, y and z, or a data frame.
    against : path or data, optional
        A model, as a file or a DataArray, to run an update's acceptance check against. By default the file is only
        described.
    settings : UpdateSettings, optional
        How to read and adjust the survey. By default as `update_model` would.
    with_covariance : bool, default True
        Whether to fit the covariance of a lone file's heights about their smooth trend. The command does so only for
        `--json`.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.
    **options
        Any field of `UpdateSettings`, such as `crs`, `z_unit` or `classes`. They override `settings`.

    Returns
    -------
    InspectResult
        The findings. A survey that fails the check raises nothing, even under `strict`: read the verdict.

    Raises
    ------
    InputError
        If an input cannot be read, holds no heights, or does not fit the model.
    SettingsError
        If an option is unknown, or has a value that makes no sense.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> demassim.inspect_file(scene.old).report["crs"]
    'ETRS89 / UTM zone 32N'
    """
    file = as_file(file)
    against = None if against is None else as_file(against)
    settings, progress = with_options(UpdateSettings, settings, options), progress or Progress()
    if against is None:
        (survey,) = open_as_set([Path(file)], None, settings.model_copy(update={"noise": None}))
        return InspectResult(plain(describe_contents(survey, settings.cmax if with_covariance else None, progress)))
    # Only here, since the update's modules take longer to load than a file takes to describe.
    from demassim.workflows.update.examination import examine, remarks
    from demassim.workflows.update.memory import old_sigma_of

    model = open_raster(against, z_unit=settings.old_z_unit, nodata=settings.nodata)
    with model, ExitStack() as stack, running(settings.workers, None, progress, settings.scheduler) as run:
        stated = old_sigma_of(model, settings.old_sigma, stack)
        findings = examine(model, stated, expand_paths([file]), settings, run).findings
        return InspectResult(plain({**findings, **remarks(model, run)}))
