"""`demassim assess`: a model's accuracy against a reference grid or checkpoints."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from demassim.core.checks import check_choice, check_positive, flag_of
from demassim.core.errors import SettingsError
from demassim.core.progress import Progress
from demassim.core.version import __version__
from demassim.io.atomic import check_outputs, staged_outputs
from demassim.io.raster.rasters import open_raster
from demassim.io.survey.checkpoints import holds_points, open_checkpoints
from demassim.report.as_json import as_json, plain
from demassim.report.assessment_page import assessment_page, summarise_assessment
from demassim.surface.choices import DEFAULT_METHOD, METHODS
from demassim.workflows.assess.grid import against_grid
from demassim.workflows.assess.points import against_checkpoints
from demassim.workflows.naming import PathName, beside, output_name
from demassim.workflows.running import running


@dataclass(frozen=True)
class AssessResult:
    """`report` is plain data, with `vertical`, `volume` and `horizontal`. The last two are None for checkpoints."""

    report: dict[str, Any]
    report_json: Path | None
    report_html: Path | None

    def summary(self) -> list[str]:
        wrote = f"The report is {self.report_html}." if self.report_html else "Pass -o REPORT.html for maps and plots."
        return [*summarise_assessment(self.report), wrote]


def assess_model(
    dem: PathName,
    reference: PathName,
    output: PathName | None = None,
    *,
    contour_interval: float | None = None,
    checkpoint_sigma: float | None = None,
    method: str = DEFAULT_METHOD,
    crs: str | None = None,
    z_unit: str | None = None,
    geoid: PathName | None = None,
    columns: str | None = None,
    layer: str | None = None,
    accept_ballpark: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> AssessResult:
    """Differences are the model minus the reference. With `output`, the report is written as HTML and as JSON."""
    check_choice("method", method, METHODS)
    check_positive(contour_interval=contour_interval)
    if checkpoint_sigma is not None and not 0 <= checkpoint_sigma < math.inf:
        raise SettingsError(f"--checkpoint-sigma cannot be {checkpoint_sigma!r}: give a standard deviation in metres.")
    path, geoid = Path(reference), None if geoid is None else Path(geoid)
    outputs = (
        [] if output is None else [beside(output_name(output, ".html", ".json"), end) for end in (".json", ".html")]
    )
    with open_raster(dem) as model, running(workers, None, progress) as run:
        check_outputs(outputs, [*model.files, path], overwrite)
        model.accept_ballpark = accept_ballpark
        if holds_points(path):
            _refuse_unused("checkpoints", contour_interval=contour_interval)
            points = open_checkpoints(path, model, crs=crs, z_unit=z_unit, columns=columns, layer=layer)
            points.adopt_model_datum(geoid)
            findings, errors = against_checkpoints(run, model, points, method, checkpoint_sigma)
            overview = None
        else:
            _refuse_unused("a grid", checkpoint_sigma=checkpoint_sigma, crs=crs, columns=columns, layer=layer)
            with open_raster(path, z_unit=z_unit) as grid:
                findings, errors, overview = against_grid(run, model, grid, method, contour_interval, geoid)
    inputs = {"model": model.path, "reference": path, "method": method}
    remarks = {"warnings": list(dict.fromkeys([*model.warnings, *run.warnings])), "notes": run.notes}
    report = plain({"version": __version__, "inputs": inputs} | findings | remarks)
    if not outputs:
        return AssessResult(report, None, None)
    with staged_outputs(outputs, overwrite=overwrite) as staged:
        for target, text in zip(outputs, (as_json(report), assessment_page(report, errors, overview)), strict=True):
            staged.path(target).write_text(text, encoding="utf-8")
    return AssessResult(report, outputs[0], outputs[1])


def _refuse_unused(reference: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise SettingsError(f"{flag_of(name)} has no meaning where the reference is {reference}. Leave it out.")
