"""`demassim assess`: the accuracy of a model or a cloud, against a reference grid or checkpoints."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from demassim.assess.checkpoints import Checked, CheckpointOptions, against_checkpoints, relief_around
from demassim.assess.checks import UnitCheck, judge, last_update
from demassim.assess.delivery import Delivery, clouds_at
from demassim.assess.findings import Assessment, Inputs, Residual
from demassim.assess.grid import against_grid
from demassim.core.choices import DEFAULT_METHOD, METHODS, check_choice, check_positive, flag_of
from demassim.core.errors import InputError, SettingsError, SurveyRejectedError
from demassim.core.progress import Progress
from demassim.core.run import Run
from demassim.io.cad.reading import is_cad
from demassim.io.csv_output import csv_file
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.point_files import Survey
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.survey.checkpoints import holds_points, open_checkpoints
from demassim.io.survey.faces import FaceSurvey
from demassim.io.survey.provenance import describe_provenance
from demassim.io.survey.surveys import open_survey
from demassim.report.as_json import as_json, plain
from demassim.report.assessment_maps import CheckpointMaps, draw_assessment, draw_checkpoints
from demassim.report.assessment_page import (
    assessment_page,
    blunders_named,
    plain_assessment,
    summarise_assessment,
    verdict_reason,
)
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.naming import PathName, beside, output_name
from demassim.workflows.results import Result, table_as_dataset
from demassim.workflows.running import running

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class AssessResult(Result):
    """What `assess_model` found and wrote. Differences are the model minus the reference.

    Attributes
    ----------
    report : dict
        Plain data, in which what does not apply is None. `verdict` is "pass" or "fail". `vertical` has the `count`,
        `bias_m`, `rmse_m`, `nmad_m` and percentiles of the differences. Checkpoints add `checkpoints`, `residuals`,
        `groups` and `blunders`, and a reference grid adds `volume` and `horizontal`. `warnings` says what to check.
    report_json : Path or None
        The report as JSON, if `output` was given.
    report_html : Path or None
        The report as a page with maps, if `output` was given.
    residuals_csv : Path or None
        The table of each checkpoint's difference, if one was written.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("drone", "site")
    >>> result = demassim.assess_model(scene.truth, scene.control, "check.html")
    >>> result.report["vertical"]["count"], result.residuals_csv.name
    (12, 'check_residuals.csv')
    """

    report: dict[str, Any]
    report_json: Path | None
    report_html: Path | None
    residuals_csv: Path | None
    _record: Assessment = field(repr=False)

    def to_xarray(self) -> "xarray.Dataset":
        """The residuals at the checkpoints as a Dataset. This needs the `xarray` extra.

        Returns
        -------
        xarray.Dataset
            A variable for each column, along the dimension `checkpoint`.

        Raises
        ------
        SettingsError
            If the report lists no checkpoints, as with a reference grid.
        """
        if not self.report.get("residuals"):
            raise SettingsError("only an assessment that lists its checkpoints opens as a Dataset. Read `report`.")
        return table_as_dataset(self.report["residuals"], "checkpoint")

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        wrote = f"The report is {self.report_html}." if self.report_html else "Pass -o REPORT.html for maps and plots."
        table = [f"The residuals are in {self.residuals_csv}."] if self.residuals_csv else []
        return [*summarise_assessment(self._record), *table, wrote]


@taking_data("dem", "reference")
def assess_model(
    dem: Input,
    reference: Input,
    output: PathName | None = None,
    *,
    tolerance: float | None = None,
    strict: bool = False,
    group: str | None = None,
    vegetated: str | None = None,
    residuals: bool | None = None,
    max_gap: float | None = None,
    contour_interval: float | None = None,
    checkpoint_sigma: float | None = None,
    method: str = DEFAULT_METHOD,
    crs: str | None = None,
    z_unit: str | None = None,
    model_z_unit: str | None = None,
    nodata: float | None = None,
    geoid: PathName | None = None,
    columns: str | None = None,
    layer: str | None = None,
    surface_name: str | None = None,
    accept_ballpark: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> AssessResult:
    """Measure how far a model or a point cloud lies from heights that you trust.

    Differences are the model minus the reference, in metres. Check a delivery before you update with it, since an
    update may adjust the survey to the old model, and that hides its bias.

    Parameters
    ----------
    dem : path or data
        What to assess: a grid, a cloud, a folder of either, a CAD surface, or an xarray DataArray in memory.
    reference : path or data
        The trusted heights: a grid or CAD surface, or checkpoints in a table, a vector or CAD file or a cloud. In
        memory it may be a DataArray, an (N, 3) array of x, y and z, or a data frame.
        A cloud can be assessed only at checkpoints.
    output : path, optional
        The report to write, ending in .html or .json. Both are written. By default nothing is.
    tolerance : float, optional
        The largest root mean square error (RMSE) that passes, in metres. By default there is no verdict.
    strict : bool, default False
        Raise an error if the model fails the tolerance.
    group : str, optional
        The checkpoints' field to split the figures by, such as land cover. By default they are not split.
    vegetated : str, optional
        The groups that are not judged, between commas, or "none". By default they are told by their names.
    residuals : bool, optional
        Whether to write each checkpoint's difference as CSV beside `output`. By default it is written.
    max_gap : float, optional
        For a cloud, the longest side of a triangle that gives a height, in metres. By default 5, or six point spacings
        if that is more.
    contour_interval : float, optional
        With a reference grid, the metres between the contours that measure horizontal displacement. By default a round
        number that gives 20 to 50 levels.
    checkpoint_sigma : float, optional
        The standard deviation of the checkpoints' own error, in metres. By default from their sigma column.
    method : str, default "bspline"
        How to interpolate between the model's cells, such as "bilinear" or "nearest". `Surface` lists them all.
    crs : str, optional
        The checkpoints' coordinate reference system, such as "EPSG:25832". By default the file's own.
    z_unit : str, optional
        The unit of the reference's heights, such as "m", "ft" or "us-ft". By default the file's own.
    model_z_unit : str, optional
        The same for `dem`.
    nodata : float, optional
        A stored value that marks missing heights in either input, where the file does not declare it.
    geoid : path, optional
        A grid of the geoid's height above the ellipsoid, to convert ellipsoidal heights with.
    columns : str, optional
        A table's columns, as in "id,y,x,z" or "z=Level". By default they are read from its header.
    layer : str, optional
        The reference's layer or surface, in a vector or CAD file that has several.
    surface_name : str, optional
        The same for `dem`, if that is LandXML or DXF.
    accept_ballpark : bool, default False
        Go on when no shift is known between two horizontal datums. Positions may then be metres off, or more.
    workers : int, optional
        How many cores to use. By default all of them.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    AssessResult
        The figures, and the files that were written.

    Raises
    ------
    InputError
        If an input cannot be read, the two do not overlap, or their units or datums do not fit.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If an option has a value that makes no sense, or does not apply to these inputs.
    SurveyRejectedError
        Under `strict`, if the model fails the tolerance. The report is written first.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("drone", "site")
    >>> demassim.assess_model(scene.truth, scene.control, tolerance=0.1).report["verdict"]
    'pass'
    """
    dem = as_file(dem)
    reference = as_file(reference)
    check_choice("method", method, METHODS)
    check_positive(contour_interval=contour_interval, tolerance=tolerance, max_gap=max_gap)
    if checkpoint_sigma is not None and not 0 <= checkpoint_sigma < math.inf:
        raise SettingsError(f"--checkpoint-sigma cannot be {checkpoint_sigma!r}: give a standard deviation in metres.")
    if strict and tolerance is None:
        raise SettingsError("--strict has nothing to judge by. Give the largest RMSE that passes with --tolerance.")
    if group is None:
        _refuse_unused("there is no --group", vegetated=vegetated)
    path, geoid, clouds = Path(reference), None if geoid is None else Path(geoid), clouds_at(Path(dem))
    at_points, units = holds_points(path, layer), UnitCheck(model_z_unit is not None, z_unit is not None)
    if at_points:
        _refuse_unused("the reference is checkpoints", contour_interval=contour_interval)
    elif clouds:
        raise InputError(f"{path}: a cloud is assessed at checkpoints, not on a grid. To compare them, name it first.")
    else:
        unused = {"checkpoint_sigma": checkpoint_sigma, "columns": columns}
        unused |= {} if is_cad(path) else {"crs": crs, "layer": layer}
        _refuse_unused("the reference is a grid", **unused, group=group, residuals=residuals or None)
    if not is_cad(Path(dem)):
        _refuse_unused("the model is no CAD file", surface_name=surface_name)
    if not clouds:
        _refuse_unused("the model is a grid", max_gap=max_gap)
    ends = [".json", ".html"] + ["_residuals.csv"] * (at_points and residuals is not False)
    outputs = [] if output is None else [beside(output_name(output, ".html", ".json"), end) for end in ends]
    check_outputs(outputs, [*clouds, path, *filter(is_cad, [Path(dem)])], overwrite)

    with (
        running(workers, None, progress) as run,
        _opened(run, Path(dem), clouds, model_z_unit, nodata, surface_name) as model,
    ):
        check_outputs(outputs, model.files, overwrite)
        model.accept_ballpark = accept_ballpark
        sources: dict[str, Any] = {"cloud": model.clouds} if isinstance(model, Delivery) else {"model": model}
        grid_maps = point_maps = None
        if at_points:
            sources["checkpoints"] = points = open_checkpoints(
                path, model, crs=crs, z_unit=z_unit, columns=columns, layer=layer
            )
            points.take_as_void(nodata)
            points.adopt_model_datum(geoid)
            options = CheckpointOptions(method, checkpoint_sigma, tolerance, columns, group, vegetated, max_gap, units)
            checked = against_checkpoints(run, model, points, options)
            findings, errors = checked.findings, checked.errors
            point_maps = _checkpoint_maps(model, checked) if outputs else None
        else:
            assert isinstance(model, Raster)
            with (
                _gridded(open_survey(path, model, crs=crs, z_unit=z_unit, name=layer), run.scratch / "reference.tif")
                if is_cad(path)
                else open_raster(path, z_unit=z_unit, nodata=nodata)
            ) as grid:
                findings, errors, overview = against_grid(
                    run, model, grid, method, contour_interval, geoid, units, bool(outputs)
                )
            findings = replace(findings, judged=judge(run, findings.vertical, None, tolerance))
            sources["reference"] = grid
            if outputs and findings.horizontal:
                grid_maps = draw_assessment(overview, grid, findings.horizontal.shift_map)
        update = last_update(run, model, path) if isinstance(model, Raster) else None
        provenance = describe_provenance(sources)
    inputs = Inputs(str(model.path), str(path), "tin" if clouds else method)
    warnings = list(dict.fromkeys([*model.warnings, *run.warnings]))
    assessment = Assessment(inputs, findings, update, provenance, warnings, run.notes)
    result = AssessResult(plain_assessment(assessment), None, None, None, assessment)
    if outputs:
        result = _written(result, assessment_page(assessment, errors, grid_maps, point_maps), outputs, overwrite)
    if strict and findings.judged and findings.judged.verdict == "fail":
        reason = f"{dem}: it fails. {verdict_reason(findings.judged, findings.vertical)}"
        more = [*blunders_named(findings), *([f"The report is {result.report_html}."] if outputs else [])]
        raise SurveyRejectedError("\n".join([reason, *more]), result.report)
    return result


def _opened(
    run: Run, path: Path, clouds: list[Path], z_unit: str | None, nodata: float | None, name: str | None
) -> AbstractContextManager[Raster | Delivery]:
    if is_cad(path):
        return _gridded(open_survey(path, z_unit=z_unit, name=name), run.scratch / "model.tif")
    return (
        nullcontext(Delivery(path, clouds, z_unit, run)) if clouds else open_raster(path, z_unit=z_unit, nodata=nodata)
    )


def _gridded(surface: Survey, scratch: Path) -> Raster:
    if not isinstance(surface, FaceSurvey):
        raise InputError(f"{surface.path}: it holds points, but no surface to assess. Name it second, as checkpoints.")
    return surface.as_raster(scratch)


def _checkpoint_maps(model: Raster | Delivery, checked: Checked) -> CheckpointMaps | None:
    if not (listed := checked.findings.residuals):
        return None
    relief = relief_around(model, listed) if isinstance(model, Raster) else checked.relief
    return None if relief is None else draw_checkpoints(relief, model, listed, checked.layers)


def _written(result: AssessResult, page: str, outputs: list[Path], overwrite: bool) -> AssessResult:
    """The table of residuals is written even if it is empty, so that none of an earlier run stays beside the page."""
    residuals = result._record.findings.residuals or []
    with staged_outputs(outputs, overwrite=overwrite) as staged:
        staged.path(outputs[0]).write_text(as_json(result.report), encoding="utf-8")
        staged.path(outputs[1]).write_text(page, encoding="utf-8")
        for table in outputs[2:]:
            _write_residuals(staged.path(table), residuals)
    listed = outputs[2] if outputs[2:] and residuals else None
    return replace(result, report_json=outputs[0], report_html=outputs[1], residuals_csv=listed)


def _write_residuals(path: Path, residuals: list[Residual]) -> None:
    def cell(key: str, value: Any) -> Any:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:z.4f}" if key.endswith("_m") and value is not None else value

    with csv_file(path, [column.name for column in fields(Residual)]) as table:
        table.write([cell(key, value) for key, value in row.items()] for row in plain(residuals))


def _refuse_unused(where: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise SettingsError(f"{flag_of(name)} has no meaning where {where}. Leave it out.")
