"""`demassim sample`: a model's heights at points."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.checks import check_choice
from demassim.core.progress import Progress
from demassim.io.atomic import check_outputs, staged_outputs
from demassim.io.csv_output import csv_file, decimals, unused_name
from demassim.io.raster.rasters import open_raster
from demassim.io.vector.places import open_places
from demassim.surface.choices import DEFAULT_METHOD, METHODS
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.naming import PathName, output_name
from demassim.workflows.results import Result
from demassim.workflows.running import running


@dataclass(frozen=True)
class SampleResult(Result):
    """A point with no position counts as `outside`."""

    output: Path
    points: int
    sampled: int
    outside: int
    on_voids: int
    warnings: tuple[str, ...]

    def summary(self) -> list[str]:
        return [f"Wrote {self.output}: heights for {self.sampled:,} of {self.points:,} points."]


@taking_data("dem", "points")
def sample_model(
    dem: Input,
    points: Input,
    output: PathName,
    *,
    method: str = DEFAULT_METHOD,
    crs: str | None = None,
    columns: str | None = None,
    layer: str | None = None,
    accept_ballpark: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> SampleResult:
    """Copy a table or a vector file of points to CSV, with the model's height in metres as a last column."""
    dem = as_file(dem)
    points = as_file(points)
    check_choice("method", method, METHODS)
    target = output_name(output, ".csv")
    count = outside = sampled = 0
    with open_raster(dem) as model:
        model.accept_ballpark = accept_ballpark
        check_outputs([target], [*model.files, points], overwrite)
        places = open_places(Path(points), model, crs=crs, columns=columns, layer=layer)
        with (
            staged_outputs([target], overwrite=overwrite) as staged,
            running(1, staged.scratch, progress) as run,
            run.stage("sample"),
            csv_file(staged.path(target), [*places.header, unused_name("height_m", places.header)]) as table,
        ):
            for rows, x, y in places.batches():
                heights = model.interpolate(x, y, method)
                table.write([*row, height] for row, height in zip(rows, decimals(heights, 4), strict=True))
                count, sampled = count + len(rows), sampled + int(np.isfinite(heights).sum())
                outside += int((~model.covers(x, y)).sum())
    on_voids = count - sampled - outside
    warnings = [*model.warnings, *places.warnings, *without_heights(points, "points", count, outside, on_voids)]
    return SampleResult(target, count, sampled, outside, on_voids, tuple(warnings))


def without_heights(path: PathName, noun: str, count: int, outside: int, on_voids: int) -> list[str]:
    """The warning, if one is due."""
    if outside == count:
        return [f"{path}: all of its {noun} lie outside the model. Check its CRS and axes, or pass --crs."]
    sentence = f"{path}: of {count:,} {noun}, {outside:,} lie outside the model and {on_voids:,} on voids."
    return [f"{sentence} They have no height."] if outside + on_voids else []
