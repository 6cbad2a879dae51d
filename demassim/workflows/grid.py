"""`demassim grid`: a first model from a survey alone."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from demassim.core.choices import ONLY_WITH_A_MODEL, flag_of
from demassim.core.errors import SettingsError
from demassim.core.progress import Progress
from demassim.io.inputs import expand_paths
from demassim.io.raster.rasters import open_raster
from demassim.report.summary import summarise_update
from demassim.report.update_records import UpdateReport
from demassim.update.settings import UpdateSettings
from demassim.workflows.data_arguments import Input, Shapes, as_file, as_files, as_optional_file, taking_data
from demassim.workflows.naming import PathName, as_list, geotiff_name
from demassim.workflows.options import with_options
from demassim.workflows.results import GridResult, Layers
from demassim.workflows.update.blank import blank_for, blank_like, surveys_near
from demassim.workflows.update.command import Chain, FirstModel, update_in_chain


@dataclass(frozen=True)
class GriddingResult(GridResult):
    """What `grid_survey` wrote and found.

    `to_xarray()` loads the rasters as `height` and `sigma`.

    Attributes
    ----------
    height : Path
        The model, in the survey's CRS and unit of height.
    sigma : Path
        A raster of the standard deviation of every height.
    report_json : Path
        The report as JSON.
    report_html : Path or None
        The report as a page with maps. It is None under `no_report`.
    report : dict
        The report as plain data, with the keys of an update's. Read `warnings` first, then `cross_validation` for the
        errors at points held out. `change` is None.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("demo", "site")
    >>> result = demassim.grid_survey(scene.lidar, "first.tif")
    >>> result.report["cross_validation"]["rmse_m"] < 0.1
    True
    """

    height: Path
    sigma: Path
    report_json: Path
    report_html: Path | None
    report: UpdateReport

    def _layers(self) -> Layers:
        return {"height": (self.height, 1), "sigma": (self.sigma, 1)}

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        wrote = f"Wrote {self.height}, with its sigma beside it. The report is {self.report_html or self.report_json}."
        return [*summarise_update(self.report), wrote]


@taking_data("survey", "like")
def grid_survey(
    survey: Input | Iterable[Input],
    output: PathName,
    settings: UpdateSettings | None = None,
    *,
    like: Input | None = None,
    boundary: Shapes | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> GriddingResult:
    """Make a model from a survey alone, and give every cell an uncertainty.

    The ground is found if need be, flight lines are tied to each other, and the points are kriged. Holes are bridged.
    The result can be updated later, and remembers its sigma and its survey.

    Parameters
    ----------
    survey : path or data, or a list of them
        Clouds, point tables, grids, folders or globs. Together they are one survey. In memory it may be a DataArray,
        an (N, 3) array of x, y and z, or a data frame.
    output : path
        The model, a .tif, beside which the other files go.
    settings : UpdateSettings, optional
        The options as one record. By default they are read from the files or estimated from the data.
    like : path or data, optional
        A raster whose CRS, unit and cells the model gets. By default it has the survey's CRS, and round cells about as
        wide as the points lie apart.
    boundary : path or data, optional
        Polygons beyond which the model has no heights. By default it covers the survey.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.
    **options
        Any field of `UpdateSettings` that needs no old model. They override `settings`. The usual ones are `res`, the
        cell size in metres; `crs`; `breaklines`; `control`; `water`; and `surface`.

    Returns
    -------
    GriddingResult
        The files that were written, and the report as plain data.

    Raises
    ------
    InputError
        If an input cannot be read, or holds no ground.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If an option is unknown, needs an old model, or has a value that makes no sense.
    SurveyRejectedError
        Under `strict=True`, if the survey fails a check. Only the report is written.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("demo", "site")
    >>> result = demassim.grid_survey(scene.lidar, "first.tif", res=2)
    >>> result.height.name, result.sigma.name
    ('first.tif', 'first_sigma.tif')
    """
    boundary = as_optional_file(boundary)
    settings, output = with_options(UpdateSettings, settings, options), geotiff_name(output)
    if needless := [name for name in ONLY_WITH_A_MODEL if name in settings.model_fields_set]:
        raise SettingsError(f"{flag_of(needless[0])} is about an old model, and `grid` has none. Leave it out.")
    if like is not None and settings.res:
        raise SettingsError("--res and --like both give the cells. Leave out one of them.")
    paths, outline = expand_paths(as_list(as_files(survey))), Path(boundary) if boundary else None
    with TemporaryDirectory(prefix="demassim-") as folder:
        blank = Path(folder, "blank.vrt")
        if like is None:
            blank.write_bytes(blank_for(surveys_near(paths, settings, outline), settings, outline, blank))
        else:
            with open_raster(like := Path(as_file(like))) as model:
                blank.write_bytes(blank_like(model, blank))
        first = FirstModel(like or outline, outline)
        result = update_in_chain(blank, paths, output, settings, overwrite, progress, Chain(alone=first))
    return GriddingResult(result.height, result.sigma, result.report_json, result.report_html, result.report)
